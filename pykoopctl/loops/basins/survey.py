"""What simulation says of the starts that are not proven."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from pykoopctl.checks import Array
from pykoopctl.loops.basins.flow.loop_map import LoopMap, inside
from pykoopctl.loops.basins.flow.monte_carlo import Fate, worst_fates
from pykoopctl.loops.basins.proof import BasinProof

#: About how many operations on points a survey may take.
_WORK = 400_000_000


@dataclass(frozen=True, eq=False)
class Survey:
    """Simulates from the same scattered starts every time, once it is first asked."""

    loop: LoopMap
    proof: BasinProof | None
    #: The equilibrium, or else the region's centre.
    home: Array
    patience: int

    @property
    def affordable(self) -> int:
        """How many starts to simulate at once."""
        conditions = len(self.loop.params) + 4 * len(self.loop.free)
        each = (self.patience * len(self.loop.program.steps)) << min(4, conditions)
        return max(256, _WORK // each)

    def proven(self, x: Array) -> np.ndarray:
        return self.proof.contains(x) if self.proof else np.zeros(x.shape[1], dtype=bool)

    def fates(self, x: Array) -> np.ndarray:
        """Return the fate of each start (states, points)."""
        haven = self.proof.attracts if self.proof else lambda s: np.zeros(s.shape[1], dtype=bool)
        fates = worst_fates(self.loop, self.loop.at_start(x), haven, self.patience)
        if self.loop.is_adrift or not self.proof:  # To stay is all that can be asked.
            fates[fates == Fate.LINGERS] = Fate.ARRIVES
        return fates

    @cached_property
    def _sample(self) -> tuple[Array, Array, np.ndarray]:
        """Unproven starts, the volume that each stands for, and their fates.

        They are scattered in nested boxes about `home`, so that a small basin is seen as well.
        """
        lower, upper = self.loop.region
        unit = qmc.Sobol(len(lower), rng=0).random_base2(int(np.log2(min(self.affordable, 8192))))
        scales = (1 / 16) ** (np.arange(5) / len(lower))
        boxes = [self.home + scale * (np.array([lower, upper]) - self.home) for scale in scales]
        starts, volumes = [], []
        for i, (low, high) in enumerate(boxes):
            x = (low + (high - low) * unit[: len(unit) // (8 if i else 1)]).T
            nearer = inside(x, x, *boxes[i + 1]) if i + 1 < len(boxes) else False
            starts.append(x[:, ~(self.proven(x) | nearer)])
            volumes += [np.prod(high - low) / x.shape[1]] * starts[-1].shape[1]
        return np.hstack(starts), np.array(volumes), self.fates(np.hstack(starts))

    @property
    def unproven_volume(self) -> float:
        """The volume of the starts that succeed in simulation, but are not proven."""
        _, volumes, fates = self._sample
        return float(volumes[fates == Fate.ARRIVES].sum())

    @property
    def failure(self) -> tuple[Array, Fate] | None:
        """The failing start nearest to `home`; one that leaves the region, if any does."""
        starts, _, fates = self._sample
        if (worst := Fate(fates.max(initial=Fate.ARRIVES))) == Fate.ARRIVES:
            return None
        (lower, upper), starts = self.loop.region, starts[:, fates == worst].T
        return starts[
            np.linalg.norm((starts - self.home) / (upper - lower), axis=1).argmin()
        ], worst
