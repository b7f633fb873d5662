"""The rows C Aʲ over the steps of a tube, and their derivative by A."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.linear.channel import time_constant

#: The gap between nodes doubles after this many, so a long horizon costs only its logarithm.
_NODES_PER_OCTAVE = 16


@dataclass(frozen=True, eq=False)
class Horizon:
    """A rule for summing over steps or, in continuous time, for integrating over time.

    Its nodes lie 2**level ticks apart. A `tick` is a time, or None for a step of discrete time,
    where the rule is exact up to 33 steps.
    """

    tick: float | None
    levels: tuple[int, ...]
    weights: Array

    @staticmethod
    def of(steps: int, dt: float | None, A: Array) -> "Horizon":
        """In continuous time a step lasts `dt`, and the first nodes resolve A's fastest pole."""
        tick, ticks = None, steps - 1
        if dt is not None:
            speed = np.abs(np.linalg.eigvals(A)).max()
            ticks = 2 ** math.ceil(math.log2(min(max(4 * speed * steps * dt, 32), 2**30)))
            tick = steps * dt / ticks
        levels, done = [], 0
        while done < ticks:
            levels.append(min(max(done // _NODES_PER_OCTAVE, 1), ticks - done).bit_length() - 1)
            done += 2 ** levels[-1]
        end = float(tick is None)  # A sum, unlike an integral, counts its ends in full.
        gaps = np.concatenate([[end], np.exp2(levels), [end]])
        return Horizon(tick, tuple(levels), (gaps[:-1] + gaps[1:]) / 2 * (tick or 1))

    @property
    def discrete(self) -> bool:
        return self.tick is None

    @property
    def exact(self) -> bool:
        return self.discrete and not any(self.levels)

    @property
    def length(self) -> float:
        """The number of steps, or the time."""
        return float(self.weights.sum())

    def kernel(self, C: Array, A: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return C Aʲ or C exp(At) at the nodes, as (nodes, outputs, states).

        Also return the map from a gradient by these rows to the gradient by A.
        """
        powers = [A if self.tick is None else linalg.expm(A * self.tick)]
        for _ in range(max(self.levels, default=0)):
            powers.append(powers[-1] @ powers[-1])
        rows = [C]
        for level in self.levels:
            rows.append(rows[-1] @ powers[level])

        def pull_back(by_rows: Array) -> Array:
            by_powers, adjoint = np.zeros((len(powers), *A.shape)), by_rows[-1]
            for node, level in reversed(list(enumerate(self.levels))):
                by_powers[level] += rows[node].T @ adjoint
                adjoint = by_rows[node] + adjoint @ powers[level].T
            total = by_powers[-1]
            for power, own in zip(powers[-2::-1], by_powers[-2::-1], strict=True):
                total = own + total @ power.T + power.T @ total
            if self.tick is None or not np.isfinite(total).all():
                return total
            return self.tick * linalg.expm_frechet(A.T * self.tick, total, compute_expm=False)

        return np.array(rows), pull_back


def natural_span(A: Array) -> float:
    """Return the slowest time constant of z' = A z or, if less, that of its fastest growth."""
    poles = np.linalg.eigvals(A)
    return 1 / max(1 / time_constant(poles), float(poles.real.max()))
