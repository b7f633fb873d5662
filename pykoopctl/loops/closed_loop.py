"""A controller joined to the true plant."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.threads import PerThread
from pykoopctl.errors import InputError
from pykoopctl.loops.wiring import Wiring, advance, observe, require_plant


def closed_loop(
    plant: ct.NonlinearIOSystem, controller: Controller, *, sensor_noise: bool = False
) -> ct.NonlinearIOSystem:
    """Join a controller to a plant, for `control.input_output_response`.

    The controller is evaluated once a sample. Under a sampled controller, a continuous-time plant
    is integrated with its input held, and the loop is in discrete time.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
    controller : Controller
        From `state_feedback` or `mpc`. With an estimator, it is fed the signals that this measures.
    sensor_noise : bool
        End the loop's inputs with one called ``<name>_noise`` for each signal that is fed back. It
        is added to what the controller reads, and not to the loop's outputs.

    Returns
    -------
    control.NonlinearIOSystem
        Its inputs are the references of the controller's `track`, and then any inputs of the plant
        that the controller does not drive. Its outputs are the plant's outputs and then the
        controller's. Its states are the plant's and then the controller's, if it has any, which
        start at zero.

    Examples
    --------
    >>> plant = kc.plant({"x": "0.9*x + (1 + x**2)*u"}, inputs=["u"], dt=True)
    >>> loop = kc.closed_loop(plant, kc.mpc(kc.lift(plant), 10, 1, 0.1, track="x"))
    >>> ct.input_output_response(loop, np.arange(20), 2.0, [0.0, 0]).outputs[:, -1].round(3)
    array([2.  , 0.04])
    """
    wiring = Wiring(require_plant(plant), controller)
    measured, given = len(wiring.read), controller.ninputs - len(wiring.disturbing)
    references = controller.input_labels[measured:given]
    noisy = controller.input_labels[: measured * checks.flag(sensor_noise, "sensor_noise")]
    loop = _Loop(wiring, controller, len(references))
    labels = {
        "inputs": references
        + [plant.input_labels[i] for i in wiring.others]
        + [f"{name}_noise" for name in noisy],
        "outputs": (plant.output_labels or plant.state_labels)
        + [plant.input_labels[i] for i in wiring.driven],
        "states": plant.state_labels + controller.state_labels,
    }
    for kind, names in labels.items():
        if len(set(names)) < len(names):
            raise InputError(f"The loop's {kind} {names} need distinct names; rename the plant's.")
    return ClosedLoop(loop.update, loop.output, dict(plant.params), dt=wiring.dt, **labels)


class ClosedLoop(ct.NonlinearIOSystem):
    """Keeps for each thread the ``params=`` that python-control stores in a simulated system."""

    def __init__(self, *definition: Any, **options: Any) -> None:
        self._simulation = PerThread()
        super().__init__(*definition, **options)

    @property
    def _current_params(self) -> Any:
        return getattr(self._simulation, "params", self.params)

    @_current_params.setter
    def _current_params(self, params: Any) -> None:
        self._simulation.params = params


@dataclass(frozen=True)
class _Loop:
    wiring: Wiring
    controller: Controller
    references: int

    def _signals(self, t: float, state: Array, given: Array, params: Any) -> tuple[Array, ...]:
        """Return the plant's state and inputs, and the controller's next state."""
        n, state = self.wiring.plant.nstates, np.asarray(state, dtype=float)
        ends = [self.references, self.references + len(self.wiring.others)]
        x, (references, others, noise) = state[:n], np.split(given, ends)
        y = self.wiring.measure(t, x, others, params, state[n:]) + (noise if len(noise) else 0.0)
        signals = np.concatenate([y, references, others[self.wiring.disturbing]])
        u, memory = self.controller._answer(state[n:], signals)
        return x, self.wiring.inputs(u, others), memory if len(memory) else 0 * state[n:]

    def update(self, t: float, state: Array, given: Array, params: Any) -> Array:
        x, u, memory = self._signals(t, state, given, params)
        return np.append(advance(self.wiring.plant, self.wiring.dt, t, x, u, params), memory)

    def output(self, t: float, state: Array, given: Array, params: Any) -> Array:
        x, u, _ = self._signals(t, state, given, params)
        return np.append(observe(self.wiring.plant, t, x, u, params), u[self.wiring.driven])
