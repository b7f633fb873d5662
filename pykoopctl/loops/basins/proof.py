"""What a basin's proof consists of, and its check, which needs nothing else from the search."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes
from pykoopctl.loops.basins.cores.contraction import Contraction
from pykoopctl.loops.basins.cores.ellipsoid import CoreEllipsoid
from pykoopctl.loops.basins.cores.limit_set import narrowed
from pykoopctl.loops.basins.cores.trap import Trap
from pykoopctl.loops.basins.flow.flowpipes import Flowpipes, first_sets
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.loops.basins.paving import Paving

_CHUNK = 200_000


@dataclass(frozen=True, eq=False)
class BasinProof:
    """Runs from the `core` stay within bounds for ever, and in the end within `limit` (2, order).

    Within `horizon` samples, and within bounds, each proven leaf of the `paving` lands in the
    core or in leaves of lower rank.
    """

    loop: LoopMap
    core: CoreEllipsoid | Trap
    limit: Array
    paving: Paving
    horizon: int

    def holds(self, sets: Zonotopes, before: np.ndarray) -> np.ndarray:
        """Tell which sets of [s; p] surely lie in the core, or in leaves of rank below `before`."""
        found, k = self.core.holds(sets), len(self.loop.states)
        if self.loop.memory:  # The leaves are proven only for a controller that remembers nothing.
            return found
        return found | self.paving.covers(sets.low[:k], sets.high[:k], before)

    def attracts(self, points: Array) -> np.ndarray:
        """Tell which points of [s; p] lie in the core or in a proven leaf, to round-off."""
        found, k = self.core.attracts(points), len(self.loop.states)
        return found if self.loop.memory else found | self.paving.contains(points[:k])

    @np.errstate(all="ignore")
    def contains(self, x: Array) -> np.ndarray:
        """Tell which starts (states, points) are proven."""
        found = self.paving.contains(x)
        s = self.loop.at_start(x[:, ~found])
        uncut = np.zeros((len(self.loop.params + self.loop.free), s.shape[1]), dtype=int)
        found[~found] = self.core.holds(first_sets(self.loop, s, s, uncut)[1])
        return found

    def volume(self) -> float:
        """Return the volume of the proven leaves, or of the core if that is more."""
        leaves = self.paving.proven()
        boxes = (self.paving.boxes(leaves[i : i + _CHUNK]) for i in range(0, len(leaves), _CHUNK))
        total = sum(float((upper - lower).prod(axis=0).sum()) for lower, upper in boxes)
        return max(total, self.core.volume(self.loop))

    def is_valid(self) -> bool:
        """Check every claim again."""
        loop, paving = self.loop, self.paving
        fresh = replace(self, core=replace(self.core))
        if not (
            fresh._core_is_valid()
            and paving.is_well_formed()
            and np.array_equal([paving.lower, paving.upper], loop.region)
            and np.all(paving.cuts >= 0)
        ):
            return False
        leaves = paving.proven()
        return all(fresh._land(leaves[i : i + _CHUNK]) for i in range(0, len(leaves), _CHUNK))

    def _core_is_valid(self) -> bool:
        loop, core = self.loop, self.core
        if isinstance(core, Trap):
            first = core.reach(loop)
        else:
            away = np.abs(
                np.array(loop.conditions)[:, : len(loop.params)] - core.centre[loop.order :]
            )
            inner = Contraction(loop, core).settled(core.radius)
            first = inner.hull() if inner and np.all(away <= core.extent) else None
        return first is not None and any(
            np.all((box[0] >= self.limit[0]) & (box[1] <= self.limit[1]))
            for box in narrowed(loop, core.metric, *first)
        )

    def _land(self, leaves: np.ndarray) -> bool:
        ranks, (lower, upper) = self.paving.rank[leaves], self.paving.boxes(leaves)
        pipes = Flowpipes(
            self.loop, self.core.metric, lambda sets, owners, _: self.holds(sets, ranks[owners])
        )
        lower, upper, cuts = *map(self.loop.at_start, (lower, upper)), self.paving.cuts[:, leaves]
        return bool(np.all(lower <= upper)) and pipes.all_land(lower, upper, cuts, self.horizon)
