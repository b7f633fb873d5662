"""A polytope around the range of a matrix-valued function on a box."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.symbolic.affine import AffineEncloser
from pykoopctl.symbolic.algebra import describe_step
from pykoopctl.symbolic.bernstein import BernsteinEncloser
from pykoopctl.symbolic.bounding import MEMORY, BoxSearch
from pykoopctl.symbolic.fields import RayMean


def polytope(search: BoxSearch, most: int) -> Array:
    """Return up to about `most` matrices (rows, columns, count) whose hull holds the range."""
    entries = search.field.shape[0] * search.field.shape[1]
    each = search.encloser.places.shape[1]
    if isinstance(search.encloser, AffineEncloser):
        each *= 2 * entries
    root = search.root(1)
    root.blame[search.axes] = 1.0
    if isinstance(search.encloser, BernsteinEncloser):
        root.blame[search.axes, 0] = np.array(search.encloser.degrees) > 1
    pieces = 16 if isinstance(search.field, RayMean) else 1
    target = min(most // each, 4 * MEMORY // (search.encloser.size * pieces))
    boxes = root.split(target) if target > len(root) else root
    found = search.encloser(boxes.lower, boxes.upper, pieces)
    if (found.culprit >= 0).any():
        term = describe_step(search.field.program, found.culprit.max(), [*search.names, "λ"])
        raise InputError(f'No polytope of this size holds the term {term}. Use method="auto".')
    vertices = found.vertices.reshape(entries, len(boxes), -1)
    spread = np.abs(found.generators).sum(axis=0).reshape(entries, -1)
    if (loose := np.flatnonzero(spread.any(axis=1))).size:
        # A box with k sides lies in the cross-polytope with k times its half-widths.
        spikes = len(loose) * spread[..., None] * np.eye(entries)[:, None, loose]
        spikes = np.concatenate([spikes, -spikes], axis=2)
        vertices = vertices[..., None] + spikes[:, :, None]
    return vertices.reshape(*search.field.shape, -1)
