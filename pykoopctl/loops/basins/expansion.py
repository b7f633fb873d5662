"""Grow the proven set outwards from its core, the most promising boxes first."""

from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes
from pykoopctl.loops.basins.agenda import Agenda
from pykoopctl.loops.basins.cores.ellipsoid import CoreEllipsoid
from pykoopctl.loops.basins.cores.trap import Trap, condition_cuts
from pykoopctl.loops.basins.flow.flowpipes import Flowpipes
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.loops.basins.flow.monte_carlo import arrivals, corners
from pykoopctl.loops.basins.paving import OPEN, Paving
from pykoopctl.loops.basins.proof import BasinProof
from pykoopctl.progress import Clock

MAX_NODES = 4_000_000
#: The search is over once it expects to gain less than this share of what is proven.
_GAP = 1e-3
#: The hope for a box none of whose corners arrive, relative to the hope for its parent.
_DESPAIR = 1 / 16
#: The most halvings of the conditions in one box's proof.
_CUTS = 6
#: The sets in flight while little is proven. Their flights are long, and shorten all later ones.
_SCOUTS = 1024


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

    Simulation from a box's corners decides whether to fly it, as a zonotope, or to split it.
    """

    def __init__(self, proof: BasinProof, patience: int, clock: Clock) -> None:
        self.proof, self.patience, self.clock = proof, patience, clock
        self.loop, self.paving = proof.loop, proof.paving
        self.agenda = Agenda(MAX_NODES, self.loop.batch)
        self.widths = (self.paving.upper - self.paving.lower)[:, None]
        self.pipes = Flowpipes(self.loop, proof.core.metric, self._landed)
        #: How far a unit of width along each axis spreads a set in flight.
        self.spread = 1 / self.widths[:, 0]
        self.samples, self.proven = 0, 0

    def run(self) -> None:
        agenda, known = self.agenda, 0.0
        while self.paving.size < max(256, self.loop.batch // 4):
            self._split(self._waiting())
        if isinstance(self.proof.core, CoreEllipsoid) and not self.loop.memory:
            self._grade(*self.proof.core.hull())
        while not self.clock.expired and self.paving.size + 64 * self.loop.batch < MAX_NODES:
            waiting, flying = self._waiting(), np.unique(self.pipes.owners)
            expected = agenda.hope[waiting].sum() + agenda.hope[flying].sum()
            if expected <= _GAP * agenda.share:
                return
            self.clock.show(
                f"{100 * agenda.share:.4g}% of the region", expected / (agenda.share + 1e-300)
            )
            if agenda.share > 1.5 * known:
                known = agenda.share
                agenda.forget(waiting)
            if not self._refill(waiting, flying):
                for _ in range(4):
                    self._fly()

    def _grade(self, low: Array, high: Array) -> None:
        """Cut the boxes at the core down to its size, so that the proven set can start from it."""
        centre, widths = (low + high)[:, None] / 2, (high - low)[:, None]
        while True:
            lower, upper = self.paving.boxes(leaves := self._waiting())
            near = np.all((lower <= centre + widths / 8) & (upper >= centre - widths / 8), axis=0)
            near &= np.any((sizes := (upper - lower) / widths) > 2, axis=0)
            if not near.any():
                return
            self.agenda.leverage[leaves[near]] *= 2
            self._split(leaves[near], sizes[:, near])

    def _waiting(self) -> np.ndarray:
        return np.flatnonzero(self.agenda.waiting[: self.paving.size])

    def _refill(self, waiting: np.ndarray, flying: np.ndarray) -> bool:
        """Work towards a full batch, and tell whether that should go on before the next flight."""
        agenda, capacity = self.agenda, min(self.loop.batch, _SCOUTS + 8 * self.proven)
        if 2 * (room := capacity - len(self.pipes)) < capacity:
            return False
        leaves = agenda.best(waiting, flying, max(2 * room, capacity))
        if len(leaves) < len(flying) / 3:  # Too few to be worth a batch of their own.
            return False
        self._simulate(leaves[~agenda.ready[leaves]])
        leaves = leaves[agenda.ready[leaves]]
        self._split(leaves[futile := agenda.futile(leaves)])
        leaves = agenda.best(leaves[~futile], flying, room)
        counts = 1 << self.paving.cuts[:, leaves].sum(axis=0, dtype=int)
        leaves = leaves[counts.cumsum() - counts < room]
        lower, upper = map(self.loop.at_start, self.paving.boxes(leaves))
        # A set that lags far behind its corners is held up by its own overestimate.
        horizons = np.fmin(1.5 * agenda.distance[leaves] + self.patience / 3, self.proof.horizon)
        self.pipes.launch(leaves, lower, upper, self.paving.cuts[:, leaves], horizons)
        agenda.launch(leaves)
        return True

    def _simulate(self, leaves: np.ndarray) -> None:
        """Make the boxes whose corners all arrive ready, and split the others."""
        loop, k, (lower, upper) = self.loop, len(self.widths), self.paving.boxes(leaves)
        design = corners(k + len(loop.params + loop.free), bool(loop.free))
        arrives, distance = arrivals(
            loop, lower, upper, design, self.proof.attracts, self.patience, self._expired
        )
        passed, sizes, agenda = arrives.mean(axis=1), (upper - lower) / self.widths, self.agenda
        seen, whole = passed > 0, passed == 1
        hope = np.where(whole, 1.0, passed**2 / 2) * sizes.prod(axis=0)
        agenda.hope[leaves] = np.where(seen, hope, _DESPAIR * agenda.hope[leaves])
        agenda.distance[leaves] = np.where(seen, distance, distance.max(initial=0))
        agenda.ready[leaves] = whole
        # Cut across the axis that best parts the corners that arrive from the rest.
        parting = np.abs((2 * design[:k] - 1) @ arrives.T) / design.shape[1]
        children = self._split(leaves[~whole], ((parting + 0.02) * sizes**0.25)[:, ~whole])
        if len(leaves) < self.loop.batch // 8:  # A small batch costs nearly as much as a large one.
            self._split(children)

    def _landed(self, sets: Zonotopes, owners: np.ndarray, ages: np.ndarray) -> np.ndarray:
        if self.samples % 2:  # To ask the paving costs a good part of a sample.
            return self.proof.core.holds(sets)
        return self.proof.holds(sets, np.full(len(sets), OPEN))

    def _fly(self) -> None:
        """Take a sample. Record what lands, and split the states or the parameters of the lost."""
        if not len(self.pipes) or self.clock.expired:
            return
        self.samples += 1
        landed, lost, blame = self.pipes.advance()
        self.paving.prove(landed, self.samples)
        self.agenda.share += self.agenda.hope[landed].sum()
        self.proven += len(landed)
        self.agenda.lose(lost)
        k, n, cuts = len(self.widths), self.loop.order, self.paving.cuts
        by_params = blame[n:].max(axis=0, initial=0.0) > blame[:k].max(axis=0)
        if (again := by_params & (cuts[:, lost].sum(axis=0) < _CUTS)).any():
            cuts[blame[n:, again].argmax(axis=0), lost[again]] += 1
            self.agenda.waiting[lost[again]] = True
        self._split(lost[~again], blame[:k, ~again])
        if len(lost):
            self.spread = np.median(blame[:k] / np.subtract(*self.paving.boxes(lost)[::-1]), axis=1)

    def _split(self, leaves: np.ndarray, blame: Array | None = None) -> np.ndarray:
        """Halve leaves across their most blamed axes; by default, as the last lost were blamed."""
        lower, upper = self.paving.boxes(leaves)
        blame = (upper - lower) * self.spread[:, None] if blame is None else blame
        children = self.paving.split(leaves, blame.argmax(axis=0), lower, upper)
        self.agenda.divide(leaves, children)
        return children

    def _expired(self) -> bool:
        return self.clock.expired
