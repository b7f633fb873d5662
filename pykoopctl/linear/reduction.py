"""Shrink and scale an error system until a solver sees only what decides γ."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.linear.channel import Channel
from pykoopctl.linear.matrices import row_triangle, square_root

#: The square roots of Gramians cannot tell smaller shares of the gain from round-off.
_RESOLUTION = 3e-7


@dataclass(frozen=True, eq=False)
class Reduction:
    """A small balanced stand-in (channel, U) for a channel that is driven by D ≈ embed·d.

    Here d = project·D has about unit size, and the stand-in's gain times `unit` is the true one.
    `order` is the number of states that matter, which the stand-in has unless it was capped.
    """

    channel: Channel
    U: Array
    project: Array
    embed: Array
    unit: float
    order: int


def principal_axes(D: Array) -> tuple[Array, Array]:
    """Return U and V with D = U V D, such that V D has uncorrelated rows of unit mean square."""
    flat = D.reshape(len(D), D.shape[1] * D.shape[2])
    sizes = np.abs(flat).max(axis=1, initial=0)
    used = sizes > 0
    triangle = row_triangle((flat[used] / sizes[used, None]).T)
    axes, lengths, _ = np.linalg.svd(triangle.T / np.sqrt(D.shape[2]), full_matrices=False)
    kept = lengths > 1e-11 * lengths.max(initial=0)
    U, V = np.zeros((len(D), kept.sum())), np.zeros((kept.sum(), len(D)))
    U[used] = sizes[used, None] * axes[:, kept] * lengths[kept]
    V[:, used] = (axes[:, kept] / lengths[kept]).T / sizes[used]
    return U, V


def reduce(channel: Channel, p: str, D: Array, most: int, negligible: float) -> Reduction | None:
    """Reduce a stable channel driven by samples D to `most` states; None if its gain is zero.

    ErrorSystem with a `negligible` share of the gain are left to the final check.
    """
    negligible = max(negligible, _RESOLUTION)
    U, V = principal_axes(D)
    left, right, hankel = _balancing(channel, U, negligible)
    if not (order := len(hankel)):
        return None
    small = channel.transformed(left[:most], right[:, :most])
    effect = np.sqrt(hankel[:most, None]) * (left[:most] @ U)
    _, gains, directions = np.linalg.svd(effect, full_matrices=False)
    kept = gains > negligible * gains[0]
    # The best weight on a whitened direction is near its gain, so this makes the optimal W near I.
    weights = np.sqrt(gains[kept] / gains[0])
    project, embed = weights[:, None] * directions[kept] @ V, U @ directions[kept].T / weights
    size = np.sqrt((np.tensordot(project, D, 1) ** 2).sum(axis=(0, 1)).max())
    project, embed = project / size, embed * size

    U = left[:most] @ embed
    left, right, _ = _balancing(small, U, 1e-12)
    small, U = small.transformed(left, right), left @ U
    # Rotations that make A and U triangular leave the solver a quarter of the nonzeros.
    A, rotation = linalg.schur(small.A)
    small = replace(small, A=A, C=small.C @ rotation)
    U, turn = linalg.rq(rotation.T @ U)
    project, embed = turn @ project, embed @ turn.T
    unit = small.gain(p, U)
    if small.discrete:
        small, U = replace(small, C=small.C / np.sqrt(unit)), U / np.sqrt(unit)
    else:  # Rescale time too. That leaves the ℓ2 gain as it is, but not the other norm.
        rate = np.abs(np.linalg.eigvals(small.A)).max()
        scale = np.sqrt(unit * (rate if p == "inf" else np.sqrt(rate)))
        small, U = Channel(small.A / rate, small.C / scale, False), U / scale
    if len(small.C) > len(small.A):
        small = replace(small, C=row_triangle(small.C))
    embed[~channel.observed] = 0.0  # Unobserved rows stay put.
    return Reduction(small, U, project, embed, unit, order)


def _balancing(channel: Channel, U: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Return the maps to and from the balanced states that matter, and their Hankel values."""
    reached, seen = square_root(channel.reachability(U @ U.T)), square_root(channel.observability())
    outputs, hankel, inputs = np.linalg.svd(seen.T @ reached)
    round_off = 3e-8 * np.sum(np.linalg.norm(seen, axis=1) * np.linalg.norm(reached, axis=1))
    kept = hankel > max(tolerance * hankel.max(initial=0), round_off)
    root = np.sqrt(hankel[kept])
    return (seen @ outputs[:, kept] / root).T, reached @ inputs[kept].T / root, hankel[kept]
