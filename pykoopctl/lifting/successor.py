"""How the lifted state moves: F(x, u) = Φ(f(x, u)), or ∂Φ/∂x·f(x, u) in continuous time."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Dynamics, Map
from pykoopctl.models.observables import Observables
from pykoopctl.symbolic.calculus import derivative
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Program


def successor(plant: Dynamics, observables: Observables, probes: Array) -> Map:
    """Return F, as a program if the plant and the observables have one."""
    f, phi, n = plant.update, observables.program, len(plant.states)
    if phi is None:
        return _Composed(f, observables, n, None if plant.dt else 2e-4 * np.ptp(probes[:n], axis=1))
    try:
        # The outer program takes x and then f(x, u).
        outer = Program.record(
            lambda p: phi.run(p[n:]) if plant.dt else derivative(phi, p[:n], p[n:]), 2 * n
        )
        if isinstance(f, Program):
            return Program.record(lambda p: outer.run([*p[:n], *f.run(p)]), f.arity)
    except NoFormulaError as error:
        raise InputError(f"The plant cannot be lifted with these observables: {error}.") from None
    return _Stacked(f, outer, n)


def at_input(F: Map, states: int, u: Array) -> Map:
    """Return x ↦ F(x, u) for one fixed input."""
    if isinstance(F, Program):
        try:
            return Program.record(lambda x: F.run([*x, *u]), states)
        except NoFormulaError:
            raise InputError(
                f"The plant is not finite at the input {u.tolist()}. Pass the operating_point= "
                "about which it works."
            ) from None
    return _AtInput(F, u)


@dataclass(frozen=True, eq=False)
class _AtInput:
    F: Map
    u: Array

    def __call__(self, x: Array) -> Array:
        return self.F(np.vstack([x, np.repeat(self.u[:, None], x.shape[1], axis=1)]))


@dataclass(frozen=True)
class _Stacked:
    f: Map
    outer: Program
    states: int

    def __call__(self, points: Array) -> Array:
        return self.outer(np.vstack([points[: self.states], self.f(points)]))


@dataclass(frozen=True, eq=False)
class _Composed:
    """F for observables with no formula. With `steps`, they are differenced to fourth order."""

    f: Map
    phi: Observables
    states: int
    steps: Array | None

    def __call__(self, points: Array) -> Array:
        x, f = points[: self.states], self.f(points)
        with np.errstate(all="ignore"):
            if self.steps is None:
                return self.phi(f)
            total = np.zeros((len(self.phi), x.shape[1]))
            for rate, h, step in zip(f, self.steps, np.diag(self.steps)[..., None], strict=True):
                near, far = (self.phi(x + k * step) - self.phi(x - k * step) for k in (1, 2))
                total += (8 * near - far) / (12 * h) * rate
            return total
