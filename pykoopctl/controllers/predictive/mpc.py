"""Model predictive control on a lifted model."""

from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.certification.error_system import ErrorSystem
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.constraints import Limits, read_rows
from pykoopctl.controllers.estimation.estimator import Estimator
from pykoopctl.controllers.estimation.output_feedback import DRIFT_SHARE, observer_for
from pykoopctl.controllers.predictive.condensed import MAX_ENTRIES, LinearPlanner
from pykoopctl.controllers.predictive.cost import Cost
from pykoopctl.controllers.predictive.gauss_newton import GaussNewtonPlanner
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Planner
from pykoopctl.controllers.predictive.receding_horizon import (
    PredictiveController,
    RecedingHorizon,
    linear_horizon,
)
from pykoopctl.controllers.predictive.relifted import Relifted
from pykoopctl.controllers.predictive.terminal.suboptimal import SuboptimalPlanner
from pykoopctl.controllers.predictive.terminal.terminal_set import (
    ProvenBasin,
    TerminalSet,
    require_compatible,
)
from pykoopctl.controllers.predictive.tightening import Tube
from pykoopctl.controllers.signals import Signals, linear_model, sampling_time
from pykoopctl.controllers.stability import MISLEADING_MODEL, warn_if_unstable
from pykoopctl.controllers.steady_state import require_reachable
from pykoopctl.errors import InputError
from pykoopctl.linear.recursion import zero_order_hold
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.typing import Constraints, Names, Weight

MAX_MOVES = 1000
MAX_ROWS = 5000
_ITERATIONS = 5


