"""One round of the exchange method: from samples of B to a B̂, an X and a γ for the full model."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import separated
from pykoopctl.enclosures.enclosure import spectral_norms
from pykoopctl.enclosures.linear_fractional import Fraction
from pykoopctl.errors import InputError, SolverError
from pykoopctl.linear.channel import Channel
from pykoopctl.linear.modes import Modes, stable_part
from pykoopctl.linear.reduction import Reduction, principal_axes, reduce
from pykoopctl.lmi.ellipsoids import Ellipsoid, WorkingSet, least_gain, nearest_centre
from pykoopctl.lmi.solver import Solver
from pykoopctl.lmi.storage import storage

#: The most states that may remain after reduction. The solver's time grows with their sixth power.
MAX_ORDER = 50
_LARGEST = 1e150
_WORST = 300
_PATCHES = 600


@dataclass(frozen=True, eq=False)
class Task:
    """What to optimise.

    With no `B_hat`, it is γ over B̂ and X. With one, it is γ over X alone; or, given a `cap` on γ,
    the distance from that B̂ under inputs of covariance ``excitation @ excitation.T``.
    """

    channel: Channel
    p: str
    noise: Array
    slack: float
    solver: str
    B_hat: Array | None = None
    cap: float | None = None
    excitation: Array | None = None
    fraction: Fraction | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """X and γ that satisfy the LMIs wherever ‖maps[0]·(B - B̂)‖ ≤ 1 and ‖maps[1]·(B - B̂)‖ ≤ 1.

    The first map is the whitening, and the second guards the modes that were set aside. `optimum`
    is the least γ for the samples seen, and so no more than that for the region; it is zero if the
    system was cut to fewer states than its `order`.
    """

    B_hat: Array
    X: Array
    gamma: float
    maps: Array
    modes: Modes
    optimum: float
    support: np.ndarray
    order: int


def stacked_maps(whitening: Array, guard: Array) -> Array:
    """Stack two matrices, padded with zero rows, as (2, rows, states)."""
    maps = np.zeros((2, max(len(whitening), len(guard)), whitening.shape[1]))
    maps[0, : len(whitening)], maps[1, : len(guard)] = whitening, guard
    return maps


def propose(
    task: Task, B: Array, kept: int, last: Candidate | None, *, most: int, solver: Solver
) -> Candidate:
    """Solve on a working set of the samples B (states, inputs, points), with `most` states.

    The working set holds the first `kept` samples, and those that `last` serves worst.
    """
    if not (size := np.abs(B).max(initial=0)) <= _LARGEST:
        raise InputError(
            f"B reaches {size:.3g} on the region, and the LMIs need its square. Shrink the region, "
            f"or choose units in which B stays below {_LARGEST:g}."
        )
    centre = (B.min(axis=2) + B.max(axis=2)) / 2 if task.B_hat is None else task.B_hat
    modes = stable_part(task.channel, B, centre, task.noise)
    D = np.tensordot(modes.left, B - centre[..., None], 1)
    varying = np.any(D, axis=(0, 2))  # An input whose column is constant is best left as it is.
    D = D[:, varying]
    B_hat, core, optimum, support = centre.copy(), np.zeros((len(D), 0)), 0.0, np.empty(0, int)

    small = reduce(modes.channel, task.p, D, most, task.slack / 10) if D.size else None
    if small is not None:
        d = np.tensordot(small.project, D, 1)
        images = d
        if last is not None:
            images = np.tensordot(last.maps[0], B - last.B_hat[..., None], 1)[:, varying]
        if task.fraction is not None:
            to_d = small.project @ modes.left
            task = replace(task, fraction=_projected(task.fraction, to_d, centre, varying))
        if task.excitation is not None:
            task = replace(task, excitation=task.excitation[varying])
        found = _in_time(task, small, d, kept, images, solver)
        B_hat[:, varying] += modes.right @ small.embed @ found.centre
        core, D = small.embed @ np.linalg.inv(found.metric), D - np.tensordot(small.embed, d, 1)
        optimum, support = found.gamma * small.unit * (small.order <= most), found.support

    X, gamma, whitening = storage(modes, task.p, core, _cover(D), task.slack)
    maps = stacked_maps(whitening, modes.guard)
    return Candidate(B_hat, X, gamma, maps, modes, optimum, support, small.order if small else 0)


def _cover(D: Array) -> Array:
    """Return F such that each sample of D is F·b for some ‖b‖ ≤ 1."""
    if not D.any():
        return np.zeros((len(D), 0))
    U, V = principal_axes(D)
    return U * spectral_norms(np.tensordot(V, D, 1)).max()


def _projected(B: Fraction, to_d: Array, centre: Array, varying: np.ndarray) -> Fraction:
    D22 = to_d @ (B.D22 - centre)
    return replace(B, D12=B.D12[:, varying], D21=to_d @ B.D21, D22=D22[:, varying])


def _in_time(
    task: Task, small: Reduction, d: Array, kept: int, images: Array, solver: Solver
) -> Ellipsoid:
    """Solve the task's program or, if time runs out, take the ball around the whitened samples."""
    try:
        if not solver.clock.expired:
            return _ellipsoid(task, small, d, kept, images, solver)
    except SolverError:
        if not solver.clock.expired:
            raise
    sizes = spectral_norms(d)
    farthest = separated(d.reshape(-1, d.shape[2]), sizes, 10, 0.05)
    return Ellipsoid(np.zeros(d.shape[:2]), np.eye(len(d)) / sizes.max(), 0.0, farthest)


