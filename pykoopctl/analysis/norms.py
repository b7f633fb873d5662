"""Norms of error systems and of plain linear systems, and the paper's amplitude bound."""

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.impulse import impulse_rule
from pykoopctl.certification.certify import Certifier, residual_peak
from pykoopctl.certification.coverings import Options
from pykoopctl.certification.error_system import ErrorSystem, require_error_system
from pykoopctl.certification.suprema import from_rows, row_suprema, suprema, typical
from pykoopctl.certification.sweep import Query, Sweep
from pykoopctl.enclosures.enclosure import mapped_norms
from pykoopctl.errors import InputError, UnstableError, warn
from pykoopctl.linear.channel import Channel
from pykoopctl.linear.modes import stable_part
from pykoopctl.progress import Clock

NORMS = ("inf", "gh2", "peak")


def norm(system: ErrorSystem | ct.StateSpace, p: str) -> float:
    """Return an induced norm of a linear system, or an upper bound on that of an error system.

    Parameters
    ----------
    system : ErrorSystem or control.StateSpace
        For an error system, the bound holds while trajectories stay in its region. If it has a
        residual, the result is only the input's share of the error, and a warning says so. If it
        has a discount, this is the norm between the weighted signals.
    p : {"inf", "gh2", "peak"}
        The ℓ2 gain (H∞), energy to peak (generalised H2), or peak to peak. A signal's size at
        one instant is Euclidean. "peak" sums the impulse response's spectral norms: that is
        exact for one output, and an upper bound for more. It is looser for very light damping.

    Returns
    -------
    float
        inf if an excited and observed mode does not decay.

    Examples
    --------
    >>> lag = ct.ss(0.5, 1, 1, 0, dt=True)
    >>> [round(kc.norm(lag, p), 4) for p in ("inf", "gh2", "peak")]
    [2.0, 1.1547, 2.0]
    """
    p = checks.choice(p, NORMS, "p")
    if not isinstance(system, ErrorSystem):
        return _linear_norm(system, p)
    if not system.exact:
        warn(
            "This error system has a residual, so its norm is only the input's share of the "
            "error. certify() states both shares, and error_tube() bounds the whole."
        )
    with Clock("Bounding the norm") as clock:
        error = system
        return input_gain(error, error.sweep(), p, clock)


def input_gain(error: ErrorSystem, search: Sweep, p: str, clock: Clock) -> float:
    """Bound the gain from u to the error, leaving any residual aside."""
    try:
        if p == "peak":
            return _peak_gain(error, search, clock)
        error = replace(error, subject=replace(error.subject, residual=None))
        return Certifier(error, p, Options(), clock, search).certificate(error.aligned.B_hat).gamma
    except UnstableError:
        return np.inf


def _peak_gain(error: ErrorSystem, search: Sweep, clock: Clock) -> float:
    B_hat = error.aligned.B_hat
    B = search.blurred(search.values) if error.channel.stable else search.values
    while True:
        modes = stable_part(error.channel, B, B_hat, search.noise)
        if not len(modes.guard):
            break
        leak = search.maximise(Query(modes.guard[None], B_hat, 0.1, enough=1.0), clock)
        if leak.upper[0] <= 1:
            break
        if leak.attained[0] <= 1 or B.shape[2] > search.values.shape[2] + len(B):
            return np.inf
        B = np.concatenate([B, search.evaluate(leak.points[:, :1])], axis=2)
    if not len(modes.left):
        return 0.0
    D = np.tensordot(modes.left, B - B_hat[..., None], 1)
    rule = impulse_rule(modes.channel, D, 1e-4 if clock.expired else 3e-7, 3000)
    maps, tail = rule.maps @ modes.left, (rule.contraction @ modes.left)[None]
    if clock.expired:
        rows = row_suprema(search, B_hat, clock)
        terms, reach = from_rows(maps, rows), from_rows(tail, rows)[0]
    else:
        # A term needs no more accuracy than its share of the sum.
        share = 1e-4 * (rule.weights @ typical(search, maps, B_hat)) / len(maps)
        terms = suprema(search, maps, B_hat, 1e-3, clock, share / np.maximum(rule.weights, 1e-100))
        reach = suprema(search, tail, B_hat, 0.1, clock)[0]
    return float(rule.weights @ terms + rule.rest * reach)


