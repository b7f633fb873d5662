"""Kalman filters, for a state that is measured in part and with noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.estimation.estimator import Estimator
from pykoopctl.controllers.estimation.filters import Sensing
from pykoopctl.controllers.signals import Signals, linear_model, read_names, sampling_time
from pykoopctl.controllers.weights import covariance
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.equilibrium import rest_amid_data
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Framed, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.operating_point import read_operating_point
from pykoopctl.models.plant import provenance_of
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.typing import Names, OperatingPoint, Weight


def kalman(
    model: ct.NonlinearIOSystem,
    *,
    process_noise: Weight,
    sensor_noise: Weight,
    measured: Names | None = None,
    operating_point: OperatingPoint | None = None,
    dt: float | None = None,
) -> Estimator:
    """Return a Kalman filter, for the ``estimator=`` of any controller.

    An LTI model gets the steady-state filter, and an LPV model or a plant the extended one. Either
    starts at the operating point, and corrects its estimate with a sample's own measurements. In a
    loop, those are taken before the new input is applied, so any feedthrough shows the last input.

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
        A plant from `identify` starts next to the mean of its data.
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
    known, measured = [*dict.fromkeys(outputs + states)], outputs if measured is None else measured
    names = read_names(measured, known, "measured", "outputs or states")
    V = covariance(sensor_noise, names, "sensor_noise", definite=True)
    D = np.pad(D, [(0, len(states)), (0, 0)])[[(outputs + states).index(name) for name in names]]
    sensing = Sensing(names, W, V, D)
    dt = sampling_time(checks.timebase(model.dt), dt)
    region = internals_of(model).region if isinstance(model, KoopmanLPV) else None
    fit = frame_of(model).provenance if isinstance(model, Framed) else provenance_of(model)
    estimator = Estimator(
        states, inputs, names, dt, system, bool(model.dt), sensing, rest, region, fit
    )
    if rest is not None or (isinstance(system, Dynamics) and _rests_at_origin(system)):
        _ = estimator.L if dt else estimator._own  # What cannot work is refused now.
    return estimator


def _plant(model: Any, operating_point: Any) -> tuple[Dynamics, Array | None]:
    if isinstance(model, KoopmanLPV):
        return plant_of_model(model), frame_of(model).rest
    states, inputs = Dynamics.checked(model).state_labels, model.input_labels
    rest = None
    if operating_point is None:
        operating_point = rest_amid_data(model)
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


def _lifted_noise(value: Any, signals: Signals) -> Array:
    """Return the covariance on z, from one on the plant's states or on the observables."""
    phi, names = signals.frame.observables, signals.measured
    size = () if isinstance(value, Mapping) else checks.real_array(value, "process_noise").shape[:1]
    if size == (len(phi),) != (len(names),):
        return covariance(value, list(phi), "process_noise")
    slopes = signals.slopes[:, : len(names)]
    return slopes @ covariance(value, names, "process_noise") @ slopes.T