def _ellipsoid(
    task: Task, small: Reduction, d: Array, kept: int, images: Array, solver: Solver
) -> Ellipsoid:
    """Solve the task's program. `images` are the samples as the last candidate weighs them."""
    r, m, _ = d.shape
    scores = spectral_norms(images)
    flat = d.reshape(r * m, -1)
    extremes = np.concatenate([flat.argmin(axis=1), flat.argmax(axis=1)])  # They keep W bounded.
    offenders = separated(flat, scores, 10 + r * m, 0.05)
    whole = np.unique(np.concatenate([np.arange(kept), extremes, offenders]))
    if task.cap is not None and task.excitation is not None:
        limits = task.cap / small.unit, task.excitation
        found = nearest_centre(small, task.p, d, whole, *limits, solver=solver)
    else:
        seen = task.fraction or _working_set(whole, flat, images, scores)
        free = task.B_hat is None
        found = least_gain(small, task.p, d, seen, free=free, solver=solver)
    # Whatever the solver's accuracy, let the ellipsoid hold the samples that it saw whole.
    reach = spectral_norms(np.tensordot(found.metric, d[..., whole] - found.centre[..., None], 1))
    return replace(found, metric=found.metric / max(1.0, reach.max()))


def _working_set(whole: np.ndarray, flat: Array, images: Array, scores: Array) -> WorkingSet:
    """Add many more samples as scalar inequalities, which are cheap.

    They are the worst, and the best of every patch, any of which the next ellipsoid may touch.
    """
    order = np.argsort(-scores, kind="stable")
    directions = np.random.default_rng(0).normal(size=(5, len(flat)))
    sketch = directions @ flat[:, order]
    cells = np.floor(sketch / (0.6 * sketch.std(axis=1, keepdims=True) + 1e-300))
    _, first = np.unique(directions[:, 0] @ cells, return_index=True)
    partial = np.union1d(order[:_WORST], order[np.sort(first[first >= _WORST])[:_PATCHES]])
    if images.shape[1] == 1:
        partial = np.union1d(whole, partial)
        return WorkingSet(whole[:0], partial, np.ones((1, len(partial))))
    gram = np.einsum("iak,ibk->kab", images[..., partial], images[..., partial])
    return WorkingSet(whole, partial, np.linalg.eigh(gram)[1][..., -1].T)
