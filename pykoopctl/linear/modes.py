"""The modes that do not decay: which of them an input reaches, and an output shows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import UnstabilisableError, UnstableError
from pykoopctl.linear.channel import Channel, paths
from pykoopctl.linear.matrices import powers_of_two

#: The relative size below which an entry of a formula's B - B̂ is taken to be round-off.
ROUND_OFF = 1e-11
#: Round-off scatters a repeated eigenvalue, so modes this near the boundary are examined together.
_NEAR, _MARGINAL = 1e-4, 1e-7


@dataclass(frozen=True, eq=False)
class Modes:
    """The stable part ``left @ e`` of an error e, which `right` maps back.

    It is all that the output sees, provided that ‖guard·(B - B̂)‖ ≤ 1 at every point: that is,
    provided that nothing but round-off enters the rest.
    """

    channel: Channel
    left: Array
    right: Array
    guard: Array


def stable_part(
    channel: Channel, B: Array, B_hat: Array, noise: Array | None = None, *, may_vanish: bool = True
) -> Modes:
    """Split a channel driven by samples B (states, inputs, points) less B̂.

    `noise` is the round-off in each entry of B. With `may_vanish`, samples that show no error at
    all are taken at their word, under a guard. Raises `UnstableError` if the samples excite a mode
    that is observed and does not decay.
    """
    n, drive, observed = len(channel.A), B - B_hat[..., None], channel.observed
    entries, magnitude = np.abs(drive).max(axis=2), np.abs(B).max(axis=2)
    noise = ROUND_OFF * magnitude if noise is None else noise
    if channel.stable:
        if entries[observed].any() or not may_vanish:
            return Modes(channel, np.eye(n), np.eye(n), np.empty((0, n)))
        noise = 1e-13 * magnitude  # The gain is zero: guard that claim far more tightly.

    # First the states that the pattern of A alone shows to be unobserved or never excited.
    size = np.where(entries > noise, entries, 0.0).max(axis=1, initial=0)
    excited = paths(channel.A)[:, size > 0].any(axis=1)
    idle, live = observed & ~excited, observed & excited
    guard = np.eye(n)[idle] / (10 * np.linalg.norm(noise[idle], axis=1, keepdims=True) + 1e-100)
    left, right = np.eye(n)[live], np.eye(n)[:, live]
    part = channel.transformed(left, right)
    if part.stable:
        return Modes(part, left, right, guard)

    sizes = _reach(part, size[live])
    left, right = left / sizes[:, None], right * sizes
    part = channel.transformed(left, right)
    to_modes, from_modes, k = _decoupled(part)
    rest = part.transformed(to_modes[k:], from_modes[:, k:])
    seen = _observed_directions(rest, np.abs(part.C).max(axis=1))
    leak, noise = seen @ to_modes[k:] @ left, noise + ROUND_OFF * entries
    # Each input has its own unit, and so its own allowance.
    allowed = 10 * (np.abs(np.vstack([leak, left])) @ noise).max(axis=0) + 1e-100
    leaked = np.tensordot(leak, drive, 1) / allowed[:, None]
    if np.abs(leaked).max(initial=0) > 1:
        raise _unstable(seen @ rest.A @ seen.T, leaked, channel)
    left, right = to_modes[:k] @ left, right @ from_modes[:, :k]
    guard = np.vstack([guard, leak / (10 * np.linalg.norm(allowed))])
    return Modes(channel.transformed(left, right), left, right, guard)


def _reach(channel: Channel, size: Array) -> Array:
    """Return a scale for each state: about what the inputs can put into it within n steps."""
    A = channel.A
    if not channel.discrete:  # A fast state holds little of what it gets, and hides no slow one.
        rates = np.maximum(np.abs(np.diag(A)), 1.0)
        A, size = A / rates[:, None], size / rates
    step = np.abs(A) / max(np.abs(np.linalg.eigvals(np.abs(A))).max(), 1e-300)
    if not np.isfinite(step).all() or step.max() > 1e150:  # A is nilpotent.
        step = np.abs(A)
    for _ in range(len(A)):
        size = np.maximum(size, step @ size / 2)
    return powers_of_two(size)


def _decoupled(channel: Channel) -> tuple[Array, Array, int]:
    """Return T⁻¹, T and k, such that T⁻¹AT is block diagonal with k stable modes first."""
    T, Z, k = _sorted_schur(channel.A, *channel.spectrum())
    coupling = np.zeros_like(T)
    if k:
        coupling[:k, k:] = linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    identity = np.eye(len(T))
    return (identity - coupling) @ Z.T, Z @ (identity + coupling), k


def _sorted_schur(A: Array, eigenvalues: np.ndarray, first: np.ndarray) -> tuple[Array, Array, int]:
    """Return T, Z and k with A = Z T Zᵀ, and the k eigenvalues marked `first` leading T."""
    return linalg.schur(A, sort=lambda re, im: first[np.abs(eigenvalues - re - 1j * im).argmin()])


def growth(poles: Any, discrete: bool, speed: float = 1.0) -> Array:
    """Return how far poles lie beyond stability: per sample, or relative to the rate `speed`."""
    return np.abs(poles) - 1 if discrete else np.real(poles) / speed


def stuck_modes(A: Array, B: Array, discrete: bool) -> Array:
    """Return rows W that span the marginal modes with W B = 0; refuse unstable such modes."""
    poles = np.linalg.eigvals(A)
    speed = max(np.abs(poles).max(), 1e-6 * np.abs(A).max()) or 1.0
    T, Z, k = _sorted_schur(A.T, poles, growth(poles, discrete, speed) > -_NEAR)
    slow, A_slow = Z[:, :k].T, T[:k, :k].T
    noise = 1e-9 * (np.abs(slow) @ np.abs(B)).max(axis=0, initial=0) + 1e-13 * np.abs(B).max(axis=0)
    reached = invariant_span(A_slow, slow @ B / np.where(noise > 0, noise, 1.0), 1.0)
    rest = linalg.null_space(reached.T).T if reached.size else np.eye(k)
    rates = growth(poles := np.linalg.eigvals(rest @ A_slow @ rest.T), discrete, speed)
    if np.all(rates < -1e-10):
        return np.empty((0, len(A)))
    if rates.max() > _MARGINAL:
        raise UnstabilisableError(
            f"The model is not stabilisable: no input reaches its unstable eigenvalue "
            f"{np.real_if_close(poles[rates.argmax()]):.6g}. If an observable causes it, "
            "leave that out, or use mpc() on the LPV model."
        )
    return rest @ slow


def _observed_directions(channel: Channel, output_sizes: Array) -> Array:
    """Return orthonormal rows that span the observable part of the state."""
    C = channel.C / np.where(output_sizes > 0, output_sizes, 1.0)[:, None]
    return invariant_span(channel.A.T, C.T, 1e-12).T


def invariant_span(A: Array, start: Array, tolerance: float) -> Array:
    """Return an orthonormal basis of the least A-invariant subspace that holds `start`."""
    basis, block = np.empty((len(A), 0)), start
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        U, s, _ = np.linalg.svd(block, full_matrices=False)
        basis = np.hstack([basis, U[:, s > tolerance]])
        block, tolerance = A @ U[:, s > tolerance] / (np.abs(A).max() or 1.0), 1e-12
    return basis


def _unstable(A: Array, drive: Array, channel: Channel) -> UnstableError:
    reached = invariant_span(A, drive.reshape(len(A), -1), 1.0)
    eigenvalues = np.linalg.eigvals(reached.T @ A @ reached)
    rates = growth(eigenvalues, channel.discrete)
    worst = complex(np.round(eigenvalues[rates.argmax()], 12))
    shown = f"{worst.real:.6g}" if not worst.imag else f"{worst.real:.6g}±{abs(worst.imag):.6g}j"
    limit = 1 / (1 + rates.max()) if channel.discrete else np.exp(-rates.max())
    advice = "If the plant should be stable, check its operating_point="
    if channel.discrete:
        advice += ", and that its equations are not derivatives, which need dt=0"
    weight = f"below {limit:.4g}" if limit > 1e-200 else "on a sample() of the plant"
    return UnstableError(
        f"A is not stable: the error excites its eigenvalue {shown}, which does not decay, so no "
        f"bound holds for all time. Pass discount= {weight} for an exponentially weighted bound, "
        f"or use error_tube for a finite horizon. {advice}."
    )
