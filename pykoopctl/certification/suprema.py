"""Bounds on many linear images of one function over a region."""

from dataclasses import replace

import numpy as np

from pykoopctl.certification.sweep import Query, Sweep
from pykoopctl.checks import Array
from pykoopctl.enclosures.enclosure import mapped_norms
from pykoopctl.progress import Clock
from pykoopctl.symbolic.rounding import TINY

_MAPS_AT_ONCE = 500
#: These bounds come many at a time, and matter less in their last digits than γ does.
_EFFORT = 0.3


def suprema(
    search: Sweep,
    maps: Array,
    offset: Array,
    rtol: float,
    clock: Clock,
    enough: Array | float = 0.0,
    groups: np.ndarray | None = None,
) -> Array:
    """Bound max‖M (F - offset)‖ for each M, to within `rtol` or to below `enough`.

    A map that has overflowed gets an infinite bound. `groups` is as for a `Query`.
    """
    sizes = np.abs(maps).max(axis=(1, 2))
    bounds = np.where(sizes == 0, 0.0, np.inf)
    usable = np.flatnonzero((sizes > 0) & (sizes < 1e250))
    enough = np.broadcast_to(enough, len(maps))
    for start in range(0, len(usable), _MAPS_AT_ONCE):
        if clock.expired and len(rest := usable[start:]) > max(_MAPS_AT_ONCE, len(offset)):
            bounds[rest] = from_rows(maps[rest], row_suprema(search, offset, clock))
            break
        some = usable[start : start + _MAPS_AT_ONCE]
        blur = mapped_norms(np.abs(maps[some]), search.blur[..., None])[:, 0]
        effort = _EFFORT / np.sqrt(len(usable) / len(some))
        query = Query(maps[some], offset, rtol, np.fmax(enough[some], blur), effort=effort)
        if groups is not None:
            query = replace(query, groups=groups[some])
        bounds[some] = search.maximise(query, clock).upper
    return bounds


def row_suprema(search: Sweep, offset: Array, clock: Clock) -> Array:
    """Bound each row of F - offset. When time is up, this one pass serves any number of maps."""
    return suprema(search, np.eye(len(offset))[:, None], offset, 0.1, clock)


@np.errstate(all="ignore")
def from_rows(maps: Array, rows: Array) -> Array:
    """Bound max‖M (F - offset)‖ for each M by the triangle inequality, given `row_suprema`."""
    sums = np.hypot.reduce(np.abs(maps), axis=1) @ rows
    return np.fmin(sums * (1 + 1e-12) + TINY, np.inf)


def typical(search: Sweep, maps: Array, offset: Array) -> Array:
    """Return, for each map, its largest norm on a few points; zero where it has overflowed."""
    with np.errstate(all="ignore"):
        values = search.values[..., :: max(1, search.values.shape[2] // 200)] - offset[..., None]
        return np.nan_to_num(mapped_norms(maps, values).max(axis=1), posinf=0.0)
