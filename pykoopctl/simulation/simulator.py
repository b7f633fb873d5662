"""Plants and lifted models behind one way of running them, on physical inputs and outputs."""

from abc import ABC, abstractmethod
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.lifting.basis import resolve_observables
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.linear.recursion import lti_states
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.provenance import refuse_whole_fit
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Map, Program

#: For continuous-time simulation: far tighter than any model error of interest.
INTEGRATION = {"rtol": 1e-10, "atol": 1e-12}


class Simulator(ABC):
    """Runs on z = frame.observables(x). Batches are (signals, points)."""

    frame: Frame
    dt: Timebase
    #: The constant feedthrough of a lifted model, and zero for a plant.
    D: Array

    @abstractmethod
    def step(self, z: Array, u: Array) -> Array:
        """Return the successors of a batch of states."""

    @abstractmethod
    def outputs(self, z: Array, u: Array) -> Array:
        """Return the outputs of a batch of states."""

    @abstractmethod
    def run(self, z0: Array, t: Array, u: Array) -> Array:
        """Return the states (states, times), which are not finite from where they overflow."""

    @abstractmethod
    def dynamics(self) -> Dynamics:
        """Return the update and the output as functions of the physical state and input."""


def simulator_of(model: Any, refusal: str, *, relift: bool = False) -> Simulator:
    """Return the simulator of a Koopman model or a plant, and answer all else with `refusal`."""
    if isinstance(model, KoopmanStateSpace | KoopmanLPV):
        return _Lifted(model, relift)
    if isinstance(model, ct.NonlinearIOSystem) and not isinstance(model, ct.StateSpace):
        return _Unlifted(Dynamics.checked(model))
    refuse_whole_fit(model, "fit.plant or fit.lti")
    raise InputError(refusal)


class _Unlifted(Simulator):
    def __init__(self, system: ct.NonlinearIOSystem) -> None:
        self._system, self._plant = system, (plant := Dynamics.unexamined(system))
        self._update = Evaluator(plant.update, len(plant.signals))
        self.dt, self.D = plant.dt, np.zeros((len(plant.outputs), len(plant.inputs)))
        self.frame = Frame(
            resolve_observables(None, plant.states),
            plant.inputs,
            plant.outputs,
            np.zeros(len(plant.inputs)),
            np.zeros(len(plant.outputs)),
            provenance=provenance_of(system),
        )

    def step(self, z: Array, u: Array) -> Array:
        return self._plant.update(np.vstack([z, u]))

    def outputs(self, z: Array, u: Array) -> Array:
        return self._plant.output(np.vstack([z, u]))

    def run(self, z0: Array, t: Array, u: Array) -> Array:
        if not self.dt:
            return nonlinear_states(self._system, t, u, z0)
        return self._update.iterate(z0, u.T[:-1], np.zeros(len(z0))).T

    def dynamics(self) -> Dynamics:
        return self._plant


class _Lifted(Simulator):
    def __init__(self, model: KoopmanStateSpace | KoopmanLPV, relift: bool) -> None:
        self._model, self._relift = model, relift
        self.frame, self.dt, self.D = frame_of(model), model.dt, model.D

    def step(self, z: Array, u: Array) -> Array:
        model, phi, v = self._model, self.frame.observables, u - self.frame.u_op[:, None]
        if isinstance(model, KoopmanLPV):
            B = internals_of(model).B(np.vstack([phi.recover(z), u]))
            z = model.A @ z + np.einsum("ijk,jk->ik", B, v)
        else:
            z = model.A @ z + model.B @ v
        return phi(phi.recover(z)) if self._relift else z

    def outputs(self, z: Array, u: Array) -> Array:
        v = u - self.frame.u_op[:, None]
        return self._model.C @ z + self.D @ v + self.frame.y_op[:, None]

    def run(self, z0: Array, t: Array, u: Array) -> Array:
        model = self._model
        if isinstance(model, KoopmanStateSpace) and not self._relift:
            return lti_states(model.A, model.B, self.dt, t, u - self.frame.u_op[:, None], z0)
        if not self.dt:
            return nonlinear_states(model, t, u, z0)
        z = np.full((len(z0), len(t)), np.nan)
        z[:, 0] = z0
        for k in range(len(t) - 1):
            z[:, k + 1 : k + 2] = self.step(z[:, k : k + 1], u[:, k : k + 1])
            if k % 64 == 0 and not np.isfinite(z[:, k + 1]).all():
                break
        return z

    def dynamics(self) -> Dynamics:
        model, frame, phi = self._model, self.frame, self.frame.observables
        if isinstance(model, KoopmanLPV):
            return plant_of_model(model)
        n = len(frame.states)

        def affine(weights: Array, constant: Array) -> Map:
            if (z := phi.program) is None:
                return lambda p: (
                    weights @ np.vstack([phi(p[:n]), p[n:] - frame.u_op[:, None]])
                    + constant[:, None]
                )
            return Program.record(
                lambda p: weights @ np.array([*z.run(p[:n]), *(p[n:] - frame.u_op)]) + constant,
                len(frame.signals),
            )

        update = affine(phi.recovery @ np.hstack([model.A, model.B]), phi.origin * bool(self.dt))
        output = affine(np.hstack([model.C, model.D]), frame.y_op)
        return Dynamics(frame.states, frame.inputs, frame.outputs, self.dt, update, output)


def nonlinear_states(system: ct.NonlinearIOSystem, t: Array, u: Array, x0: Array) -> Array:
    """Return the states (states, times) of a nonlinear system."""
    options = {} if system.dt else {"solve_ivp_kwargs": INTEGRATION | {"max_step": t[1] - t[0]}}
    try:
        return ct.input_output_response(system, t, u if len(u) else 0, x0, **options).x
    except RuntimeError as error:
        raise KoopmanError(f"The simulation diverges ({error}). Use a shorter time.") from None
