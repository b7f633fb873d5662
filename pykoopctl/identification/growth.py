"""Whether data show that their plant is unstable, so that a stable fit would mislead."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.identification.regression.least_squares import LeastSquares
from pykoopctl.identification.regression.one_step_error import Regression
from pykoopctl.identification.spectral_radius import TOLERANCE, growth, moving_block

#: Least squares spreads a pole near 1 with long tails, so the test asks for many deviations.
_DEVIATIONS = 4


def shows_growth(problem: Regression) -> bool:
    """Tell whether a linear fit of the states has a pole that is unstable beyond chance.

    Lifted fits of stable plants often have unstable poles, and so are no evidence.
    """
    regressors, frame = problem.regressors, problem.regressors.frame
    lifted, recovery, first = regressors.lifted, frame.observables.recovery, regressors.lifted.start
    successors = problem.X @ problem.exact.T
    successors[:, problem.free] = problem.Y
    inputs = problem.X[:, lifted.stop : lifted.stop + len(frame.inputs)]
    X = np.hstack([problem.X[:, :first], problem.X[:, lifted] @ recovery.T, inputs])
    Y, solver = successors @ recovery.T, LeastSquares(intercept=regressors.intercept)
    W, states = solver.weights(X, Y), slice(first, first + len(recovery))
    poles, left, right = linalg.eig(W[:, states], left=True)
    # To first order, an error E in A moves a pole by left* E right / (left* right).
    noise = np.linalg.norm((Y - X @ W.T) @ left.conj(), axis=0)
    leverage = np.linalg.norm(solver.directions(X)[:, states] @ right, axis=0)
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    excess = np.abs(poles) - 1 if regressors.record.dt else poles.real
    excess -= TOLERANCE * np.abs(poles).max()
    return bool(np.any(excess * overlap * np.sqrt(problem.steps) > _DEVIATIONS * noise * leverage))


def hidden_growth(problem: Regression, W: Array) -> Iterator[str]:
    """Say so if `ridge` or `rank` made the fit W of an unstable plant stable."""
    regressors = problem.regressors

    def unstable(W: Array) -> bool:
        A = W[:, regressors.lifted][moving_block(regressors.frame)]
        return growth(A, regressors.record.dt) > TOLERANCE

    if problem.solver.regularised and not unstable(W) and shows_growth(problem):
        plain = replace(problem, solver=LeastSquares(intercept=regressors.intercept))
        if unstable(plain.weights()):
            yield (
                "The data show an unstable plant, but ridge= or rank= has made the fitted A "
                "stable, so a controller for it may not stabilise the plant. Lower ridge or raise "
                "rank."
            )
