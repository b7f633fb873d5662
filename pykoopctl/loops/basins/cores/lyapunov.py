"""Coordinates in which some stable matrices all shrink every vector. They are only proposed."""

import numpy as np
from scipy import linalg, optimize, special

from pykoopctl.checks import Array


def lyapunov_coordinates(matrices: Array, sizes: Array) -> tuple[Array, Array]:
    """Return two T that aim at ‖T J T⁻¹‖ < 1, for the J of `matrices` (count, order, order).

    The first is for all of them. Its ball is long along the slow modes, by which runs arrive. The
    second is for the first J alone, and weighs an error by how long it lasts. `sizes` are those of
    the first coordinates; the others get the sizes that these give them.
    """
    first, order = matrices[0], matrices.shape[1]
    spread, reached = np.eye(order, len(sizes)) * sizes, np.zeros(order)
    for _ in range(500 * (order > len(sizes))):
        spread = first @ spread
        reached = np.maximum(reached, np.linalg.norm(spread, axis=1))
    sizes = np.append(sizes, np.where(reached > 0, reached, 1.0)[len(sizes) :])
    scaled = matrices * sizes / sizes[:, None]
    radii = np.abs(np.linalg.eigvals(scaled)).max(axis=1)
    # The rate is halfway between the fastest that any norm can show, and none.
    faster = scaled[0] * 2 / (1 + radii[0])
    T = _gramian_power(faster, -0.5)
    seen = T @ scaled @ np.linalg.inv(T)
    if np.linalg.norm(seen, 2, axis=(1, 2)).max() > (3 + radii.max()) / 4:
        T = _common(np.unique(seen.round(8), axis=0), 1 - radii.max()) @ T
    return T / sizes, _gramian_power(faster.T, 0.5) / sizes


def _gramian_power(A: Array, power: float) -> Array:
    """Return a T with TᵀT = X^(2·power), where X = A X Aᵀ + I."""
    X = linalg.solve_discrete_lyapunov(A, np.eye(len(A)))
    values, vectors = linalg.eigh((X + X.T) / 2)
    return np.maximum(values, 1.0)[:, None] ** power * vectors.T


def _common(matrices: Array, gap: float) -> Array:
    """Lower a smooth maximum of the norms by BFGS, held near to the identity."""
    order = matrices.shape[1]
    sharpness, pull = 30 / gap, 1e-4 * gap

    def objective(flat: Array) -> tuple[float, Array]:
        T = flat.reshape(order, order)
        inverse = np.linalg.pinv(T)
        U, values, Vt = np.linalg.svd(T @ matrices @ inverse)
        weights = (special.softmax(sharpness * values) * values)[:, None]
        slope = ((U * weights) @ U.swapaxes(1, 2) - (Vt.swapaxes(1, 2) * weights) @ Vt).sum(axis=0)
        value = special.logsumexp(sharpness * values) / sharpness
        value += pull * (np.sum(T**2) + np.sum(inverse**2))
        slope += 2 * pull * (T @ T.T - inverse.T @ inverse)
        return value / gap, (slope @ inverse.T).ravel() / gap

    start = np.eye(order).ravel()
    found = optimize.minimize(objective, start, jac=True, method="BFGS", options={"maxiter": 150})
    return found.x.reshape(order, order)
