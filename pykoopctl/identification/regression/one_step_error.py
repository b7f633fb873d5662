"""The least-squares problem that `edmd` and `fit_lpv` share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import Record, chunks
from pykoopctl.identification.regression.coordinates import (
    with_constant_observable,
    without_constant_term,
)
from pykoopctl.identification.regression.least_squares import (
    LeastSquares,
    compressed,
    dependent_columns,
    sizes,
)
from pykoopctl.identification.regression.regressors import Regressors
from pykoopctl.identification.regression.structure import exact_rows
from pykoopctl.models.frame import Frame

MAX_REGRESSORS = 2000
STEP_TEST = "For a step test, pass operating_point=, the outputs and inputs at rest before it."
_FEEDTHROUGH_PASSES = 20


@dataclass(frozen=True, eq=False)
class Regression:
    """Find W with z⁺ ≈ W·regressors. X holds the regressors, and Y the `free` rows of z⁺.

    Both are `compressed`. The other rows of W are known, and stand in `exact`.
    """

    regressors: Regressors
    solver: LeastSquares
    X: Array
    Y: Array
    free: np.ndarray
    exact: Array

    @staticmethod
    def of(regressors: Regressors, solver: LeastSquares, A: Array | None = None) -> "Regression":
        """Pass over the data, and refuse them unless they determine what is to be fitted."""
        record, count = regressors.record, len(regressors.names)
        known, rows = exact_rows(record, regressors.frame)
        if A is not None:
            known &= (rows[:, : len(A)] == A).all(axis=1)
        exact = np.zeros((len(rows), count))
        exact[known, regressors.intercept : regressors.intercept + rows.shape[1]] = rows[known]
        R = compressed(
            regressors(k, ~known)
            for k in chunks(_pairs(regressors, solver, count - (0 if A is None else len(A))))
        )
        problem = Regression(regressors, solver, R[:, :count], R[:, count:], ~known, exact)
        if not solver.regularised:
            problem._require_rank(problem.unknown(A))
        return problem

    @cached_property
    def steps(self) -> int:
        """How many steps the data hold."""
        return len(self.regressors.record.samples(ahead=1))

    def unknown(self, A: Array | None) -> np.ndarray:
        """Return the columns of W that are fitted."""
        columns = np.arange(self.X.shape[1])
        return columns if A is None else np.delete(columns, self.regressors.lifted)

    def weights(self, A: Array | None = None) -> Array:
        """Return the best W, or the best with this A."""
        W, Y, columns = self.exact.copy(), self.Y, self.unknown(A)
        if A is not None:
            W[:, self.regressors.lifted] = A
            Y = Y - self.X[:, self.regressors.lifted] @ A[self.free].T
        W[np.ix_(self.free, columns)] = self.solver.weights(self.X[:, columns], Y)
        return W

    def misfit(self, W: Array) -> Array:
        """Return the RMS one-step error of each free row, or a trace of its size if it is exact."""
        return np.maximum(sizes(self.Y - self.X @ W[self.free].T), 1e-8 * sizes(self.Y))

    def centred(self, W: Array) -> tuple[Frame, Array, Array]:
        """Return a frame in which the model has no constant term, with its A and [B B_1 ...]."""
        frame, lifted = self.regressors.frame, self.regressors.lifted
        A, B = W[:, lifted], W[:, lifted.stop :]
        if not self.regressors.intercept:
            return frame, A, B
        discrete = bool(self.regressors.record.dt)
        moved = without_constant_term(frame, A, W[:, 0], sizes(self.X[:, lifted]), discrete)
        if moved is not None:
            return moved, A, B
        A = np.block([[A, W[:, :1]], [np.zeros(len(A)), float(discrete)]])
        return with_constant_observable(frame), A, np.pad(B, [(0, 1), (0, 0)])

    def _require_rank(self, columns: np.ndarray) -> None:
        for column in columns[dependent_columns(self.X[:, columns])]:
            if not _may_repeat(self.regressors, column):
                raise InputError(
                    f"The data do not determine the model: {self.regressors.names[column]} "
                    + _cause_and_way_out(self.regressors, column)
                )


def _cause_and_way_out(regressors: Regressors, column: int) -> str:
    """Advise regularisation only where it would not make up a gain."""
    record, index = regressors.record, column - regressors.lifted.stop
    if 0 <= index < len(record.inputs) and not record.held[index]:
        return (
            "follows from the other signals in them, as under pure feedback. Leave it out, or "
            f"record data in which it varies on its own. {direct_response(record)}"
        ).strip()
    cause = (
        "is constant in them, or a combination of other signals and observables. Leave it out, or "
        "record data in which it varies on its own."
    )
    if index >= len(record.inputs):
        return (
            f"{cause} Or pass a shorter scheduling=, such as [] for a constant B, or ridge= or "
            "rank=."
        )
    if record.held.any() and record.delays:
        return f"{cause} {STEP_TEST} With delays, the data must begin before the step."
    return f"{cause} {STEP_TEST if record.held.any() else 'Or pass ridge= or rank=.'}"


def direct_response(record: Record) -> str:
    """Offer feedthrough: an output that holds the newest input ties it just as feedback does."""
    if record.edges is None or record.feedthrough is not None:
        return ""
    return "If an output responds within the sample, pass feedthrough=True."


def solver_for(ridge: Any, rank: Any, intercept: bool) -> LeastSquares:
    rank = None if rank is None else checks.integer(rank, "rank", least=1)
    return LeastSquares(checks.positive(ridge, "ridge", or_zero=True), rank, intercept)


def _pairs(regressors: Regressors, solver: LeastSquares, unknowns: int) -> np.ndarray:
    if len(regressors.names) > MAX_REGRESSORS:
        raise InputError(
            f"Each row of the model would have {len(regressors.names):,} weights, past the limit "
            f"of {MAX_REGRESSORS:,}. Use fewer observables, or a shorter scheduling=."
        )
    samples = regressors.record.samples(ahead=1)
    if len(samples) < unknowns and not solver.regularised:
        raise InputError(
            f"The data hold {len(samples)} steps, too few for the {unknowns} weights in each row "
            "of the model. Record more, use fewer observables or delays, or pass ridge= or rank=."
        )
    return samples


def _may_repeat(regressors: Regressors, column: int) -> bool:
    """Tell whether a regressor can depend on the others even in data that excite the plant well.

    Noise-free outputs follow from their own past, and u1*u2 is u2*u1. The smallest weights serve.
    """
    frame, index = regressors.frame, column - regressors.lifted.start
    terms, count = frame.observables.terms, len(frame.inputs)
    if index >= len(terms.items):
        index = (index - len(terms.items)) // count - 1
        if index < 0 or regressors.scheduling is None:
            return False
        terms = regressors.scheduling.terms
    if terms.program is None:
        return bool(frame.delays)
    return any(
        axis >= len(regressors.record.measured) for axis in terms.program.select([index]).axes
    )


def with_feedthrough(regressors: Regressors, solver: LeastSquares) -> Regressors:
    """Find D, the weight of the newest input in the regression of the outputs.

    The observables take y - D v, so where they are nonlinear, D is corrected until it settles.
    """
    record, frame = regressors.record, regressors.frame
    p, m, count = len(record.measured), len(record.inputs), len(regressors.names)
    if record.edges is None or not m:
        raise InputError("feedthrough=True needs responses with inputs. Leave it out.")
    samples, D = _pairs(regressors, solver, count + m), np.zeros((p, m))
    linear = len(frame.observables) == len(frame.states) and regressors.scheduling is None
    for _ in range(_FEEDTHROUGH_PASSES):
        R = compressed(_with_next_input(regressors, k) for k in chunks(samples))
        X, Y = np.split(R, [count + m], axis=1)
        if not solver.regularised and max(dependent_columns(X), default=0) >= count:
            raise InputError(
                "The data do not determine a feedthrough: an input is constant in them, or "
                "follows from the past. Leave feedthrough out, or pass ridge= or rank=."
            )
        W = solver.weights(X, Y)
        D = D + W[:, count:]
        regressors = replace(regressors, record=replace(record, feedthrough=(D, frame.u_op)))
        change = np.abs(W[:, count:]) @ sizes(X[:, count:])
        settled = np.all(change <= 0.01 * sizes(Y - X @ W.T) + 1e-13 * sizes(Y))
        if settled or linear or solver.regularised:
            break
    return regressors


def _with_next_input(regressors: Regressors, k: np.ndarray) -> Array:
    record, frame = regressors.record, regressors.frame
    now = record.state(k + 1)[: len(record.measured)] - frame.y_op[:, None]
    return np.vstack([regressors(k), record.u.take(k + 1, axis=1) - frame.u_op[:, None], now])
