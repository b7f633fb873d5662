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

#: The shares of the inputs' room that are tried for a step, until the plant rests within its log.
_REACHES = (0.8, 0.4, 0.2)
#: It rests if no output moves by this share of its range in the last quarter of the step.
_RESTING = 0.02
#: If it never does, a step moves no output by more of its range, nor an input by more of its room.
_MOST_OUTPUT, _MOST_INPUT = 0.15, 0.4
#: A step lasts six time constants, or at most so many samples. Past this pole, the controller sets
#: the pace and not the plant, and a step has a fixed length.
_LONGEST, _INTEGRATING, _UNPACED = 2000, 0.999, 400
#: As shares of an output's range: the error that may be left after a step, and that of a lost run.
_SETTLED, _LOST = 0.01, 3.0


@dataclass(frozen=True, eq=False)
class StepRun:
    """`signals` are the outputs over the inputs, and `errors` (tracked, steps, samples) are shares
    of the outputs' ranges.
    """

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
        return float(np.abs(self.errors[..., -self.errors.shape[2] // 10 :]).max())

    @property
    def settles(self) -> bool:
        return not self.diverges and self.offset <= _SETTLED

    @property
    def rank(self) -> tuple[float, float]:
        """The better of two runs has the lower. If both settle, the RMS error decides."""
        return np.inf if self.diverges else max(self.offset, _SETTLED), self.rms


@dataclass(frozen=True, eq=False)
class StepTrial:
    """The plant starts at `x` under `u`, and its outputs `rows` are to follow `levels`.

    Those are (tracked, steps), and each step lasts `length` samples.
    """

    plant: ct.NonlinearIOSystem
    x: Array
    u: Array
    rows: list[int]
    levels: Array
    length: int
    ranges: Array

    @staticmethod
    def of(
        fit: Identification,
        jacobian: KoopmanStateSpace | None,
        region: Region,
        record: Record,
        track: tuple[str, ...],
    ) -> "StepTrial":
        """Choose steps that the inputs can hold, and that last until the plant has settled.

        They go up and down in turn, at least one for each tracked output, and then back.
        """
        model, provenance = jacobian or fit.lti, provenance_of(fit.plant)
        assert provenance is not None
        u, (lower, upper) = model.operating_point.inputs, region.limits(record.inputs)
        x = model.operating_point.states if jacobian else provenance.mean
        rows, ranges = [record.measured.index(name) for name in track], np.ptp(record.y, axis=1)
        room = np.maximum(np.minimum(upper - u, u - lower), 0.1 * (upper - lower))
        gain = model(1 + 1e-9, squeeze=False).real  # Next to 1, since the plant may integrate.
        pole = max(radius(model.A), 0.1)
        settling = min(-6 / np.log(pole), _LONGEST) if pole < _INTEGRATING else _UNPACED
        length = int(max(settling, 60 + 4 * model.nstates))
        start, levels = fit.plant.output(0, x, u), []
        for k in range(max(2, len(rows))):
            signs = (-1) ** k * np.where(gain[rows[k % len(rows)]] < 0, -1, 1)
            way = np.where(signs > 0, upper, lower) - u
            rests = (_rest(fit.plant, x, u + share * way, length, record) for share in _REACHES)
            change = gain @ (_MOST_INPUT * room * signs)
            change /= max(1, np.abs(change / ranges).max() / _MOST_OUTPUT)
            levels.append(next((y for y in rests if y is not None), start + change))
        wanted = np.column_stack([*levels, start])[rows]
        return StepTrial(fit.plant, x, u, rows, wanted, length, ranges[rows, None])

    @property
    def references(self) -> Array:
        return np.repeat(self.levels, self.length, axis=1)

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
        errors = (signals[self.rows] - self.references) / self.ranges
        return StepRun(controller, signals, errors.reshape(*self.levels.shape, self.length))

    def plot(self, run: StepRun) -> ct.ControlPlot:
        wanted = np.full((self.plant.noutputs, self.references.shape[1]), np.nan)
        wanted[self.rows] = self.references
        t = self.plant.dt * np.arange(wanted.shape[1])
        labels = self.plant.output_labels + self.plant.input_labels
        return plot_trajectories(
            t, {"plant": run.signals}, {"reference": wanted}, labels, None, None
        )


@np.errstate(all="ignore")
def _rest(
    plant: ct.NonlinearIOSystem, x: Array, u: Array, length: int, record: Record
) -> Array | None:
    """Return the outputs at which the plant rests under `u`, if it does so within its log."""
    y = np.empty((length, plant.noutputs))
    lower, upper = record.y.min(axis=1), record.y.max(axis=1)
    for k in range(length):
        y[k], x = plant.output(0, x, u), plant.dynamics(0, x, u)
        if not np.isfinite(x).all():
            return None
    still = np.ptp(y[-length // 4 :], axis=0) < _RESTING * (upper - lower)
    return y[-1] if np.all(still & (lower <= y[-1]) & (y[-1] <= upper)) else None
