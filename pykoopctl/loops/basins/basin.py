"""The result of `region_of_attraction`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.feedback.static_gain import FeedbackController
from pykoopctl.display import Tabular
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.loops.basins.cores.core_search import POINT
from pykoopctl.loops.basins.cores.ellipsoid import CoreEllipsoid
from pykoopctl.loops.basins.flow.loop_formula import loop_of
from pykoopctl.loops.basins.flow.monte_carlo import Fate
from pykoopctl.loops.basins.proof import BasinProof
from pykoopctl.loops.basins.survey import Survey
from pykoopctl.loops.wiring import Wiring
from pykoopctl.models.regions import Box
from pykoopctl.symbolic.program import Program
from pykoopctl.typing import Axes, Names, Values

_PIXELS, _SIMULATED = 600, 150
#: From this share of the simulated basin on, more time is not worth suggesting.
_MOST = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class Basin(Tabular):
    """The starts from which a loop is proven to stay in its region for ever, and to settle.

    Attributes
    ----------
    plant, controller, region, params
        What the proof is about; `params` is a box of the parameters that have a range.
    volume : float
        Of the proven starts, in the product of the states' units.
    assumptions : tuple of str
    """

    plant: ct.NonlinearIOSystem
    controller: FeedbackController | None
    region: Box
    params: Box
    volume: float
    assumptions: tuple[str, ...]
    _survey: Survey
    _hurried: bool

    @property
    def _proof(self) -> BasinProof | None:
        return self._survey.proof

    @property
    def share(self) -> float:
        """The volume, as a share of that from which the loop succeeds in simulation."""
        return self.volume and self.volume / (self.volume + self._survey.unproven_volume)

    @property
    def limit_set(self) -> Box | None:
        """A box of states that every proven run enters for good; None if no start is proven."""
        if self._proof is None:
            return None
        states = self._proof.loop.states
        ends = self._proof.limit[:, : len(states)].clip(*self._proof.loop.region)
        return Box(dict(zip(states, ends.T, strict=True)))

    @property
    def failing_start(self) -> Array | None:
        """A start (states,) that fails in simulation, if one was found."""
        return None if (failure := self._survey.failure) is None else failure[0]

    def contains(self, x: Values) -> Any:
        """Tell whether a start (states,) is proven, or which of (states, points) are."""
        points, single = checks.batch(x, self._survey.loop.states, "x")
        found = self._survey.proven(points)
        return bool(found[0]) if single else found

    def verify(self) -> bool:
        """Check the whole proof again, on the plant and the controller as they are now.

        This takes a fraction of the time that the search did.
        """
        if self._proof is None:
            return self.volume == 0
        try:
            loop = loop_of(self.plant, self.controller, self.region, self.params)[0]
            proof = replace(self._proof, loop=loop)
            return proof.is_valid() and self.volume <= proof.volume() * (1 + 1e-9)
        except (KoopmanError, ValueError, IndexError):  # Its parts no longer fit each other.
            return False

    def plot(
        self,
        states: Names | None = None,
        *,
        at: Mapping[str, float] | None = None,
        ax: Axes | None = None,
    ) -> ct.ControlPlot:
        """Draw the starts that are proven, those that fail in simulation, and the undecided rest.

        Parameters
        ----------
        states : list of str, optional
            One or two states to draw; by default, the first two.
        at : dict, optional
            Where to slice through the other states; by default, at the equilibrium.
        ax : Axes, optional
        """
        from pykoopctl.plotting.slices import plot_slice

        survey, names = self._survey, self._survey.loop.states
        axes, through = self._slice(states, at)
        ends = np.array(survey.loop.region)[:, axes]

        def pixels(count: int) -> Array:
            lines = [a + (b - a) * (np.arange(count) + 0.5) / count for a, b in ends.T]
            x = through[:, None].repeat(count ** len(axes), axis=1)
            x[axes] = np.reshape(np.meshgrid(*lines), (len(axes), -1))
            return x

        side = min(_SIMULATED, int(survey.affordable**0.5)) if len(axes) == 2 else _PIXELS
        marks = {"a failing start": self.failing_start} if len(axes) == len(names) else {}
        others = [i for i in range(len(names)) if i not in axes]
        return plot_slice(
            survey.proven(pixels(_PIXELS)).reshape(-1, _PIXELS),
            (survey.fates(pixels(side)) != Fate.ARRIVES).reshape(-1, side),
            ends,
            None if self._proof is None else self._proof.limit[:, axes],
            {label: point[axes] for label, point in marks.items() if point is not None},
            [names[i] for i in axes],
            checks.describe_point([names[i] for i in others], through[others]),
            ax,
        )

    def _converges(self) -> bool:
        """Tell whether runs are proven to reach an equilibrium, and not just the limit set."""
        proof = self._proof
        return bool(proof and isinstance(proof.core, CoreEllipsoid) and not proof.loop.free)

    def _nominal_loop(self) -> Program | None:
        """Return the proven map from x to [x⁺; u], if all inputs are functions of x alone."""
        loop, inputs = self._survey.loop, self.plant.input_labels
        if self.controller is None or loop.memory or self.controller.noutputs < len(inputs):
            return None
        n, driven = loop.order, Wiring(self.plant, self.controller).driven
        nominal = np.clip([self.plant.params[name] for name in loop.params], *loop.conditions)
        whole = Program.record(lambda x: loop.program.run([*x, *nominal.tolist()]), n)
        return whole.select([*range(n), *(n + np.argsort(driven))])

    def _slice(self, states: Any, at: Any) -> tuple[list[int], Array]:
        """Return the axes to draw, and a point of the slice."""
        names, through = self._survey.loop.states, self._survey.home.copy()
        drawn = names[:2] if states is None else [states] if isinstance(states, str) else states
        if not isinstance(drawn, Sequence) or len(drawn) not in (1, 2) or drawn[0] in drawn[1:]:
            raise InputError(f"states must name one or two states, as in {list(names[:2])}.")
        checks.known_names(drawn, names, "states")
        if not isinstance(at, Mapping | None):
            raise InputError(f"at must be a dict of values, such as {{{names[-1]!r}: 0.0}}.")
        checks.known_names(at or {}, [name for name in names if name not in drawn], "at")
        for name, value in (at or {}).items():
            through[names.index(name)] = checks.vector(value, [name], "at")[0]
        return [names.index(name) for name in drawn], through

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        survey, loop = self._survey, self._survey.loop
        whole = np.prod(np.subtract(*loop.region[::-1]))
        rows = [
            ["Share of the simulated basin", f"{100 * self.share:.3g}%"],
            ["Share of the region", f"{100 * self.volume / whole:.3g}%"],
        ]
        notes = [self._claim(), *self.assumptions]
        if self._hurried and 0 < self.share < _MOST:
            notes.append(
                "Time ran out while the proof was growing, so a longer limit may prove more."
            )
        if failure := survey.failure:
            fate = "leaves the region" if failure[1] == Fate.LEAVES else "does not settle there"
            notes.append(
                f"In simulation, the run from {checks.describe_point(loop.states, failure[0])} "
                f"{fate}{', for some of those values' * bool(loop.params + loop.free)}."
            )
        return ["Proven volume", f"{self.volume:.5g}"], rows, notes

    def _claim(self) -> str:
        loop, limit = self._survey.loop, self.limit_set
        if limit is None:
            return f"No start is proven to stay in {self.region}."
        ends, home = np.array(limit.limits(loop.states)), self._survey.home
        exact = self._converges()
        end = f"converges to an equilibrium in {limit}" if exact else f"ends up in {limit}"
        if exact and np.all(np.abs(ends - home) <= POINT * np.ptp(loop.region, axis=0)):
            end = f"converges to {checks.describe_point(loop.states, home)}"
        return f"From every proven start, the loop stays in {self.region}, and {end}."
