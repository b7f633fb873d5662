"""The quadratic program of a predictive controller, condensed to its moves."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import Limits
from pykoopctl.controllers.predictive.least_distance import LeastDistance
from pykoopctl.errors import InfeasibleError, SolverError

#: How far, relative to its size, a bound that no input affects may be exceeded by round-off.
TOLERANCE = 1e-8
_ROUND_OFF = 1e-12


class Solution(NamedTuple):
    """The best moves, the largest excess over a soft bound, and the multipliers if any is not 0."""

    moves: Array
    excess: float = 0.0
    multipliers: Array | None = None


def pinned_solution(J: Array, sides: Array) -> Array | None:
    """Minimise ‖J [c; 1]‖² with sides·c ≤ 0 in each entry, if c = 0 is best where a side is set.

    Return [c; 1], or None if it is not. This costs a fraction of a QP.
    """
    free, moves = (sides == 0).nonzero()[0], np.zeros(J.shape[1])
    if len(free):
        factors, solved, failed = lapack.dgels(J.take(free, axis=1), J[:, -1:])
        pivots = np.abs(factors.diagonal()).tolist()
        if failed or not min(pivots) > 1e-10 * max(pivots):
            return None
        moves[free] = -solved[: len(free), 0]
    moves[-1] = 1.0
    if len(free) < len(sides) and np.count_nonzero(sides * J.dot(moves).dot(J)[:-1] > 0):
        return None
    return moves


class QuadraticProgram:
    """Minimise ‖J [c; θ]‖² over the moves c, with G [c; θ] within the limits, for any θ.

    `G` is (steps, rows, moves + parameters). A row with a finite `penalty` is soft: its excess,
    squared and times the penalty, joins the cost.

    With J's QR factors, c = c*(θ) + R⁻¹w turns this into finding the shortest w in a polyhedron
    whose faces only shift with θ. So all factorisations are done once, and since the faces'
    distances are normalised, no tolerance of the solver depends on a unit.
    """

    def __init__(self, J: Array, G: Array, moves: int, limits: Limits, penalty: Array) -> None:
        flat = G.reshape(-1, G.shape[2])
        # NumPy's own QR spends longer on checks than on a small problem.
        factors, reflectors, *_ = lapack.dgeqrf(J[:, :moves], lwork=32 * moves)
        sizes = np.abs(triangle := np.triu(factors[:moves]))
        if not (np.isfinite(flat).all() and (sizes.diagonal() > 1e-13 * sizes.max(axis=0)).all()):
            raise SolverError("The prediction grows too fast for the QP. Use a shorter horizon.")
        rotated = lapack.dormqr("L", "T", factors, reflectors, J[:, moves:], 32 * J.shape[1])[0]
        self._from_w = lapack.dtrtri(triangle)[0]
        self._unconstrained = -self._from_w @ rotated[:moves]

        give = (penalty[None] ** -0.5).repeat(len(G), axis=0).ravel()
        faces, self._give = flat[:, :moves] @ self._from_w, give[give > 0]
        if len(self._give):
            faces = np.concatenate([faces, np.diag(give)[:, give > 0]], axis=1)
        norms = np.sqrt((faces * faces).sum(axis=1)).reshape(len(G), -1)
        movable = norms > 1e-9 * norms.max(axis=0)
        self._movable, self._all_movable = movable.ravel(), movable.all()
        self._scales = np.where(movable, norms, limits.sizes).ravel()
        self._nearest = LeastDistance((faces / self._scales[:, None])[self._movable])
        shifts = flat[:, :moves] @ self._unconstrained + flat[:, moves:]
        self._shifts = shifts / self._scales[:, None]
        self._ends = np.array([limits.lower.ravel(), limits.upper.ravel()]) / self._scales
        self._labels = limits.labels
        self._noise = _ROUND_OFF * np.sqrt((J[:, moves:] ** 2).sum(axis=0))

    def solve(self, parameters: Array) -> Solution:
        ends = self._ends - self._shifts @ parameters
        if not self._all_movable:
            self._require_fixed_rows(ends)
            ends = ends.compress(self._movable, axis=1)
        moves = self._unconstrained @ parameters
        try:
            return self._within(ends, moves)
        except (InfeasibleError, SolverError):
            # Faces that coincide, as those of a locked input do, may have crossed by round-off.
            room = self._noise @ np.abs(parameters)
            return self._within(ends + np.array([[-room], [room]]), moves)

    def _within(self, ends: Array, unconstrained: Array) -> Solution:
        distance = max(ends[0].max(initial=0), -ends[1].min(initial=0))
        if not 0 < distance < np.inf:
            return Solution(unconstrained if distance == 0 else unconstrained * np.nan)
        lower, upper = ends / distance
        w, multipliers = self._nearest.solve(lower, upper)
        w, count = w * distance, len(unconstrained)
        excess = float(np.abs(w[count:] * self._give).max()) if len(self._give) else 0.0
        return Solution(unconstrained + self._from_w @ w[:count], excess, multipliers * distance)

    def slopes(self) -> Array:
        """Return ∂c/∂θ while the only active rows are those whose two bounds are equal."""
        locked = np.equal(*self._ends) & self._movable
        faces = self._nearest.faces[locked[self._movable]]
        w = -np.linalg.pinv(faces, rtol=1e-10) @ self._shifts[locked]
        return self._unconstrained + self._from_w @ w[: len(self._from_w)]

    def prices(self, solution: Solution) -> Array:
        """Return, for each step and row, what the cost would gain by a unit more room."""
        prices = np.zeros(len(self._scales))
        if solution.multipliers is not None:
            prices[self._movable] = 2 * np.abs(solution.multipliers)
        return prices / self._scales

    def _require_fixed_rows(self, ends: Array) -> None:
        broken = ~self._movable & ((ends[0] > TOLERANCE) | (ends[1] < -TOLERANCE))
        if broken.any():
            step, row = divmod(int(broken.argmax()), len(self._labels))
            raise InfeasibleError(
                f"{self._labels[row]} breaks its bound {step + 1} step(s) ahead, whatever the input"
            )