def mpc(
    model: ct.StateSpace | KoopmanLPV,
    horizon: int,
    Q: Weight,
    R: Weight,
    *,
    input_bounds: Constraints | None = None,
    state_bounds: Constraints | None = None,
    rate_bounds: Constraints | None = None,
    soft: float | None = None,
    tighten: ErrorSystem | None = None,
    terminal_cost: Weight | None = None,
    terminal_set: ProvenBasin | None = None,
    track: Names | None = None,
    offset_free: bool | float = False,
    estimator: Estimator | None = None,
    disturbances: Names | None = None,
    move_weight: Weight | None = None,
    moves: int | None = None,
    iterations: int | None = None,
    warm_start: bool = False,
    dt: float | None = None,
    name: str | None = None,
) -> PredictiveController:
    """Return the controller that minimises Σ (xᵀQx + uᵀRu) + x_NᵀP x_N at every sample.

    Here x and u are deviations from the operating point, or from the model's steady state for that
    step's reference and disturbance. On an LTI model that is one QP, set up once. On a `KoopmanLPV`
    it is a few Gauss-Newton steps, which find a local optimum. If hard bounds cannot be kept, the
    controller raises `InfeasibleError`.

    Parameters
    ----------
    model : KoopmanStateSpace, KoopmanLPV or StateSpace
    horizon : int
        The number N of inputs that are planned.
    Q, R : float, array or dict
        As for `lqr`.
    input_bounds, state_bounds, rate_bounds : (lower, upper), dict or constraints, optional
        In physical units; a rate is the input's change in one sample. A dict holds pairs by name,
        and for `state_bounds` may name outputs. Linear constraints from `control.optimal` work too,
        alone or in a list. States are bounded at steps 1 to N.
    soft : float, optional
        Let state bounds give way, at the cost of `soft` times each squared excess. The
        controller's ``violation`` shows when they do.
    tighten : ErrorSystem, optional
        ``error_system(lpv, model, box)``. State bounds are cut to the box and moved inwards by
        the error tube. Whenever an input is returned, the lifted plant's next state keeps them.
    terminal_cost : float, array or dict, optional
        P, in the forms of Q. By default, the cost of the LQR from there on.
    terminal_set : Basin, optional
        From `region_of_attraction`, on a region within the bounds; the model must be the
        `KoopmanLPV` of the same plant. On that plant, once an input has been returned, the
        controller never raises, keeps its bounds and converges, whatever becomes of its QPs.
    track : str or list of str, optional
        The states or outputs that follow a reference. Each adds an input ``<name>_ref``.
    offset_free : bool or float
        Estimate the model's error as a constant, so that a loop that settles has no offset. A
        number up to 1 is the share of each new error that the estimate takes up; True is 0.3.
    estimator : Estimator, optional
        From `kalman`. The controller then reads its measurements in place of the state. With
        `offset_free`, it also estimates a constant disturbance.
    disturbances : str or list of str, optional
        Inputs that are measured and not driven. Weights and bounds are for the other inputs.
    move_weight : float, array or dict, optional
        The weight on the input's change from one sample to the next. With it, R may be zero.
    moves : int, optional
        How many inputs are free. The last of them is held to the end of the horizon.
    iterations : int, optional
        For a `KoopmanLPV`: the most Gauss-Newton steps, 5 by default. More are taken while a hard
        bound is broken.
    warm_start : bool
        For a `KoopmanLPV`: keep each plan in the controller's memory and start the next from it,
        which is several times faster. An LTI model's QP is solved exactly either way.
    dt : float, optional
        The sampling time, which a continuous-time model needs.
    name : str, optional

    Returns
    -------
    PredictiveController
        A `control.NonlinearIOSystem` with ``compute(x, reference=None, disturbance=None)``,
        ``plan`` with the same arguments, ``reset()`` and ``violation``.

    Warns
    -----
    KoopmanWarning
        If the model comes from equations, and the loop is found to be unstable on them.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.9*x + (1 + x**2)*u"}, inputs=["u"], dt=True))
    >>> kc.mpc(lpv, 10, 1, 0.1, input_bounds=(-0.2, 0.2)).compute([1.0])
    array([-0.2])
    """
    options = {name for name, value in locals().items() if value is not None and value is not False}
    nonlinear = isinstance(model, KoopmanLPV)
    signals = Signals.of(model) if nonlinear else linear_model(model)[2]
    signals = signals.disturbed_by(disturbances)
    frame, tracked = signals.frame, signals.tracked(track)
    horizon = checks.integer(horizon, "horizon", least=1, most=MAX_MOVES // len(frame.inputs))
    if not (dt := sampling_time(model.dt, dt)):
        raise InputError("The model is in continuous time, so mpc() needs dt=, its sampling time.")
    moves = horizon if moves is None else checks.integer(moves, "moves", least=1, most=horizon)
    cost = Cost.of(signals, Q, R, move_weight, terminal_cost)
    gain, warm_start = _estimator_gain(offset_free), checks.flag(warm_start, "warm_start")
    if iterations is not None and not nonlinear:
        raise InputError("iterations= is for a KoopmanLPV; an LTI model needs only one QP.")
    if tighten is not None and (gain or soft is not None):
        raise InputError("soft= and offset_free= would each void what tighten= promises; drop one.")
    if tighten is not None and estimator is not None:
        raise InputError(
            "estimator= would void what tighten= promises, which needs the exact state; drop one."
        )
    if terminal_set is not None:
        require_compatible(terminal_set, model, options)
    observer = observer_for(signals, estimator, dt, gain, track, "offset_free=")

    rows = read_rows(input_bounds, signals, "input_bounds")
    rows += read_rows(state_bounds, signals, "state_bounds")
    rows += read_rows(rate_bounds, signals, "rate_bounds")
    _require_size(signals, horizon, len(rows))
    tube = None if tighten is None else Tube.of(tighten, model, signals, horizon)
    limits = Limits.of(rows, signals, horizon) if tube is None else tube.tightened(rows)

    if nonlinear:
        relifted = Relifted(model, signals, dt)
        A, B, C = relifted.linearised(relifted.rest, signals.disturbance_rest)
        B_disturbance, back = np.zeros((len(A), 0)), frame.observables.recovery
    else:
        A, B = _discrete(model, dt)
        B, B_disturbance = signals.split(B)
        C = back = np.eye(len(A))
    H, J, system = signals.select(tracked)[0], signals.feedthrough(tracked), (A, B, B_disturbance)
    if track is not None and len(H) <= len(frame.inputs) and not nonlinear:
        require_reachable(A - np.eye(len(A)), B, H, J, tracked)
    K, roots = cost.roots(A, B, C, back)
    limits, penalty = limits.held_after(moves), _penalty(soft, limits)
    problem = OptimalControl(horizon, moves, *roots, limits, penalty, H, J)

    planner: Planner
    if nonlinear:
        steps = _ITERATIONS if iterations is None else iterations
        steps = checks.integer(steps, "iterations", least=1, most=1000)
        if terminal_set is None:
            planner = GaussNewtonPlanner(relifted, K, problem, steps, warm_start)
        else:
            terminal = TerminalSet.of(terminal_set, relifted, limits)
            planner = SuboptimalPlanner(relifted, K, problem, steps, terminal, A - B @ K)
    else:
        planner = LinearPlanner(system, K, problem, frame.observables, bool(gain))
    law = RecedingHorizon(planner, problem, frame.states, gain, tube, options)
    controller = PredictiveController(law, signals, track, dt, name, observer)

    if frame.tangent and terminal_set is None:
        if not isinstance(planner, LinearPlanner):
            # Next to the operating point, Gauss-Newton solves the problem of the Jacobian.
            planner = LinearPlanner(system, K, problem.through(C), frame.observables, bool(gain))
        follows = track is not None or disturbances is not None or gain > 0
        linear = linear_horizon(planner, gain, follows and not nonlinear)
        way_out = _way_out(nonlinear, cost.P is not None, gain, problem)
        warn_if_unstable(model, linear, dt, way_out, observer)
    return controller


def _way_out(nonlinear: bool, terminal_cost: bool, gain: float, problem: OptimalControl) -> str:
    limits = problem.limits
    advice = {
        "Allow more moves=.": problem.moves < problem.horizon,
        "Use a longer horizon, or leave terminal_cost= out.": terminal_cost,
        "Part the bounds that are equal, or design without what they lock.": np.any(
            limits.lower == limits.upper
        ),
        "A lower offset_free= may help.": gain and not nonlinear,
        MISLEADING_MODEL: not nonlinear,
    }
    return " ".join(text for text, applies in advice.items() if applies) or "Change Q or R."


def _estimator_gain(offset_free: Any) -> float:
    if isinstance(offset_free, bool | np.bool_):
        return DRIFT_SHARE * bool(offset_free)
    if (gain := checks.positive(offset_free, "offset_free")) > 1:
        raise InputError(f"offset_free must be True, or a share of at most 1, not {gain:g}.")
    return gain


def _penalty(soft: Any, limits: Limits) -> Array:
    if soft is not None and not limits.on_states.any():
        raise InputError("soft= lets state bounds give way, so it needs state_bounds=.")
    return np.where(
        limits.on_states, np.inf if soft is None else checks.positive(soft, "soft"), np.inf
    )


def _require_size(signals: Signals, horizon: int, rows: int) -> None:
    n, m = len(signals.frame.observables), len(signals.frame.inputs)
    checks.integer(horizon * rows, "The horizon times the number of bounds", most=MAX_ROWS)
    if horizon * n * (horizon * m + 2 * n) > MAX_ENTRIES:
        raise InputError(
            f"A prediction of {n:,} observables over {horizon:,} steps needs too much memory. Use "
            "a shorter horizon or fewer observables."
        )


def _discrete(model: ct.StateSpace, dt: Timebase) -> tuple[Array, Array]:
    A, B, _ = linear_model(model)
    return (A, B) if model.dt else zero_order_hold(A, B, dt)
