"""The stages of a fit, which `edmd` and `fit_lpv` share."""

from pykoopctl.checks import Array
from pykoopctl.errors import warn
from pykoopctl.identification.growth import hidden_growth
from pykoopctl.identification.refinement import refined
from pykoopctl.identification.regression.excitation import undetermined_gains
from pykoopctl.identification.regression.one_step_error import Regression
from pykoopctl.identification.spectral_radius import within_radius
from pykoopctl.models.frame import Frame


def fit(
    problem: Regression, *, A: Array | None, limit: float | None, steps: int | None, relift: bool
) -> tuple[Frame, Array, Array, Array, Array]:
    """Solve by least squares, keep the radius within `limit`, and refine over `steps`.

    Return the model's frame, A, [B B_1 ...], C and D, and warn of what the data do not support.
    """
    regressors, W = problem.regressors, problem.weights(A)
    doubts = list(undetermined_gains(problem, A))
    if A is None:
        doubts += hidden_growth(problem, W)
    if limit is not None:
        W = within_radius(problem, W, limit)
    if steps is not None:
        W, held = refined(problem, W, steps, relift, A, limit)
        doubts += held
    for doubt in doubts:
        warn(doubt)
    frame, A, B = problem.centred(W)
    return frame, A, B, frame.observables.recovery[: len(frame.outputs)], regressors.record.D
