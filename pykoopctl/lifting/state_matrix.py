"""The A of observables that do not close: least squares on a region."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError, warn
from pykoopctl.lifting.decomposition import Decomposition
from pykoopctl.linear.channel import Channel
from pykoopctl.linear.matrices import row_triangle
from pykoopctl.linear.modes import growth
from pykoopctl.linear.stabilising import stabilised
from pykoopctl.models.frame import Tangent
from pykoopctl.symbolic.program import Map

#: The fit must decay at least this share as fast as the plant's slowest mode at its equilibrium.
_LEAST_DECAY = 0.1
#: Combinations of observables that are this small on the region would only make A huge.
_CUTOFF = 1e-4


def fitted_matrix(
    z: Array, successors: Array, known: Decomposition, tangent: Tangent | None, exact: Array
) -> Array:
    """Fit the rows that do not close, and keep A stable if the plant's `tangent` is.

    The diagonal of A is `exact` where that is not NaN, and the rest of those columns is zero.
    """
    sizes = np.sqrt(np.mean(z**2, axis=1))
    sizes = np.where(sizes > 0, sizes, 1.0)
    scaled = z / sizes[:, None]
    if z.shape[1] < len(z):
        raise InputError(
            f"The region has {z.shape[1]} distinct states, too few to fit A for {len(z)} "
            "observables. Use fewer observables, or a region with more points."
        )
    A, free = np.diag(np.nan_to_num(exact)), np.isnan(exact)
    weights = np.linalg.lstsq(scaled[free].T, (successors - A @ z).T, rcond=_CUTOFF)[0]
    A[:, free] = weights.T / sizes[free]
    A = np.where(known.closed[:, None], known.weights, A)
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


def integrator_poles(
    phi: Map, unforced: Map, x: Array, z: Array, successors: Array, tangent: Tangent | None
) -> Array:
    """Return the pole of each observable that only integrates the others, and NaN for the rest.

    Nothing depends on it, as on a position or a heading. A fit would move its pole a little, and so
    make the plant seem stable.
    """
    poles = np.full(len(z), np.nan)
    if tangent is None or growth_limit(tangent.A, discrete := bool(tangent.dt)) is not None:
        return poles
    noise = 1e-12 * np.abs(successors).max(axis=1, keepdims=True)
    for state in range(len(x)):
        moved = x.copy()
        moved[state] = x[state, ::-1]
        change = phi(moved) - z
        rows = np.flatnonzero(change.any(axis=1))
        if len(rows) == 1 and np.all(
            abs(unforced(moved) - successors - discrete * change) <= noise
        ):
            poles[rows] = discrete
    return poles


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
        warn(
            "The plant is unstable at its operating point, but the A that fits the region best is "
            "not. Bounds on this model hold, but a controller designed on its A need not "
            "stabilise the plant: design on linearize(plant), or fit on a smaller region."
        )
