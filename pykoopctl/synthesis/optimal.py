"""The LTI Koopman models whose worst-case error is least."""

from collections.abc import Mapping, Sequence

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.verdict import with_verdict
from pykoopctl.certification.certify import Certifier
from pykoopctl.certification.coverings import Options
from pykoopctl.certification.error_system import error_system
from pykoopctl.errors import InputError
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, require_lpv
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.progress import Clock
from pykoopctl.synthesis.data_fit import DataFit
from pykoopctl.typing import Data, Numbers, Outputs, RegionLike


def l2_optimal(
    lpv: KoopmanLPV,
    region: RegionLike,
    *,
    method: str = "auto",
    resolution: int | Mapping[str, int] | None = None,
    vertices: Sequence[Numbers] | Numbers | None = None,
    outputs: Outputs | None = None,
    discount: float | None = None,
    data: Data | None = None,
    slack: float = 0.0,
    solver: str = "cvxopt",
    time_limit: float | None = None,
) -> KoopmanStateSpace:
    """Return the LTI model z⁺ = A z + B̂ u with the least bound γ in ‖ε‖₂ ≤ γ‖u‖₂.

    Here ε is the error in the outputs. The bound holds while the plant stays in `region`.

    Parameters
    ----------
    lpv : KoopmanLPV
        From `lift` or `fit_lpv`.
    region : region
        From `box`, `grid` or `points`.
    method : {"auto", "polytope", "lfr", "grid"}
        How a box is covered. "auto" proves a γ within 0.1% of the best that the LMIs allow, or
        reports its gap. The others are the paper's three options; "grid" proves nothing between
        its points.
    resolution : int or dict, optional
        For "grid": the number of points on every axis, or on each by name.
    vertices : list of arrays (observables, inputs), optional
        For "polytope": your own polytope around B, in place of one that is built.
    outputs : list of str or dict, optional
        The outputs or states whose error counts, or a dict of their weights.
    discount : float, optional
        Between 0 and 1. Weigh every signal by discount**time, for plants that are not stable.
    data : TimeResponseData, list of them, or snapshots, optional
        With `slack`: among the models whose γ is within 1 + `slack` times the least, return the
        one that fits these data best. The states of an identified plant are estimated from them.
    slack : float
    solver : str
        "cvxopt", or another solver for semidefinite programs that PICOS supports.
    time_limit : float, optional
        Seconds after which the best valid certificate so far is returned. A pass over the
        region that is under way is finished first.

    Returns
    -------
    KoopmanStateSpace
        Its ``certificate`` holds γ, checked without the solver.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + x**2*u"}, inputs=["u"], dt=True))
    >>> model = kc.l2_optimal(lpv, kc.box(x=(-1, 1), u=(-1, 1)))
    >>> model.B.round(3), round(model.certificate.gamma, 2)
    (array([[0.5]]), 1.0)
    """
    options = Options(method, resolution, vertices, solver, time_limit)
    return _optimal(lpv, region, "inf", options, outputs, discount, data, slack)


def h2_optimal(
    lpv: KoopmanLPV,
    region: RegionLike,
    *,
    method: str = "auto",
    resolution: int | Mapping[str, int] | None = None,
    vertices: Sequence[Numbers] | Numbers | None = None,
    outputs: Outputs | None = None,
    discount: float | None = None,
    data: Data | None = None,
    slack: float = 0.0,
    solver: str = "cvxopt",
    time_limit: float | None = None,
) -> KoopmanStateSpace:
    """Return the LTI model with the least bound γ in ‖ε‖∞ ≤ γ‖u‖₂: the generalised H2 norm.

    The arguments and the result are those of `l2_optimal`.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.6*x + x**2*u"}, inputs=["u"], dt=True))
    >>> round(kc.h2_optimal(lpv, kc.box(x=(-1, 1), u=(-1, 1))).certificate.gamma, 3)
    0.625
    """
    options = Options(method, resolution, vertices, solver, time_limit)
    return _optimal(lpv, region, "gh2", options, outputs, discount, data, slack)


def _optimal(
    lpv: KoopmanLPV,
    region: RegionLike,
    p: str,
    options: Options,
    outputs: Outputs | None,
    discount: float | None,
    data: Data | None,
    slack: float,
) -> KoopmanStateSpace:
    if (slack := checks.positive(slack, "slack", or_zero=True)) and data is None:
        raise InputError("slack= trades the bound for a better fit to data, so it needs data=.")
    with Clock("Optimising", options.time_limit) as clock:
        certifier = certifier_for(lpv, region, p, options, outputs, discount, clock)
        if data is None:
            return model_of(lpv, certifier.certificate(None))
        return model_of(lpv, DataFit(lpv, data, certifier).within(slack))


def certifier_for(
    lpv: KoopmanLPV,
    region: RegionLike,
    p: str,
    options: Options,
    outputs: Outputs | None,
    discount: float | None,
    clock: Clock,
) -> Certifier:
    """Set up the search for B̂; the zero matrix only stands in for it."""
    unknown = np.zeros((len(require_lpv(lpv).A), lpv.ninputs))
    error = error_system(lpv, unknown, region, outputs=outputs, discount=discount)
    return Certifier(error, p, options, clock)


def model_of(lpv: KoopmanLPV, certificate: Certificate) -> KoopmanStateSpace:
    matrices = lpv.A, certificate.B_hat, lpv.C, lpv.D
    return KoopmanStateSpace(
        *matrices, lpv.dt, frame=frame_of(lpv), certificate=with_verdict(certificate)
    )
