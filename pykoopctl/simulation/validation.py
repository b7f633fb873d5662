"""How well a model predicts measured data."""

from dataclasses import dataclass

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.display import Tabular
from pykoopctl.errors import InputError
from pykoopctl.identification.data.episodes import Episode, pick
from pykoopctl.identification.data.records import Record, usable
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.identification.simulation_error import divergence_limit
from pykoopctl.models.frame import Frame
from pykoopctl.plotting.time_series import plot_validation
from pykoopctl.simulation.free_run import Predictor
from pykoopctl.simulation.history import History
from pykoopctl.simulation.simulator import simulator_of
from pykoopctl.simulation.smoother import unwrapped
from pykoopctl.typing import Axes, Data

#: An angle has diverged after this many turns.
_TURNS = 1e7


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
    _estimated_from: int = 0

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
        if self._estimated_from:
            notes.append(f"The first {self._estimated_from:,} of an episode set the state.")
        if lost := [run.diverged_at for run in self.runs if run.diverged_at is not None]:
            several = f" (in {len(lost)} of {len(self.runs)} episodes)" * (len(self.runs) > 1)
            advice = (
                "If the plant is unstable, score it with a short horizon=."
                if self._estimated_from
                else "Try max_radius=, ridge=, or fewer or bounded observables."
            )
            notes.append(f"It diverges at time {lost[0]:g}{several}. {advice}")
        return ["Output", "RMSE", "Fit"], rows, notes


def validate(
    model: ct.NonlinearIOSystem,
    data: Data,
    *,
    initial: int | None = None,
    relift: bool = False,
    horizon: int | None = None,
) -> Validation:
    """Predict measured outputs from the measured inputs, and score the prediction.

    A model starts from its measured state if the data hold that. Otherwise, and always for the
    results of `identify`, the state is estimated from the outputs and inputs: by least squares,
    drawn towards the states that the fit saw. Inputs before an episode count as its first, held.
    An output that was identified as a wrapped angle is compared up to whole turns.

    Parameters
    ----------
    model : KoopmanStateSpace, KoopmanLPV or plant
    data : TimeResponseData, DataFrame or list of them
        With the model's signals, by name or else in the same order.
    initial : int, optional
        The first `initial` samples of each episode are not scored, and set the state at the last
        of them. By default, as few as the model's delays need. For a state that is estimated, 20
        or four for each state, plus the dead time, but at most a quarter of the longest episode.
    relift : bool
        Recover x and lift it anew at every step. That makes the predictor nonlinear, so the score
        says nothing about the LTI model in a linear design.
    horizon : int, optional
        Predict each sample from the state this many steps before it, as measured or as estimated
        from the samples up to then. That is how to score an unstable plant. By default, the model
        runs free to the end of each episode.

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
    relift = checks.flag(relift, "relift")
    simulator = simulator_of(
        model,
        f"validate() takes a plant or a Koopman model and then the data, not a "
        f"{type(model).__name__}.",
        relift=relift,
    )
    if isinstance(data, Snapshots):
        raise InputError("validate() predicts along time, so it needs responses, not snapshots.")
    frame = simulator.frame
    if initial is not None:
        initial = checks.integer(initial, "initial", least=frame.delays + 1)
    horizon = None if horizon is None else checks.integer(horizon, "horizon", least=1)
    if not model.dt and (relift or horizon):
        raise InputError("relift= and horizon= count steps, so they need a discrete-time model.")
    history = History.of(simulator, data)
    episodes, initial = history.episodes, initial or history.usual_length
    ends = np.cumsum([len(episode.t) for episode in episodes])
    scored = [(e, end) for e, end in zip(episodes, ends, strict=True) if len(e.t) > initial]
    if not scored:
        raise InputError(f"initial={initial} leaves no sample to score. Lower it.")

    firsts = np.array([end - len(episode.t) + initial - 1 for episode, end in scored])
    predictor, runs = Predictor(simulator, history.record), []
    starts = None if horizon else history.at(firsts, initial)
    for i, ((episode, end), first) in enumerate(zip(scored, firsts, strict=True)):
        measured = _measured(frame, history.record, episode, slice(end - len(episode.t), end))
        with np.errstate(all="ignore"):
            if starts is not None:
                y = predictor.free_run(starts[:, i], first, end)
            elif horizon:
                x = history.along(first, max(end - horizon, first + 1), initial)
                y = predictor.ahead(x, first, end, horizon)
            y = _bounded(_in_turn(y, measured[:, initial:], frame), measured, frame)
        runs.append(Run(episode.t[initial:], measured[:, initial:], y))
    method = (f"{horizon}-step prediction" if horizon else "Free run") + ", re-lifted" * relift
    return Validation(frame.outputs, *_scores(runs), tuple(runs), method, initial * history.hidden)


def _measured(frame: Frame, record: Record, episode: Episode, part: slice) -> Array:
    if frame.outputs == record.measured:
        return record.y[:, part]
    return usable(pick(frame.outputs, [episode.outputs, episode.states], "outputs"), frame.outputs)


def _in_turn(predicted: Array, measured: Array, frame: Frame) -> Array:
    """Move each predicted angle by whole turns, to lie next to the measured one."""
    if frame.provenance is None:
        return predicted
    periods = frame.provenance.periods[:, None]
    turning = np.abs(predicted) < _TURNS * periods
    return np.where(turning, measured + unwrapped(predicted - measured, periods), predicted)


def _bounded(predicted: Array, measured: Array, frame: Frame) -> Array:
    """Cut a prediction off where it diverges."""
    fine = np.all(np.abs(predicted) <= divergence_limit(measured, frame.y_op), axis=0)
    return predicted if fine.all() else predicted[:, : fine.argmin()]


def _scores(runs: list[Run]) -> tuple[Array, Array]:
    measured = np.hstack([run.measured for run in runs])
    predicted = np.hstack([run.predicted for run in runs])
    if predicted.shape != measured.shape:
        return np.full(len(measured), np.inf), np.full(len(measured), -np.inf)
    rmse, spread = np.sqrt(np.mean((predicted - measured) ** 2, axis=1)), measured.std(axis=1)
    with np.errstate(all="ignore"):
        return rmse, np.where(rmse > 0, 100 * (1 - rmse / spread), 100.0)
