"""What a search works on, and what it leaves open."""

import math
from dataclasses import dataclass
from functools import cached_property

from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.experiment_log import ExperimentLog
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches
from pykoopctl.identification.state_space.structure.dead_time import climbed
from pykoopctl.identification.state_space.structure.subspace import Subspace

#: No search goes beyond this order.
SEARCHED_ORDER = 12
#: A fit holds at most about this many derivatives.
MOST_VALUES = 25_000_000


@dataclass(frozen=True, eq=False)
class Brief:
    """The data, and what the user has decided. None leaves a choice to the search."""

    log: ExperimentLog
    order: int | None
    dead_time: tuple[int, ...] | None
    feedthrough: bool | None
    #: The search uses about `samples` of the log at most, in runs of about `horizon`.
    samples: float
    horizon: float = math.inf

    @property
    def least_dead_time(self) -> tuple[int, ...]:
        return self.dead_time or (0,) * len(self.log.u)

    def runs(self, dead_time: tuple[int, ...]) -> Stretches:
        return self.log.runs(dead_time, self.samples).cut(self.horizon)

    @cached_property
    def strides(self) -> list[int]:
        """Rates at which to look at the data, in case they are sampled far faster than needed."""
        runs = self.log.runs(self.least_dead_time, self.samples)
        most = min(self.log.pace / 2, len(runs) / 80, runs.longest / 12)
        return [4**k for k in range(6) if k == 0 or 4**k <= most]

    def subspaces(self, dead_time: tuple[int, ...]) -> list[Subspace]:
        runs = self.log.runs(dead_time, self.samples)
        return [Subspace(runs, stride) for stride in self.strides]

    def with_best_dead_time(self, fit: ShootingFit, budget: Budget) -> ShootingFit:
        if self.dead_time is not None:
            return fit
        return climbed(fit, self.runs, max(self.log.pace // 16, 1), budget)


def searched_samples(log: ExperimentLog, order: int | None) -> float:
    """Return how much of a log to search on: enough to show slow dynamics, if memory allows."""
    m, p = len(log.u), len(log.y)
    n = order or p + 2
    wanted = max(6000 + len(log) / 16, 40 * log.pace_of_response)
    return min(wanted, 40_000, MOST_VALUES / (p * (n + p) * (n + m + 1)))
