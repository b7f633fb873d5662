"""A Kalman filter as the user holds it, before a controller runs it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.estimation.filters import ExtendedFilter, Filter, Sensing, SteadyFilter
from pykoopctl.controllers.signals import Signals
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.provenance import Provenance
from pykoopctl.models.regions import Region
from pykoopctl.typing import Numbers


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """From `kalman`. It holds no estimate itself, so that controllers can share it."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    measured: tuple[str, ...]
    dt: Timebase
    _system: tuple[Array, Array, Signals] | Dynamics
    _discrete: bool
    _sensing: Sensing
    #: The operating point [x; u], unless that is left to the controller.
    _rest: Array | None
    _region: Region | None
    _provenance: Provenance | None

    @property
    def L(self) -> Array:
        """The gain of ŝ⁺ = A ŝ + B u + L (y - C ŝ), once it has settled at the operating point.

        Here s is an LTI model's lifted state, and otherwise the plant's.
        """
        return self._sampled.model.A @ self._sampled.model.gain

    @property
    def P(self) -> Array:
        """The covariance of the error in that ŝ."""
        return self._sampled.model.covariance.copy()

    def filter(self, measurements: Numbers, inputs: Numbers) -> Array:
        """Return the estimates (states, times) for a log, each from the samples up to its own.

        Parameters
        ----------
        measurements : array (measured, times)
        inputs : array (inputs, times)
        """
        y, _ = checks.batch(measurements, self.measured, "measurements")
        u, _ = checks.batch(inputs, self.inputs, "inputs")
        if y.shape[1] != u.shape[1]:
            raise InputError(f"There are {y.shape[1]} measurements and {u.shape[1]} inputs.")
        own, x = self._sampled, np.empty((len(self.states), y.shape[1]))
        memory = np.zeros(len(own.memory_labels))
        with np.errstate(all="ignore"):
            for k in range(y.shape[1]):
                memory = own.correct(memory, y[:, k], u[:, k])
                x[:, k] = own.state(memory)
                memory = own.predict(memory, u[:, k])
        if len(lost := np.flatnonzero(~np.isfinite(x).all(axis=0))):
            raise InputError(
                f"By sample {lost[0]}, the estimate has left the states at which the model is "
                "defined. Check the operating point, or raise sensor_noise=."
            )
        return x

    def _built(self, dt: Timebase, rest: Array, share: float) -> Filter:
        """Return the filter at this sampling time, and at `rest` if it has no operating point."""
        if isinstance(self._system, Dynamics):
            rest = rest if self._rest is None else self._rest
            return ExtendedFilter(self._system, self._region, rest, self._sensing, dt, share)
        return SteadyFilter(self._system, self._discrete, self._sensing, dt, share)

    @cached_property
    def _own(self) -> Filter:
        return self._built(self.dt, np.zeros(len(self.states + self.inputs)), 0.0)

    @property
    def _sampled(self) -> Filter:
        if not self.dt:
            raise InputError("The model is in continuous time, so this needs dt= in kalman().")
        return self._own

    def __repr__(self) -> str:
        kind = "extended" if isinstance(self._system, Dynamics) else "steady-state"
        return (
            f"<{kind} Kalman filter of {checks.listing(self.states)} from "
            f"{checks.listing(self.measured)}, dt = {self.dt}>"
        )
