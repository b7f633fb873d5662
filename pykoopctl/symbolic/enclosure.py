"""What an enclosure of a matrix-valued function on a batch of boxes consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.program import Program


@dataclass(frozen=True)
class Enclosure:
    """On each box, the matrix lies in hull(vertices) + Σ [-1, 1]·generators + [-radius, radius].

    Attributes
    ----------
    vertices : (rows, columns, boxes, vertices)
    generators : (generators, rows, columns, boxes)
    radius : (rows, columns, boxes)
        The allowance for round-off.
    culprit : (boxes,)
        The step of the program that may be infinite on a box, which then is not enclosed; or -1.
    blame : callable
        From a linear map (boxes, outputs, rows) and the norms (boxes, vertices) of its images, how
        much of the overestimate is due to each signal's width and, last, to the quadrature.
    """

    vertices: Array
    generators: Array
    radius: Array
    culprit: np.ndarray
    blame: Callable[[Array, Array], Array]


class Encloser(Protocol):
    """Encloses one function on sub-boxes of one box."""

    program: Program
    #: Where in its box each vertex belongs, from 0 to 1: (signals, vertices).
    places: Array
    #: The numbers held, and the work done, for each box; and the work for each call.
    size: int
    cost: int
    overhead: int

    def __call__(self, lower: Array, upper: Array, pieces: int) -> Enclosure:
        """Enclose on the boxes (signals, boxes), cutting any integral into `pieces`."""


def spectral_norms(matrices: Array) -> Array:
    """Return the largest singular value of each matrix in (..., rows, columns, count)."""
    if matrices.shape[-2] == 1:
        column = matrices[..., 0, :]
        if column.shape[-2] == 1:
            return np.abs(column[..., 0, :])
        return np.sqrt(np.einsum("...ik,...ik->...k", column, column))
    if matrices.shape[-3] < matrices.shape[-2]:
        return spectral_norms(np.swapaxes(matrices, -2, -3))
    gram = np.einsum("...iak,...ibk->...kab", matrices, matrices)
    if gram.shape[-1] == 2:
        a, b, c = gram[..., 0, 0], gram[..., 0, 1], gram[..., 1, 1]
        return np.sqrt((a + c) / 2 + np.hypot((a - c) / 2, b))
    return np.sqrt(np.maximum(np.linalg.eigvalsh(gram)[..., -1], 0.0))


def mapped_norms(maps: Array, matrices: Array) -> Array:
    """Return ‖M F‖ for each M in (maps, outputs, rows) and each F in (rows, columns, count)."""
    rows, columns, count = matrices.shape
    flat = maps.reshape(len(maps) * maps.shape[1], rows)
    norms = np.empty((len(maps), count))
    chunk = max(1, 500_000 // max(1, len(flat) * columns))
    for start in range(0, count, chunk):
        part = matrices[..., start : start + chunk]
        images = flat @ part.reshape(rows, columns * part.shape[2])
        norms[:, start : start + chunk] = spectral_norms(
            images.reshape(*maps.shape[:2], *part.shape[1:])
        )
    return norms
