"""Extended dynamic mode decomposition: an LTI Koopman model from data."""

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.identification.estimate import fit
from pykoopctl.identification.refinement import read_refinement
from pykoopctl.identification.regression.coordinates import framed
from pykoopctl.identification.regression.one_step_error import (
    Regression,
    solver_for,
    with_feedthrough,
)
from pykoopctl.identification.regression.regressors import Regressors
from pykoopctl.identification.spectral_radius import read_radius, warn_if_unstable
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.typing import Data, Numbers, Observables, OperatingPoint


def edmd(
    data: Data,
    observables: Observables | None = None,
    *,
    A: Numbers | None = None,
    delays: int = 0,
    feedthrough: bool = False,
    offsets: bool | None = None,
    operating_point: OperatingPoint | None = None,
    ridge: float = 0.0,
    rank: int | None = None,
    max_radius: float | None = None,
    refine: int | None = None,
    relift: bool = False,
    name: str | None = None,
) -> KoopmanStateSpace:
    """Fit z⁺ = A z + B u to data by least squares, with z = Φ(x).

    On state data the default is [A B] = Z⁺ [Z; U]†; without inputs, A = Z⁺ Z†; and for a given A,
    B = (Z⁺ - A Z) U†. A `KoopmanWarning` says if the fit is unstable, if an option hides that the
    plant is, or if the data do not determine a gain.

    Parameters
    ----------
    data : TimeResponseData, DataFrame, list of them, or snapshots
        A response gives its states, or else its outputs, and a discrete-time model with its time
        step. Each response is an episode, and no step is taken from one to the next.
    observables : list or dictionary, optional
        As for `lift`; by default the states alone. A model's own ``observables`` are kept exactly
        as they are, with their names, shifts and delays.
    A : array (observables, observables), optional
        A known A, in the data's time base. Only B is then fitted.
    delays : int
        The state x becomes the measured signals now, those 1 to `delays` samples ago, and the
        inputs 1 to `delays` samples ago: ``y``, ``y_lag1``, ..., ``u_lag1``, ...
    feedthrough : bool
        Fit D too, for outputs that respond within the sample. The state called ``y`` is then
        y - D (u - u_op), the output without that response; delayed outputs are as measured.
    offsets : bool, optional
        Fit constant offsets, and make the model's equilibrium at the mean input its
        ``operating_point``. By default, this is done for data without states.
    operating_point : control.OperatingPoint, (x, u) or dict, optional
        A known equilibrium, in place of `offsets`. For a step test, the rest before the step.
    ridge : float
        The weight of ‖[A B]‖² beside the mean squared error, with each observable and input scaled
        to an RMS of one. Values from 1e-8 to 1e-2 are usual.
    rank : int, optional
        Keep only this many singular values of the scaled [Z; U].
    max_radius : float, optional
        A bound that the spectral radius of A keeps, apart from a constant observable's pole at 1.
    refine : int, optional
        Go on to minimise the output error of simulations over this many steps. It helps most with
        noisy data and slow plants. The result never runs free on `data` worse than the fit
        without `refine`, in any output; longer simulations are used if that takes them. Only an
        unstable model, which a `max_radius` above 1 has allowed, is not held to this.
    relift : bool
        Make those simulations re-lifted ones, for a model that will predict as with
        ``validate(..., relift=True)``. It is still LTI, but may then run badly as such.
    name : str, optional

    Returns
    -------
    KoopmanStateSpace
        Its outputs are the measured signals. It has no certificate.

    Examples
    --------
    >>> x, u = np.random.default_rng(0).normal(size=(2, 50))
    >>> model = kc.edmd(kc.snapshots(x, u, 0.5 * x + 2 * u, dt=True))
    >>> model.A.round(6), model.B.round(6)
    (array([[0.5]]), array([[2.]]))
    """
    checks.system_name(name)
    record, frame, intercept = framed(data, observables, delays, offsets, operating_point)
    solver, limit = solver_for(ridge, rank, intercept), read_radius(max_radius, record.dt)
    steps, relift = read_refinement(refine, relift)
    if A is not None:
        if not frame.inputs or limit is not None:
            raise InputError("With A=, only B is fitted: that needs inputs, and no max_radius.")
        what = f"A, for the observables {checks.listing(frame.observables)},"
        A = checks.matrix(A, (len(frame.observables),) * 2, what)

    regressors = Regressors(record, frame, intercept)
    if checks.flag(feedthrough, "feedthrough"):
        regressors = with_feedthrough(regressors, solver)
    problem = Regression.of(regressors, solver, A)
    frame, A_hat, B, C, D = fit(problem, A=A, limit=limit, steps=steps, relift=relift)
    if A is None:
        warn_if_unstable(A_hat, frame, record.dt)
    return KoopmanStateSpace(A_hat, B, C, D, record.dt, frame=frame, name=name)
