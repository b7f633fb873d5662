"""A log at a lower sampling rate."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import control as ct
import numpy as np
from scipy import signal, special

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.data_frames import is_data_frame
from pykoopctl.identification.data.episodes import (
    episodes_of,
    in_episode,
    responses_of,
    sampling_time,
    with_signals,
)
from pykoopctl.identification.data.records import usable
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.plotting.responses import Responses
from pykoopctl.typing import Data

#: A filter that reaches this many new samples each way, with this cutoff as a share of the new
#: Nyquist frequency, is flat up to 0.6 of that frequency and 60 dB down beyond it.
_REACH, _CUTOFF, _WINDOW = 10, 0.8, ("kaiser", 6.0)
#: Noise may take a wrapped angle this share of a turn beyond its range.
_SPILL = 0.05


def decimate(data: Data, factor: int) -> ct.TimeResponseData | list[ct.TimeResponseData]:
    """Keep one sample in `factor`, after filtering out what the lower rate cannot hold.

    Use it on a log that was sampled far faster than its plant moves. Outputs and states pass a
    low-pass filter without delay. Each new input stands for the whole interval up to the next
    sample, as in a discrete-time model, so no dead time is added or lost. Offsets and ramps come
    through exactly, up to both ends.

    An input that changes at most once in each new interval is averaged over it, and so never
    overshoots. A signal that wraps round at 2π or 360 is filtered as the angle that it is.

    Parameters
    ----------
    data : TimeResponseData, DataFrame, or list of them
    factor : int
        The new sampling time, in samples. Motion with a period of under 3.3 new samples is
        weakened, and under 2 it is removed.

    Returns
    -------
    control.TimeResponseData or list of them
        At the times ``time[::factor]``, with the same names. A list if `data` holds episodes.

    Examples
    --------
    >>> t = np.arange(1000) / 100
    >>> hum = np.sin(2 * np.pi * 19 * t)
    >>> slow = kc.decimate(ct.TimeResponseData(t, 20 + t + hum, inputs=t >= 5), 100)
    >>> slow.outputs[3:7].round(2).tolist(), slow.inputs[3:7].tolist()
    ([23.0, 24.0, 25.0, 26.0], [0.0, 0.0, 1.0, 1.0])
    """
    factor = checks.integer(factor, "The factor of decimation", least=1)
    if isinstance(data, Snapshots):
        raise InputError("decimate() filters along time, so it needs responses, not snapshots.")
    responses = responses_of(data)
    episodes = episodes_of(responses)
    sampling_time(episodes)
    for i, episode in enumerate(episodes):
        for traces in episode.states, episode.outputs, episode.inputs:
            usable(traces.rows, traces.names, in_episode(i, len(episodes)))
    if (longest := max(len(episode.t) for episode in episodes)) <= factor:
        raise InputError(
            f"Decimating {longest:,} samples by {factor:,} would leave only one. Lower the factor."
        )
    slow = [_decimated(response, factor) for response in responses]
    several = isinstance(data, list | tuple) or (is_data_frame(data) and len(slow) > 1)
    return Responses(slow) if several else slow[0]


def _decimated(response: ct.TimeResponseData, factor: int) -> ct.TimeResponseData:
    def rows(values: Any, thin: Callable[[Array, int], Array]) -> Array | None:
        if values is None or not values.size or factor == 1:
            return None if values is None else values[..., ::factor]
        return np.apply_along_axis(_as_angle, -1, values.astype(float), thin, factor)

    x, y, u = rows(response.x, _sampled), rows(response.y, _sampled), rows(response.u, _held)
    return with_signals(response, response.t[::factor], x, y, u)


def _as_angle(row: Array, thin: Callable[[Array, int], Array], factor: int) -> Array:
    """Thin out a signal, unwrapped if it wraps."""
    if not (turn := full_turn(row)):
        return thin(row, factor)
    lowest = _middle(row, turn) - turn / 2
    return (thin(np.unwrap(row, period=turn), factor) - lowest) % turn + lowest


def full_turn(row: Array) -> float:
    """Return 2π or 360 if the signal wraps by that much and is otherwise smooth, or else 0."""
    steps = np.abs(np.diff(row))
    for turn in 2 * np.pi, 360.0:
        if np.ptp(row) > (1 + 2 * _SPILL) * turn:
            continue
        jumps = steps > turn / 2
        usual = steps[~jumps].max(initial=0)
        if jumps.any() and 0 < usual < turn / 4 and np.abs(steps[jumps] - turn).max() <= 2 * usual:
            return turn
    return 0.0


def _middle(row: Array, turn: float) -> float:
    """Return the middle of the range into which an angle is wrapped: mostly 0 or half a turn."""
    middle = float(row.min() + row.max()) / 2
    usual = turn / 2 * round(2 * middle / turn)
    return usual if np.abs(row - usual).max() <= (0.5 + _SPILL) * turn else middle


def _sampled(row: Array, factor: int) -> Array:
    return _filtered(row, factor, _low_pass(factor, hold=1))


def _held(row: Array, factor: int) -> Array:
    """Return the values that, if each is held for `factor` samples, act as the input did."""
    blocks = np.pad(row, (0, -len(row) % factor), mode="edge").reshape(-1, factor)
    if np.count_nonzero(np.diff(blocks), axis=1).max() <= 1:
        return blocks[:, 0] + (blocks - blocks[:, :1]).mean(axis=1)
    return _filtered(row, factor, _low_pass(factor, hold=factor))


@lru_cache(maxsize=2)
def _low_pass(factor: int, hold: int) -> Array:
    """Return taps that centre on the `hold` samples after the first `_REACH` new ones.

    Holding a value weakens the higher frequencies, so they are raised by as much beforehand.
    """
    band = np.linspace(0, _CUTOFF / factor, 17)
    taps = signal.firwin2(
        2 * _REACH * factor + hold,
        [*band, band[-1], 1],
        [*1 / special.diric(np.pi * band, hold), 0, 0],
        nfreqs=1 + 2 ** (8 + factor.bit_length()),
        window=_WINDOW,
    )
    return taps / taps.sum()


def _filtered(row: Array, factor: int, taps: Array) -> Array:
    level, before = row[0], _REACH * factor  # About its own level, a constant stays exact.
    row = row - level
    head = _continued(row[::-1], before, factor)[::-1]
    tail = _continued(row, len(taps) - 1 - before, factor)
    return level + signal.oaconvolve(np.concatenate([head, row, tail]), taps, "valid")[::factor]


def _continued(row: Array, count: int, factor: int) -> Array:
    """Return samples to follow the last: the signal, turned about the point at which it ends.

    That point comes from a parabola, since the last sample itself holds all its noise.
    """
    last = row[: -2 * factor - 2 : -1]
    end = np.polyfit(np.arange(len(last)) / factor, last, min(2, len(last) - 1))[-1]
    return np.pad(np.append(row[:-1], end), (0, count), "reflect", reflect_type="odd")[len(row) :]
