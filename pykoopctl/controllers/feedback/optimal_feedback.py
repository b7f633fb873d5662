"""Feedback from the lifted state, with its gain tuned on the exact model."""

from collections.abc import Mapping

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import intervals
from pykoopctl.controllers.estimation.estimator import Estimator
from pykoopctl.controllers.estimation.output_feedback import observer_for
from pykoopctl.controllers.feedback.ensemble import AT_REST, ClippedLoop
from pykoopctl.controllers.feedback.gain_space import GainSpace
from pykoopctl.controllers.feedback.policy_search import PolicySearch
from pykoopctl.controllers.feedback.state_feedback import state_feedback
from pykoopctl.controllers.feedback.static_gain import FeedbackController
from pykoopctl.controllers.feedback.trim import trim
from pykoopctl.controllers.sampling import sampled_update
from pykoopctl.controllers.signals import Signals, sampling_time
from pykoopctl.controllers.weights import NOISE, state_weight, weight
from pykoopctl.errors import InputError, warn
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.linear.matrices import square_root
from pykoopctl.models.frame import Frame
from pykoopctl.models.lpv import KoopmanLPV, require_lpv
from pykoopctl.models.regions import Box, Region, as_region, box
from pykoopctl.progress import Clock
from pykoopctl.symbolic.program import Map
from pykoopctl.typing import Bounds, RegionLike, Weight

MAX_GAINS = 500
_STARTS, MAX_STARTS = 256, 4096


def optimal_feedback(
    lpv: KoopmanLPV,
    Q: Weight,
    R: Weight,
    region: RegionLike,
    *,
    starts: RegionLike | None = None,
    input_bounds: Bounds | None = None,
    estimator: Estimator | None = None,
    dt: float | None = None,
    time_limit: float | None = None,
    name: str | None = None,
) -> FeedbackController:
    """Return the controller u = clip(u_op - K z), with K tuned on simulated runs of the model.

    The search begins at the LQR of the plant's Jacobian. It first brings as many starts as it can
    to rest without leaving the region, and then lowers their mean cost Σ (xᵀQx + uᵀRu). The gain
    is stable on the Jacobian. It keeps as many starts as that LQR at no higher cost, or more
    starts; only for many more may it cost over 0.5% more on those that both keep. The optimum is
    local, and only `region_of_attraction` proves anything about it.

    Parameters
    ----------
    lpv : KoopmanLPV
        From `lift` or `fit_lpv`. Its observables are the terms that the controller may use.
    Q, R : float, array or dict
        As for `lqr`.
    region : region
        The states that runs must not leave, and the inputs that they may use.
    starts : region, optional
        A region of states, from which a few hundred starts are drawn; by default the region's
        own. For a model with delays it names the outputs, whose past is taken as constant.
    input_bounds : (lower, upper) or dict, optional
        By default, and for inputs that a dict leaves out, those of the region.
    estimator : Estimator, optional
        From `kalman`. The controller then reads its measurements in place of the state. The gain
        is tuned as if the state were known.
    dt : float, optional
        The sampling time, which a continuous-time model needs.
    time_limit : float, optional
        Seconds after which the search stops, with the best gain so far. The runs of the LQR that it
        begins at are always finished.
    name : str, optional

    Returns
    -------
    FeedbackController
        As from `state_feedback`, with its gain (inputs, observables) in ``K``.

    Warns
    -----
    KoopmanWarning
        If no start but the operating point could be brought to rest within the region, or if time
        ran out before any gain was better than the LQR.

    Examples
    --------
    >>> region = kc.box(x=(-2, 2), u=(-5, 5))
    >>> plant = kc.plant({"x": "x + 0.5*x**3 + u"}, inputs=["u"], dt=True)
    >>> lpv = kc.lift(plant, ["x", "x**3"], region=region)
    >>> u = kc.optimal_feedback(lpv, 1, 1, region).compute([2.0])
    >>> bool(abs(plant.dynamics(0, [2.0], u)[0]) < 2)
    True
    """
    signals = Signals.of(require_lpv(lpv))
    frame, n, m = signals.frame, len(signals.frame.states), lpv.ninputs
    checks.system_name(name)
    time_limit = None if time_limit is None else checks.positive(time_limit, "time_limit")
    clock = Clock("optimal_feedback", time_limit)
    checks.integer(m * lpv.nstates, "The number of inputs times observables", most=MAX_GAINS)
    if not (period := sampling_time(lpv.dt, dt)):
        raise InputError(
            "The model is in continuous time, so optimal_feedback() needs dt=, the sampling time "
            "of the controller."
        )
    Q, R = state_weight(Q, signals, "Q"), weight(R, frame.inputs, "R", definite=True)
    observer_for(signals, estimator, period, 0.0, None, "")  # Refuse a mismatch now.
    region = as_region(region, frame.signals)
    bounds = _input_bounds(input_bounds, frame, region)
    starts = region if starts is None else _starts(starts, signals, region)

    step = sampled_update(plant_of_model(lpv), period, frame.rest, region)
    local = trim(step, frame, region, bounds[0] < bounds[1])
    loop = _loop(step, frame, local.point, Q, R, np.hstack([region.limits(frame.states), bounds]))
    gains = GainSpace.of(frame, local, Q, R, region.spread(frame.states, MAX_STARTS))

    def search_from(count: int) -> PolicySearch:
        drawn = _drawn(starts, signals, count) - local.point[:n, None]
        return PolicySearch(loop, local, gains, drawn, clock)

    with np.errstate(all="ignore"), clock:
        search = search_from(_STARTS if isinstance(starts, Box) else MAX_STARTS)
        if (
            isinstance(starts, Box)
            and (share := search.lqr.kept.mean()) < 0.25
            and not clock.expired
        ):
            # Lost runs end early, and it takes enough of the others to tune on.
            search = search_from(int(_STARTS / max(2 * share, _STARTS / MAX_STARTS)))
        theta, K, runs = search.run()
    distance = loop.distance(search.starts)
    if clock.expired and not theta.any():
        warn(
            "Time ran out before any gain was better than the LQR of the plant's Jacobian, so that "
            "is the one returned. Give it a longer time_limit=, or use fewer observables."
        )
    if distance.any() and not runs.kept[distance > AT_REST * distance.max()].any():
        warn(
            "No gain was found that brings any of the starts to rest within the region, so this "
            "one is only known to work next to the operating point. Pass starts= nearer to it, "
            "or widen the region or the input bounds."
        )
    frozen = lpv.frozen(frame.rest[:n], frame.u_op)
    return state_feedback(frozen, K, input_bounds=bounds, estimator=estimator, dt=dt, name=name)


