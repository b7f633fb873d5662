"""A box cut into boxes by repeated halving, some of which are proven."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.loops.basins.flow.loop_map import inside
from pykoopctl.symbolic.rounding import midpoint

#: The rank of a box that is not proven.
OPEN = np.iinfo(np.int32).max
#: The most pairs of a question and a node that are held at once.
_PAIRS = 500_000
_PER_NODE = ("parent", "child", "axis", "middle", "rank", "cuts")


@dataclass(eq=False)
class Paving:
    """A binary tree of `size` closed boxes, whose root is [lower, upper].

    A node that is no leaf is cut at `middle` along `axis`, into the nodes `child` and `child + 1`.
    The `rank` of a leaf says when it was proven, and its proof uses only leaves of lower rank, so
    no proof rests on itself. Any other node has the highest rank below it. `cuts` (conditions,
    nodes) says how often the range of each condition is halved in a leaf's proof.
    """

    lower: Array
    upper: Array
    size: int
    parent: np.ndarray
    child: np.ndarray
    axis: np.ndarray
    middle: Array
    rank: np.ndarray
    cuts: np.ndarray

    @staticmethod
    def whole(lower: Array, upper: Array, cuts: np.ndarray, room: int = 1) -> "Paving":
        """Return one open box, with room for so many nodes."""
        parent, child, rank = np.zeros((3, room), dtype=np.int32)
        halvings = np.zeros((len(cuts), room), dtype=np.int8)
        rank[0], halvings[:, 0] = OPEN, cuts
        axis = np.zeros(room, dtype=np.int8)
        return Paving(lower, upper, 1, parent, child, axis, np.zeros(room), rank, halvings)

    def trimmed(self) -> "Paving":
        """Return a copy with no room to spare."""
        return replace(self, **{n: getattr(self, n)[..., : self.size].copy() for n in _PER_NODE})

    def boxes(self, nodes: np.ndarray) -> tuple[Array, Array]:
        """Return the lower and the upper corners (axes, nodes)."""
        ends = np.repeat(np.array([self.lower, -self.upper])[..., None], len(nodes), axis=2)
        each = np.arange(len(nodes))
        while len(each := each[nodes > 0]):
            nodes = nodes[nodes > 0]
            first, nodes = nodes % 2, self.parent[nodes]
            place = first, self.axis[nodes], each
            ends[place] = np.maximum(ends[place], (1 - 2 * first) * self.middle[nodes])
        return ends[0], -ends[1]

    def proven(self) -> np.ndarray:
        """Return the proven leaves."""
        return np.flatnonzero((self.child[: self.size] == 0) & (self.rank[: self.size] < OPEN))

    def split(self, leaves: np.ndarray, axes: np.ndarray, lower: Array, upper: Array) -> np.ndarray:
        """Halve open leaves, whose corners are given, and return their children in pairs."""
        children = np.arange(self.size, self.size + 2 * len(leaves))
        place = axes, np.arange(len(leaves))
        self.child[leaves], self.axis[leaves] = children[::2], axes
        self.middle[leaves] = midpoint(lower[place], upper[place])
        self.parent[children], self.rank[children] = leaves.repeat(2), OPEN
        self.cuts[:, children] = self.cuts[:, leaves.repeat(2)]
        self.size += len(children)
        return children

    def prove(self, leaves: np.ndarray, rank: int) -> None:
        """Give leaves a rank above all so far."""
        nodes = leaves
        while len(nodes):
            self.rank[nodes] = rank
            nodes = self.parent[nodes[nodes > 0]]
            nodes = nodes[self._highest_below(nodes) < OPEN]

    def _highest_below(self, nodes: np.ndarray) -> np.ndarray:
        return np.maximum(self.rank[self.child[nodes]], self.rank[self.child[nodes] + 1])

    def contains(self, points: Array) -> np.ndarray:
        """Tell which points (axes, points) lie in a proven leaf."""
        found = inside(points, points, self.lower, self.upper)
        each = np.flatnonzero(found)
        nodes, flat = np.zeros(len(each), dtype=np.intp), points.ravel()
        while len(each):
            pending, child = self.rank[nodes] == OPEN, self.child[nodes]
            found[each[pending & (child == 0)]] = False
            deeper = np.flatnonzero(pending & (child > 0))
            each, nodes = each[deeper], nodes[deeper]
            values = flat[self.axis[nodes].astype(np.intp) * len(found) + each]
            nodes = (child[deeper] + (values > self.middle[nodes])).astype(np.intp)
        return found

    def covers(self, low: Array, high: Array, before: np.ndarray) -> np.ndarray:
        """Tell which boxes (axes, boxes) lie within the leaves of rank below their `before`."""
        found = inside(low, high, self.lower, self.upper) & self.contains(low / 2 + high / 2)
        each = np.flatnonzero(found)
        stack = [(each, np.zeros(len(each), dtype=np.int32))]
        while stack:
            each, nodes = stack.pop()
            pending = self.rank[nodes] >= before[each]
            found[each[pending & (self.child[nodes] == 0)]] = False
            pending &= found[each]
            each, nodes = each[pending], nodes[pending]
            place, middle, child = (self.axis[nodes], each), self.middle[nodes], self.child[nodes]
            right = high[place] > middle
            left = (low[place] < middle) | ~right
            each, nodes = (
                np.append(each[left], each[right]),
                np.append(child[left], child[right] + 1),
            )
            stack += [(each[i:][:_PAIRS], nodes[i:][:_PAIRS]) for i in range(0, len(each), _PAIRS)]
        return found

    def is_well_formed(self) -> bool:
        """Tell whether the nodes form a tree whose ranks agree, as the methods above assume."""
        if any(getattr(self, name).shape[-1] != self.size for name in _PER_NODE):
            return False
        inner = np.flatnonzero(self.child)
        first = self.child[inner]
        return bool(
            np.array_equal(np.sort(first), np.arange(1, self.size, 2))
            and self.size % 2
            and np.all((first > inner) & (self.parent[first] == inner))
            and np.all(self.parent[first + 1] == inner)
            and np.all((self.axis >= 0) & (self.axis < len(self.lower)))
            and np.all(self.rank[inner] == self._highest_below(inner))
            and np.isfinite(self.middle).all()
        )
