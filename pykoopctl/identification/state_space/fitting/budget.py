"""How much work a search may still do."""

import math

from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.progress import Clock


class Budget:
    """Counts work from the sizes of the problems, so that no result depends on the machine's speed.

    A unit is roughly a second of one core. A time limit, if there is one, is shared out alike.
    """

    def __init__(self, clock: Clock, work: float, parent: "Budget | None" = None) -> None:
        self.clock, self.work, self._parent = clock, work, parent
        self._deadline: float = clock.limit
        self._root: Budget = parent._root if parent else self
        self.stage = "linear models"
        #: Whether the time limit has ended any part of the work.
        self.hurried = False

    @property
    def spent(self) -> bool:
        late = self.work > 0 and self.clock.elapsed >= self._deadline
        if late:
            self._root.hurried = True
        return late or self.work <= 0

    def part(self, share: float, stage: str | None = None) -> "Budget":
        """Return a share of what is left. What it does not use stays here."""
        part, now = Budget(self.clock, share * self.work, self), self.clock.elapsed
        if math.isfinite(self._deadline):
            part._deadline = now + share * (self._deadline - now)
        part.stage = stage or self.stage
        return part

    def charge(self, work: float) -> None:
        self.work -= work
        if self._parent is not None:
            self._parent.charge(work)

    def charge_derivatives(self, samples: int, system: LureSystem, columns: int = 0) -> None:
        columns, rows = columns or len(system.free), len(system.G)
        each = 3e-9 * rows + (rows - system.order) * (1e-8 + 4e-11 * len(system.free))
        self.charge(2e-3 + samples * (4e-7 + columns * each))
        self.clock.show(self.stage)

    def charge_simulation(self, samples: int, system: LureSystem) -> None:
        shapes = sum(len(term.shapes) for term in system.terms)
        each = 2e-4 + 1e-4 * shapes + samples * (4e-8 * system.order + 3e-8 * shapes)
        self.charge(each * (5 if shapes else 1))
