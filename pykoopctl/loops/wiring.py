"""Which of a plant's signals a controller reads and drives, and the plant between samples."""

import re
import threading
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from scipy import integrate

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.estimation.output_feedback import FilteredObserver
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.models.frame import Framed
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.provenance import mean_other_states, refuse_whole_fit
from pykoopctl.simulation.simulator import INTEGRATION

#: python-control keeps the parameters of a call in the system, and before SciPy 1.17 LSODA keeps
#: its state in globals. So threads evaluate plants in turn.
_PLANTS = threading.RLock()


def require_plant(plant: Any) -> ct.NonlinearIOSystem:
    refuse_whole_fit(plant, "fit.plant")
    if not isinstance(plant, ct.NonlinearIOSystem) or not plant.nstates or not plant.ninputs:
        raise InputError(
            "The plant must come from plant(), control.nlsys() or control.ss(), and say what its "
            "states and inputs are."
        )
    if isinstance(plant, Framed):
        raise InputError("The loop is closed on the plant itself, not on a lifted model of it.")
    checks.timebase(plant.dt)
    return plant


class Wiring:
    """Signals are matched by name or, where one side has only default names, by position."""

    def __init__(self, plant: ct.NonlinearIOSystem, controller: Any) -> None:
        if not isinstance(controller, Controller):
            raise InputError(
                f"The controller must come from state_feedback() or mpc(), not be a "
                f"{type(controller).__name__}. For other systems, use control.interconnect."
            )
        self.plant, self.dt = plant, _common_timebase(plant.dt, controller.dt)
        self._controller, states, outputs = controller, plant.state_labels, plant.output_labels
        sources = [outputs] if controller._frame.delays else [states, outputs]
        if isinstance(controller._observer, FilteredObserver):
            sources = [outputs, states, outputs + states]
        source, self.read = _matched(controller._measured, sources, "reads")
        self.reads_outputs = source is not states and bool(outputs)
        _require_same_states(plant, controller)
        signals, labels = controller._signals, controller.output_labels
        names = [[*labels, *signals.disturbances][j] for j in signals.order]
        _, found = _matched(
            names, [plant.input_labels], "drives or measures" if signals.disturbances else "drives"
        )
        self.driven = [found[names.index(name)] for name in labels]
        self.others = [i for i in range(plant.ninputs) if i not in self.driven]
        #: Where, among the others, the controller's disturbances are.
        self.disturbing = [self.others.index(found[names.index(n)]) for n in signals.disturbances]
        self._u_op, held = controller._frame.u_op, controller._frame.held
        #: Where the inputs that the controller does not drive rest.
        self.resting = np.array([held.get(plant.input_labels[i], 0.0) for i in self.others])
        self.resting[self.disturbing] = signals.disturbance_rest

    def inputs(self, u: Array, others: Array) -> Array:
        """Return all the plant's inputs, from the controller's and the rest."""
        inputs = np.empty(self.plant.ninputs)
        inputs[self.driven], inputs[self.others] = u, others
        return inputs

    def measure(self, t: float, x: Array, others: Array, params: Any, memory: Array) -> Array:
        """Return what the controller reads, when its state is `memory`."""

        def under(u: Array) -> Array:
            y = observe(self.plant, t, x, self.inputs(u, others), params)
            return np.append(y, x)[self.read]

        if not self.reads_outputs:
            return x[self.read]
        if (last := self._controller._input_on_sensors(memory)) is not None:
            return under(last)
        y, nudged = under(self._u_op), under(self._u_op + 0.1)
        if not np.array_equal(y, nudged, equal_nan=True):
            raise InputError(
                "The plant's measured outputs depend directly on the controller's input, which "
                "makes an algebraic loop. Add a state for the sensor or the actuator, or use an "
                "estimator= whose model has that feedthrough."
            )
        return y


def observe(plant: ct.NonlinearIOSystem, t: float, x: Array, u: Array, params: Any) -> Array:
    """Return the plant's outputs."""
    with _PLANTS:
        return plant.output(t, x, u, params or None)


def advance(
    plant: ct.NonlinearIOSystem, dt: Timebase, t: float, x: Array, u: Array, params: Any
) -> Array:
    """Return the plant's next state or, if the whole loop is continuous, its derivative."""
    params = params or None  # A StateSpace warns about any other value.
    if plant.dt or not dt:
        with _PLANTS:
            return plant.dynamics(t, x, u, params)

    def rate(time: float, state: Array) -> Array:
        if not np.isfinite(value := plant.dynamics(time, state, u, params)).all():
            raise KoopmanError(f"The plant's derivative is not finite at time {time:g}.")
        return value

    with _PLANTS, np.errstate(all="ignore"):
        run = integrate.solve_ivp(rate, (t, t + dt), x, method="LSODA", **INTEGRATION)
    if not run.success:
        raise KoopmanError(f"The plant cannot be integrated past time {run.t[-1]:g}: it diverges.")
    return run.y[:, -1]


def _require_same_states(plant: ct.NonlinearIOSystem, controller: Controller) -> None:
    """The states of a fit are its own, even where another plant has some of the same names."""
    frame, own = controller._frame, provenance_of(plant)
    hidden = [name for name in controller._measured if name not in frame.outputs]
    if frame.provenance and hidden and (own is None or mean_other_states(frame.provenance, own)):
        raise InputError(
            f"The controller reads {checks.listing(hidden)} of a fit, and this plant's states "
            "share only their names. Give it an estimator=, or design it on a model of this plant."
        )


def _common_timebase(plant: Timebase, controller: Timebase) -> Timebase:
    if checks.same_timebase(plant, controller):
        return plant if controller is True else controller
    if not plant and controller is not True:
        return controller
    raise InputError(
        f"The plant has dt={plant} and the controller has dt={controller}. Design on a model with "
        "the plant's time base or, for a continuous-time plant, give the controller a dt=. For a "
        "log whose time stamps jitter, pass dt= to read_data."
    )


def _matched(
    names: Sequence[str], sources: list[list[str]], verb: str
) -> tuple[list[str], list[int]]:
    for source in sources:
        if set(names) <= set(source):
            return source, [source.index(name) for name in names]
    for source in sources:
        if len(source) == len(names) and (_unnamed(source) or _unnamed(names)):
            return source, list(range(len(names)))
    known = dict.fromkeys(name for source in sources for name in source)
    raise InputError(
        f"The controller {verb} {checks.listing(names)}, but the plant has "
        f"{checks.listing(known)}. Give the model and the plant the same signal names."
    )


def _unnamed(names: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[xuy]\[\d+\]", name) for name in names)
