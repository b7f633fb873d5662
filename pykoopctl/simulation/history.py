"""The state that a model was in at a sample of the data: read off if measured, else estimated."""

import contextlib
import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.episodes import Episode, episodes_of, pick
from pykoopctl.identification.data.records import Record, joined, require_timebase, time_base
from pykoopctl.identification.data.snapshots import Snapshots, snapshots
from pykoopctl.models.frame import Frame
from pykoopctl.simulation.hidden_state import HiddenState
from pykoopctl.simulation.simulator import Simulator


@dataclass(frozen=True, eq=False)
class History:
    """Data as a model sees them. If `hidden`, the record holds its outputs and not its states."""

    simulator: Simulator
    episodes: list[Episode]
    record: Record
    hidden: bool

    @staticmethod
    def of(simulator: Simulator, data: Any) -> "History":
        frame, episodes = simulator.frame, _episodes(simulator.frame, data)
        hidden = not _holds_state(simulator, episodes[0])
        dt = simulator.dt
        if sum(len(episode.t) for episode in episodes) > 1:
            dt = time_base(data, episodes, frame.signals + frame.outputs)
        if hidden:
            outputs_only = [episode.without_states() for episode in episodes]
            record = joined(outputs_only, frame.outputs, frame.inputs, dt)
        else:
            record = joined(episodes, frame.measured, frame.inputs, dt)
            record = record.as_state_of(frame, simulator.D)
        require_timebase(record, simulator.dt)
        return History(simulator, episodes, record, hidden)

    @property
    def usual_length(self) -> int:
        """How many samples it takes to know the state well."""
        if not self.hidden:
            return self.record.delays + 1
        return max(1, min(self._hidden.usual_length, int(np.diff(self._edges).max()) // 4))

    def at(self, now: np.ndarray, length: int) -> Array:
        """Return the states (states, samples) at `now`, each from `length` samples up to it."""
        return self._hidden.at(now, length) if self.hidden else self.record.state(now)

    def along(self, first: int, end: int, length: int) -> Array:
        """Return the state at each sample of a stretch, from none but that and earlier ones."""
        if self.hidden:
            return self._hidden.along(first, end, length)
        return self.record.state(np.arange(first, end))

    def snapshots(self) -> Snapshots:
        """Return the states along the data, each with its input and the plant's step from there."""
        length = self.usual_length
        spans = [(a + length - 1, b) for a, b in itertools.pairwise(self._edges) if b - a >= length]
        x = np.hstack([self.along(first, end, length) for first, end in spans])
        u = np.hstack([self.record.u[:, first:end] for first, end in spans])
        moved = self.simulator.dynamics().update(np.vstack([x, u]))
        return snapshots(x, u, moved, dt=self.simulator.dt)

    @property
    def _edges(self) -> np.ndarray:
        assert self.record.edges is not None
        return self.record.edges

    @cached_property
    def _hidden(self) -> HiddenState:
        return HiddenState(self.simulator, self.record)


def _episodes(frame: Frame, data: Any) -> list[Episode]:
    """Of a DataFrame, take the columns of the states too, if it has them and they count."""
    if frame.provenance is None:
        with contextlib.suppress(InputError):
            return episodes_of(data, [*dict.fromkeys(frame.measured + frame.outputs)], frame.inputs)
    return episodes_of(data, frame.outputs, frame.inputs)


def _holds_state(simulator: Simulator, episode: Episode) -> bool:
    """Tell whether the data give the states, which they never do for an identified model."""
    frame = simulator.frame
    if frame.provenance is not None:
        return False
    if frame.delays or set(frame.states) <= {*episode.states.names, *episode.outputs.names}:
        return True
    try:
        rows = pick(frame.states, [episode.states, episode.outputs], "states")
    except InputError:
        return False
    if rows is episode.states.rows or set(frame.outputs) <= set(frame.states):
        return True
    if len(frame.outputs) != len(frame.states):
        return False
    # The data's outputs are the model's outputs. They are its states only if it passes them on.
    x, u = np.asarray(rows[:, :32], dtype=float), np.random.default_rng(0).uniform(size=32)
    u = frame.u_op[:, None] + u[: x.shape[1]]
    with np.errstate(all="ignore"):
        y = simulator.outputs(frame.observables(x), u)
    return np.allclose(y, x, rtol=1e-9, atol=0)
