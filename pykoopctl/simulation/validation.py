"""How well a model predicts measured data."""

import itertools
from dataclasses import dataclass

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.display import Tabular
from pykoopctl.errors import InputError
from pykoopctl.identification.data.episodes import Episode, episodes_of, pick
from pykoopctl.identification.data.records import Record, record_for, require_timebase, usable
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.plotting.time_series import plot_validation
from pykoopctl.simulation.free_run import Predictor
from pykoopctl.typing import Axes, Data

#: A prediction has diverged once it is this many times as large as anything measured.
_DIVERGED = 1e3


@dataclass(frozen=True, eq=False)
class Run:
    """The scored samples of one episode. `predicted` ends early if it diverges."""

    time: Array
    measured: Array
    predicted: Array

    @property
    def diverged_at(self) -> float | None:
        count = self.predicted.shape[1]
        return float(self.time[count]) if count < len(self.time) else None


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Tabular):
    """The result of `validate`.

    Attributes
    ----------
    outputs : tuple of str
    rmse : array (outputs,)
        The root-mean-square error over all episodes; inf if the prediction diverges.
    fit : array (outputs,)
        100·(1 - ‖y - ŷ‖ / ‖y - mean(y)‖): 100 is perfect, and 0 is no better than a constant.
    runs : tuple
        For each episode: ``time`` (samples,), ``measured`` and ``predicted`` (outputs, samples),
        and ``diverged_at``, the time at which ``predicted`` ends early, or None.
    method : str
        The kind of prediction, in words.
    """

    outputs: tuple[str, ...]
    rmse: Array
    fit: Array
    runs: tuple[Run, ...]
    method: str

    @property
    def diverged(self) -> bool:
        """Whether a prediction became undefined, or 1000 times as large as the measurements."""
        return any(run.diverged_at is not None for run in self.runs)

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot each measured output with its prediction; episodes follow one another."""
        runs = [(run.time, run.measured, run.predicted) for run in self.runs]
        scores = [f"RMSE {e}, fit {f}" if not self.diverged else e for _, e, f in self._table()[1]]
        return plot_validation(runs, self.outputs, scores, self.method, ax)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        rows = [
            [name, "diverged", "-"] if self.diverged else [name, f"{rmse:.4g}", f"{fit:.1f}%"]
            for name, rmse, fit in zip(self.outputs, self.rmse, self.fit, strict=True)
        ]
        notes = [f"{self.method}, on {sum(len(run.time) for run in self.runs):,} samples."]
        if lost := [run.diverged_at for run in self.runs if run.diverged_at is not None]:
            several = f" (in {len(lost)} of {len(self.runs)} episodes)" * (len(self.runs) > 1)
            notes.append(
                f"It diverges at time {lost[0]:g}{several}. Try max_radius=, ridge=, or fewer or "
                "bounded observables."
            )
        return ["Output", "RMSE", "Fit"], rows, notes


def validate(
    model: KoopmanStateSpace | KoopmanLPV,
    data: Data,
    *,
    initial: int | None = None,
    relift: bool = False,
    horizon: int | None = None,
) -> Validation:
    """Predict measured outputs from the measured inputs, and score the prediction.

    Parameters
    ----------
    model : KoopmanStateSpace or KoopmanLPV
    data : TimeResponseData or list of them
        With the model's signals, by name or else in the same order.
    initial : int, optional
        The first `initial` samples of each episode are not scored, and the state is built from
        the last of them. By default, as few as the model's delays need.
    relift : bool
        Recover x and lift it anew at every step. That makes the predictor nonlinear, so the score
        says nothing about the LTI model in a linear design.
    horizon : int, optional
        Predict each sample from the state measured this many steps before it. By default, the
        model runs free to the end of each episode.

    Returns
    -------
    Validation
        With ``rmse`` and ``fit`` (outputs,), ``diverged``, ``runs`` and ``plot()``.

    Examples
    --------
    >>> plant = kc.plant({"x": "0.5*x + u"}, inputs=["u"], dt=True)
    >>> data = ct.input_output_response(plant, np.arange(50), np.sin(np.arange(50)))
    >>> kc.validate(kc.edmd(data), data).fit.round(6)
    array([100.])
    """
    if not isinstance(model, KoopmanStateSpace | KoopmanLPV):
        raise InputError(
            f"validate() takes a Koopman model and then the data, not a {type(model).__name__}."
        )
    if isinstance(data, Snapshots):
        raise InputError("validate() predicts along time, so it needs responses, not snapshots.")
    frame, relift = frame_of(model), checks.flag(relift, "relift")
    least = frame.delays + 1
    initial = least if initial is None else checks.integer(initial, "initial", least=least)
    horizon = None if horizon is None else checks.integer(horizon, "horizon", least=1)
    if not model.dt and (relift or horizon):
        raise InputError("relift= and horizon= count steps, so they need a discrete-time model.")
    record = record_for(frame, model.D, data)
    require_timebase(record, model.dt)

    predictor, runs = Predictor(model, record, relift), []
    assert record.edges is not None
    for episode, (start, end) in zip(
        episodes_of(data, frame.outputs, frame.inputs),
        itertools.pairwise(record.edges),
        strict=True,
    ):
        if end - start > initial:
            first = start + initial - 1
            with np.errstate(all="ignore"):
                y = (
                    predictor.ahead(first, end, horizon)
                    if horizon
                    else predictor.free_run(first, end)
                )
            measured = _measured(frame, record, episode, slice(start, end))
            runs.append(
                Run(episode.t[initial:], measured[:, initial:], _bounded(y, measured, frame))
            )
    if not runs:
        raise InputError(f"initial={initial} leaves no sample to score. Lower it.")
    method = f"{horizon}-step prediction" if horizon else "Free run"
    return Validation(frame.outputs, *_scores(runs), tuple(runs), method + ", re-lifted" * relift)


def _measured(frame: Frame, record: Record, episode: Episode, part: slice) -> Array:
    if frame.outputs == record.measured:
        return record.y[:, part]
    return usable(pick(frame.outputs, [episode.outputs, episode.states], "outputs"), frame.outputs)


def _bounded(predicted: Array, measured: Array, frame: Frame) -> Array:
    """Cut a prediction off where it diverges."""
    size = np.abs(measured).max(axis=1) + np.abs(frame.y_op)
    limit = _DIVERGED * np.where(size > 0, size, size.max() or 1.0)
    fine = np.all(np.abs(predicted) <= limit[:, None], axis=0)
    return predicted if fine.all() else predicted[:, : fine.argmin()]


def _scores(runs: list[Run]) -> tuple[Array, Array]:
    measured = np.hstack([run.measured for run in runs])
    predicted = np.hstack([run.predicted for run in runs])
    if predicted.shape != measured.shape:
        return np.full(len(measured), np.inf), np.full(len(measured), -np.inf)
    rmse, spread = np.sqrt(np.mean((predicted - measured) ** 2, axis=1)), measured.std(axis=1)
    with np.errstate(all="ignore"):
        return rmse, np.where(rmse > 0, 100 * (1 - rmse / spread), 100.0)
