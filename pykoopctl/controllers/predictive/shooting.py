"""One sample's problem on an LPV model, as a function of the planned inputs alone."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pykoopctl.checks import Array
from pykoopctl.controllers.predictive.optimal_control import OptimalControl
from pykoopctl.controllers.predictive.relifted import Relifted

_CHUNK = 256
#: Up to this many entries, a dense product is faster than the checks of a sparse one.
_DENSE = 30_000


class Forecast(NamedTuple):
    """Inputs V, their prediction X, its cost (soft bounds included), and its excess over bounds.

    `breach` is the largest excess over a hard bound, relative to that bound's size.
    """

    V: Array
    X: Array
    terms: Array
    cost: float
    excess: Array
    breach: float


class Transcription(NamedTuple):
    """A problem's terms as one matrix on [Z; V; targets; the last input], each flattened.

    The terms are so many `residuals`, and then the bounded values. Each iteration needs them
    several times, and one product is much faster than the many that define them.
    """

    matrix: Any
    residuals: int
    on_Z: Any
    #: The inputs (steps, inputs, ·) as rows on [moves; 1], and their share of the terms.
    inputs: Array
    from_inputs: Array

    @staticmethod
    def of(problem: OptimalControl) -> "Transcription":
        steps, n, m = problem.horizon, problem.state_root.shape[1], problem.input_root.shape[1]
        shapes = (steps + 1, n), (steps, m), (steps + 1, n + m), (m,)
        ends, blocks = np.cumsum([math.prod(shape) for shape in shapes]), []
        for start in range(0, ends[-1], _CHUNK):
            units = np.split(np.eye(ends[-1], _CHUNK, -start), ends[:-1])
            Z, V, targets, last = (
                one.reshape(*s, _CHUNK) for one, s in zip(units, shapes, strict=True)
            )
            residuals, values = (
                problem.residuals(Z, V, targets, last),
                problem.limits.values(Z, V, last),
            )
            blocks.append(sparse.csr_array(np.vstack([residuals, values.reshape(-1, _CHUNK)])))
        matrix = sparse.hstack(blocks, format="csr")[:, : ends[-1]]
        matrix = matrix.toarray() if math.prod(matrix.shape) <= _DENSE else matrix
        moves = problem.moves * m
        inputs = np.eye(moves, moves + 1).reshape(-1, m, moves + 1)[problem.free]
        from_inputs = matrix[:, ends[0] : ends[1]] @ inputs.reshape(steps * m, -1)
        return Transcription(
            matrix, len(residuals), matrix[:, : ends[0]].copy(), inputs, from_inputs
        )


class Shooting(NamedTuple):
    """Predicts from the state x. Arrays have a row for each sample, from now to the horizon."""

    model: Relifted
    problem: OptimalControl
    transcription: Transcription
    x: Array
    last_input: Array
    drift: Array
    #: In physical units, for all samples but the last.
    disturbances: Array
    #: The steady states to aim for, as physical states and as [z; v].
    aims: Array
    targets: Array

    @property
    def resting_inputs(self) -> Array:
        return self.targets[:-1, -len(self.last_input) :]

    def trial(self, V: Array, K: Array | None = None, start: int = 0) -> Forecast:
        """Predict for the free inputs in V, clipped. With K, add feedback from `start` on."""
        problem, model, (lower, upper) = self.problem, self.model, self.problem.limits.input_range
        V = np.minimum(np.maximum(V.take(problem.free, 0), lower), upper)
        if K is None:
            X = model.step.iterate(self.x, self._inputs(V), self.drift)
        else:
            X = np.empty((len(V) + 1, model.size))
            X[: start + 1] = model.step.iterate(self.x, self._inputs(V)[:start], self.drift)
            for k in range(start, len(V)):
                fed_back = np.minimum(np.maximum(V[k] - K.dot(X[k] - self.aims[k]), lower), upper)
                V[k] = fed_back if k < problem.moves else V[k - 1]
                point = np.concatenate([X[k], V[k] + model.frame.u_op, self.disturbances[k]])
                X[k + 1] = model.step.one(point) + self.drift
        Z = model.lift(X.T).T
        signals = np.concatenate([Z.ravel(), V.ravel(), self.targets.ravel(), self.last_input])
        terms, count = self.transcription.matrix.dot(signals), self.transcription.residuals
        excess = problem.limits.excess(terms[count:].reshape(problem.limits.lower.shape))
        cost, breach = terms[:count].dot(terms[:count]), 0.0
        if np.count_nonzero(excess):
            cost += (excess**2 @ problem.soft_penalty).sum()
            breach = (excess * problem.hardness).max()
        defined = math.isfinite(cost + signals.dot(signals))
        return Forecast(V, X, terms, cost if defined else np.inf, excess, breach)

    def linearised(self, trial: Forecast) -> tuple[Array, Array]:
        """Return the residuals and the bounded values, as rows on [change of the moves; 1]."""
        model, written, (steps, m), n = self.model, self.transcription, trial.V.shape, len(self.x)
        points = np.concatenate([trial.X[:-1], self._inputs(trial.V)], axis=1)
        slopes, width = model.step.jacobians(points.T)[..., : n + m], written.inputs.shape[2]
        signals = np.zeros((steps + 1, n + m, width))
        signals[:-1, n:], X = written.inputs, signals[:, :n]
        for A_and_B, now, following in zip(slopes, signals, X[1:], strict=False):
            A_and_B.dot(now, following)
        Z = model.lift.jacobians(trial.X.T) @ X
        terms = written.on_Z.dot(Z.reshape(-1, width)) + written.from_inputs
        terms[:, -1] = trial.terms
        J, G = terms[: written.residuals], terms[written.residuals :]
        return J, G.reshape(*trial.excess.shape, width)

    def _inputs(self, V: Array) -> Array:
        U = V + self.model.frame.u_op
        return np.concatenate([U, self.disturbances], axis=1) if self.disturbances.size else U
