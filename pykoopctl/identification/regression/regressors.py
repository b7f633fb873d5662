"""The signals of the regression z⁺ = c + A z + B v + Σ s_j B_j v, with v = u - u_op."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import LARGEST, Record
from pykoopctl.identification.regression.scheduling import Scheduling
from pykoopctl.lifting.successor import lifted_rates
from pykoopctl.models.frame import Frame


@dataclass(frozen=True, eq=False)
class Regressors:
    """In order: 1 if there is an `intercept`, z, v, and v times each scheduling term."""

    record: Record
    frame: Frame
    intercept: bool = False
    scheduling: Scheduling | None = None

    @property
    def lifted(self) -> slice:
        """Where z lies among the regressors."""
        return slice(int(self.intercept), self.intercept + len(self.frame.observables))

    @cached_property
    def names(self) -> list[str]:
        inputs = self.frame.inputs
        products = [f"({s})*{u}" for s in self.scheduling or () for u in inputs]
        return ["1"] * self.intercept + [*self.frame.observables, *inputs, *products]

    def __call__(self, k: np.ndarray, rows: np.ndarray | None = None) -> Array:
        """Return the regressors at these samples of the record, stacked on some `rows` of z⁺.

        In continuous time, z⁺ is the derivative.
        """
        record, count = self.record, len(k)
        # Along an episode each successor is the next sample, and need not be lifted again.
        ends = np.flatnonzero(np.diff(k, append=-1) != record.stride) if record.dt else k[:0]
        x = record.state(np.append(k, k[ends] + record.stride))
        z = _finite(self.frame.observables(x), self.frame.observables, self.frame.states, x)
        x, u = x[:, :count], record.u.take(k, axis=1)
        v = u - self.frame.u_op[:, None]
        parts = [np.ones((int(self.intercept), count)), z[:, :count], v]
        if self.scheduling is not None:
            s = self.scheduling.values(np.vstack([x, u]))[1:]
            with np.errstate(all="ignore"):
                products = (s[:, None] * v).reshape(-1, count)
            names = self.names[len(self.names) - len(products) :]
            parts.append(_finite(products, names, self.frame.states, x))
        if rows is not None and record.dt:
            parts.append(z[rows, 1 : count + 1])
            parts[-1][:, ends] = z[rows, count:]
        elif rows is not None:
            rates = self._rates(np.vstack([x, record.state(k + record.stride)]))
            names = [f"the derivative of {term}" for term in self.frame.observables]
            parts.append(_finite(rates, names, self.frame.states, x)[rows])
        return np.vstack(parts)

    @cached_property
    def _rates(self) -> Callable[[Array], Array]:
        lower, upper = self.record.extent()
        return lifted_rates(self.frame.observables, upper - lower)


def _finite(values: Array, names: Sequence[str], states: Sequence[str], x: Array) -> Array:
    if not -LARGEST <= values.min(initial=0) <= values.max(initial=0) <= LARGEST:
        sample, row = np.argwhere(~(np.abs(values.T) <= LARGEST))[0]
        raise InputError(
            f"In the data, {names[row]} is {values[row, sample]:g} at "
            f"{checks.describe_point(states, x[:, sample])}. Choose observables that are finite "
            f"and below {LARGEST:g} on all the data."
        )
    return values
