"""Kalman filters, for a state that is measured in part and with noise."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.estimation.filters import ExtendedFilter, Filter, Sensing, SteadyFilter
from pykoopctl.controllers.signals import Signals, linear_model, read_names, sampling_time
from pykoopctl.controllers.weights import covariance
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Framed, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.operating_point import read_operating_point
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.typing import Names, Numbers, OperatingPoint, Weight


def kalman(
    model: ct.NonlinearIOSystem,
    *,
    process_noise: Weight,
    sensor_noise: Weight,
    measured: Names | None = None,
    operating_point: OperatingPoint | None = None,
    dt: float | None = None,
) -> "Estimator":
    """Return a Kalman filter, for the ``estimator=`` of `mpc` and `state_feedback`.

    An LTI model gets the steady-state filter, and an LPV model or a plant the extended one. Either
    starts at the operating point, and corrects its estimate with a sample's own measurements.

    Parameters
    ----------
    model : KoopmanStateSpace, StateSpace, KoopmanLPV or control.NonlinearIOSystem
    process_noise : float, array or dict
        The covariance of what is added to the plant's states at each sample, in the forms of
        `lqr`'s Q. For an LTI model, it may be given on all observables instead.
    sensor_noise : float, array or dict
        The covariance of the noise on each sample of the measured signals, positive definite.
    measured : str or list of str, optional
        Outputs or states. By default, the outputs.
    operating_point : control.OperatingPoint, (x, u) or dict, optional
        For a plant: where the filter starts. By default, that of its controller, or the origin.
    dt : float, optional
        For a continuous-time model: the sampling time. By default, that of its controller.

    Returns
    -------
    Estimator
        With ``filter(measurements, inputs)``, and ``L`` and ``P`` as from `control.dlqe`.

    Examples
    --------
    >>> cart = kc.plant({"p": "p + v", "v": "v + u"}, inputs=["u"], dt=True)
    >>> model = kc.linearize(cart)
    >>> estimator = kc.kalman(model, process_noise=0.01, sensor_noise=0.1, measured="p")
    >>> kc.mpc(model, 10, 1, 1, estimator=estimator).input_labels
    ['p']
    """
    if operating_point is not None and isinstance(model, ct.StateSpace | Framed):
        raise InputError("operating_point= is for a plant; a model has its own.")
    system: tuple[Array, Array, Signals] | Dynamics
    rest: Array | None
    if isinstance(model, ct.StateSpace):
        A, B, signals = linear_model(model)
        frame, rest = signals.frame, signals.frame.rest
        states, inputs, outputs = frame.states, frame.inputs, frame.outputs
        # As in a plant, a name that an output shares with a state means the output.
        rows = {**signals.rows, **dict(zip(outputs, model.C, strict=True))}
        rests = {**signals.rest, **dict(zip(outputs, frame.y_op, strict=True))}
        system, D = (A, B, replace(signals, rows=rows, rest=rests)), model.D
        W = _lifted_noise(process_noise, signals)
    else:
        system, rest = _plant(model, operating_point)
        states, inputs, outputs = system.states, system.inputs, system.outputs
        D = _feedthrough(system, rest)
        W = covariance(process_noise, states, "process_noise")
    names = _measured(outputs if measured is None else measured, outputs, states, D)
    sensing = Sensing(names, W, covariance(sensor_noise, names, "sensor_noise", definite=True))
    dt = sampling_time(checks.timebase(model.dt), dt)
    region = internals_of(model).region if isinstance(model, KoopmanLPV) else None
    estimator = Estimator(states, inputs, names, dt, system, bool(model.dt), sensing, rest, region)
    if rest is not None or (isinstance(system, Dynamics) and _rests_at_origin(system)):
        _ = estimator.L if dt else estimator._own  # What cannot work is refused now.
    return estimator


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
                memory = own.correct(memory, y[:, k])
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


def _plant(model: Any, operating_point: Any) -> tuple[Dynamics, Array | None]:
    if isinstance(model, KoopmanLPV):
        return plant_of_model(model), frame_of(model).rest
    states, inputs = Dynamics.checked(model).state_labels, model.input_labels
    rest = None
    if operating_point is not None:
        rest = np.concatenate(read_operating_point(operating_point, states, inputs))
    return Dynamics.of(model, _probes(rest, len(states + inputs))), rest


def _probes(rest: Array | None, size: int) -> Array:
    return probe_points(np.zeros(size) if rest is None else rest, None, 256)


def _rests_at_origin(plant: Dynamics) -> bool:
    """Tell whether the origin is an equilibrium, with the plant defined on both sides of it."""
    size = len(plant.signals)
    values = plant.update(1e-6 * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)]))
    return bool(np.isfinite(values).all() and not values[:, 0].any())


def _feedthrough(plant: Dynamics, rest: Array | None) -> Array:
    """Return the largest slopes (outputs, inputs) that some points show."""
    size = len(plant.signals)
    slopes = Evaluator(plant.output, size).jacobians(_probes(rest, size)[:, :32])
    return np.abs(slopes[..., len(plant.states) :]).max(axis=0)


def _measured(
    value: Any, outputs: tuple[str, ...], states: tuple[str, ...], D: Array
) -> tuple[str, ...]:
    names = read_names(
        value, list(dict.fromkeys(outputs + states)), "measured", "outputs or states"
    )
    if direct := [name for name in names if name in outputs and D[outputs.index(name)].any()]:
        raise InputError(
            f"{checks.listing(direct)} depends directly on an input, which a controller is yet to "
            "compute from it. Leave it out of measured=, or add a state for its sensor."
        )
    return names


def _lifted_noise(value: Any, signals: Signals) -> Array:
    """Return the covariance on z, from one on the plant's states or on the observables."""
    phi, names = signals.frame.observables, signals.measured
    size = () if isinstance(value, Mapping) else checks.real_array(value, "process_noise").shape[:1]
    if size == (len(phi),) != (len(names),):
        return covariance(value, list(phi), "process_noise")
    slopes = signals.slopes[:, : len(names)]
    return slopes @ covariance(value, names, "process_noise") @ slopes.T
