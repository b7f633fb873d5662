"""Whether a bound is any good, judged by the linearisation, the region and the model's own gain."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.tube import tube_of
from pykoopctl.certification.verification import can_verify
from pykoopctl.checks import Array
from pykoopctl.errors import KoopmanError
from pykoopctl.lifting.residuals import with_other_matrix
from pykoopctl.linear.channel import time_constant
from pykoopctl.linear.modes import stable_part
from pykoopctl.models.certificate import Certificate, Subject, rounded_up
from pykoopctl.models.regions import Region
from pykoopctl.progress import Clock

#: The horizon of a tube for which none was asked.
STEPS = 20
#: Tubes are bounded to about a per cent, so a smaller difference decides nothing.
_CLEARLY = 1.02


def default_step(A: Array, steps: int) -> float:
    """Return the step at which a tube in continuous time spans the slowest time constant."""
    return time_constant(np.linalg.eigvals(A)) / steps


def horizon_text(steps: int, dt: float | None) -> str:
    return f"for {steps} step{'s' * (steps != 1)}" if dt is None else f"to time {steps * dt:.4g}"


def width_text(width: float, span: float, of: str = "") -> str:
    """Write a tube in its output's units, and as a share of its range `span`."""
    if not np.isfinite(width):
        return "no bound"
    if not span:
        return rounded_up(width, 3)
    percent = 100 * width / span
    share = "<0.01" if 0 < percent < 0.01 else f"{float(rounded_up(percent, 3)):g}"
    return f"{rounded_up(width, 3)} ({share}%{of})"


def in_own_units(subject: Subject, values: Array) -> tuple[np.ndarray, Array]:
    """Return the names of the outputs that count, and `values` (rows, outputs) unweighted."""
    names, weights = list(subject.outputs), np.ones(len(subject.outputs))
    for i, label in enumerate(subject.outputs):
        weighted = re.fullmatch(r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)\*(.+)", label)
        if weighted and label not in subject.signals + subject.frame.outputs:
            # A label has only six digits of its weight.
            names[i], weights[i] = weighted[2], float(weighted[1]) * (1 - 5e-6)
    return np.array(names)[weights > 0], values[:, weights > 0] / weights[weights > 0]


def too_wide(widths: Array, ranges: Array) -> np.ndarray:
    """Tell which tubes, from one side to the other, are wider than their output's range.

    Such a tube says nothing: to guess the middle of the range has a smaller bound.
    """
    return (widths > ranges / 2) & (ranges > 0)


def exceeds_own_gain(
    gamma: float, p: str, subject: Subject, B_hat: Array, discount: float | None
) -> float | None:
    """Return the model's own gain in the norm `p`, if the bound on its error is above that."""
    with contextlib.suppress(KoopmanError):  # An unstable model has no gain to exceed.
        modes = stable_part(subject.channel(discount), B_hat[..., None], 0 * B_hat)
        if np.inf > gamma > (gain := modes.channel.gain(p, modes.left @ B_hat, subject.D)):
            return gain
    return None


def linearisation_widths(
    subject: Subject, region: Region, steps: int, dt: float | None, clock: Clock
) -> Array:
    """Return where the linearisation's tubes end; inf for an output that has none.

    The linearisation is the lifted model that moves the states by the plant's Jacobian and ignores
    the other observables. So a saved certificate can find its tube, with no plant at hand.
    """
    frame, widths = subject.frame, np.full(len(subject.C), np.inf)
    R = frame.observables.recovery
    embed = np.linalg.pinv(R)
    beyond = np.abs(subject.C - subject.C @ embed @ R).max(axis=1)
    linear = beyond <= 1e-12 * np.abs(subject.C).max(axis=1)
    if frame.tangent is None or not linear.any():
        return widths
    A, B_hat = embed @ frame.tangent.A @ R, embed @ frame.tangent.B
    r = with_other_matrix(subject.residual, frame.observables, subject.A - A, len(subject.signals))
    rival = replace(subject, A=A, C=subject.C[linear], residual=r)
    with contextlib.suppress(KoopmanError):
        widths[linear] = tube_of(rival, B_hat, region, steps, dt, clock)[:, -1]
    return widths


def final_widths(certificate: Certificate) -> Array:
    """Return where the model's tubes end, over where the linearisation's do; inf for no bound."""
    if certificate._widths is not None:
        return certificate._widths
    subject, problem = certificate._subject, (certificate.region, *_horizon(certificate))
    widths = np.full((2, len(subject.C)), np.inf)
    with Clock("Bounding the tube") as clock, contextlib.suppress(KoopmanError):
        if certificate.tube is None:
            widths[0] = tube_of(subject, certificate.B_hat, *problem, clock)[:, -1]
        else:
            widths[0] = certificate.tube[:, -1]
        widths[1] = linearisation_widths(subject, *problem, clock)
    return widths


def has_tube(certificate: Certificate) -> bool:
    """Tell whether the verdict needs a tube, since no gain bounds the whole error."""
    return certificate.tube is not None or certificate.residual is not None


def verdict(certificate: Certificate) -> list[tuple[str, str]]:
    """Return the rows that say how good a certificate's bound is."""
    subject, rows = certificate._subject, []
    findings: list[str] = []
    if has_tube(certificate):
        figures = np.vstack([final_widths(certificate), subject.ranges(certificate.region)])
        names, (own, rival, ranges) = in_own_units(subject, figures)
        if np.isfinite(own).any() or can_verify(certificate):
            rows = [("Tube", f"the whole error {horizon_text(*_horizon(certificate))}, at most")]
            for name, width, other, span in zip(names, own, rival, ranges, strict=True):
                beside = f"; linearisation: {width_text(other, span)}" * bool(np.isfinite(other))
                rows += [("", f"{name}: {width_text(width, span, ' of its range')}{beside}")]
            findings += _findings(names, own, rival, ranges)
    claim = certificate.gamma, certificate.p, subject, certificate.B_hat, certificate.discount
    if certificate.tube is None and (gain := exceeds_own_gain(*claim)) is not None:
        findings += [
            f"The gain says nothing: it is above the model's own gain, {gain:.4g}, so the "
            "error may be larger than the prediction."
        ]
    if certificate.tube is None and certificate.residual and np.isinf(certificate.residual.gain):
        findings += ["The gain says nothing: the residual excites a mode that does not decay."]
    return rows + [("Verdict", " ".join(findings))] * bool(findings)


def _findings(names: np.ndarray, own: Array, rival: Array, ranges: Array) -> Iterator[str]:
    if (wide := too_wide(own, ranges)).any():
        yield (
            f"The tube says nothing about {checks.listing(names[wide])}: from side to side, it is "
            "wider than the region. Shrink the region."
        )
    known, floor = np.isfinite(rival), 1e-9 * ranges
    narrower, wider = known & (own * _CLEARLY + floor < rival), rival * _CLEARLY + floor < own
    if narrower.any():
        yield f"It is narrower than the linearisation's for {checks.listing(names[narrower])}."
    if wider.any():
        yield f"The linearisation's is narrower for {checks.listing(names[wider])}."
    if known.any() and not (narrower | wider).any():
        yield "It is about as wide as the linearisation's."


def _horizon(certificate: Certificate) -> tuple[int, float | None]:
    if certificate.tube is not None:
        return certificate.tube.shape[1] - 1, certificate.dt
    subject = certificate._subject
    return STEPS, None if subject.discrete else default_step(subject.A, STEPS)


def with_verdict(certificate: Certificate) -> Certificate:
    """Return the certificate, set to work out its verdict when it is first shown."""
    return replace(certificate, _judge=verdict)
