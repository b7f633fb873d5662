"""Choose a core for a loop: an ellipsoid that contracts if there is one, and otherwise a trap."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.errors import InputError
from pykoopctl.loops.basins.cores.contraction import Contraction
from pykoopctl.loops.basins.cores.ellipsoid import CoreEllipsoid
from pykoopctl.loops.basins.cores.fixed_point import FixedPoints, fixed_points
from pykoopctl.loops.basins.cores.invariant_set import traps
from pykoopctl.loops.basins.cores.limit_set import narrowed
from pykoopctl.loops.basins.cores.lyapunov import lyapunov_coordinates
from pykoopctl.loops.basins.cores.trap import Trap
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.loops.basins.flow.monte_carlo import Fate, worst_fates
from pykoopctl.progress import Clock
from pykoopctl.symbolic.rounding import up

#: A limit set within this share of each state's range is the equilibrium, to round-off.
POINT = 1e-9
#: The shares of the time for finding a trap, for enlarging it, and for narrowing the limit set.
_FINDING, _ENLARGING, _NARROWING = 0.9, 0.4, 0.15
_WAY_OUT = "Only a locally stable loop has a basin: check the controller's gain and sampling time."


@dataclass(frozen=True)
class CoreSearch:
    """`patience` is about how many samples the loop takes to settle."""

    loop: LoopMap
    rest: FixedPoints | None
    patience: int
    clock: Clock

    @staticmethod
    def of(loop: LoopMap, intended: Array | None, clock: Clock) -> "CoreSearch":
        """Refuse a loop that is meant to come to rest and cannot."""
        rest = fixed_points(loop, intended)
        if rest is None and not loop.is_adrift:
            raise InputError(
                "No equilibrium of the loop was found in the region. Widen the region, or design "
                "the controller at an operating_point= inside it."
            )
        if rest and not rest.stable[0].any() and not loop.is_adrift:
            raise InputError(f"{rest.instability(loop)} {_WAY_OUT}")
        slowest = rest.radii[rest.stable].max() if rest and rest.stable.any() else 0.98
        return CoreSearch(loop, rest, int(min(50 + 4 / (1 - slowest), 20_000)), clock)

    @property
    def hurried(self) -> bool:
        """Whether the search may have stopped for lack of time."""
        return self.clock.elapsed > _FINDING * self.clock.limit

    def run(self) -> tuple[CoreEllipsoid | Trap, Array] | None:
        """Return a core, and the box (2, order) in which its runs end."""
        loop, frame = self.loop, self._frame()
        found = None
        if frame and self.rest and self.rest.stable.all():
            self.clock.show("the equilibrium")
            found = Contraction(loop, frame).largest(lambda: self.clock.expired)
        if not found or (loop.is_adrift and self._lingers(found[0])):
            trap = self._trap(frame)
            larger = trap and not (found and trap.volume(loop) < found[0].volume(loop))
            if trap and larger and (reach := trap.reach(loop)):
                return trap, self._limit(trap, *reach)
        if found:
            return found[0], self._limit(found[0], *found[1].hull())
        if self.rest and (cause := self.rest.instability(loop)) and not self.hurried:
            raise InputError(f"{cause} {_WAY_OUT}")
        return None

    def _frame(self) -> CoreEllipsoid | None:
        """Propose an ellipsoid that follows the equilibrium and, at radius 1, fills the region."""
        loop, rest = self.loop, self.rest
        if rest is None or not rest.stable[0].any():
            return None
        (lower, upper), (least, most) = loop.region, loop.conditions
        k, q, middle = len(lower), len(loop.params), rest.conditions[:, 0]
        extent = up(np.maximum(most - middle, middle - least))
        scale = np.where(extent > 0, extent, 1.0)
        terms = np.vstack([np.ones(rest.s.shape[1]), ((rest.conditions.T - middle) / scale).T])
        fit = np.linalg.lstsq(terms.T, (rest.s - rest.s[:, :1]).T)[0].T
        s, slope = rest.s[:, 0] + fit[:, 0], fit[:, 1 : 1 + q] / scale[:q]
        T, weights = lyapunov_coordinates(rest.jacobians[rest.stable], upper - lower)
        shape = np.asarray(np.linalg.inv(T), dtype=float)
        room = np.maximum(np.minimum(upper - s[:k], s[:k] - lower), 1e-3 * (upper - lower))
        shape *= np.min(room / np.linalg.norm(shape[:k], axis=1))
        metric = np.block([[weights, -weights @ slope], [np.zeros(slope.T.shape), np.eye(q)]])
        return CoreEllipsoid(np.append(s, middle[:q]), shape, slope, extent[:q], metric, 1.0)

    def _lingers(self, core: CoreEllipsoid) -> bool:
        """Tell whether some start stays in the region without ever coming to this core."""
        starts = scatter(*self.loop.region, 256)
        fates = worst_fates(self.loop, starts, core.attracts, self.patience, self._expired)
        return Fate.LINGERS in fates

    def _trap(self, frame: CoreEllipsoid | None) -> Trap | None:
        loop, clock = self.loop, self.clock
        if not loop.is_adrift:
            if frame is None or (box := self._surroundings(frame)) is None:
                return None
            loop = loop.within(*box)
        widths = (loop.upper - loop.lower)[: loop.carried]
        metric = frame.metric if frame else np.diag(1 / np.where(widths > 0, widths, 1.0))
        best: list[Trap] = []

        def expired() -> bool:
            clock.show("an invariant set")
            return clock.elapsed > clock.limit * (_ENLARGING if best else _FINDING)

        for trap in traps(loop, metric, self.patience, expired):
            best.append(trap)
            shares = [one.cells.members.mean() for one in best[-2:]]
            if shares[-1] == 1 or (len(best) > 1 and shares[1] < 1.1 * shares[0]):
                break
        return best[-1] if best else None

    def _surroundings(self, frame: CoreEllipsoid) -> tuple[Array, Array] | None:
        """Return a box well around the runs from the equilibrium; None if one leaves the region."""
        loop, n = self.loop, self.loop.order
        centre, reach = frame.centre[:n], np.zeros(n)

        def watch(points: Array) -> np.ndarray:
            np.fmax(reach, np.abs(points[:n].T - centre).max(axis=0), out=reach)
            return np.zeros(points.shape[1], dtype=bool)

        assert self.rest is not None
        starts = self.rest.s[:, :1].repeat(8, axis=1)
        if Fate.LEAVES in worst_fates(loop, starts, watch, self.patience, self._expired):
            return None
        half = 3 * reach + np.subtract(*replace(frame, radius=0.1).hull()[::-1]) / 2
        return np.fmax(centre - half, loop.lower[:n]), np.fmin(centre + half, loop.upper[:n])

    def _limit(self, core: CoreEllipsoid | Trap, lower: Array, upper: Array) -> Array:
        widths, clock = np.subtract(*self.loop.region[::-1]), self.clock
        end = min(clock.elapsed + _NARROWING * clock.limit, clock.limit)
        for box in narrowed(self.loop, core.metric, lower, upper):
            clock.show("the limit set")
            if clock.elapsed > end or np.all((box[1] - box[0])[: len(widths)] < POINT * widths / 2):
                break
        # The margin lets the check pass on a processor that rounds otherwise.
        return box + 1e-3 * np.outer([-1, 1], box[1] - box[0])

    def _expired(self) -> bool:
        return self.clock.expired
