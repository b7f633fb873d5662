"""Measured inputs and outputs, made ready for fitting."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.cross_validation import FOLDS
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches
from pykoopctl.identification.state_space.fitting.normal_equations import correlation_time

_PIECES = 8


@dataclass(frozen=True, eq=False)
class ExperimentLog:
    """Signals of zero mean and unit spread, with episode i from ``edges[i]`` to ``edges[i + 1]``.

    In a step test, one short stretch holds most of what can be learnt. `radians` is the angle
    that a unit of each output stands for, or zero, and `turning` marks those that were measured
    as wrapped angles. A formula has room for `most_forms` forms.
    """

    u: Array
    y: Array
    edges: np.ndarray
    is_step_test: bool
    radians: Array
    turning: np.ndarray
    most_forms: int

    def __len__(self) -> int:
        return self.y.shape[1]

    @cached_property
    def pace(self) -> int:
        """The number of samples over which the outputs change."""
        return correlation_time(self.y)

    @cached_property
    def pace_of_response(self) -> int:
        """The same, but not misled by the drift of an integrator."""
        return min(self.pace, 4 * correlation_time(self.u)) if len(self.u) else self.pace

    def runs(self, dead_time: tuple[int, ...], most: float = np.inf) -> Stretches:
        """Return the episodes or, if they hold more than `most` samples, stretches of them."""
        spans = [
            (first, first + self._unknown(first, end, dead_time), end)
            for first, end in itertools.pairwise(self.edges)
        ]
        if len(self) > most:
            length = most / _PIECES
            spans = [
                (first, int(a), int(b))
                for first, start, end in spans
                for a, b in itertools.pairwise(
                    np.linspace(start, end, max(round((end - start) / length), 1) + 1)
                )
            ]
            count = max(round(len(spans) * most / len(self)), 1)
            spans = [spans[int((i + 0.5) * len(spans) / count)] for i in range(count)]
        firsts, starts, ends = np.array([span for span in spans if span[2] > span[1]]).T
        k = np.concatenate([np.arange(*span) for span in zip(starts, ends, strict=True)])
        earliest = np.repeat(firsts, ends - starts)
        u = [row[np.maximum(k - d, earliest)] for row, d in zip(self.u, dead_time, strict=True)]
        block = -(-len(k) // (FOLDS * (25 if self.is_step_test else 1)))
        edges = np.cumsum([0, *(ends - starts)])
        return Stretches(np.reshape(u, (len(u), len(k))), self.y[:, k], edges, k, dead_time, block)

    def _unknown(self, first: int, end: int, dead_time: tuple[int, ...]) -> int:
        """Count the first samples, which answer to inputs from before the episode."""
        return 0 if self.is_step_test else min(max(dead_time, default=0), (end - first) // 2)
