"""Check a certificate again on its whole region, with NumPy and no solver."""

import math

import numpy as np

from pykoopctl.certification.candidate import stacked_maps
from pykoopctl.certification.sweep import Query, sweep
from pykoopctl.checks import Array
from pykoopctl.errors import UnstableError
from pykoopctl.linear.modes import stable_part
from pykoopctl.lmi.storage import whitening
from pykoopctl.models.certificate import Certificate, Subject
from pykoopctl.models.regions import Region
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Formula, Opaque


def holds(claim: Certificate) -> bool:
    """Tell whether X and γ satisfy the LMIs for every B of the region."""
    subject, region, signals = claim._subject, claim.region, claim._subject.signals
    X, B_hat = np.asarray(claim.X, dtype=float), np.asarray(claim.B_hat, dtype=float)
    if X.shape != subject.A.shape or B_hat.shape != subject.B.shape:
        return False
    if not (np.isfinite(X).all() and np.isfinite(B_hat).all()):
        return False
    if not formulas_agree(subject, region):
        return False
    search = sweep(subject.B, region, signals)
    hints = claim._witnesses[:, region.covers(signals, claim._witnesses)]
    samples = np.concatenate([search.values, search.evaluate(hints)], axis=2)
    if (maps := _maps(claim, samples, B_hat, X, claim.gamma, search.noise)) is None:
        return False
    query = Query(maps, B_hat, 0.0, enough=1.0, hints=hints, quit_above=1.0, effort=4)
    with Clock("Verifying") as clock:
        return bool(search.maximise(query, clock).upper.max() <= 1) and _share_holds(claim, clock)


def formulas_agree(subject: Subject, region: Region) -> bool:
    """Tell whether every traced formula still gives what its Python function does."""
    traced = subject.trust.parts if subject.trust else ()
    return all(part.mismatch(region.probes(subject.signals)) is None for part in traced)


def _maps(
    claim: Certificate, B: Array, B_hat: Array, X: Array, gamma: float, noise: Array | None
) -> Array | None:
    channel = claim._subject.channel(claim.discount)
    try:
        modes = stable_part(channel, B, B_hat, noise, may_vanish=not gamma)
    except UnstableError:
        return None
    M = whitening(modes, claim.p, X, gamma)
    return None if M is None else stacked_maps(M, modes.guard)


def _share_holds(claim: Certificate, clock: Clock) -> bool:
    subject, share, n = claim._subject, claim.residual, len(claim._subject.A)
    if subject.residual is None or share is None:
        return subject.residual is None
    search = sweep(subject.residual, claim.region, subject.signals, "The residual")
    query = Query(np.eye(n)[None], np.zeros((n, 1)), 0.0, enough=share.peak, effort=2)
    if not search.maximise(query, clock).upper[0] <= share.peak:
        return False
    if math.isinf(share.gain):
        return True
    inputs = residual_inputs(subject, claim.region)
    maps = _maps(claim, inputs[..., None], 0 * inputs, share.X, share.gain, None)
    return maps is not None and all(np.linalg.norm(M @ inputs, 2) <= 1 for M in maps)


def residual_inputs(subject: Subject, region: Region) -> Array:
    """Return the columns of the identity through which the residual can enter."""
    r, identity = subject.residual, np.eye(len(subject.A))
    assert r is not None
    if isinstance(r, Formula) and r.mix is not None:
        return identity[:, r.mix.any(axis=1)]
    return identity[:, sweep(r, region, subject.signals, "The residual").values.any(axis=(1, 2))]


def can_verify(claim: Certificate) -> bool:
    """Tell whether the certificate still has its B and r, which a saved function does not."""
    fields = claim._subject.B, claim._subject.residual
    return not any(isinstance(f, Opaque) and f.function is None for f in fields)
