"""Whether the data excite each input enough to determine its gain."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.identification.data.records import delayed_names
from pykoopctl.identification.regression.least_squares import LeastSquares, dependent_columns
from pykoopctl.identification.regression.one_step_error import (
    STEP_TEST,
    Regression,
    direct_response,
)

#: A gain of which the data set less than this share is not theirs.
_LEAST_SHARE = 0.75
#: An input that varies on its own by less than the first of these parts of its size must have an
#: effect beyond chance. Below the second, that variation may be a log's rounding, which biases
#: least squares, and so the effect must stand far above the error of each sample.
_FAINT, _ROUNDING = 1e-2, 1e-4

_TIED = (
    "such an input is constant, or follows from the states or the other inputs, as under pure "
    "feedback, where the poles are not determined either. Record data in which it varies on its "
    "own."
)
_HELD = (
    "a constant input cannot show how B varies, and that is then confused with A. Pass "
    "scheduling=[], or record data in which it varies."
)
_DISCARDED = (
    "ridge= or rank= discards much of what they say of it. Lower ridge or raise rank, or record "
    "data in which the input varies more on its own."
)
_DROWNED = (
    "such an input nearly follows from the states or the other inputs, as under pure feedback, and "
    "the effect of the rest is lost in the noise. Record data in which it varies more on its own."
)


def undetermined_gains(problem: Regression, A: Array | None) -> Iterator[str]:
    """Say which inputs' gains come from something other than the data, and why."""
    causes: dict[str, list[str]] = {}
    for name, cause in _causes(problem, A):
        causes.setdefault(cause, []).append(name)
    for cause, names in causes.items():
        yield f"The data do not determine the fitted gain from {checks.listing(names)}: {cause}"


def _causes(problem: Regression, A: Array | None) -> Iterator[tuple[str, str]]:
    regressors, solver, X = problem.regressors, problem.solver, problem.X
    unknown, inputs = problem.unknown(A), regressors.frame.inputs
    # Without regularisation, data that tie an input to the rest have been refused already.
    singular = solver.regularised and dependent_columns(X[:, unknown])
    lost = cache(lambda solver: _shares(problem, solver, unknown) < _LEAST_SHARE)
    faint, rounding = (
        LeastSquares(part**2, None, solver.intercept) for part in (_FAINT, _ROUNDING)
    )
    for i, name in enumerate(inputs):
        own = np.arange(regressors.lifted.stop + i, X.shape[1], len(inputs))  # With its products.
        order = np.append(np.setdiff1d(unknown, own), own[0])
        hint = STEP_TEST if regressors.record.held[i] else direct_response(regressors.record)
        if singular and len(order) - 1 in dependent_columns(X[:, order]):
            yield name, f"{_TIED} {hint}".strip()
        elif singular and len(own) > 1 and regressors.record.held[i]:
            yield name, _HELD
        elif solver.regularised and lost(solver)[i]:
            yield name, _DISCARDED
        elif lost(faint)[i]:
            needed = 10 if lost(rounding)[i] else 4 * np.sqrt(len(own) / problem.steps)
            if _effect(problem, A, own) < needed:
                yield name, f"{_DROWNED} {hint}".strip()


def _shares(problem: Regression, solver: LeastSquares, unknown: np.ndarray) -> Array:
    """Return how much of each input's weight `solver` would recover from exact data.

    That is the diagonal of the resolution matrix. A smooth input is hard to tell from its own
    delays, which harms no gain, so the weight that they all have in common counts too.
    """
    frame, X = problem.regressors.frame, problem.X[:, unknown]
    names = [problem.regressors.names[column].strip("`") for column in unknown]
    alone = [unknown == problem.regressors.lifted.stop + i for i in range(len(frame.inputs))]
    delayed = [np.isin(names, delayed_names([name], (), frame.delays)) for name in frame.inputs]
    weights = np.vstack([alone, np.logical_or(alone, delayed)]).astype(float)
    recovered = np.sum(solver.weights(X, X @ weights.T) * weights, axis=1) / weights.sum(axis=1)
    return recovered.reshape(2, -1).max(axis=0)


def _effect(problem: Regression, A: Array | None, own: np.ndarray) -> float:
    """Return the most that these columns alone explain of a row, relative to its misfit."""
    plain = replace(problem, solver=LeastSquares(intercept=problem.solver.intercept))
    X = problem.X.copy()
    X[:, own] = 0
    without = replace(plain, X=X)
    ratios = without.misfit(without.weights(A)) / plain.misfit(plain.weights(A))
    return float(np.sqrt(max(ratios.max(initial=1) ** 2 - 1, 0)))
