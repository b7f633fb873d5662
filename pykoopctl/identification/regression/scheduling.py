"""The functions s_j(x, u) on which a fitted input matrix B_0 + Σ s_j B_j depends."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import Record
from pykoopctl.models.dictionaries import Dictionary, require_size
from pykoopctl.models.frame import Frame
from pykoopctl.models.observables import Terms
from pykoopctl.symbolic.algebra import as_text
from pykoopctl.symbolic.fields import Field, Formula, Opaque
from pykoopctl.symbolic.program import Program


@dataclass(frozen=True, eq=False)
class Scheduling:
    """Some `terms` less their `offset`, as functions of all the states and inputs."""

    terms: Terms
    offset: Array
    arity: int

    def __iter__(self) -> Iterator[str]:
        return map(str, self.terms.items)

    def values(self, points: Array) -> Array:
        """Map (signals, points) to 1, stacked on the terms."""
        values = self.terms(points[: len(self.terms.states)]) - self.offset[:, None]
        return np.vstack([np.ones(points.shape[1]), values])

    def input_matrix(self, weights: Array) -> Field:
        """Return B(x, u) from its `weights` [B_0 B_1 ...]."""
        count, own = len(self.offset) + 1, len(self.terms.states)
        shape = len(weights), weights.shape[1] // count
        mix = weights.reshape(shape[0], count, shape[1]).transpose(0, 2, 1).reshape(-1, count)
        if (terms := self.terms.program) is None:
            return Opaque(partial(_mixed, mix, self), shape, tuple(range(own)))

        def formula(p: list[Any]) -> list[Any]:
            return [1.0, *(s - s0 for s, s0 in zip(terms.run(p[:own]), self.offset, strict=True))]

        return Formula(Program.record(formula, self.arity), shape, mix)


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
