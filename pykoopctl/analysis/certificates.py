"""Certificates for a model that is given."""

from collections.abc import Mapping, Sequence

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.tube import tube, tube_of
from pykoopctl.analysis.verdict import verdict, with_verdict
from pykoopctl.certification.certify import Certifier
from pykoopctl.certification.coverings import Options
from pykoopctl.certification.error_system import ErrorSystem, error_system, require_error_system
from pykoopctl.certification.verification import formulas_agree
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import Box
from pykoopctl.progress import Clock
from pykoopctl.typing import Numbers, Outputs, RegionLike

#: A second search cuts a box in other places. It aims closer than the margin that a claim leaves.
_MARGIN, _CLOSER = 1 + 5e-4, 2e-4
_ROUND_OFF = 1e-13


def certify(
    error: ErrorSystem,
    p: str,
    *,
    method: str = "auto",
    resolution: int | Mapping[str, int] | None = None,
    vertices: Sequence[Numbers] | Numbers | None = None,
    solver: str = "cvxopt",
    time_limit: float | None = None,
) -> Certificate:
    """Bound the norm of an error system by the paper's LMIs, with B̂ fixed.

    Parameters
    ----------
    error : ErrorSystem
    p : {"inf", "gh2"}
        The ℓ2 gain, or the generalised H2 (energy-to-peak) norm.
    method, resolution, vertices, solver, time_limit
        As for `l2_optimal`.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> error = kc.error_system(lpv, [[1.0]], kc.box(x=(-1, 1), u=(-1, 1)))
    >>> certificate = kc.certify(error, "inf")
    >>> round(certificate.gamma, 2), certificate.verify()
    (2.0, True)
    """
    error, p = require_error_system(error), checks.choice(p, ("inf", "gh2"), "p")
    options = Options(method, resolution, vertices, solver, time_limit)
    with Clock("Certifying", time_limit) as clock:
        return with_verdict(Certifier(error, p, options, clock).certificate(error.B_hat))


def model_with_tube(
    lpv: KoopmanLPV,
    A: Array,
    B_hat: Array,
    region: RegionLike,
    steps: int,
    dt: float | None,
    outputs: Outputs | None,
    clock: Clock,
) -> KoopmanStateSpace:
    """Return the model (A, B̂) on the observables of `lpv`, with a certificate of its tube.

    The certificate's ``gamma`` is the widest tube, as a share of its output's range.
    """
    matrices, frame = (A, B_hat, lpv.C, lpv.D), frame_of(lpv)
    model = KoopmanStateSpace(*matrices, lpv.dt, frame=frame)
    error = error_system(lpv, model, region, outputs=outputs)
    subject, region = error.subject, error.region
    ranges = output_ranges(error)
    widths = tube(error, steps, dt, clock) * _MARGIN
    widths[:, 1:] += _ROUND_OFF * ranges[:, None]
    if not np.isfinite(widths).all():
        raise InputError(f"The tube overflows within {steps} steps. Pass fewer steps=.")
    searched = "sampled" if subject.is_opaque else "auto"
    certificate = Certificate(
        gamma=float((widths[:, -1] / ranges).max()),
        p="tube",
        lower=0.0,
        gap=0.0,
        X=np.empty((0, 0)),
        B_hat=error.B_hat,
        region=region,
        method=searched if isinstance(region, Box) else "grid",
        discount=None,
        residual=None,
        _subject=subject,
        _witnesses=np.empty((len(frame.signals), 0)),
        _check=tube_holds,
        _judge=verdict,
        tube=widths,
        dt=dt,
    )
    return KoopmanStateSpace(*matrices, lpv.dt, frame=frame, certificate=certificate)


def output_ranges(error: ErrorSystem) -> Array:
    """Return the range of each output on the region, and refuse an output that has none."""
    ranges = error.subject.ranges(error.region)
    if not ranges.all():
        raise InputError(
            f"{error.subject.outputs[ranges.argmin()]} has no range on the region, so its tube is "
            "no share of one. Widen the region, or leave it out of outputs=."
        )
    return ranges


def tube_holds(claim: Certificate) -> bool:
    """Tell whether a tube that is found anew lies within the one that is claimed."""
    subject, region = claim._subject, claim.region
    widths, B_hat = np.asarray(claim.tube, dtype=float), np.asarray(claim.B_hat, dtype=float)
    if widths.ndim != 2 or len(widths) != len(subject.C) or B_hat.shape != subject.B.shape:
        return False
    if not (widths.size and np.isfinite(B_hat).all() and formulas_agree(subject, region)):
        return False
    if not np.all(claim.gamma * subject.ranges(region) * (1 + 1e-9) >= widths.T):
        return False
    problem = subject, B_hat, region, widths.shape[1] - 1, claim.dt
    with Clock("Verifying") as clock:
        if np.all(tube_of(*problem, clock) <= widths):
            return True
        clock.effort = 4.0
        return bool(np.all(tube_of(*problem, clock, _CLOSER) <= widths))
