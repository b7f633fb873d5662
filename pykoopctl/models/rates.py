"""The time derivative of the lifted state."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Map
from pykoopctl.models.observables import Observables
from pykoopctl.symbolic.calculus import derivative
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Program


def lifted_rates(observables: Observables, spans: Array) -> Map:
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

    phi: Observables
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
