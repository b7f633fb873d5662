"""Steps of the reference, through which a controller drives an identified plant."""

from dataclasses import dataclass

import control as ct
import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Controller
from pykoopctl.errors import KoopmanError
from pykoopctl.identification.data.records import Record
from pykoopctl.identification.spectral_radius import radius
from pykoopctl.identification.state_space.identification import Identification
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.regions import Region
from pykoopctl.plotting.time_series import plot_trajectories

#: A step from the plant's rest, one the other way, and back.
_STEPS = np.array([1.0, -1.0, 0.0])
#: A step moves no output by more of its range, and needs no more of an input's room.
_MOST_OUTPUT, _MOST_INPUT = 0.15, 0.4
#: As shares of an output's range: the error that may be left after a step, and that of a lost run.
_SETTLED, _LOST = 0.01, 3.0


@dataclass(frozen=True, eq=False)
class StepRun:
    """`signals` are the outputs over the inputs, and `errors` shares of the outputs' ranges."""

    controller: Controller
    signals: Array
    errors: Array

    @property
    def diverges(self) -> bool:
        return not np.all(np.abs(self.errors) < _LOST)

    @property
    def rms(self) -> float:
        return np.inf if self.diverges else float(np.sqrt(np.mean(self.errors**2)))

    @property
    def offset(self) -> float:
        """The largest error in the last tenth of a step."""
        steps = self.errors.reshape(len(self.errors), len(_STEPS), -1)
        return float(np.abs(steps[..., -steps.shape[2] // 10 :]).max())

    @property
    def settles(self) -> bool:
        return not self.diverges and self.offset <= _SETTLED


@dataclass(frozen=True, eq=False)
class StepTrial:
    """The plant starts at `x` under `u`, and its outputs `rows` are to follow `references`."""

    plant: ct.NonlinearIOSystem
    x: Array
    u: Array
    rows: list[int]
    references: Array
    ranges: Array

    @staticmethod
    def of(
        fit: Identification,
        jacobian: KoopmanStateSpace | None,
        region: Region,
        record: Record,
        track: tuple[str, ...],
    ) -> "StepTrial":
        """Choose steps that the inputs can hold, and that last until the plant has settled."""
        model, provenance = jacobian or fit.lti, provenance_of(fit.plant)
        assert provenance is not None
        u, (lower, upper) = model.operating_point.inputs, region.limits(record.inputs)
        x = model.operating_point.states if jacobian else provenance.mean
        rows, ranges = [record.measured.index(name) for name in track], np.ptp(record.y, axis=1)
        room = np.maximum(np.minimum(upper - u, u - lower), 0.1 * (upper - lower))
        gain = model(1 + 1e-9, squeeze=False).real  # Next to 1, since the plant may integrate.
        change = gain @ (_MOST_INPUT * room * np.where(gain[rows[0]] < 0, -1, 1))
        change /= max(1, np.abs(change / ranges).max() / _MOST_OUTPUT)
        slowest = -1 / np.log(np.clip(radius(model.A), 0.1, 0.999))
        steps = np.repeat(_STEPS, int(min(max(6 * slowest, 60 + 4 * model.nstates), 400)))
        references = fit.plant.output(0, x, u)[:, None] + np.outer(change, steps)
        return StepTrial(fit.plant, x, u, rows, references[rows], ranges[rows, None])

    @np.errstate(all="ignore")
    def run(self, controller: Controller) -> StepRun:
        """Close the loop on the outputs alone. From where it fails, the signals are not finite."""
        plant, x, u = self.plant, self.x, self.u
        signals = np.full((plant.noutputs + plant.ninputs, self.references.shape[1]), np.nan)
        for k, reference in enumerate(self.references.T):
            y = plant.output(0, x, u)
            if not np.all(np.abs(y[self.rows] - reference) < _LOST * self.ranges[:, 0]):
                break
            try:
                u = controller.compute(y, reference)
            except KoopmanError:
                break
            signals[:, k], x = np.append(y, u), plant.dynamics(0, x, u)
        controller.reset()
        return StepRun(controller, signals, (signals[self.rows] - self.references) / self.ranges)

    def plot(self, run: StepRun) -> ct.ControlPlot:
        wanted = np.full((self.plant.noutputs, self.references.shape[1]), np.nan)
        wanted[self.rows] = self.references
        t = self.plant.dt * np.arange(wanted.shape[1])
        labels = self.plant.output_labels + self.plant.input_labels
        return plot_trajectories(
            t, {"plant": run.signals}, {"reference": wanted}, labels, None, None
        )
