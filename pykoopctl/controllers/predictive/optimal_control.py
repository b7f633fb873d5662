"""What a predictive controller optimises, whichever model predicts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import Limits
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.estimation.observer import LiftedState


@dataclass(frozen=True, eq=False)
class OptimalControl:
    """A cost, as roots L with LᵀL = weight, limits, and the tracked signals H z + J v.

    The first `moves` inputs are free, and the last of them is held to the end of the horizon.
    """

    horizon: int
    moves: int
    state_root: Array
    input_root: Array
    #: On the change of the inputs. It has no rows if that costs nothing.
    move_root: Array
    #: The terminal cost is the square of one sum: of the last state's and the last input's terms.
    terminal_root: Array
    terminal_input_root: Array
    limits: Limits
    #: For each row of the limits, the weight on its squared excess; inf if it is hard.
    penalty: Array
    H: Array
    J: Array

    def through(self, slopes: Array) -> "OptimalControl":
        """Return the problem in a state s, with z = slopes·s."""
        return replace(
            self,
            state_root=self.state_root @ slopes,
            terminal_root=self.terminal_root @ slopes,
            limits=replace(self.limits, state=self.limits.state @ slopes),
            H=self.H @ slopes,
        )

    @cached_property
    def free(self) -> np.ndarray:
        """For each step, the free input that it takes."""
        return np.minimum(np.arange(self.horizon), self.moves - 1)

    @cached_property
    def hardness(self) -> Array:
        """For each row of the limits, one over its size if it is hard, and else 0."""
        return np.isinf(self.penalty) / self.limits.sizes

    @cached_property
    def soft_penalty(self) -> Array:
        return np.where(np.isinf(self.penalty), 0.0, self.penalty)

    @property
    def target_roots(self) -> tuple[Array, Array]:
        """What picks a steady state, if there are more references than inputs or fewer."""
        definite = len(self.input_root) == self.input_root.shape[1]
        on_v = self.input_root if definite else np.vstack([self.input_root, self.move_root])
        return self.state_root, on_v

    def residuals(self, Z: Array, V: Array, targets: Array, last_input: Array) -> Array:
        """Return the terms (terms, ·) whose squares sum to the cost.

        Z is (steps + 1, observables, ·) and V is (steps, inputs, ·). `targets` stacks their aims,
        for each of steps + 1 samples or once for all.
        """
        steps, z_aims, v_aims = len(V), targets[:, : Z.shape[1]], targets[:, Z.shape[1] :]
        errors = Z[1:] - z_aims[-steps:]
        parts = [
            self.state_root @ errors[:-1],
            self.terminal_root @ errors[-1],
            self.input_root @ (V - v_aims[:steps]),
        ]
        if len(self.move_root):
            parts[1] += self.terminal_input_root @ (V[-1] - v_aims[-1])
            parts.append(self.move_root @ np.diff(V, axis=0, prepend=last_input[None]))
        return np.concatenate([part.reshape(-1, Z.shape[2]) for part in parts])


class Planner(Protocol):
    """Solves the problem on one kind of model. Its state s is z, or the plant's x.

    `drift` is a constant that is added to s at each step, or None. v and w are the deviations of
    the driven inputs and of the disturbances. A planner's memory ends that of its law.
    """

    size: int
    memory_labels: list[str]

    def state(self, lifted: LiftedState) -> Array: ...

    def successor(self, state: Array, v: Array, w: Array) -> Array: ...

    def physical(self, states: Array) -> Array: ...

    def plan(self, now: Situation, drift: Array | None) -> "Plan": ...


class Plan(NamedTuple):
    """The inputs v (steps, inputs), the excess over a soft bound, and the planner's next memory."""

    inputs: Array
    violation: float
    memory: Array = np.zeros(0)
