"""Points at which overflow or underflow inside a formula may have spoilt its value."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_enclosure import AffineEncloser
from pykoopctl.enclosures.branch_and_bound import MEMORY
from pykoopctl.symbolic.fields import Formula

#: A value is in doubt if its enclosure is wider than this share of the entry's largest value.
_DOUBT = 1e-10


def doubtful_points(field: Formula, points: Array, values: Array) -> Array:
    """Return those `points` (signals, points) whose `values` need an enclosure.

    One is x = 1 in ``exp(709*x)/(1 + exp(710*x))``, which comes out as 0 and is 0.37.
    """
    try:
        with np.errstate(all="ignore", over="raise", under="raise"):
            field.program.run(points)
    except FloatingPointError:
        allowed = _DOUBT * np.abs(values).max(axis=2, keepdims=True)
        encloser, parts = _in_parts(field, points)
        sure = []
        for part in parts:
            found = encloser(part, part, 1)
            width = np.abs(found.generators).sum(axis=0) + found.radius
            sure.append((width <= allowed).all(axis=(0, 1)) & (found.culprit < 0))
        return points[:, ~np.concatenate(sure)]
    return points[:, :0]


def bounds_at(field: Formula, points: Array, maps: Array, offset: Array) -> Array:
    """Bound ‖M (F - offset)‖ over some points, for each M in `maps`."""
    encloser, parts = _in_parts(field, points, len(maps))
    bounds = [encloser(part, part, 1).norm_bounds(maps, offset)[0] for part in parts]
    return np.hstack(bounds).max(axis=1)


def _in_parts(field: Formula, points: Array, maps: int = 0) -> tuple[AffineEncloser, list[Array]]:
    encloser = AffineEncloser(field, len(points), [])
    step = max(1, MEMORY // (encloser.size + maps))
    return encloser, np.split(points, range(step, points.shape[1], step), axis=1)
