"""How the lifted state moves: F(x, u) = Φ(f(x, u)), or ∂Φ/∂x·f(x, u) in continuous time."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Dynamics, Map
from pykoopctl.models.observables import Observables
from pykoopctl.models.rates import lifted_rates
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Program


def successor(plant: Dynamics, observables: Observables, probes: Array) -> Map:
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
