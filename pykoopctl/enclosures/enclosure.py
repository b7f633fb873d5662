"""What an enclosure of a matrix-valued function on a batch of boxes consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.rounding import EPS, TINY

#: Between these, a sum of squares has lost nothing that counts to underflow or overflow.
_SQUARES = 1e-280, 1e280


class NormBounds(NamedTuple):
    """Bounds on the norms of some images of a matrix, on each box.

    Attributes
    ----------
    bound : (maps, boxes)
        Infinite where nothing is known, and never NaN.
    floor : (maps, boxes)
        The part of a finite bound that is round-off.
    blame : callable
        From the index of a map for each box, how much of its overestimate is due to each signal's
        width and, last, to the quadrature.
    places : callable
        From indices of maps and of boxes, where in the box, from 0 to 1, the norm is high.
    """

    bound: Array
    floor: Array
    blame: Callable[[np.ndarray], Array]
    places: Callable[[np.ndarray, np.ndarray], Array]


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
    places : (signals, vertices)
        Where in its box each vertex belongs, from 0 to 1.
    blame : callable
        The overestimate's causes, as in `NormBounds`, from a linear map (boxes, outputs, rows) and
        the norms (boxes, vertices) of its images.
    leading : int
        How many of the first generators are too large to be lumped with the others.
    """

    vertices: Array
    generators: Array
    radius: Array
    culprit: np.ndarray
    places: Array
    blame: Callable[[Array, Array], Array]
    leading: int = 0

    @np.errstate(all="ignore")
    def norm_bounds(self, maps: Array, offset: Array, level: Array | float = 0.0) -> NormBounds:
        """Bound ‖M (F - offset)‖ for each M in `maps` (maps, outputs, rows), on each box.

        The caller has no use for a bound below its `level` (maps, boxes).
        """
        (rows, columns), boxes = offset.shape, len(self.culprit)
        vertices = self.vertices - offset[..., None, None]
        norms = mapped_norms(maps, vertices.reshape(rows, columns, -1))
        norms, spread = norms.reshape(len(maps), boxes, -1), np.abs(self.generators).sum(axis=0)
        # For many maps, one box around the generators is much cheaper.
        count = self.leading if len(maps) > 2 else len(self.generators)
        single, lumped = np.split(self.generators, [count])
        single = np.moveaxis(single, 0, 2).reshape(rows, columns, -1)
        remainder = mapped_norms(maps, single).reshape(len(maps), -1, boxes).sum(axis=1)
        remainder += mapped_norms(np.abs(maps), np.abs(lumped).sum(axis=0))
        # The products with M, the norms and their sum are rounded too, and may underflow.
        sizes = np.abs(vertices).max(axis=3) + spread
        radius = self.radius + EPS * (rows * sizes + len(self.generators) * spread)
        floor = round_off_floor(maps, radius, sizes)
        bound = norms.max(axis=2) + remainder + floor
        margin = EPS * (8 + rows + maps.shape[1] * columns) * bound
        bound = np.where(self.culprit < 0, bound + margin, np.inf)
        return NormBounds(
            bound,
            np.where(bound < np.inf, floor + margin, 0.0),
            lambda worst: self.blame(maps[worst], norms[worst, np.arange(boxes)]),
            lambda which, where: self.places[:, norms[which, where].argmax(axis=1)],
        )


def hull_load(maps: Array, shape: tuple[int, int], points: int) -> tuple[int, int]:
    """Return the numbers held and the work done to find the norms of the images of some points."""
    return len(maps) * points, maps[..., 0].size * points * (4 + shape[0] * shape[1] // 4)


def round_off_floor(maps: Array, radius: Array, sizes: Array) -> Array:
    """Bound the images of ±`radius`, and what underflow takes from those of entries of `sizes`."""
    reached = np.matmul(maps.any(axis=1), (sizes + radius).any(axis=1), dtype=float)
    return mapped_norms(np.abs(maps), radius) + TINY * np.sign(reached)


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
