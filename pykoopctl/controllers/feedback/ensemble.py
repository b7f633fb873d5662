"""Runs of a loop from many starts at once, and how they change with its gain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.progress import Clock
from pykoopctl.symbolic.program import Map

#: The margin is this share of the way from the region's edge to the operating point.
MARGIN = 0.02
#: A run is at rest once its distance from the operating point has shrunk by this factor.
AT_REST = 0.03
_DIFFERENCE = 1e-7


@dataclass(frozen=True, eq=False)
class ClippedLoop:
    """x⁺ = step([x; u]) under u = u_op + clip(-K z), with x and v = u - u_op as deviations.

    A sample costs ‖on_z z‖² + ‖on_v v‖². The region is `lower` ≤ x ≤ `upper`.
    """

    step: Map
    lift: Map
    on_z: Array
    on_v: Array
    lower: Array
    upper: Array
    input_range: Array

    @property
    def reach(self) -> Array:
        """Half the width of the region, as (states, 1): the unit of all distances."""
        return (self.upper - self.lower) / 2

    def distance(self, x: Array) -> Array:
        return np.asarray(np.abs(x / self.reach).max(axis=0))

    def advance(self, K: Array, x: Array, push: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the next states, and the terms whose squares are the cost."""
        z = self.lift(x)
        v = (push - K @ z).clip(*self.input_range)
        return self.step(np.vstack([x, v])), np.vstack([self.on_z @ z, self.on_v @ v])

    def slopes(self, K: Array, x: Array, unit: Array) -> tuple[Array, Array]:
        """Return both results of `advance` stacked, and their slopes (runs, ·, [x; w]).

        The push is unit·w.
        """
        (n, runs), m = x.shape, len(K)
        sizes = np.append(self.reach, np.ones(m))
        directions = linalg.block_diag(np.diag(sizes[:n]), unit)
        moves = np.hstack([np.zeros((n + m, 1)), _DIFFERENCE * directions])
        points = np.vstack([x, np.zeros((m, runs))])[..., None] + moves[:, None]
        values = np.vstack(self.advance(K, *np.vsplit(points.reshape(n + m, -1), [n])))
        values = values.reshape(len(values), runs, -1).transpose(1, 0, 2)
        slopes = (values[..., 1:] - values[..., :1]) / (_DIFFERENCE * sizes)
        return values[..., 0].T, np.where(np.isfinite(slopes), slopes, 0.0)


class Outcomes(NamedTuple):
    """What became of each start. A run is `kept` if it comes to rest inside the region."""

    cost: Array
    kept: np.ndarray
    length: np.ndarray
    #: For each state (states, runs): its farthest, signed, into the margin or beyond, and when.
    #: For a run that has not come to rest in time, all but the operating point is margin.
    overshoot: Array
    peak: np.ndarray


def simulate(
    loop: ClippedLoop, K: Array, starts: Array, steps: int, local: Array, P: Array, clock: Clock
) -> Outcomes | None:
    """Simulate each start until it is at rest, far outside the region, or out of `steps`.

    Next to rest, the loop is x⁺ = local·x and the remaining cost is xᵀP x. None if time runs out.
    """
    count = starts.shape[1]
    cost, kept, length = np.zeros(count), np.ones(count, bool), np.zeros(count, int)
    overshoot, peak = np.zeros(starts.shape), np.zeros(starts.shape, int)
    # A start in the margin is not to blame for being there.
    low = np.minimum((1 - MARGIN) * loop.lower, starts)
    high = np.maximum((1 - MARGIN) * loop.upper, starts)
    near = AT_REST * loop.distance(starts).max()
    cheap = AT_REST**2 * quadratic(P, starts).mean()
    # A loop that is too slow to come to rest in time need only keep pace with its linearisation.
    due = np.maximum(near, 2 * loop.distance(np.linalg.matrix_power(local, steps) @ starts))
    x, live = starts, np.arange(count)
    for k in range(1, steps + 1):
        if clock.expired:
            return None
        x, terms = loop.advance(K, x)
        cost[live] += np.einsum("ij,ij->j", terms, terms)
        kept[live] &= ((loop.lower <= x) & (x <= loop.upper)).all(axis=0)
        beyond = (x - x.clip(low[:, live], high[:, live])) / loop.reach
        gone = ~(np.abs(beyond).max(axis=0) < 1) | ~np.isfinite(cost[live])
        distance, remaining = loop.distance(x), quadratic(P, x)
        if k == steps:
            late = distance > due[live]
            kept[live[late]], beyond[:, late] = False, x[:, late] / loop.reach
        if beyond.any():
            rows, columns = np.nonzero(np.abs(beyond) > np.abs(overshoot[:, live]))
            overshoot[rows, live[columns]], peak[rows, live[columns]] = beyond[rows, columns], k
        if (done := gone | ((distance <= near) & (remaining <= cheap)) | (k == steps)).any():
            cost[live[done]] += np.where(gone, np.inf, remaining)[done]
            length[live[done]] = k
            x, live = x[:, ~done], live[~done]
            if not len(live):
                break
    cost[np.isnan(cost)] = np.inf
    return Outcomes(cost, kept & (cost < np.inf), length, overshoot.clip(-1e3, 1e3), peak)


def normal_equations(
    loop: ClippedLoop,
    K: Array,
    starts: Array,
    runs: Outcomes,
    weights: Array,
    unit: Array,
    basis: Array,
    clock: Clock,
) -> tuple[Array, Array] | None:
    """Return JᵀJ and Jᵀr of Σ (a·cost + b·overshoot²), where `weights` (2, runs) holds a and b.

    The unknown is the flattened θ of the gain K + unit·θ·basis. Runs with no weight are skipped.
    None if time runs out.
    """
    (n, _), m = starts.shape, len(K)
    size, live = m * len(basis), np.flatnonzero(weights.any(axis=0))
    JJ, Jr, (on_cost, on_overshoot) = np.zeros((size, size)), np.zeros(size), np.sqrt(weights)
    x, dx = starts[:, live], np.zeros((len(live), n, size))
    for k in range(1, runs.length[live].max(initial=0) + 1):
        if clock.expired:
            return None
        values, slopes = loop.slopes(K, x, unit)
        direct = slopes[..., n:, None] * (basis @ loop.lift(x)).T[:, None, None]
        change = slopes[..., :n] @ dx - direct.reshape(len(live), -1, size)
        x, dx = values[:n], change[:, :n]
        rows, columns = np.nonzero(runs.peak[:, live] == k)
        weight, scale = on_cost[live, None], on_overshoot[live[columns]]
        for J, r in (
            (change[:, n:] * weight[..., None], values[n:].T * weight),
            (
                dx[columns, rows] * (scale[:, None] / loop.reach[rows]),
                runs.overshoot[rows, live[columns]] * scale,
            ),
        ):
            J = J.reshape(-1, size)
            JJ += J.T @ J
            Jr += J.T @ np.nan_to_num(r.ravel())
        if not (going := runs.length[live] > k).all():
            x, dx, live = x[:, going], dx[going], live[going]
    return JJ, Jr


def quadratic(P: Array, x: Array) -> Array:
    """Return xᵀP x for each column of x."""
    return np.asarray(np.einsum("ij,ij->j", x, P @ x))
