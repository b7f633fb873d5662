"""The functions s_j(x, u) on which a fitted input matrix B_0 + Σ s_j B_j depends.

A signal and its delayed copies move together, so least squares gives them large weights that cancel
on the data. A box lets each vary alone, and there the weights add up to a B that no sample showed,
and to a bound that says nothing. So an entry of B can be held within the range it had on the data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import Record, chunks
from pykoopctl.models.dictionaries import Dictionary, require_size
from pykoopctl.models.frame import Frame
from pykoopctl.models.observables import Terms
from pykoopctl.symbolic.algebra import as_text
from pykoopctl.symbolic.fields import Field, Formula, Opaque
from pykoopctl.symbolic.operations import maximum, minimum
from pykoopctl.symbolic.program import Program

#: An entry is held in if it spans this many times as much on the box as on the data.
_INFLATED = 3.0
#: It may then pass its range on the data by this share of it, at each end.
_ROOM = 0.1
#: Each held entry is a sum in the formula of B, and a longer formula would slow every proof.
_MOST_SUMMANDS = 4000


@dataclass(frozen=True, eq=False)
class Scheduling:
    """Some `terms` less their `offset`, as functions of all the states and inputs."""

    terms: Terms
    offset: Array
    arity: int
    #: Whether entries of B are held near the range that they have on the data.
    saturates: bool = False

    def __iter__(self) -> Iterator[str]:
        return map(str, self.terms.items)

    def values(self, points: Array) -> Array:
        """Map (signals, points) to 1, stacked on the terms."""
        values = self.terms(points[: len(self.terms.states)]) - self.offset[:, None]
        return np.vstack([np.ones(points.shape[1]), values])

    def limits(self, weights: Array, record: Record) -> Array | None:
        """Return the ends (2, observables, inputs) of B's entries; None if all are infinite."""
        if not self.saturates or self.terms.program is None:
            return None
        mix, ends = self._mix(weights), []
        for k in chunks(record.samples()):
            values = self.values(np.vstack([record.state(k), record.u[:, k]]))
            both = np.vstack([mix @ values, values])
            ends += [both.min(axis=1), both.max(axis=1)]
        lower, upper = np.min(ends, axis=0), np.max(ends, axis=0)
        seen, spans = np.split(upper - lower, [len(mix)])
        held = np.abs(mix) @ spans > _INFLATED * seen
        if not 0 < held.sum() * len(spans) <= _MOST_SUMMANDS:
            return None
        room = np.where(held, _ROOM * seen, np.inf)
        limits = np.array([lower[: len(mix)] - room, upper[: len(mix)] + room])
        return limits.reshape(2, len(weights), -1)

    def input_matrix(self, weights: Array, record: Record) -> Field:
        """Return B(x, u) from its `weights` [B_0 B_1 ...], which were fitted to the `record`."""
        mix, own = self._mix(weights), len(self.terms.states)
        shape = len(weights), len(mix) // len(weights)
        if (terms := self.terms.program) is None:
            return Opaque(partial(_mixed, mix, self), shape, tuple(range(own)))
        limits = self.limits(weights, record)
        lower, upper = np.empty((2, 0)) if limits is None else limits.reshape(2, -1)
        held = np.flatnonzero(np.isfinite(lower))
        plain = mix.copy()
        plain[held] = 0
        used = np.flatnonzero(plain.any(axis=0)) if len(held) else np.arange(mix.shape[1])

        def formula(p: list[Any]) -> list[Any]:
            shifted = (s - s0 for s, s0 in zip(terms.run(p[:own]), self.offset, strict=True))
            s = np.array([1.0, *shifted], dtype=object)
            return [*s[used], *(minimum(maximum(mix[i] @ s, lower[i]), upper[i]) for i in held)]

        whole = np.hstack([plain[:, used], np.arange(len(mix))[:, None] == held])
        return Formula(Program.record(formula, self.arity), shape, whole)

    def _mix(self, weights: Array) -> Array:
        """Return the weights of 1 and of each term, with a row for each entry of B."""
        count = len(self.offset) + 1
        return weights.reshape(len(weights), count, -1).transpose(0, 2, 1).reshape(-1, count)


def _mixed(mix: Array, scheduling: Scheduling, points: Array) -> Array:
    return mix @ scheduling.values(points)


def read_scheduling(value: Any, record: Record, frame: Frame) -> Scheduling:
    """Accept expressions and dictionaries of the states and inputs; by default, the observables."""
    phi = frame.observables
    if value is None:
        terms, offset = phi.terms, phi.offset
    else:
        centre = frame.rest
        lower, upper = record.extent()
        extent = np.append(lower, record.u.min(axis=1)), np.append(upper, record.u.max(axis=1))
        texts: list[str] = []
        for entry in value if isinstance(value, list | tuple) else [value]:
            if isinstance(entry, Dictionary):
                texts += entry.expand(frame.signals, centre, extent)
            elif (text := as_text(entry)) is not None:
                texts.append(text)
            else:
                raise InputError(
                    "scheduling takes strings, SymPy expressions and dictionaries such as "
                    f"monomials(2), not a {type(entry).__name__}."
                )
            require_size(len(texts))
        terms = Terms(frame.signals, tuple(dict.fromkeys(texts)))
        offset = np.nan_to_num(terms(centre[:, None])[:, 0], posinf=0, neginf=0)
    varying = [i for i, constant in enumerate(terms.constant) if not constant]
    kept = Terms(terms.states, tuple(terms.items[i] for i in varying))
    return Scheduling(kept, offset[varying], len(frame.signals))
