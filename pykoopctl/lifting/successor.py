"""How the lifted state moves: F(x, u) = Φ(f(x, u)), or ∂Φ/∂x·f(x, u) in continuous time."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.observables import Lifting
from pykoopctl.symbolic.calculus import derivative
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Map, Program


def successor(plant: Dynamics, observables: Lifting, probes: Array) -> Map:
    """Return F, as a program if the plant and the observables have one."""
    f, n = plant.update, len(plant.states)
    outer: Map = observables.program or observables
    if not plant.dt:
        outer = lifted_rates(observables, np.ptp(probes[:n], axis=1))
    leading = 0 if plant.dt else n  # How much of the point goes in front of f.
    if not (isinstance(f, Program) and isinstance(outer, Program)):
        return _Composed(outer, f, leading)
    try:
        return Program.record(lambda p: outer.run([*p[:leading], *f.run(p)]), f.arity)
    except NoFormulaError as error:
        raise InputError(f"The plant cannot be lifted with these observables: {error}.") from None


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


@dataclass(frozen=True, eq=False)
class _Composed:
    outer: Map
    f: Map
    leading: int

    def __call__(self, points: Array) -> Array:
        return self.outer(np.vstack([points[: self.leading], self.f(points)]))


def lifted_rates(observables: Lifting, spans: Array) -> Map:
    """Return the map from x, stacked on its derivative, to ∂Φ/∂x times that derivative.

    Observables with no formula are differenced, with steps that suit the states' `spans`.
    """
    phi, n = observables.program, len(observables.states)
    if phi is None:
        return _Differenced(observables, 2e-4 * np.where(spans > 0, spans, 1.0))
    try:
        return Program.record(lambda p: derivative(phi, p[:n], p[n:]), 2 * n)
    except NoFormulaError as error:
        raise InputError(
            f"In continuous time, observables must have a derivative: {error}."
        ) from None


@dataclass(frozen=True, eq=False)
class _Differenced:
    """Central differences of the fourth order."""

    phi: Lifting
    steps: Array

    def __call__(self, points: Array) -> Array:
        x, rates = np.split(points, 2)
        total = np.zeros((len(self.phi), x.shape[1]))
        with np.errstate(all="ignore"):
            for rate, h, step in zip(
                rates, self.steps, np.diag(self.steps)[..., None], strict=True
            ):
                near, far = (self.phi(x + k * step) - self.phi(x - k * step) for k in (1, 2))
                total += (8 * near - far) / (12 * h) * rate
        return total
