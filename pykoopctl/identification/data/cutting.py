"""A log in parts, such as one to fit and one to test."""

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.identification.data.data_frames import is_data_frame
from pykoopctl.identification.data.episodes import listed, with_signals
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.plotting.responses import Responses
from pykoopctl.typing import Data

SameKind = TypeVar("SameKind", bound=Data)


def cut(data: SameKind, at: float | Sequence[float], *, each: bool = False) -> tuple[SameKind, ...]:
    """Cut data into consecutive parts, such as one to fit and one to test.

    Parameters
    ----------
    data : TimeResponseData, DataFrame, list of them, or snapshots
        The episodes of a list count as one log, end to end. The traces of one response share
        their time, and so are all cut at the same place.
    at : int or float, or a rising list of them
        Where each new part begins. An int is the index of a sample, from the end if it is
        negative. A float between 0 and 1 is a share of the samples.
    each : bool
        Cut every episode of a list at these places, so that each part has a piece of each.

    Returns
    -------
    tuple
        One part more than there are places, each a copy of the same kind as `data`. Every sample
        is in exactly one part, and keeps its time, its states and its names.

    Examples
    --------
    >>> data = ct.TimeResponseData(np.arange(8), np.arange(8) ** 2, inputs=np.ones(8))
    >>> train, test = kc.cut(data, 0.75)
    >>> test.time.tolist(), test.outputs.tolist()
    ([6, 7], [36, 49])
    >>> [len(part.time) for part in kc.cut(data, [1, -2])]
    [1, 5, 2]
    """
    episodes = [data] if isinstance(data, Snapshots) else listed(data)
    lengths = [
        len(e) if isinstance(e, Snapshots) or is_data_frame(e) else len(e.t) for e in episodes
    ]
    if checks.flag(each, "each"):
        edges = [_edges(at, length) for length in lengths]
    else:
        overall, starts = _edges(at, sum(lengths)), np.cumsum([0, *lengths[:-1]])
        edges = [np.clip(overall - start, 0, n) for start, n in zip(starts, lengths, strict=True)]
    parts: list[Any] = [[] for _ in edges[0][1:]]
    for episode, own in zip(episodes, edges, strict=True):
        for part, (start, end) in zip(parts, itertools.pairwise(own), strict=True):
            if start < end:
                part.append(_piece(episode, slice(start, end)))
    if not isinstance(data, list | tuple):
        return tuple(part[0] for part in parts)
    return tuple(parts if any(map(is_data_frame, episodes)) else map(Responses, parts))


def _edges(at: Any, samples: int) -> np.ndarray:
    """Return the index at which each part begins, and the end of the last."""
    places = list(at) if isinstance(at, list | tuple | range) or np.ndim(at) == 1 else [at]
    edges = np.array([0, *(_index(place, samples) for place in places), samples])
    if (np.diff(edges) <= 0).any():
        raise InputError(
            f"Cutting {samples:,} samples at {checks.listing(places)} would leave a part empty. "
            f"Give rising places, between the samples 1 and {samples - 1:,}."
        )
    return edges


def _index(place: Any, samples: int) -> int:
    if isinstance(place, numbers.Integral) and not isinstance(place, bool):
        return int(place) + samples * (int(place) < 0)
    if isinstance(place, numbers.Real) and 0 < float(place) < 1:
        return round(float(place) * samples)
    raise InputError(
        f"A place to cut is the index of a sample (an int) or a share between 0 and 1, not "
        f"{place!r:.40}. For a time, pass int(np.searchsorted(data.time, time))."
    )


def _piece(episode: Any, part: slice) -> Any:
    if is_data_frame(episode):
        return episode.iloc[part].copy()
    if isinstance(episode, Snapshots):
        x, u, x_next = (rows[:, part].copy() for rows in (episode.x, episode.u, episode.x_next))
        return replace(episode, x=x, u=u, x_next=x_next)
    signals = (None if s is None else s[..., part] for s in (episode.x, episode.y, episode.u))
    return with_signals(episode, episode.t[part], *signals)
