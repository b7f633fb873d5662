"""Data of any kind as one record, from which states and their successors are read in chunks."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError
from pykoopctl.identification.data import episodes as responses
from pykoopctl.identification.data.data_frames import lacks_time
from pykoopctl.identification.data.episodes import Traces, pick
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.models.dictionaries import MAX_OBSERVABLES, Extent
from pykoopctl.models.frame import Frame

CHUNK = 4096
#: Sums of squares of larger values would overflow.
LARGEST = 1e150


@dataclass(frozen=True, eq=False)
class Record:
    """The measured signals `y` and the inputs `u` of all episodes, side by side.

    Episode i lies between ``edges[i]`` and ``edges[i + 1]``. Snapshots have no `edges`: there, the
    second half of `y` holds the successors of the first. With `feedthrough`, a pair (D, u_op), the
    state begins with y - D (u - u_op) in place of y.
    """

    y: Array
    u: Array
    measured: tuple[str, ...]
    inputs: tuple[str, ...]
    dt: Timebase
    edges: np.ndarray | None
    has_states: bool
    delays: int = 0
    feedthrough: tuple[Array, Array] | None = None

    @property
    def states(self) -> tuple[str, ...]:
        return delayed_names(self.measured, self.inputs, self.delays)

    @property
    def D(self) -> Array:
        zero = np.zeros((len(self.measured), len(self.inputs)))
        return zero if self.feedthrough is None else self.feedthrough[0]

    @property
    def stride(self) -> int:
        """How far a sample lies from its successor."""
        return self.y.shape[1] // 2 if self.edges is None else 1

    @property
    def held(self) -> np.ndarray:
        """Which inputs are the same in every step."""
        return np.ptp(self.u[:, self.samples(ahead=1)], axis=1) == 0

    def samples(self, *, ahead: int = 0) -> np.ndarray:
        """Return the samples that have a whole state, and `ahead` more in their episode."""
        if self.edges is None:
            return np.arange(self.stride * (2 if self.dt and not ahead else 1))
        ends = zip(self.edges[:-1] + self.delays, self.edges[1:] - ahead, strict=True)
        return np.concatenate([np.arange(first, last) for first, last in ends])

    def state(self, k: np.ndarray) -> Array:
        """Return the state (states, samples) at these samples."""
        now, lags = self.y.take(k, axis=1), range(1, self.delays + 1)
        if self.feedthrough is not None:
            D, u_op = self.feedthrough
            now = now - D @ (self.u.take(k, axis=1) - u_op[:, None])
        past = [rows.take(k - lag, axis=1) for rows in (self.y, self.u) for lag in lags]
        return np.vstack([now, *past])

    def as_state_of(self, frame: Frame, D: Array) -> "Record":
        """Return the record with the delays and the feedthrough that make up a model's state."""
        direct = D.any() and frame.outputs == frame.measured
        return replace(self, delays=frame.delays, feedthrough=(D, frame.u_op) if direct else None)

    def spread_over_state(self, y: Array, u: Array) -> Array:
        """Return the state of signals that stay at these values."""
        return np.concatenate([np.tile(y, self.delays + 1), np.tile(u, self.delays)])

    def extent(self) -> Extent:
        """Return the ends of each state, which a signal shares with its delayed copies."""
        y = self.y if self.dt else self.y[:, : self.stride]
        lower, upper = (self.spread_over_state(f(y, 1), f(self.u, 1)) for f in (np.min, np.max))
        return lower, upper


def chunks(samples: np.ndarray) -> Iterator[np.ndarray]:
    return (samples[start : start + CHUNK] for start in range(0, len(samples), CHUNK))


def delayed_names(measured: Sequence[str], inputs: Sequence[str], delays: int) -> tuple[str, ...]:
    """Name the state. An index stays last, so that y[0] gives y_lag1[0]."""
    past = [
        re.sub(r"(\[\d+\])?\Z", rf"_lag{lag}\1", name, count=1)
        for names in (measured, inputs)
        for lag in range(1, delays + 1)
        for name in names
    ]
    return (*measured, *past)


def read_record(
    data: Any,
    delays: Any = 0,
    *,
    measured: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    from_zero: bool = False,
) -> Record:
    """Check the data. `measured` and `inputs` name the signals to take, if that is decided.

    Snapshots without names get x[0], x[1], ... with `from_zero`, and otherwise x1, x2, ...
    """
    delays = checks.integer(delays, "delays")
    if isinstance(data, Snapshots):
        if delays:
            raise InputError("Snapshots have no past to delay. Pass responses, or delays=0.")
        record = _of_snapshots(data, measured, inputs, from_zero)
    else:
        episodes = responses.episodes_of(data, measured or (), inputs)
        if inputs is None:
            dt: Timebase = responses.sampling_time(episodes)
        else:
            dt = time_base(data, episodes, [*(measured or ()), *inputs])
        record = joined(episodes, measured, inputs, dt)
    size = len(record.y) * (delays + 1) + len(record.u) * delays
    if max(size, len(record.u)) > MAX_OBSERVABLES:
        raise InputError(
            f"There would be {size:,} states and {len(record.u):,} inputs, past the limit of "
            f"{MAX_OBSERVABLES}. Use fewer delays or signals; arrays must be (signals, samples)."
        )
    record = replace(record, delays=delays)
    name, uses = Counter(record.states + record.inputs).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Two signals are called {name!r}. Give each a name of its own.")
    if not len(record.samples(ahead=1)):
        raise InputError(
            f"With delays={delays}, an episode needs at least {delays + 2} samples, and none has. "
            "Use fewer delays or longer data."
        )
    return record


