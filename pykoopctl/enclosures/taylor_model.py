"""A matrix that is a quadratic in the variables of its box, give or take some remainders."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.enclosure import Enclosure, NormBounds, round_off_floor, spectral_norms
from pykoopctl.symbolic.rounding import EPS

#: A hull has vertices along up to this many axes; past that, along the few that matter most.
MANY_AXES, _MAIN_AXES = 12, 8
_NUMBERS_AT_ONCE = 400_000
#: A box that is exact for the map that is asked about may yet need a cut for another.
_LEAST_BLAME = 1e-280


def vertex_axes(axes: int) -> int:
    """Return along how many of its axes a model's hull has vertices."""
    return axes if axes <= MANY_AXES else _MAIN_AXES


@dataclass(frozen=True)
class TaylorModel:
    """On each box, the matrix lies in [1, t]ᵀ Q [1, t] + Σ [-1, 1]·remainders ± radius, |t| ≤ 1.

    Attributes
    ----------
    Q : (1 + axes, 1 + axes, rows, columns, boxes)
        Symmetric in its first two indices.
    remainders : (remainders, rows, columns, boxes)
    radius, culprit
        As for an `Enclosure`.
    axes : list of int
        The signal of each variable, among `signals` in all.
    blame : callable
        Shares the sizes (remainders, boxes) of some images of the remainders among the signals
        and, last, the quadrature.
    """

    Q: Array
    remainders: Array
    radius: Array
    culprit: np.ndarray
    axes: list[int]
    signals: int
    blame: Callable[[Array], Array]

    @property
    def vertices(self) -> Array:
        return self.hull.vertices

    @property
    def generators(self) -> Array:
        return self.hull.generators

    @cached_property
    @np.errstate(all="ignore")
    def hull(self) -> Enclosure:
        """Terms that are affine in each variable peak at a vertex. The others become generators."""
        first, second = np.triu_indices(len(self.Q))
        first, second, centre = first[1:], second[1:], self.Q[0, 0]
        square = first == second
        terms = self.Q[first, second] * np.where(square, 0.5, 2.0)[:, None, None, None]
        main = self._main_axes()
        exact = ~square & np.isin(first, [0, *main]) & np.isin(second, main)
        corners = np.zeros((len(self.Q), 2 ** len(main)))
        corners[0], corners[main] = 1.0, _corners(len(main))
        moves = np.tensordot(terms[exact], (corners[first] * corners[second])[exact], (0, 0))
        # t² is 1/2 ± 1/2.
        vertices = centre[..., None] + (terms[square].sum(axis=0)[..., None] + moves)
        radius = self.radius + EPS * (np.abs(centre) + (4 + len(terms)) * np.abs(terms).sum(axis=0))
        generators = np.concatenate([terms[~exact], self.remainders])
        owners = np.eye(len(self.Q))[1:, [first[~exact], second[~exact]]].max(axis=1)

        def blame(maps: Array, norms: Array) -> Array:
            own, others = np.split(_image_sizes(maps, generators), [owners.shape[1]])
            return self._blamed(owners @ own, others)

        places = self._places(corners[1:])
        return Enclosure(vertices, generators, radius, self.culprit, places, blame, owners.shape[1])

    @np.errstate(all="ignore")
    def norm_bounds(self, maps: Array, offset: Array, level: Array | float = 0.0) -> NormBounds:
        """Do as `Enclosure.norm_bounds`. A bound below its `level` is left rough, or infinite."""
        if maps.shape[1] * offset.shape[1] > 1:
            return self.hull.norm_bounds(maps, offset)
        rows, Q, remainders = maps[:, 0], self.Q[:, :, :, 0].copy(), self.remainders[:, :, 0]
        Q[0, 0] -= offset
        levels = np.broadcast_to(level, (len(rows), len(self.culprit)))
        top = np.full(levels.shape, np.inf)
        for which, where in _blocks(
            levels < np.inf, _NUMBERS_AT_ONCE // (len(Q) ** 2 + len(remainders))
        ):
            block = np.ix_(which, where)
            rest = np.abs(rows[which] @ remainders[..., where]).sum(axis=0)
            top[block] = rest + _largest(rows[which] @ Q[..., where], levels[block] - rest)

        spread, centre = np.abs(remainders).sum(axis=0), np.abs(Q[0, 0])
        varying = 2 * np.abs(Q[1:, 0]).sum(axis=0) + np.abs(Q[1:, 1:]).sum(axis=(0, 1))
        sizes = centre + varying + spread
        slips = (4 + len(offset)) * sizes + 32 * (4 + len(Q)) * varying + len(remainders) * spread
        floor = round_off_floor(maps, self.radius + EPS * slips[:, None], sizes[:, None])
        bound = np.where(self.culprit < 0, np.fmin(top + floor, np.inf), np.inf)

        def peak(which: np.ndarray, where: np.ndarray) -> Array:
            images = np.einsum("kn,ijnk->ijk", rows[which], Q[..., where])
            above, below = _cube_maximum(images), _cube_maximum(-images)
            return np.where(above[0] >= below[0], above[1:], below[1:])

        def blame(worst: np.ndarray) -> Array:
            gaps = peak(worst, np.arange(len(worst)))[1]
            return self._blamed(gaps, _image_sizes(maps[worst], self.remainders))

        floor = np.where(bound < np.inf, floor, 0.0)
        return NormBounds(bound, floor, blame, lambda *pairs: self._places(peak(*pairs)[0]))

    def _main_axes(self) -> np.ndarray:
        """Return the indices in Q of the variables along which the hull has vertices."""
        count = vertex_axes(len(self.axes))
        if count == len(self.axes):
            return np.arange(1, len(self.Q))
        effects = np.abs(self.Q[1:]).sum(axis=1)
        shares = np.nansum(effects / effects.sum(axis=0), axis=(1, 2, 3))
        return 1 + np.sort(np.argsort(-shares, kind="stable")[:count])

    def _places(self, t: Array) -> Array:
        places = np.full((self.signals, t.shape[1]), 0.5)
        places[self.axes] = (1 + np.nan_to_num(t)) / 2
        return places

    def _blamed(self, by_axis: Array, remainders: Array) -> Array:
        total = self.blame(remainders)
        total[self.axes] += by_axis + _LEAST_BLAME
        return total


