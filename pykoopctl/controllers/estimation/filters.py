"""The steady-state and the extended Kalman filter. Both run on numbers and on stand-ins.

A filter's memory is what it expects before the next measurement, less what it expects at the
start, so that it starts at zero. Measurements, inputs and states are in physical units. The inputs
of `correct` are those that were acting when the measurement was taken.
"""

from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.estimation.noisy_model import NoisyModel
from pykoopctl.controllers.sampling import sampled_update
from pykoopctl.controllers.signals import Signals
from pykoopctl.linear.recursion import zero_order_hold
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.evaluator import Evaluator


class Sensing(NamedTuple):
    """What is measured, and the covariances of the noise on the filter's state and on that.

    `D` (measured, inputs) is the feedthrough or, for a nonlinear plant, zero where there is none.
    """

    measured: tuple[str, ...]
    W: Array
    V: Array
    D: Array


class SteadyFilter:
    """The filter of an LTI model. Its memory is the lifted state, and then any drift.

    A continuous-time model is sampled at `dt`. With a `share`, the filter estimates a drift.
    """

    def __init__(
        self,
        system: tuple[Array, Array, Signals],
        discrete: bool,
        sensing: Sensing,
        dt: Timebase,
        share: float,
    ) -> None:
        (A, B, signals), (measured, W, V, self.D) = system, sensing
        self.phi, self.rest = signals.frame.observables, signals.frame.rest
        self.start, constant = self.phi.lift(self.phi.origin), self.phi.terms.constant
        # The start need not be an equilibrium, so what moves it counts as one more input.
        B = np.column_stack([B, A @ self.start - self.start * discrete])
        # A constant observable never leaves its start: its deviation may as well decay.
        varies = np.outer(~constant, ~constant)
        A = A * varies - np.diag(constant) * float(not discrete)
        if dt and not discrete:
            A, B = zero_order_hold(A, B, dt)
        C, y_op = signals.select(measured)
        slopes, labels = signals.slopes, tuple(self.phi)
        model = NoisyModel(
            A, B[:, :-1], C, W * varies, V, slopes, self.phi.recovery, labels, measured
        )
        model.require_detectable(bool(dt), "filter on an LPV model if it is a lifted one")
        self.model = model.with_drift(share) if share else model
        self._y_start = C @ self.start + y_op
        self._forcing = np.pad(B[:, -1], (0, len(self.model.A) - len(A)))
        self.memory_labels = _labels(len(A), self.model)

    def correct(self, memory: Array, y: Array, u: Array) -> Array:
        expected = self.model.C @ memory + self.D @ (u - self.rest[-len(u) :])
        return memory + self.model.gain @ (y - self._y_start - expected)

    def predict(self, memory: Array, u: Array) -> Array:
        return self.model.A @ memory + self.model.B @ (u - self.rest[-len(u) :]) + self._forcing

    def lifted(self, memory: Array) -> Array:
        return self.start + memory[: len(self.start)]

    def state(self, memory: Array) -> Array:
        return self.phi.recovery @ self.lifted(memory) + self.phi.origin

    def deviation(self, x: Array) -> Array:
        """Return the first entries of a memory that expects the state x."""
        return self.phi.lift(x) - self.start


class ExtendedFilter:
    """The filter of a nonlinear plant, linearised at each estimate.

    Its memory is the state, any drift, and the upper triangle of their covariance. It starts at
    the point `rest`, [x; u], with the covariance that it would settle to there.
    """

    def __init__(
        self,
        plant: Dynamics,
        region: Region | None,
        rest: Array,
        sensing: Sensing,
        dt: Timebase,
        share: float,
    ) -> None:
        self.rest, n, (measured, W, V, self.D) = rest, len(plant.states), sensing
        update = sampled_update(plant, dt, rest, region) if dt else plant.update
        self._step = Evaluator(update, len(rest))
        self._output, self._size = Evaluator(plant.output, len(rest)), n
        self._rows = [(plant.outputs + plant.states).index(name) for name in measured]
        self._whitening = np.linalg.inv(np.linalg.cholesky(V))
        (A, B), C = np.hsplit(self._step.jacobian(rest), [n]), self._sensors(rest)[1]
        model = NoisyModel(A, B, C, W, V, np.eye(n), np.eye(n), plant.states, measured)
        model.require_detectable(bool(dt), "choose an operating point at which it shows")
        self.model = model.with_drift(share) if share else model
        rows, columns = self._upper = np.triu_indices(len(self.model.A))
        self._places = np.zeros(self.model.A.shape, dtype=int)
        self._places[rows, columns] = self._places[columns, rows] = np.arange(len(rows))
        self.memory_labels = _labels(n, self.model)
        self.memory_labels += [f"covariance[{i}]" for i in range(len(rows))]

    def correct(self, memory: Array, y: Array, u: Array) -> Array:
        """Whitened, the measurements are independent, and can be taken one by one."""
        (prior, P), n = self._unpacked(memory), self._size
        expected, C = self._sensors(np.append(self.state(memory), u))
        change = np.zeros(len(prior))
        for c, surprise in zip(self._whitening @ C, self._whitening @ (y - expected), strict=True):
            spread = P[:, :n] @ c
            gain = spread / (c @ spread[:n] + 1)
            change = change + gain * (surprise - c @ change[:n])
            P = P - np.outer(gain, spread)
        return self._packed(prior + change, P)

    def predict(self, memory: Array, u: Array) -> Array:
        (now, P), n = self._unpacked(memory), self._size
        point, on_drift = np.append(self.state(memory), u), self.model.A[:, n:]
        moved = np.append(self._step.one(point) - self.rest[:n], np.zeros(len(now) - n))
        A = np.hstack([np.eye(len(now), n) @ self._step.jacobian(point)[:, :n], on_drift])
        return self._packed(moved + on_drift @ now[n:], A @ P @ A.T + self.model.W)

    def state(self, memory: Array) -> Array:
        return self.rest[: self._size] + memory[: self._size]

    def deviation(self, x: Array) -> Array:
        """Return the first entries of a memory that expects the state x."""
        return x - self.rest[: self._size]

    def _sensors(self, point: Array) -> tuple[Array, Array]:
        """Return the measured signals at [x; u], and their slopes by x."""
        x, n = point[: self._size], self._size
        slopes = np.vstack([self._output.jacobian(point)[:, :n], np.eye(n)])
        return np.append(self._output.one(point), x)[self._rows], slopes[self._rows]

    def _unpacked(self, memory: Array) -> tuple[Array, Array]:
        size = len(self._places)
        return memory[:size], self.model.covariance + memory[size:][self._places]

    def _packed(self, estimate: Array, P: Array) -> Array:
        return np.append(estimate, (P - self.model.covariance)[self._upper])


Filter = SteadyFilter | ExtendedFilter


def _labels(size: int, model: NoisyModel) -> list[str]:
    drifts = [f"estimated_drift[{i}]" for i in range(len(model.A) - size)]
    return [f"estimate[{i}]" for i in range(size)] + drifts
