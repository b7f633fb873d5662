"""The A of observables that do not close: least squares on a region."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.decomposition import Decomposition
from pykoopctl.lmi.channel import Channel, row_triangle
from pykoopctl.lmi.stabilising import stabilised

#: The fit must decay at least this share as fast as the plant's slowest mode at its equilibrium.
_LEAST_DECAY = 0.1


def fitted_matrix(
    z: Array, successors: Array, known: Decomposition, jacobian: Array | None, discrete: bool
) -> Array:
    """Fit the rows that do not close, and keep A stable if the plant's `jacobian` is."""
    sizes = np.sqrt(np.mean(z**2, axis=1))
    scaled = z / np.where(sizes > 0, sizes, 1.0)[:, None]
    weights, _, rank, _ = np.linalg.lstsq(scaled.T, successors.T, rcond=1e-12)
    if rank < len(z):
        raise InputError(
            f"On this region the {len(z)} observables span only {rank} dimensions, so A is not "
            "determined. Use fewer observables, or a region with more points."
        )
    A = np.where(known.closed[:, None], known.weights, weights.T / sizes)
    if jacobian is None or not Channel(jacobian, jacobian, discrete).stable:
        return A

    poles = np.linalg.eigvals(jacobian)
    limit = (
        1 - _LEAST_DECAY * (1 - np.abs(poles).max())
        if discrete
        else _LEAST_DECAY * poles.real.max()
    )
    # Rows move in proportion to how badly they fit anyway; those that close stay exact.
    freedom = np.sqrt(np.mean((successors - A @ z) ** 2, axis=1)) * ~known.closed
    moving = np.flatnonzero(np.ptp(z, axis=1) > 0)
    spread = row_triangle(z[moving].T).T
    block = np.ix_(moving, moving)
    try:
        A[block] = stabilised(A[block], freedom[moving], spread, limit, discrete)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "No stable A fits these observables on this region. Use fewer, or a smaller region."
        ) from None
    return A
