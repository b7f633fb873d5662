"""One run of a plant beside its models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.norms import amplitude_bound, contraction
from pykoopctl.analysis.tube import MAX_STEPS, tube_of
from pykoopctl.certification.error_system import ErrorSystem
from pykoopctl.checks import Array
from pykoopctl.display import Tabular
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.linear.recursion import lti_states
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.plotting.time_series import plot_errors, plot_trajectories
from pykoopctl.progress import Clock
from pykoopctl.simulation.prediction import read_signals, require_finite, response
from pykoopctl.simulation.simulator import nonlinear_states
from pykoopctl.typing import Axes, Numbers, Values


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Tabular):
    """A plant and its models under one input, from `Comparison.simulate`.

    Attributes
    ----------
    plant : control.TimeResponseData
    outputs : dict of arrays (outputs, times)
        Each model's prediction.
    exit_time : float or None
        When the plant first leaves the region, after which no bound holds.
    """

    plant: ct.TimeResponseData
    outputs: dict[str, Array]
    exit_time: float | None
    _errors: Mapping[str, ErrorSystem]
    _lifted_errors: dict[str, Array]

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        labels, left = self.plant.output_labels, self.exit_time
        rows = [
            [name, *(f"{e:.4g}" for e in np.abs(y - self.plant.y).max(axis=1))]
            for name, y in self.outputs.items()
        ]
        where = "stays in the region" if left is None else f"leaves the region at time {left:g}"
        notes = [f"The plant {where}."]
        if caveat := next(iter(self._errors.values())).subject.caveat:
            notes.append(f"The errors are relative to {caveat}.")
        return ["largest error", *labels], rows, notes

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot each output of the plant and the models, and then each input."""
        run = self.plant
        labels, truth = run.output_labels + run.input_labels, np.vstack([run.y, run.u])
        return plot_trajectories(run.t, {"plant": truth}, self.outputs, labels, self.exit_time, ax)

    def plot_error(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot each output's error under its tube and, if all models have one, γ_amp too.

        The scale is logarithmic. A line marks the size from which a tube is wider than the region.
        """
        t, errors, bounds = self.plant.t, {}, {}
        amplitudes = all(map(_has_amplitude_bound, self._errors.values()))
        for name, error in self._errors.items():
            e, tube = self._lifted_errors[name], _tube_to_draw(error, t)
            errors[name], bounds[name] = np.abs(error.C @ e), tube
            if amplitudes:
                v = self.plant.u - error.aligned.frame.u_op[:, None]
                peak = np.linalg.norm(v, axis=0).max()
                level = amplitude_bound(error, peak)
                errors[name] = np.vstack([errors[name], np.linalg.norm(e, axis=0)])
                bounds[name] = np.vstack([tube, np.full(len(t), level)])
        first = next(iter(self._errors.values()))
        counted, ranges = first.subject.outputs, first.subject.ranges(first.region)
        labels = [f"|error in {name}|" for name in counted] + ["‖lifted error‖"] * amplitudes
        sizes = np.abs(first.C) @ np.abs(first.aligned.frame.observables(self.plant.x)).max(axis=1)
        floors = 1e-9 * np.append(np.maximum(sizes, ranges), [sizes.max()] * amplitudes)
        return plot_errors(t, errors, bounds, labels, floors, ranges / 2, self.exit_time, ax)


def _tube_to_draw(error: ErrorSystem, t: Array) -> Array:
    """A picture shows no few per cent, and a tube that may be that much wider is far cheaper."""
    steps, dt = (
        checks.integer(len(t) - 1, "steps", most=MAX_STEPS),
        None if error.dt else t[1] - t[0],
    )
    with Clock("Bounding the tube") as clock:
        return tube_of(error.subject, error.B_hat, error.region, steps, dt, clock, rtol=0.02)


def _has_amplitude_bound(error: ErrorSystem) -> bool:
    return error.discount is None and contraction(error)[0] > 0


def plant_response(
    lpv: KoopmanLPV, timepts: Any, inputs: Any, x0: Any, plant: Dynamics | None = None
) -> ct.TimeResponseData:
    """Simulate `plant`, by default the one behind the LPV model."""
    frame, plant = frame_of(lpv), plant or plant_of_model(lpv)
    t, u = read_signals(timepts, inputs, frame.inputs, lpv.dt)
    system = ct.nlsys(
        lambda t, x, u, params: plant.update(np.append(x, u)[:, None])[:, 0],
        states=len(frame.states),
        inputs=len(u),
        dt=lpv.dt,
    )
    x = nonlinear_states(system, t, u, checks.vector(x0, frame.states, "x0"))
    require_finite(x, t, "The plant")
    return response(frame, t, plant.output(np.vstack([x, u])), x, u, "plant")


def simulate(
    errors: Mapping[str, ErrorSystem], timepts: Numbers, inputs: Numbers | None, x0: Values
) -> Simulation:
    """Run the plant of some error systems, and the model of each."""
    first = next(iter(errors.values()))
    run = plant_response(first.lpv, timepts, inputs, x0, first.plant)
    outputs, lifted_errors = {}, {}
    for name, error in errors.items():
        model = error.aligned
        z, v = model.frame.observables.lift(run.x), run.u - model.frame.u_op[:, None]
        z_hat = lti_states(model.A, model.B_hat, error.dt, run.t, v, z[:, 0])
        require_finite(z_hat, run.t, f"The model {name!r}")
        outputs[name] = model.C @ z_hat + model.D @ v + model.frame.y_op[:, None]
        lifted_errors[name] = z - z_hat
    return Simulation(run, outputs, first.region.exit_time(run), errors, lifted_errors)