def record_for(frame: Frame, D: Array, data: Any) -> Record:
    """Read data as the states and inputs of an existing model."""
    record = read_record(data, frame.delays, measured=frame.measured, inputs=frame.inputs)
    return record.as_state_of(frame, D)


def time_base(data: Any, episodes: list[responses.Episode], signals: Sequence[str]) -> Timebase:
    """Return the data's step for a model of these signals; mere rows are its steps apart."""
    dt = responses.sampling_time(episodes)
    numbered = dt == 1 and all(lacks_time(item, signals) for item in responses.listed(data))
    return True if numbered else dt


def require_timebase(record: Record, dt: Timebase) -> None:
    """Refuse data of another time base than a model's. A response can sample a continuous one."""
    if dt is True or record.dt is True:
        agree = checks.same_timebase(dt, record.dt)
    else:
        agree = abs(dt - record.dt) <= responses.SAME_STEP * dt
        agree |= not dt and record.edges is not None
    if not agree:
        raise InputError(
            f"The model has dt={dt} and the data have dt={record.dt}. Use data of the model's "
            "time base."
        )


def _of_snapshots(
    data: Snapshots, measured: Sequence[str] | None, inputs: Sequence[str] | None, from_zero: bool
) -> Record:
    def numbered(letter: str, count: int) -> tuple[str, ...]:
        return tuple(f"{letter}[{i}]" if from_zero else f"{letter}{i + 1}" for i in range(count))

    def in_order(wanted: Sequence[str] | None, rows: Array) -> tuple[str, ...] | None:
        return tuple(wanted) if wanted is not None and len(wanted) == len(rows) else None

    one_input = ("u",) if len(data.u) == 1 and not from_zero else None
    x = Traces(
        data.states or in_order(measured, data.x) or numbered("x", len(data.x)),
        np.hstack([data.x, data.x_next]),
    )
    u = Traces(
        data.inputs or in_order(inputs, data.u) or one_input or numbered("u", len(data.u)),
        np.hstack([data.u, data.u]),
    )
    measured, inputs = measured or x.names, u.names if inputs is None else inputs
    return Record(
        usable(pick(measured, [x], "states"), measured),
        usable(pick(inputs, [u], "inputs"), inputs),
        _legal(measured),
        _legal(inputs),
        data.dt,
        edges=None,
        has_states=True,
    )


def joined(
    episodes: list[responses.Episode],
    measured: Sequence[str] | None,
    inputs: Sequence[str] | None,
    dt: Timebase,
) -> Record:
    """Put episodes side by side. Signals that are not named are those of the first."""
    first = episodes[0]
    measured = measured or first.states.names or first.outputs.names
    inputs = first.inputs.names if inputs is None else inputs
    y, u = [], []
    for i, episode in enumerate(episodes):
        where = responses.in_episode(i, len(episodes))
        rows = pick(measured, [episode.states, episode.outputs], f"measured signals{where}")
        y.append(usable(rows, measured, where))
        u.append(usable(pick(inputs, [episode.inputs], f"inputs{where}"), inputs, where))
    return Record(
        np.hstack(y),
        np.hstack(u),
        _legal(measured),
        _legal(inputs),
        dt,
        edges=np.cumsum([0, *(len(episode.t) for episode in episodes)]),
        has_states=bool(first.states.names),
    )


def usable(rows: Array, names: Sequence[str], where: str = "") -> Array:
    """Return measured rows as floats, refusing values that no fit can take."""
    if rows.dtype.kind not in "biuf":
        raise InputError(f"The data{where} must be real numbers, not of type {rows.dtype}.")
    rows = np.asarray(rows, dtype=float)
    if not (fine := np.abs(rows) <= LARGEST).all():
        sample, row = np.argwhere(~fine.T)[0]
        raise InputError(
            f"{names[row]} is {rows[row, sample]:g} at index {sample}{where}. Values must be "
            f"finite and below {LARGEST:g}: cut the data into episodes there, or change the units."
        )
    return rows


def _legal(names: Sequence[str]) -> tuple[str, ...]:
    """python-control allows no dots in the names of inputs and outputs."""
    return tuple(name.replace(".", "_") for name in names)
