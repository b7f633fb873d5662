"""A polytope around the range of a matrix-valued function on a box."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_enclosure import AffineEncloser
from pykoopctl.enclosures.bernstein import BernsteinEncloser
from pykoopctl.enclosures.boxes import Boxes
from pykoopctl.enclosures.branch_and_bound import MEMORY, BoxSearch
from pykoopctl.errors import InputError
from pykoopctl.symbolic.fields import RayMean

#: A part whose enclosure reaches this many times further than the whole function is cut again.
_WIDE = 3.0
_MAX_ROUNDS = 100


@np.errstate(all="ignore")
def polytope(search: BoxSearch, most: int) -> Array:
    """Return matrices (rows, columns, count) whose hull holds the range.

    There are about `most`, or a few times that around a narrow peak. Round-off is left out, so a
    bound that is found on them must be confirmed on the box.
    """
    entries = search.field.shape[0] * search.field.shape[1]
    each = search.encloser.vertices
    if isinstance(search.encloser, AffineEncloser):
        each *= 2 * entries
    root = search.root(np.zeros(1))
    root.blame[search.axes] = 1.0
    if isinstance(search.encloser, BernsteinEncloser):
        root.blame[search.axes, 0] = np.array(search.encloser.degrees) > 1
    pieces = 16 if isinstance(search.field, RayMean) else 1
    target = min(most // each, 4 * MEMORY // (search.encloser.size * pieces))
    boxes = root.split(target, search.straight) if target > 1 else root
    vertices, spread = _in_proportion(search, boxes, pieces, 4 * max(target, 64))
    if (loose := np.flatnonzero(spread.any(axis=1))).size:
        # A box with k sides lies in the cross-polytope with k times its half-widths.
        spikes = len(loose) * spread[..., None] * np.eye(entries)[:, None, loose]
        spikes = np.concatenate([spikes, -spikes], axis=2)
        vertices = vertices[..., None] + spikes[:, :, None]
    return vertices.reshape(*search.field.shape, -1)


def _in_proportion(search: BoxSearch, boxes: Boxes, pieces: int, most: int) -> tuple[Array, Array]:
    """Enclose on up to `most` parts: vertices (entries, parts, count) ± spread (entries, parts)."""
    size, proven = np.abs(search.evaluate(boxes.lower)).max(), False
    vertices, spreads = [], []
    for _ in range(_MAX_ROUNDS):
        found = search.encloser(boxes.lower, boxes.upper, pieces)
        corners = found.vertices.reshape(-1, *found.vertices.shape[2:])
        spread = np.abs(found.generators).sum(axis=0).reshape(len(corners), -1)
        reach = (np.abs(corners).max(axis=2) + spread).max(axis=0)
        reach[found.culprit >= 0] = np.inf
        if not (proven or reach.max() / _WIDE <= size):
            size, proven = search.size().upper[0], True
        good = np.isfinite(len(corners) * reach) & (reach / _WIDE <= size)
        vertices.append(corners[:, good])
        spreads.append(spread[:, good])
        if good.all():
            return np.concatenate(vertices, axis=1), np.concatenate(spreads, axis=1)
        boxes, most = boxes[~good], most - good.sum()
        boxes.blame[search.axes] += boxes.blame.max(axis=0) == 0
        if len(boxes := boxes.split(0, search.straight)) > most:
            break
    raise InputError(
        f"No polytope of this size holds {search.what} closely: it changes too sharply. Use "
        'method="auto".'
    )
