"""Grow the proven set outwards from its core, the most promising boxes first."""

from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes
from pykoopctl.loops.basins.cores.ellipsoid import CoreEllipsoid
from pykoopctl.loops.basins.cores.trap import Trap, condition_cuts
from pykoopctl.loops.basins.flow.flowpipes import Ended, Flowpipes
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.loops.basins.flow.monte_carlo import Fate, corners, simulate
from pykoopctl.loops.basins.paving import OPEN, Paving
from pykoopctl.loops.basins.proof import BasinProof
from pykoopctl.progress import Clock

MAX_NODES = 4_000_000
#: The search is over once it expects to gain less than this share of what is proven.
_GAP = 1e-3
#: The hope for a box none of whose corners arrive, relative to the hope for its parent.
_DESPAIR = 1 / 16
#: A box waits while another is this many times as promising.
_LEAD = 16
#: The most halvings of the conditions in one box's proof.
_CUTS = 6


def expanded(
    loop: LoopMap, core: CoreEllipsoid | Trap, limit: Array, patience: int, clock: Clock
) -> BasinProof:
    """Return the proof of as many starts as there is time for."""
    cuts = condition_cuts(loop) * isinstance(core, Trap)
    proof = BasinProof(
        loop, core, limit, Paving.whole(*loop.region, cuts, MAX_NODES), 20 * patience
    )
    _Expansion(proof, patience, clock).run()
    return replace(proof, paving=proof.paving.trimmed())


class _Expansion:
    """Adds to a proof, which is valid after every step.

    Simulation from a box's corners decides whether to try it or to split it. The `promise` of a
    box that waits is the share of the region that it is expected to add.
    """

    def __init__(self, proof: BasinProof, patience: int, clock: Clock) -> None:
        self.proof, self.patience, self.clock = proof, patience, clock
        self.loop, self.paving = proof.loop, proof.paving
        self.widths = (self.paving.upper - self.paving.lower)[:, None]
        self.promise, self.share, self.rank = np.zeros(len(self.paving.rank)), 0.0, 0
        self.waiting, self.simulated = np.zeros((2, len(self.promise)), dtype=bool)
        self.pipes = Flowpipes(self.loop, proof.core.metric, self._landed, proof.horizon)
        self.promise[0], self.waiting[0] = 1.0, True

    def run(self) -> None:
        while self.paving.size < self.loop.batch // 8:
            leaves = np.flatnonzero(self.waiting[: self.paving.size])
            lower, upper = self.paving.boxes(leaves)
            self._split(leaves, (upper - lower) / self.widths, lower, upper)
        while not self.clock.expired and self.paving.size + 8 * self.loop.batch < len(self.promise):
            waiting = np.flatnonzero(self.waiting[: self.paving.size])
            flying = self.promise[np.unique(self.pipes.owners)]
            expected = self.promise[waiting].sum() + flying.sum()
            if expected <= _GAP * self.share:
                return
            self.clock.show(f"{self.share:.3%} of the region", expected / (self.share + 1e-300))
            if 2 * len(self.pipes) <= self.loop.batch:
                self._take(self._best(waiting, flying.max(initial=0.0)))
            for _ in range(4):
                if len(self.pipes) and not self.clock.expired:
                    self._record(self.pipes.advance())

    def _landed(self, sets: Zonotopes, owners: np.ndarray, ages: np.ndarray) -> np.ndarray:
        return self.proof.holds(sets, np.full(len(sets), OPEN))

    def _best(self, waiting: np.ndarray, rival: float) -> np.ndarray:
        promise = self.promise[waiting]
        waiting = waiting[_LEAD * promise >= promise.max(initial=rival)]
        room = self.loop.batch - len(self.pipes)
        if len(waiting) > room:
            waiting = waiting[np.argpartition(-self.promise[waiting], room)[:room]]
        waiting = waiting[np.argsort(-self.promise[waiting], kind="stable")]
        counts = 1 << self.paving.cuts[:, waiting].sum(axis=0, dtype=int)
        return waiting[counts.cumsum() - counts < room]

    def _take(self, leaves: np.ndarray) -> None:
        """Launch the boxes whose corners all arrive, and split the others."""
        self.waiting[leaves] = False
        lower, upper = self.paving.boxes(leaves)
        if (new := ~self.simulated[leaves]).any():
            self._simulate(leaves[new], lower[:, new], upper[:, new])
        ready = self.simulated[leaves]
        lower, upper = self.loop.at_start(lower[:, ready]), self.loop.at_start(upper[:, ready])
        self.pipes.launch(leaves[ready], lower, upper, self.paving.cuts[:, leaves[ready]])

    def _simulate(self, leaves: np.ndarray, lower: Array, upper: Array) -> None:
        loop, k = self.loop, len(lower)
        design = corners(k + len(loop.params + loop.free), bool(loop.free))
        x = np.where(design[:k, None], upper[..., None], lower[..., None]).reshape(k, -1)
        fates = simulate(
            loop,
            loop.at_start(x),
            np.tile(design[k:], len(leaves)),
            self.proof.attracts,
            self.patience,
            lambda: self.clock.expired,
        )
        arrives = fates.reshape(len(leaves), -1) == Fate.ARRIVES
        passed, sizes = arrives.mean(axis=1), (upper - lower) / self.widths
        self.promise[leaves] = np.where(
            passed > 0, passed * sizes.prod(axis=0), _DESPAIR * self.promise[leaves]
        )
        self.simulated[leaves] = passed == 1
        # Cut across the axis that best parts the corners that arrive from the rest.
        parting = np.abs((2 * design[:k] - 1) @ arrives.T) / design.shape[1]
        blame, some = (parting + 0.02) * sizes**0.5, passed < 1
        self._split(leaves[some], blame[:, some], lower[:, some], upper[:, some])

    def _record(self, ended: Ended) -> None:
        if len(ended.landed):
            self.rank += 1
            self.paving.prove(ended.landed, self.rank)
            self.share += self.promise[ended.landed].sum()
        k, n, cuts = len(self.widths), self.loop.order, self.paving.cuts
        lost, blame = ended.lost, ended.blame
        again = (blame[n:].max(axis=0, initial=0.0) > blame[:k].max(axis=0)) & (
            cuts[:, lost].sum(axis=0) < _CUTS
        )
        if again.any():
            cuts[blame[n:, again].argmax(axis=0), lost[again]] += 1
            self.waiting[lost[again]] = True
        if not again.all():
            self._split(lost[~again], blame[:k, ~again], *self.paving.boxes(lost[~again]))

    def _split(self, leaves: np.ndarray, blame: Array, lower: Array, upper: Array) -> None:
        children = self.paving.split(leaves, blame.argmax(axis=0), lower, upper)
        self.promise[children] = self.promise[leaves].repeat(2) / 2
        self.simulated[children] = self.simulated[leaves].repeat(2)
        self.waiting[leaves], self.waiting[children] = False, True
