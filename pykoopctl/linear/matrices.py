"""Factors and scales of matrices whose rows differ widely in size."""

import numpy as np

from pykoopctl.checks import Array


def powers_of_two(sizes: Array) -> Array:
    """Round positive sizes so that scaling by them is exact; zeros become one."""
    return np.exp2(np.rint(np.log2(np.where(sizes > 0, sizes, 1.0))))


def row_triangle(M: Array) -> Array:
    """Return the triangular R with RᵀR = MᵀM."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def square_root(Q: Array, *, noise: float = 0.0) -> Array:
    """Return F with F Fᵀ = Q for a semidefinite Q, less directions below the share `noise`."""
    sizes = diagonal_sizes(Q, noise)
    safe = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(Q / safe / safe[:, None])
    values = np.maximum(values, 0.0)
    kept = values > noise * values.max(initial=0) if noise else slice(None)
    return sizes[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def diagonal_sizes(Q: Array, noise: float) -> Array:
    """Return the roots of the diagonal, raised where they would magnify a row's `noise`."""
    return np.sqrt(np.maximum(np.diag(Q), np.sqrt(noise) * np.abs(Q).max(axis=1, initial=0)))
