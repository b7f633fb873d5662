"""Peak-to-peak bounds: Σ ‖C Aᵏ D‖, or the integral of ‖C exp(At) D‖, with a proven tail.

In coordinates in which A contracts, the rest of the series is at most geometric. Where the
response is smooth, strides grow: the norm is convex, so a stride is at most its trapezoid plus a
term in the response's second difference.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.enclosures.enclosure import spectral_norms
from pykoopctl.errors import SolverError
from pykoopctl.linear.channel import Channel


@dataclass(frozen=True, eq=False)
class ImpulseRule:
    """For any D(k), the gain is at most Σ weights·max‖maps·D‖ + rest·max‖contraction·D‖."""

    maps: Array
    weights: Array
    contraction: Array
    rest: float


def impulse_rule(channel: Channel, D: Array, tolerance: float, most: int) -> ImpulseRule:
    """Build the rule for a stable channel, with up to `most` terms, tuned to the samples D.

    Each stride may overestimate by `tolerance` times the gain.
    """
    # The rule is linear in C and holds for any D, so scale both to keep their squares in range.
    unit = float(np.ldexp(0.5, np.frexp(np.abs(channel.C).max())[1]))
    channel, D = replace(channel, C=channel.C / unit), D / np.abs(D).max()
    flat = D.reshape(len(D), -1)
    triangular, left = channel.triangular()
    T, inverse = _contracting(triangular, left @ flat @ (left @ flat).T / D.shape[2])
    inner, T = triangular.transformed(T, inverse), T @ left
    A, discrete = inner.A, channel.discrete
    decay = 1 - np.linalg.norm(A, 2) if discrete else -np.linalg.eigvalsh(A + A.T)[-1] / 2
    if not decay > 0:
        raise SolverError("A is too close to unstable for a peak-to-peak bound. Pass discount=.")
    sizes = spectral_norms(np.tensordot(T, D, 1))
    scale = channel.gain("inf", D[..., sizes.argmax()])  # The peak-to-peak gain is no smaller.
    allowed = tolerance * max(scale / sizes.max(), 1e-9 * np.linalg.norm(inner.C) / decay)
    rules, first = [], np.linalg.norm(inner.C) / decay
    for _ in range(3):
        rows, weights, rest, tail = _strides(inner, float(decay), allowed, most)
        rules.append(ImpulseRule(unit * (rows @ T), weights, T, unit * (rest + tail)))
        if len(rows) < most:
            break
        # A lightly damped response ran out of terms. Strides grow as the cube root of `allowed`.
        covered = np.log(max(first / tail, 1.001)) / np.log(max(first / allowed, 2))
        allowed *= np.clip(1.5 / covered**3, 4, 1e5)
    return min(rules, key=lambda rule: rule.rest)


def _strides(
    channel: Channel, decay: float, allowed: float, most: int
) -> tuple[Array, Array, float, float]:
    """Return rows of the response, their weights, the strides' cost in curvature, and the tail."""
    A, discrete = channel.A, channel.discrete
    shortest = 1.0 if discrete else 2.0**-12 / np.linalg.norm(A, 2)
    # A leap is a transition matrix less the identity, in which a slow mode's decay would be lost.
    leaps = [A - np.eye(len(A)) if discrete else _small_expm1(A * shortest)]
    bend = np.linalg.matrix_power(A - np.eye(len(A)) * discrete, 2)
    rows, weights, rest, level = [channel.C], [0.0], 0.0, 0
    while (tail := np.linalg.norm(rows[-1]) / decay) > allowed and len(rows) < most:
        curvature = np.linalg.norm(rows[-1] @ bend) / 12
        level += 1
        while (cost := curvature * _cubed(h := shortest * 2**level, discrete)) > allowed and level:
            level -= 1
        if level == len(leaps):
            leaps.append(2 * leaps[-1] + leaps[-1] @ leaps[-1])
        weights[-1] += (h + discrete) / 2
        weights.append((h - discrete) / 2)
        rows.append(rows[-1] + rows[-1] @ leaps[level])
        rest += cost
    return np.array(rows), np.array(weights), float(rest), float(tail)


def _small_expm1(X: Array) -> Array:
    """Return exp(X) - I, to round-off if ‖X‖ ≤ 2⁻¹²."""
    return X + X @ (X + X @ (X + X @ (X + X @ X / 5) / 4) / 3) / 2


def _cubed(h: float, discrete: bool) -> float:
    return h * (h**2 - discrete)


def _contracting(channel: Channel, Q: Array) -> tuple[Array, Array]:
    """Return T and T⁻¹ such that ‖T e‖ decays at least half as fast as the slowest mode."""
    sizes = channel.natural_sizes(Q)
    A, eye = channel.scaled(sizes).A, np.eye(len(sizes))
    poles = np.linalg.eigvals(A)
    slower = (
        2 * A / (1 + np.abs(poles).max()) if channel.discrete else A - poles.real.max() / 2 * eye
    )
    try:
        root = linalg.cholesky(Channel(slower, eye, channel.discrete).observability())
    except np.linalg.LinAlgError:
        raise SolverError("A is too ill-conditioned for a peak-to-peak bound.") from None
    return root / sizes, sizes[:, None] * linalg.solve_triangular(root, eye)
