"""The LMIs, in PICOS. There, ``*`` is the matrix product.

With B(p) - B̂ = U (d(p) - d̂), the paper's LMIs split into one on the dynamics, which ties a weight
W on d - d̂ to a storage matrix P, and a small one for each point: (d - d̂)ᵀ W (d - d̂) ⪯ γ² I.
That is linear in Z = [W, W d̂; d̂ᵀW, d̂ᵀW d̂], and stays true for any Z ⪰ 0 with those first rows.
"""

import itertools
from typing import Any

import numpy as np
import picos

from pykoopctl.checks import Array
from pykoopctl.enclosures.linear_fractional import Fraction
from pykoopctl.linear.channel import Channel


def _constant(matrix: Array) -> Any:
    return picos.Constant(np.ascontiguousarray(matrix, dtype=float))


def _congruence(left: Array, X: Any, right: Array) -> Any:
    """Return leftᵀ X right."""
    return _constant(left.T) * X * _constant(right)


def dissipation(channel: Channel, p: str, U: Array, W: Any) -> list[Any]:
    """The channel, driven by U v, gains at most one from the energy Σ vᵀ W v."""
    P = picos.SymmetricVariable("P", len(U))
    A, C, U = _constant(channel.A), _constant(channel.C), _constant(U)
    supply = C.T * C if p == "inf" else 0
    if channel.discrete:
        storage = [[P - A.T * P * A - supply, -A.T * P * U], [-U.T * P * A, W - U.T * P * U]]
    else:
        storage = [[-A.T * P - P * A - supply, -P * U], [-U.T * P, W]]
    return [picos.block(storage) >> 0] + ([P >> C.T * C] if p == "gh2" else [])


def at_point(Z: Any, outer: Array, level: Any) -> Any:
    """outerᵀ Z outer ⪯ γ² I, where `outer` is [d; -I], or d alone if B̂ is fixed."""
    return _congruence(outer, Z, outer) << level * _constant(np.eye(outer.shape[1]))


def along_directions(Z: Any, vectors: Array, level: Any) -> Any:
    """The same inequality along one input direction each, for many points in one constraint."""
    products = np.einsum("ik,jk->kij", vectors, vectors).reshape(vectors.shape[1], -1)
    return _constant(products) * Z.vec <= level


def on_fraction(Z: Any, outer: Fraction, level: Any) -> list[Any]:
    """outer(δ)ᵀ Z outer(δ) ⪯ γ² I for every δ in the unit box, by the full-block S-procedure."""
    channels, inputs = outer.D12.shape
    multiplier = picos.SymmetricVariable("multiplier", 2 * channels)
    loop = np.block([[outer.D11, outer.D12], [np.eye(channels, channels + inputs)]])
    output = np.hstack([outer.D21, outer.D22])
    bound = level * _constant(np.diag([0.0] * channels + [1.0] * inputs))
    constraints = [_congruence(output, Z, output) + _congruence(loop, multiplier, loop) << bound]

    # The multiplier is positive on the graph of every Δ: at the corners, and concave along edges.
    parameters, which = np.unique(outer.parameters, return_inverse=True)
    for signs in itertools.product((-1.0, 1.0), repeat=len(parameters)):
        graph = np.vstack([np.eye(channels), np.diag(np.array(signs)[which])])
        constraints.append(_congruence(graph, multiplier, graph) >> 0)
    for parameter in range(len(parameters)):
        block = np.eye(2 * channels)[:, channels + np.flatnonzero(which == parameter)]
        constraints.append(_congruence(block, multiplier, block) << 0)
    return constraints


def bounded_by_ellipsoid(channel: Channel, p: str, U: Array, Q: Any, gamma: float) -> list[Any]:
    """The paper's LMIs in Y = γX, for every d - d̂ with (d - d̂)(d - d̂)ᵀ ⪯ Q.

    This dual form is linear in d̂ itself, which a fit to data needs, at the price of larger LMIs.
    """
    Y = picos.SymmetricVariable("Y", len(U))
    A, C, U = _constant(channel.A), _constant(channel.C), _constant(U)
    decay = (Y - A * Y * A.T if channel.discrete else -A * Y - Y * A.T) - U * Q * U.T
    level = _constant(gamma**2 * np.eye(len(channel.C)))
    if p == "gh2":
        return [decay >> 0, level >> C * Y * C.T]
    if channel.discrete:
        return [picos.block([[level - C * Y * C.T, C * Y * A.T], [A * Y * C.T, decay]]) >> 0]
    return [picos.block([[level, C * Y], [Y * C.T, decay]]) >> 0]


def in_ellipsoid(Q: Any, d_hat: Any, d: Array) -> Any:
    """(d - d̂)(d - d̂)ᵀ ⪯ Q."""
    offset = _constant(d) - d_hat
    return picos.block([[Q, offset], [offset.T, _constant(np.eye(d.shape[1]))]]) >> 0


def in_ball(X: Any, radius: Any) -> Any:
    """The Frobenius norm of X is at most `radius`. The zero keeps even a scalar X in a cone."""
    return abs(X.vec // 0) <= radius
