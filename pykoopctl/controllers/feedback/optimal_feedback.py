"""Feedback from the lifted state, with its gain tuned on the exact model."""

import warnings
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.constraints import intervals
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.feedback.ensemble import AT_REST, ClippedLoop, quadratic
from pykoopctl.controllers.feedback.policy_search import Local, PolicySearch
from pykoopctl.controllers.feedback.state_feedback import state_feedback
from pykoopctl.controllers.signals import Signals, sampling_time
from pykoopctl.controllers.weights import NOISE, state_weight, weight
from pykoopctl.errors import InputError, KoopmanWarning, UnstabilisableError
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.linear.matrices import square_root
from pykoopctl.linear.riccati import regulator
from pykoopctl.models.discretisation import HeldFlow, choose_substeps
from pykoopctl.models.frame import Frame
from pykoopctl.models.lpv import KoopmanLPV, require_lpv
from pykoopctl.models.regions import Box, Region, as_region, box
from pykoopctl.progress import Clock
from pykoopctl.symbolic.calculus import central_differences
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
    dt: float | None = None,
    name: str | None = None,
) -> Controller:
    """Return the controller u = clip(u_op - K z), with K tuned on simulated runs of the model.

    The search begins at the LQR of the plant's Jacobian. It first brings as many starts as it can
    to rest without leaving the region, and then lowers their mean cost Σ (xᵀQx + uᵀRu). The gain
    is stable on the Jacobian. It keeps more of its starts than that LQR, or as many at no higher
    cost. The optimum is local, and only `region_of_attraction` proves anything about it.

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
    dt : float, optional
        The sampling time, which a continuous-time model needs.
    name : str, optional

    Returns
    -------
    Controller
        As from `state_feedback`, with its gain (inputs, observables) in ``K``.

    Warns
    -----
    KoopmanWarning
        If no start but the operating point could be brought to rest within the region.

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
    checks.integer(m * lpv.nstates, "The number of inputs times observables", most=MAX_GAINS)
    if not (period := sampling_time(lpv.dt, dt)):
        raise InputError(
            "The model is in continuous time, so optimal_feedback() needs dt=, the sampling time "
            "of the controller."
        )
    Q, R = state_weight(Q, signals, "Q"), weight(R, frame.inputs, "R", definite=True)
    region = as_region(region, frame.signals)
    bounds = _input_bounds(input_bounds, frame, region)
    starts = region if starts is None else _starts(starts, signals, region)

    step = _sampled(lpv, period, region)
    loop = _loop(step, frame, Q, R, region, bounds)
    local = _linearised(step, frame, region, bounds)
    K, P = _regulator(local, Q, R)
    _require_rest(step, frame, local.A - local.B @ K, loop.reach)

    x = region.spread(frame.states, MAX_STARTS)
    z = lpv.lift(x)
    at_rest = lpv.lift(frame.rest[:n])
    basis = _whitening(z, at_rest)
    # A push v costs vᵀ(R + BᵀPB)v more than the LQR's own input does.
    typical = quadratic(P, x - frame.rest[:n, None]).mean() or 1.0
    unit = square_root(np.linalg.inv(R + local.B.T @ P @ local.B) * typical)
    K = K @ frame.observables.recovery

    with np.errstate(all="ignore"), Clock("optimal_feedback") as clock:
        count = _STARTS if isinstance(starts, Box) else MAX_STARTS
        search = PolicySearch(loop, local, K, unit, basis, _drawn(starts, signals, count))
        if (share := search.best.runs.kept.mean()) < 0.25 and count < MAX_STARTS:
            # Lost runs end early, and it takes enough of the others to tune on.
            count = int(_STARTS / max(2 * share, _STARTS / MAX_STARTS))
            search = PolicySearch(loop, local, K, unit, basis, _drawn(starts, signals, count))
        best = search.run(clock)
    distance = loop.distance(search.starts)
    if distance.any() and not best.runs.kept[distance > AT_REST * distance.max()].any():
        warnings.warn(
            "No gain was found that brings any of the starts to rest within the region, so this "
            "one is only known to work next to the operating point. Pass starts= nearer to it, "
            "or widen the region or the input bounds.",
            KoopmanWarning,
            stacklevel=2,
        )
    frozen = lpv.frozen(frame.rest[:n], frame.u_op)
    return state_feedback(frozen, best.K, input_bounds=bounds, dt=dt, name=name)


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
    frame, names = signals.frame, _present(signals)
    now = starts.spread(names, count) - frame.rest[: len(names), None]
    past_inputs = np.zeros((len(frame.inputs) * frame.delays, now.shape[1]))
    return np.vstack([*[now] * (frame.delays + 1), past_inputs])


def _sampled(lpv: KoopmanLPV, dt: Timebase, region: Region) -> Map:
    plant = plant_of_model(lpv)
    if lpv.dt:
        return plant.update
    substeps, _ = choose_substeps(plant, region.spread(plant.signals, 128), dt, 1e-4)
    return HeldFlow(plant.update, len(plant.states), dt, substeps)


def _loop(
    step: Map, frame: Frame, Q: Array, R: Array, region: Region, bounds: Array
) -> ClippedLoop:
    n, rest, lift = len(frame.states), frame.rest[:, None], frame.observables
    lower, upper = np.hstack([region.limits(frame.states), bounds])[..., None] - rest
    for i, name in enumerate(frame.signals):
        if not lower[i] <= 0 <= upper[i] or (i < n and lower[i] == upper[i]):
            raise InputError(
                f"The operating point has {name}={rest[i, 0]:g}, and the range of {name} leaves "
                "no room around it. Widen that range, or give lift() another operating_point=."
            )
    x_next, z = step(rest), lift(rest[:n])
    return ClippedLoop(
        lambda point: step(point + rest) - x_next,
        lambda x: lift(x + rest[:n]) - z,
        square_root(Q, noise=NOISE).T,
        square_root(R).T,
        lower[:n],
        upper[:n],
        np.array([lower[n:], upper[n:]]),
    )


def _linearised(step: Map, frame: Frame, region: Region, bounds: Array) -> Local:
    n, rest = len(frame.states), frame.rest[:, None]
    widths = np.ptp(region.limits(frame.signals), axis=0)
    steps = 1e-6 * np.where(widths > 0, widths, 1.0)
    slopes = central_differences(step, rest, steps)[..., 0].T
    C = central_differences(frame.observables, rest[:n], steps[:n])[..., 0].T
    if not (np.isfinite(slopes).all() and np.isfinite(C).all()):
        raise InputError(
            f"The model has no Jacobian at {checks.describe_point(frame.signals, frame.rest)}. "
            "Choose an operating_point= around which the plant and the observables are defined."
        )
    return Local(slopes[:, :n], slopes[:, n:] * (bounds[0] < bounds[1]), C)


def _regulator(local: Local, Q: Array, R: Array) -> tuple[Array, Array]:
    A, B, C = local
    K, P = regulator(A, B, C.T @ Q @ C, R, True)
    if abs(pole := max(linalg.eigvals(A - B @ K), key=abs)) > 1 - 1e-8:
        raise UnstabilisableError(
            f"No input reaches the plant's mode with the eigenvalue {pole:.6g}, so no gain brings "
            "it to rest. It needs another input, or input_bounds= that leave one free."
        )
    return K, P


def _require_rest(step: Map, frame: Frame, closed: Array, reach: Array) -> None:
    """Refuse a drift at the operating point, unless it is as slight as the error of a fit."""
    rest = frame.rest[:, None]
    offset = np.linalg.solve(np.eye(len(closed)) - closed, step(rest) - rest[: len(closed)])
    if not np.all(np.abs(offset) <= AT_REST * reach):
        raise InputError(
            f"The model does not rest at {checks.describe_point(frame.signals, frame.rest)}. "
            "Build it with the operating_point= that the plant is to be held at."
        )


def _whitening(z: Array, at_rest: Array) -> Array:
    """Return rows that make z orthonormal over its points, and that are zero at rest."""
    sizes = np.sqrt(np.mean(z**2, axis=1))
    scaled = np.diag(1 / np.where(sizes > 0, sizes, 1.0))
    if np.abs(scaled @ at_rest).max() > 1e-12:
        scaled = linalg.null_space((scaled @ at_rest)[None]).T @ scaled
    U, s, _ = linalg.svd(scaled @ z / np.sqrt(z.shape[1]), full_matrices=False)
    used = s > 1e-4 * s[0]
    return np.asarray((U[:, used] / s[used]).T @ scaled)
