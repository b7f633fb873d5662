"""A bilinear or LPV Koopman model from data."""

from dataclasses import replace
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError, warn
from pykoopctl.identification.data.records import Record
from pykoopctl.identification.estimate import fit
from pykoopctl.identification.refinement import read_refinement
from pykoopctl.identification.regression.coordinates import framed
from pykoopctl.identification.regression.least_squares import sizes
from pykoopctl.identification.regression.one_step_error import (
    Regression,
    solver_for,
    with_feedthrough,
)
from pykoopctl.identification.regression.regressors import Regressors
from pykoopctl.identification.regression.scheduling import read_scheduling
from pykoopctl.identification.spectral_radius import read_radius, warn_if_unstable
from pykoopctl.models.lpv import Internals, KoopmanLPV
from pykoopctl.typing import Data, Observables, OperatingPoint

#: Signals that cover less than this share of their range are taken to rest, but for noise.
_RESTING = 0.2


def fit_lpv(
    data: Data,
    observables: Observables | None = None,
    *,
    scheduling: Observables | None = None,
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
) -> KoopmanLPV:
    """Fit z⁺ = A z + B(x, u) u to data by least squares, with B(x, u) = B₀ + Σ sⱼ(x, u) Bⱼ.

    The result takes the place of `lift`'s where there are no equations. Certificates that are
    derived from it hold for this fitted model, not for the plant that the data came from.

    Parameters
    ----------
    data, observables
        As for `edmd`.
    scheduling : list or dictionary, optional
        The terms sⱼ, as expressions or dictionaries of the states and inputs. By default they are
        the observables, which makes the model bilinear; for a single step test there are none.
        With `delays`, an entry of that default B is held within its range on the data, and a tenth
        beyond, if it would range far wider where the delayed copies vary alone, as in a box.
    delays, feedthrough, offsets, operating_point, ridge, rank, max_radius, refine, relift, name
        As for `edmd`. Only A is bounded by `max_radius`; B(x, u) can still make a run diverge.

    Examples
    --------
    >>> x, u = np.random.default_rng(0).normal(size=(2, 50))
    >>> lpv = kc.fit_lpv(kc.snapshots(x, u, 0.5 * x + (1 + 2 * x) * u, dt=True))
    >>> lpv.A.round(6), lpv.B([3.0], [0.0]).round(6)
    (array([[0.5]]), array([[7.]]))
    """
    checks.system_name(name)
    steps, relift = read_refinement(refine, relift)
    problem = lpv_problem(
        data, observables, scheduling, delays, feedthrough, offsets, operating_point, ridge, rank
    )
    if scheduling is None and problem.regressors.record.delays and not _is_exact(problem):
        problem = _saturating(problem)
    terms, record = problem.regressors.scheduling, problem.regressors.record
    assert terms is not None
    dt = record.dt
    limit = read_radius(max_radius, dt)
    frame, A, weights, C, D = fit(problem, A=None, limit=limit, steps=steps, relift=relift)
    if scheduling is None and not list(terms):
        warn(
            "One step of the input does not determine how B varies, so B is taken to be constant, "
            "and a bound against this model says nothing of the plant's nonlinearity. Record "
            "data in which the input varies more, or pass scheduling=[] to accept that."
        )
    warn_if_unstable(A, frame, dt)
    B = terms.input_matrix(weights, record)
    return KoopmanLPV(A, Internals(B, fitted=True), C, D, dt, frame, name)


def lpv_problem(
    data: Any,
    observables: Any,
    scheduling: Any = None,
    delays: int = 0,
    feedthrough: bool = False,
    offsets: bool | None = None,
    operating_point: Any = None,
    ridge: float = 0.0,
    rank: int | None = None,
) -> Regression:
    """Pose the least-squares problem of `fit_lpv`."""
    record, frame, intercept = framed(data, observables, delays, offsets, operating_point)
    solver = solver_for(ridge, rank, intercept)
    if not frame.inputs:
        raise InputError("The data have no inputs, so there is no B(x, u) to fit. Use edmd().")
    terms = read_scheduling(
        [] if scheduling is None and _is_one_step(record) else scheduling, record, frame
    )
    regressors = Regressors(record, frame, intercept, terms)
    if checks.flag(feedthrough, "feedthrough"):
        regressors = with_feedthrough(regressors, solver)
    return Regression.of(regressors, solver)


def _is_exact(problem: Regression) -> bool:
    """Tell whether the outputs are fitted to round-off, so that B holds far from the data too."""
    share = problem.misfit(problem.weights()) / sizes(problem.Y)
    return bool(np.all(share[: len(problem.regressors.record.measured)] < 1e-7))


def _saturating(problem: Regression) -> Regression:
    terms = problem.regressors.scheduling
    regressors = replace(problem.regressors, scheduling=terms and replace(terms, saturates=True))
    return replace(problem, regressors=regressors)


def _is_one_step(record: Record) -> bool:
    """Tell whether the inputs are constant, but for one other level at which the plant rests."""
    k = record.samples(ahead=1)
    u, y = record.u[:, k], record.y[:, k]
    other = (u != u[:, -1:]).any(axis=0)
    if not other.any():
        return True
    rests = np.ptp(y[:, other], axis=1) <= _RESTING * np.ptp(y, axis=1)
    return bool(rests.all()) and not np.ptp(u[:, other], axis=1).any()
