"""python-control's time responses as checked episodes of named signals."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.clock_resolution import plainest, tick_of
from pykoopctl.identification.data.data_frames import is_data_frame, responses_in

_JITTER = 0.25
#: Episodes agree on the sampling time, and data with a model, to within this share of it.
SAME_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Traces:
    """Rows (signals, samples) with their names."""

    names: tuple[str, ...]
    rows: Array


@dataclass(frozen=True, eq=False)
class Episode:
    """One unbroken run. `states` has no rows in input-output data."""

    t: Array
    states: Traces
    outputs: Traces
    inputs: Traces

    def without_states(self) -> "Episode":
        return replace(self, states=Traces((), self.states.rows[:0]))


def episodes_of(
    data: Any, measured: Sequence[str] = (), inputs: Sequence[str] | None = None
) -> list[Episode]:
    """Accept one response or several; each trace of a response is an episode.

    A model's `measured` signals and `inputs` give the columns of a DataFrame their roles.
    """
    responses = responses_of(data, measured, inputs)
    return [episode for response in responses for episode in _traces(response)]


def responses_of(
    data: Any, measured: Sequence[str] = (), inputs: Sequence[str] | None = None
) -> list[ct.TimeResponseData]:
    """Return the data as a list of responses."""
    return [
        response
        for item in listed(data)
        for response in (responses_in(item, measured, inputs) if is_data_frame(item) else [item])
    ]


def listed(data: Any) -> list[Any]:
    """Return the data as a list of responses and DataFrames."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("The list of data is empty. Pass at least one response.")
    for item in items:
        if not isinstance(item, ct.TimeResponseData) and not is_data_frame(item):
            raise InputError(
                "The data must be a control.TimeResponseData, a DataFrame, a list of them, or "
                f"snapshots(x, u, x_next, dt=...), not a {type(item).__name__}. For measured "
                "arrays, use control.TimeResponseData(time, outputs, inputs=inputs). read_data "
                "reads a file."
            )
    return items


def with_signals(
    response: ct.TimeResponseData, t: Array, x: Array | None, y: Array | None, u: Array | None
) -> ct.TimeResponseData:
    """Return a response with copies of these samples, and the names and settings of the given."""
    other = copy.copy(response)
    other.t, other.x, other.y, other.u = (copy.copy(values) for values in (t, x, y, u))
    other.title = None  # It may name the rows of a file.
    return other


def _traces(response: ct.TimeResponseData) -> Iterator[Episode]:
    t = checks.real_array(response.t, "The data's time")
    groups = (
        (response.x, response.state_labels, "x"),
        (response.y, response.output_labels, "y"),
        (response.u, response.input_labels, "u"),
    )
    for trace in range(max(response.ntraces, 1)):
        yield Episode(t, *(_signals(*group, trace, len(t)) for group in groups))


def _signals(values: Any, labels: Any, letter: str, trace: int, samples: int) -> Traces:
    if values is None or not np.size(values):
        return Traces((), np.empty((0, samples)))
    rows = np.atleast_2d(values[:, trace] if np.ndim(values) == 3 else values)
    if not labels or len(labels) != len(rows):
        labels = [f"{letter}[{i}]" for i in range(len(rows))]
    return Traces(tuple(labels), rows)


def sampling_time(episodes: Sequence[Episode]) -> float:
    """Return the mean time step, refusing gaps and episodes that disagree on it."""
    timed = [(i, episode.t) for i, episode in enumerate(episodes) if len(episode.t) > 1]
    if not timed:
        raise InputError("The data hold no two samples in a row. Record more.")
    means = []
    for i, t in timed:
        steps = np.diff(t)
        usual = steps[0] if np.ptp(steps) < 1e-6 * steps[0] else np.median(steps)
        if (odd := (np.abs(steps - usual) > _JITTER * usual) | (steps <= 0)).any():
            k = odd.argmax()
            raise InputError(
                f"The time{in_episode(i, len(episodes))} steps from {t[k]:g} to {t[k + 1]:g}, "
                f"where the usual step is {usual:g}. Cut the data into episodes there, or resample."
            )
        means.append(steps.mean())
    # Jitter leaves the mean step of a short episode uncertain.
    slack = [
        SAME_STEP * mean + np.ptp(np.diff(t)) for mean, (_, t) in zip(means, timed, strict=True)
    ]
    dt = np.average(means, weights=[len(t) - 1 for _, t in timed])
    if np.any(np.abs(means - dt) > slack):
        raise InputError(
            f"The episodes have sampling times from {min(means):g} to {max(means):g}. Resample "
            "them to one."
        )
    # The rounding of an episode's first and last time is all that enters its mean step.
    rounding = sum(tick_of(t) for _, t in timed if np.ptp(np.diff(t)))
    return plainest(float(f"{dt:.12g}"), rounding / sum(len(t) - 1 for _, t in timed))


def in_episode(index: int, count: int) -> str:
    return f" in episode {index + 1}" if count > 1 else ""


def pick(wanted: Sequence[str], groups: Sequence[Traces], what: str) -> Array:
    """Return the rows of `wanted`: by name or, if the names are quite different, by position."""
    for group in groups:
        if group.names == tuple(wanted):
            return group.rows
    found = {n: row for g in reversed(groups) for n, row in zip(g.names, g.rows, strict=True)}
    if wanted and found.keys() >= set(wanted):
        return np.array([found[name] for name in wanted])
    for group in groups:
        moved = [a for a, b in zip(wanted, group.names, strict=False) if a != b and a in found]
        if len(group.names) == len(wanted) and not moved:
            return group.rows
    raise InputError(
        f"The {what} must be {checks.listing(wanted)}, but the data hold {checks.listing(found)}. "
        "Give the same signals, by name or in the same order."
    )
