"""What a predictive controller optimises, whichever model predicts."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import Limits
from pykoopctl.controllers.controller import Situation


@dataclass(frozen=True, eq=False)
class OptimalControl:
    """A cost, as roots L with LᵀL = weight, limits, and the rows H of the tracked signals."""

    horizon: int
    state_root: Array
    input_root: Array
    terminal_root: Array
    limits: Limits
    #: For each row of the limits, the weight on its squared excess; inf if it is hard.
    penalty: Array
    H: Array

    def through(self, slopes: Array) -> "OptimalControl":
        """Return the problem in a state s, with z = slopes·s."""
        return replace(
            self,
            state_root=self.state_root @ slopes,
            terminal_root=self.terminal_root @ slopes,
            limits=replace(self.limits, state=self.limits.state @ slopes),
            H=self.H @ slopes,
        )

    def residuals(self, Z: Array, V: Array, target: Array) -> Array:
        """Return the terms (terms, ·) whose squares sum to the cost.

        Z is (steps + 1, observables, ·), V is (steps, inputs, ·), and `target` stacks their aims.
        """
        z_target, v_target = target[: Z.shape[1]], target[Z.shape[1] :]
        parts = (
            self.state_root @ Z[1:-1] - self.state_root @ z_target,
            self.terminal_root @ (Z[-1] - z_target),
            self.input_root @ (V - v_target),
        )
        return np.vstack([part.reshape(-1, Z.shape[2]) for part in parts])


class Planner(Protocol):
    """Solves the problem on one kind of model. Its state s is z, or the plant's x.

    `drift` is a constant that is added to s at each step, or None.
    """

    size: int

    def state(self, now: Situation) -> Array: ...

    def successor(self, state: Array, v: Array) -> Array: ...

    def physical(self, states: Array) -> Array: ...

    def plan(self, now: Situation, drift: Array | None) -> "Plan": ...


class Plan(NamedTuple):
    """The inputs v (steps, inputs), and how far their prediction exceeds a soft bound."""

    inputs: Array
    violation: float