def _linear_norm(system: Any, p: str) -> float:
    if isinstance(system, ct.TransferFunction):
        system = ct.ss(system)
    if not isinstance(system, ct.StateSpace):
        raise InputError(
            f"norm() takes a StateSpace or an ErrorSystem, not a {type(system).__name__}."
        )
    A, B, C, D = (
        checks.real_array(getattr(system, name), f"The system's {name}") for name in "ABCD"
    )
    discrete = bool(checks.timebase(system.dt) if len(A) else system.dt != 0)
    try:
        modes = stable_part(Channel(A, C, discrete), B[..., None], 0 * B)
    except UnstableError:
        return np.inf
    channel, B = modes.channel, modes.left @ B
    if p != "peak":
        return channel.gain(p, B, D)
    direct = float(np.linalg.norm(D, 2)) if D.size else 0.0
    if not B.any():
        return direct
    rule = impulse_rule(channel, B[..., None], 1e-10, 200_000)
    terms = mapped_norms(rule.maps, B[..., None])[:, 0]
    return direct + float(
        rule.weights @ terms + rule.rest * np.linalg.norm(rule.contraction @ B, 2)
    )


def amplitude_bound(error: ErrorSystem, input_peak: float) -> float:
    """Return the paper's bound on the lifted error, γ_amp = β·input_peak / (1 - σ̄(A)).

    Here β is the largest ‖B(x, u) - B̂‖ on the region, in which trajectories must stay. In
    continuous time, minus the logarithmic norm of A replaces 1 - σ̄(A). The peak of any residual
    is added to the numerator, so the bound covers the whole error. It ignores any discount.

    Parameters
    ----------
    error : ErrorSystem
    input_peak : float
        The largest Euclidean size of the input, as a deviation from the operating point.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> error = kc.error_system(lpv, [[1.0]], kc.box(x=(-1, 1), u=(-1, 1)))
    >>> round(kc.amplitude_bound(error, 0.5), 3)
    1.0
    """
    error, input_peak = (
        require_error_system(error),
        checks.positive(input_peak, "input_peak", or_zero=True),
    )
    error = replace(error, discount=None)
    decay, needs = contraction(error)
    if decay <= 0:
        raise InputError(
            f'The amplitude bound needs {needs}. norm(error, "peak") needs only a stable A, and '
            "error_tube works for any."
        )
    with Clock("Bounding the amplitude") as clock:
        gain = amplitude_gain(error, error.sweep(), clock)
        return gain * input_peak + residual_peak(error, clock) / decay


def contraction(error: ErrorSystem) -> tuple[float, str]:
    """Return what the amplitude bound divides by, and in words what it needs to be positive."""
    A = error.channel.A
    if error.subject.discrete:
        size = np.linalg.norm(A, 2)
        decay = (1 - size - 1e-13) / (error.discount or 1.0)
        return float(decay), f"the largest singular value of A below 1, but it is {size:.6g}"
    size = np.linalg.eigvalsh(A + A.T)[-1] / 2
    decay = -size - 1e-13 * np.abs(A).max()
    return float(decay), f"the logarithmic norm of A below 0, but it is {size:.6g}"


def amplitude_gain(error: ErrorSystem, search: Sweep, clock: Clock) -> float:
    """Return β / (1 - σ̄(A)), for an A that contracts."""
    whole = np.eye(len(error.subject.A))[None]
    beta = suprema(search, whole, error.aligned.B_hat, 5e-4, clock)[0]
    return float(beta / contraction(error)[0])
