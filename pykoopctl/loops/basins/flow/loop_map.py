"""One sample of a loop, as formulas, on points and on sets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes, image, with_own_variable
from pykoopctl.symbolic.program import Program

#: The most numbers that the forms of one batch may hold, and the most sets that it gains from.
_MEMORY, _BATCH = 30_000_000, 4096


@dataclass(frozen=True, eq=False)
class LoopMap:
    """s⁺ = F(s, p, w), where s holds the plant's `states` and then the controller's `memory`.

    The parameters p are constant and the `free` inputs w may change at every sample. Together
    they are the *conditions*. `lower` and `upper` bound [s; p; w], and `input_range` the inputs u
    that the controller drives.
    """

    states: tuple[str, ...]
    memory: tuple[str, ...]
    params: tuple[str, ...]
    free: tuple[str, ...]
    #: From [s; p; w] to u and then the next memory.
    control: Program
    #: From [s; p; w; u] to the plant's next state.
    plant: Program
    lower: Array
    upper: Array
    input_range: tuple[Array, Array]

    @property
    def order(self) -> int:
        """The length of s."""
        return len(self.states) + len(self.memory)

    @property
    def carried(self) -> int:
        """The length of [s; p], which is what a set carries from one sample to the next."""
        return self.order + len(self.params)

    @property
    def conditions(self) -> tuple[Array, Array]:
        """The bounds on [p; w]."""
        return self.lower[self.order :], self.upper[self.order :]

    @property
    def region(self) -> tuple[Array, Array]:
        """The bounds on the plant's states."""
        return self.lower[: len(self.states)], self.upper[: len(self.states)]

    @property
    def is_adrift(self) -> bool:
        """Whether it has inputs and none is driven, so that it is not meant to come to rest."""
        return bool(self.free) and not len(self.input_range[0])

    @property
    def batch(self) -> int:
        """How many sets to carry at once."""
        steps = len(self.control.steps) + len(self.plant.steps)
        return min(_BATCH, max(1, _MEMORY // (steps * (2 * self.plant.arity + 8))))

    @cached_property
    def program(self) -> Program:
        """The formula from [s; p; w] to [s⁺; u]."""
        m = len(self.input_range[0])

        def step(arguments: list[Any]) -> list[Any]:
            chosen = self.control.run(arguments)
            return [*self.plant.run(arguments + chosen[:m]), *chosen[m:], *chosen[:m]]

        return Program.record(step, len(self.lower))

    def within(self, lower: Array, upper: Array) -> "LoopMap":
        """Return the same loop, with s held to a smaller box."""
        least, most = self.conditions
        return replace(self, lower=np.append(lower, least), upper=np.append(upper, most))

    def at_start(self, x: Array) -> Array:
        """Return s for the plant's states (states, points): the controller remembers nothing."""
        return np.vstack([x, np.zeros((len(self.memory), x.shape[1]))])

    def allows(self, states: tuple[Array, Array], inputs: tuple[Array, Array]) -> np.ndarray:
        """Tell which intervals of s and of u lie within their bounds."""
        ranges = self.lower[: self.order], self.upper[: self.order]
        return inside(*states, *ranges) & inside(*inputs, *self.input_range)

    def step(self, s: Array, conditions: Array) -> tuple[Array, np.ndarray]:
        """Return the successors of points, and which of the points are within bounds."""
        following, u = np.split(self.program(np.vstack([s, conditions])), [self.order])
        return following, self.allows((s, s), (u, u))

    @np.errstate(all="ignore")
    def carry(
        self, sets: Zonotopes, free: tuple[Array, Array], metric: Array
    ) -> tuple[Zonotopes, np.ndarray]:
        """Enclose the successors of sets of [s; p], for w in the boxes `free`.

        Also tell which of the sets are surely within bounds, with every formula defined. The
        first generators stay the images of the first box's axes; the rest are reduced in `metric`.
        """
        n, m, count = self.order, len(self.input_range[0]), len(sets)
        own = sets.generators.shape[1]
        shared = own + len(self.free)
        arguments = sets.forms(after=len(self.free) + m)
        arguments += Zonotopes.of_boxes(*free).forms(before=own, after=m)
        chosen, defined = image(self.control, arguments)
        driven = [with_own_variable(u, shared + m, shared + i) for i, u in enumerate(chosen[:m])]
        moved, also_defined = image(self.plant, arguments + driven)
        forms = [*moved, *chosen[m:], *arguments[n : self.carried]]
        following = Zonotopes.of_forms(forms, shared + m, count).reduced(self.carried, metric)
        u = Zonotopes.of_forms(driven, shared + m, count)
        safe = self.allows((sets.low[:n], sets.high[:n]), (u.low, u.high)) & defined & also_defined
        return following, safe & np.isfinite(following.error).all(axis=0)


def inside(low: Array, high: Array, lower: Array, upper: Array) -> np.ndarray:
    """Tell which boxes (axes, boxes) lie within one box (axes,)."""
    return np.all((low >= lower[:, None]) & (high <= upper[:, None]), axis=0)
