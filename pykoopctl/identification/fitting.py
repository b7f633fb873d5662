"""The stages of a fit, which `edmd` and `fit_lpv` share."""

from pykoopctl.checks import Array
from pykoopctl.identification.problem import Problem, with_feedthrough
from pykoopctl.identification.refinement import refined
from pykoopctl.identification.regression import Solver
from pykoopctl.identification.regressors import Regressors
from pykoopctl.identification.stability import within_radius
from pykoopctl.identification.windows import Windows
from pykoopctl.models.frame import Frame


def fit(
    regressors: Regressors,
    solver: Solver,
    *,
    A: Array | None,
    feedthrough: bool,
    limit: float | None,
    steps: int | None,
    relift: bool,
) -> tuple[Frame, Array, Array, Array, Array]:
    """Solve by least squares, keep the radius within `limit`, and refine over `steps`.

    Return the model's frame, A, [B B_1 ...], C and D.
    """
    if feedthrough:
        regressors = with_feedthrough(regressors, solver)
    problem = Problem.of(regressors, solver, A)
    W = problem.weights(A)
    if limit is not None:
        W = within_radius(problem, W, limit)
    if steps is not None:
        W = refined(problem, W, Windows.of(regressors, steps, relift), A, limit)
    frame, A, B = problem.centred(W)
    return frame, A, B, frame.observables.recovery[: len(frame.outputs)], regressors.record.D
