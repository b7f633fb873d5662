"""A bilinear or LPV Koopman model from data."""

from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.identification.fitting import fit
from pykoopctl.identification.framing import framed
from pykoopctl.identification.problem import solver_for
from pykoopctl.identification.refinement import read_refinement
from pykoopctl.identification.regressors import Regressors
from pykoopctl.identification.scheduling import read_scheduling
from pykoopctl.identification.stability import read_radius, warn_if_unstable
from pykoopctl.models.lpv import KoopmanLPV


def fit_lpv(
    data: Any,
    observables: Any = None,
    *,
    scheduling: Any = None,
    delays: int = 0,
    feedthrough: bool = False,
    offsets: bool | None = None,
    operating_point: Any = None,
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
        the observables, which makes the model bilinear.
    delays, feedthrough, offsets, operating_point, ridge, rank, max_radius, refine, relift, name
        As for `edmd`. Only A is bounded by `max_radius`; B(x, u) can still make a run diverge.

    Returns
    -------
    KoopmanLPV

    Examples
    --------
    >>> x, u = np.random.default_rng(0).normal(size=(2, 50))
    >>> lpv = kc.fit_lpv(kc.snapshots(x, u, 0.5 * x + (1 + 2 * x) * u, dt=True))
    >>> lpv.A.round(6), lpv.B([3.0], [0.0]).round(6)
    (array([[0.5]]), array([[7.]]))
    """
    checks.system_name(name)
    record, frame, intercept = framed(data, observables, delays, offsets, operating_point)
    solver, limit = solver_for(ridge, rank, intercept), read_radius(max_radius, record.dt)
    if not frame.inputs:
        raise InputError("The data have no inputs, so there is no B(x, u) to fit. Use edmd().")
    steps, relift = read_refinement(refine, relift)
    terms = read_scheduling(scheduling, record, frame)

    frame, A, weights, C, D = fit(
        Regressors(record, frame, intercept, terms),
        solver,
        A=None,
        feedthrough=checks.flag(feedthrough, "feedthrough"),
        limit=limit,
        steps=steps,
        relift=relift,
    )
    warn_if_unstable(A, frame, record.dt)
    B = terms.input_matrix(weights)
    return KoopmanLPV(np.array(A), B, C, D, record.dt, frame=frame, fitted=True, name=name)
