"""One sample's problem on an LPV model, as a function of the planned inputs alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.predictive.optimal_control import OptimalControl
from pykoopctl.controllers.predictive.relifted import Relifted


class Forecast(NamedTuple):
    """Inputs V, their prediction, its cost (soft bounds included), and its excess over bounds.

    `breach` is the largest excess over a hard bound, relative to that bound's size.
    """

    V: Array
    X: Array
    Z: Array
    cost: float
    excess: Array
    breach: float


@dataclass(frozen=True, eq=False)
class Shooting:
    """Predicts from the state x. Arrays have a row for each sample, from now to the horizon."""

    model: Relifted
    problem: OptimalControl
    x: Array
    last_input: Array
    drift: Array
    #: In physical units.
    disturbances: Array
    #: The steady states to aim for, as physical states and as [z; v].
    aims: Array
    targets: Array

    @property
    def resting_inputs(self) -> Array:
        return self.targets[:-1, -len(self.last_input) :]

    def trial(self, V: Array, K: Array | None = None, start: int = 0) -> Forecast:
        """Predict for the inputs V, clipped. With K, feedback joins them from the step `start`."""
        problem, model, limits = self.problem, self.model, self.problem.limits
        V, start = np.clip(V[problem.free], *limits.input_range), len(V) if K is None else start
        X = np.empty((len(V) + 1, model.size))
        X[: start + 1] = model.step.iterate(self.x, self._inputs(V)[:start], self.drift)
        for k in range(start, len(V)):
            fed_back = np.clip(V[k] - K @ (X[k] - self.aims[k]), *limits.input_range)
            V[k] = fed_back if k < problem.moves else V[k - 1]
            point = np.concatenate([X[k], V[k] + model.frame.u_op, self.disturbances[k]])
            X[k + 1] = model.step.one(point) + self.drift
        Z = model.lift(X.T).T
        columns, last = (Z[..., None], V[..., None]), self.last_input[:, None]
        excess = limits.excess(limits.values(*columns, last)[..., 0])
        residuals = problem.residuals(*columns, self.targets[..., None], last)[:, 0]
        cost = residuals @ residuals + (excess**2 @ problem.soft_penalty).sum()
        breach = (excess * problem.hardness).max(initial=0)
        return Forecast(V, X, Z, cost if np.isfinite(cost + Z.sum()) else np.inf, excess, breach)

    def linearised(self, trial: Forecast) -> tuple[Array, Array]:
        """Return the residuals and the bounded values, as rows on [change of the moves; 1]."""
        problem, model, (steps, m), n = self.problem, self.model, trial.V.shape, len(self.x)
        slopes = model.step.jacobians(np.hstack([trial.X[:-1], self._inputs(trial.V)]).T)
        unit = np.eye(problem.moves * m + 1)
        V, constant = unit[:-1].reshape(problem.moves, m, -1)[problem.free], unit[-1]
        X = np.zeros((steps + 1, n, len(unit)))
        X[1:] = slopes[..., n : n + m] @ V
        for A, before, after in zip(slopes[1:, :, :n], X[1:-1], X[2:], strict=True):
            after += A @ before
        Z = model.lift.jacobians(trial.X.T) @ X
        Z[..., -1], V[..., -1] = trial.Z, trial.V
        last = self.last_input[:, None] * constant
        J = problem.residuals(Z, V, self.targets[..., None] * constant, last)
        return J, problem.limits.values(Z, V, last)

    def _inputs(self, V: Array) -> Array:
        return np.concatenate([V + self.model.frame.u_op, self.disturbances[:-1]], axis=1)