@cache
def _corners(count: int) -> Array:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=count))).T


def _image_sizes(maps: Array, matrices: Array) -> Array:
    """Return the Frobenius norms (matrices, boxes) of the images under each box's own map."""
    count, rows, columns, boxes = matrices.shape
    images = maps @ matrices.transpose(3, 1, 0, 2).reshape(boxes, rows, count * columns)
    images = images.reshape(boxes, maps.shape[1], count, columns).transpose(2, 1, 3, 0)
    return spectral_norms(images.reshape(count, maps.shape[1] * columns, 1, boxes))


def _blocks(wanted: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cover the `wanted` (maps, boxes) by sets of maps and of boxes with about `most` pairs."""
    kinds = wanted.argmax(axis=0)
    for kind in np.unique(kinds):
        where = np.flatnonzero(kinds == kind)
        which = np.flatnonzero(wanted[:, where].any(axis=1))
        parts = -(-len(which) * len(where) // max(most, len(which), 1))
        yield from ((which, part) for part in np.array_split(where, max(parts, 1)))


def _largest(Q: Array, level: Array) -> Array:
    """Bound |[1, t]ᵀ Q [1, t]|: roughly, and then closely wherever that is above `level`."""
    above, below = _rough_maxima(Q)
    for sign, bound in (1.0, above), (-1.0, below):
        if (high := bound > level).any():
            bound[high] = np.fmin(bound[high], _cube_maximum(sign * Q[:, :, high])[0])
    return np.maximum(above, below)


def _parabola_peak(slope: Array, bend: Array, low: Array | float, high: Array | float) -> Array:
    """Return where in [low, high] slope·t + bend·t² is largest."""
    end = np.where(slope + bend * (low + high) > 0, high, low)
    return np.where(bend < 0, np.clip(-slope / (2 * bend), low, high), end)


def _rough_maxima(Q: Array) -> tuple[Array, Array]:
    """Bound ±[1, t]ᵀ Q [1, t] from above, with every product of two variables at its worst."""
    axes = np.arange(1, len(Q))
    slope, bend = 2 * np.abs(Q[0, 1:]), Q[axes, axes]
    products = sum(2 * np.abs(Q[i, i + 1 :]).sum(axis=0) for i in axes)

    def top(sign: float) -> Array:
        t = np.fmin(slope / np.abs(bend) / 2, 1.0)
        t[sign * bend >= 0] = 1.0
        return sign * Q[0, 0] + (t * (slope + sign * bend * t)).sum(axis=0) + products

    return top(1.0), top(-1.0)


@np.errstate(all="ignore")
def _cube_maximum(Q: Array) -> tuple[Array, Array, Array]:
    """Bound [1, t]ᵀ Q [1, t] from above. Also return a high point, and each axis' part in the gap.

    About that point, a term h δᵢ δⱼ is at most |h| (δᵢ² + δⱼ²)/2, which leaves a sum of parabolas.
    If both variables are at an end, δᵢ δⱼ has a known sign, and the term may be no gain at all.
    """
    axes, gradient = np.arange(len(Q) - 1), 2 * Q[0, 1:]
    H = Q[1:, 1:].copy()
    bend, H[axes, axes] = H[axes, axes], 0.0
    t = _parabola_peak(gradient, bend, -1.0, 1.0)
    for i in (*axes, *axes):
        t[i] = _parabola_peak(gradient[i] + 2 * (H[i] * t).sum(axis=0), bend[i], -1.0, 1.0)
    pull, ends = (H * t).sum(axis=1) + bend * t, np.trunc(t)
    value, slope = Q[0, 0] + (t * (gradient + pull)).sum(axis=0), gradient + 2 * pull
    gains = np.abs(H) * (H * ends * ends[:, None] >= 0)
    bend = bend + (total := gains.sum(axis=1))
    move = _parabola_peak(slope, bend, -1 - t, 1 - t)
    gaps = np.maximum(move * (slope + bend * move), 0.0)
    partners = (gains * (gaps / np.where(total > 0, total, 1.0))).sum(axis=1)
    return value + gaps.sum(axis=0), t, (gaps + partners) / 2
