"""The A of observables that do not close: least squares on a region."""

import warnings

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.lifting.decomposition import Decomposition
from pykoopctl.linear.channel import Channel
from pykoopctl.linear.matrices import row_triangle
from pykoopctl.linear.modes import growth
from pykoopctl.linear.stabilising import stabilised
from pykoopctl.models.frame import Tangent

#: The fit must decay at least this share as fast as the plant's slowest mode at its equilibrium.
_LEAST_DECAY = 0.1
#: Combinations of observables that are this small on the region would only make A huge.
_CUTOFF = 1e-4


def fitted_matrix(
    z: Array, successors: Array, known: Decomposition, tangent: Tangent | None
) -> Array:
    """Fit the rows that do not close, and keep A stable if the plant's `tangent` is."""
    sizes = np.sqrt(np.mean(z**2, axis=1))
    sizes = np.where(sizes > 0, sizes, 1.0)
    scaled = z / sizes[:, None]
    if z.shape[1] < len(z):
        raise InputError(
            f"The region has {z.shape[1]} distinct states, too few to fit A for {len(z)} "
            "observables. Use fewer observables, or a region with more points."
        )
    weights = np.linalg.lstsq(scaled.T, successors.T, rcond=_CUTOFF)[0]
    A = np.where(known.closed[:, None], known.weights, weights.T / sizes)
    if tangent is None or (limit := growth_limit(tangent.A, discrete := bool(tangent.dt))) is None:
        return A

    # Rows move in proportion to how badly they fit anyway; those that close stay exact.
    freedom = np.sqrt(np.mean((successors - A @ z) ** 2, axis=1)) * ~known.closed
    moving = np.flatnonzero(np.ptp(z, axis=1) > 0)
    floor = np.diag(_CUTOFF * np.linalg.norm(z[moving], axis=1))
    spread = row_triangle(np.vstack([z[moving].T, floor])).T
    block = np.ix_(moving, moving)
    try:
        A[block] = stabilised(A[block], freedom[moving], spread, limit + discrete, discrete)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "No stable A fits these observables on this region. Use fewer, or a smaller region."
        ) from None
    return A


def growth_limit(A: Array, discrete: bool) -> float | None:
    """Return the most `growth` that a model of a plant with this A may have; None if unstable."""
    if not Channel(A, A, discrete).stable:
        return None
    return _LEAST_DECAY * float(growth(np.linalg.eigvals(A), discrete).max())


def warn_of_lost_instability(A: Array, tangent: Tangent) -> None:
    """Warn if the plant runs away from its operating point, and a fitted A does not."""
    true, fitted, discrete = np.linalg.eigvals(tangent.A), np.linalg.eigvals(A), bool(tangent.dt)
    margin = 1e-6 * (1.0 if discrete else np.abs(true).max())  # Round-off scatters repeated poles.
    if growth(true, discrete).max() > margin >= growth(fitted, discrete).max():
        warnings.warn(
            "The plant is unstable at its operating point, but the A that fits the region best is "
            "not. Bounds on this model hold, but a controller designed on its A need not "
            "stabilise the plant: design on linearize(plant), or fit on a smaller region.",
            KoopmanWarning,
            stacklevel=3,
        )
