"""What an enclosure of a matrix-valued function on a batch of boxes consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import EPS, TINY

#: Between these, a sum of squares has lost nothing that counts to underflow or overflow.
_SQUARES = 1e-280, 1e280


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

    @np.errstate(all="ignore")
    def norm_bounds(self, maps: Array, offset: Array) -> tuple[Array, Array, Array]:
        """Bound ‖M (F - offset)‖ for each M in `maps` (maps, outputs, rows), on each box.

        Returns
        -------
        bound : (maps, boxes)
            Infinite where nothing is known, and never NaN.
        floor : (maps, boxes)
            The part of a finite bound that is round-off.
        norms : (maps, boxes, vertices)
        """
        (rows, columns), boxes = offset.shape, len(self.culprit)
        vertices = self.vertices - offset[..., None, None]
        norms = mapped_norms(maps, vertices.reshape(rows, columns, -1))
        norms, spread = norms.reshape(len(maps), boxes, -1), np.abs(self.generators).sum(axis=0)
        if len(maps) <= 2:
            generators = np.moveaxis(self.generators, 0, 2).reshape(rows, columns, -1)
            remainder = mapped_norms(maps, generators).reshape(len(maps), -1, boxes).sum(axis=1)
        else:  # For many maps, one box around the generators is much cheaper.
            remainder = mapped_norms(np.abs(maps), spread)
        # The products with M, the norms and their sum are rounded too, and may underflow.
        sizes = np.abs(vertices).max(axis=3) + spread
        radius = self.radius + EPS * (rows * sizes + len(self.generators) * spread)
        reached = 1.0 * maps.any(axis=1) @ (sizes + radius).any(axis=1)
        floor = mapped_norms(np.abs(maps), radius) + TINY * np.sign(reached)
        bound = norms.max(axis=2) + remainder + floor
        margin = EPS * (8 + rows + maps.shape[1] * columns) * bound
        bound = np.where(self.culprit < 0, bound + margin, np.inf)
        return bound, np.where(bound < np.inf, floor + margin, 0.0), norms


class Encloser(Protocol):
    """Encloses one function on sub-boxes of one box."""

    program: Program
    #: The signals that vary within a box, and after them that of any integral.
    axes: list[int]
    #: Where in its box each vertex belongs, from 0 to 1: (signals, vertices).
    places: Array
    #: The numbers held, and the work done, for each box; and the work for each call.
    size: int
    cost: int
    overhead: int

    def __call__(self, lower: Array, upper: Array, pieces: int) -> Enclosure:
        """Enclose on the boxes (signals, boxes), cutting any integral into `pieces`."""


@np.errstate(all="ignore")
def spectral_norms(matrices: Array) -> Array:
    """Return the largest singular value of each matrix in (..., rows, columns, count).

    Entries may have any size. A matrix with an entry that is not finite has an infinite norm.
    """
    if matrices.shape[-3] < matrices.shape[-2]:
        matrices = np.swapaxes(matrices, -2, -3)
    if matrices.shape[-3:-1] == (1, 1):
        return np.fmin(np.abs(matrices[..., 0, 0, :]), np.inf)
    norms, safe = _norms_by_squares(matrices)
    if not safe.all():
        rest = np.moveaxis(matrices, (-3, -2), (0, 1))[:, :, ~safe]
        sizes = np.fmin(np.abs(rest).max(axis=(0, 1), initial=0), np.inf)
        scalable = (sizes > 0) & (sizes < np.inf)
        sizes[scalable] *= _norms_by_squares(rest[..., scalable] / sizes[scalable])[0]
        norms[~safe] = sizes
    return norms


def _norms_by_squares(matrices: Array) -> tuple[Array, np.ndarray]:
    """Return the norms of tall matrices, and which of them had squares within range."""
    squares = np.einsum("...ijk,...ijk->...k", matrices, matrices)
    safe = (squares > _SQUARES[0]) & (squares < _SQUARES[1])
    if matrices.shape[-2] <= 1:
        return np.sqrt(squares), safe
    gram = np.einsum("...iak,...ibk->...kab", matrices, matrices)
    if gram.shape[-1] == 2:
        a, b, c = gram[..., 0, 0], gram[..., 0, 1], gram[..., 1, 1]
        return np.sqrt((a + c) / 2 + np.hypot((a - c) / 2, b)), safe
    gram[~safe] = 0.0
    return np.sqrt(np.linalg.eigvalsh(gram)[..., -1]), safe


@np.errstate(all="ignore")
def mapped_norms(maps: Array, matrices: Array) -> Array:
    """Return ‖M F‖ for each M in (maps, outputs, rows) and each F in (rows, columns, count)."""
    rows, columns, count = matrices.shape
    norms, used = np.zeros((len(maps), count)), maps.any(axis=(1, 2))
    maps = maps[used]
    flat = maps.reshape(len(maps) * maps.shape[1], rows)
    chunk = max(1, 500_000 // max(1, len(flat) * columns))
    for start in range(0, count, chunk):
        part = matrices[..., start : start + chunk]
        images = flat @ part.reshape(rows, columns * part.shape[2])
        norms[used, start : start + chunk] = spectral_norms(
            images.reshape(*maps.shape[:2], *part.shape[1:])
        )
    return norms