def _input_bounds(given: Bounds | None, frame: Frame, region: Region) -> Array:
    own = {name: region.bounds[name] for name in frame.inputs}
    chosen = {**own, **given} if isinstance(given, Mapping) else own if given is None else given
    return np.array(intervals(chosen, frame.inputs, "input_bounds"))


def _starts(starts: RegionLike, signals: Signals, region: Region) -> Region:
    starts = box(starts) if isinstance(starts, Mapping) else starts
    if not isinstance(starts, Region):
        raise InputError(
            "starts= must be a region of states, from box(), grid() or points(), not a "
            f"{type(starts).__name__}."
        )
    names = _present(signals)
    checks.require_names(set(starts.values) - set(signals.frame.inputs), names, "starts")
    for name in names:
        if not region.covers([name], np.array([starts.bounds[name]])).all():
            raise InputError(
                f"starts= has {name} in {list(starts.bounds[name])}, but runs must stay in the "
                f"region's {list(region.bounds[name])}. Narrow the starts, or widen the region."
            )
    return starts


def _present(signals: Signals) -> tuple[str, ...]:
    return signals.frame.states[: len(signals.measured)]


def _drawn(starts: Region, signals: Signals, count: int) -> Array:
    frame, now = signals.frame, starts.spread(_present(signals), count)
    past_inputs = np.tile(frame.u_op[:, None], (frame.delays, now.shape[1]))
    return np.vstack([*[now] * (frame.delays + 1), past_inputs])


def _loop(step: Map, frame: Frame, point: Array, Q: Array, R: Array, ends: Array) -> ClippedLoop:
    """Return the loop about the equilibrium `point`, within the `ends` (2, signals)."""
    n, rest, lift = len(frame.states), point[:, None], frame.observables
    lower, upper = ends = ends[..., None] - rest
    for i, name in enumerate(frame.signals):
        if not lower[i] <= 0 <= upper[i] or (i < n and lower[i] == upper[i]):
            raise InputError(
                f"The model rests at {name}={point[i]:g}, and the range of {name} leaves no room "
                "around that. Widen the range, or build the model at another operating_point=."
            )
    x_next, z = step(rest), lift(rest[:n])
    return ClippedLoop(
        lambda away: step(away + rest) - x_next,
        lambda x: lift(x + rest[:n]) - z,
        square_root(Q, noise=NOISE).T,
        square_root(R).T,
        lower[:n],
        upper[:n],
        ends[:, n:],
    )
