"""Simulate many runs at once, and differentiate them, with no Python loop over the samples."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem, signals

#: States have unit spread over the data, so one that is this large has diverged.
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class Stretches:
    """Stretches of a log, end to end. Each starts from a state of its own, which is fitted.

    Run i lies between ``edges[i]`` and ``edges[i + 1]``. `samples` are the places in the log, and
    `u` is already delayed by `dead_time`. Cross-validation leaves out `block` samples in a row.
    """

    u: Array
    y: Array
    edges: np.ndarray
    samples: np.ndarray
    dead_time: tuple[int, ...]
    block: int
    #: Whether they are pieces that were cut short, and not whole stretches.
    are_short: bool = False

    def __len__(self) -> int:
        return len(self.samples)

    def __iter__(self) -> Iterator[slice]:
        return itertools.starmap(slice, itertools.pairwise(self.edges))

    @property
    def longest(self) -> int:
        return int(np.diff(self.edges).max())

    def cut(self, horizon: float) -> "Stretches":
        """Cut the runs evenly into pieces of about `horizon` samples."""
        pieces = [
            np.linspace(r.start, r.stop, max(round((r.stop - r.start) / horizon), 1) + 1)
            for r in self
        ]
        edges = np.unique(np.concatenate(pieces).astype(int))
        return replace(self, edges=edges, are_short=self.are_short or len(edges) > len(self.edges))


def simulated(system: LureSystem, runs: Stretches, guess: Array, rounds: int = 12) -> Array | None:
    """Return the states (states, samples) of runs that start where `guess` does; None if lost.

    This is Newton's method on the equations of all samples together, which is one banded
    triangular solve a round. From a neighbouring model's states it needs three or four.
    """
    n, x = system.order, guess.copy()
    band, ends = np.zeros((len(runs), n, 2 * n)), runs.edges[1:] - 1
    with np.errstate(all="ignore"):
        for _ in range(rounds):
            values, M = system.linearised(signals(x, runs.u))
            gaps = np.roll(values[:n], 1, axis=1) - x
            gaps[:, runs.edges[:-1]] = M[ends] = 0
            for j in range(n):
                np.negative(M[:, :n, j], out=band[:, j, n - j : 2 * n - j])
            step, _ = lapack.dtbtrs(band.reshape(-1, 2 * n).T, gaps.T.ravel(), uplo="L", diag="U")
            size = np.abs(step).max()
            # A far step is cut short: the front of each run converges first, and the rest follows.
            step = np.clip(np.nan_to_num(step), -3, 3) if system.terms and not size < 3 else step
            x += step.reshape(-1, n).T
            if size < (1e-4 if system.terms else _FAR):
                return x
            if not system.terms:
                break
    return None


def responses(M: Array, runs: Stretches, shared: Array, directions: Array, own: Array) -> Array:
    """Return how the outputs of δ[x⁺; y] = M δx + push respond, as (samples, outputs, pushes).

    The pushes are: each signal of `shared` into each row in turn; each signal of `own` along its
    column of `directions`; and a unit change of each state at the start of every run. The samples
    are cut into about √N blocks that advance together from rest, and are then joined.
    """
    count, rows, n = M.shape
    length = math.isqrt(count) + 1
    blocks, width = -(-count // length), rows * len(shared)
    pushes = width + len(own) + n

    def in_blocks(values: np.ndarray) -> Array:
        padded = np.zeros((blocks * length, *values.shape[1:]))
        padded[:count] = values
        return padded.reshape(blocks, length, *values.shape[1:])

    last = in_blocks(np.isin(np.arange(1, count + 1), runs.edges)).astype(bool)
    slopes, shared, own = in_blocks(M), in_blocks(shared.T), in_blocks(own.T)
    J = np.empty((blocks, length, rows - n, pushes + n))
    # The last n columns carry each block's own transition matrix.
    now, then = np.zeros((2, blocks, rows, pushes + n))
    now[:, :n, pushes:], fresh = np.eye(n), np.eye(n, pushes + n, pushes - n)
    for k, restarts in enumerate(np.any(last, axis=0).tolist()):
        now, then = np.matmul(slopes[:, k], now[:, :n], out=then), now
        diagonal = np.einsum(
            "biiq->biq", now[..., :width].reshape(blocks, rows, rows, shared.shape[2])
        )
        diagonal += shared[:, k, None]
        now[..., width : pushes - n] += directions * own[:, k, None]
        J[:, k] = now[:, n:]
        if restarts:
            now[last[:, k], :n] = fresh
    start = fresh[:, :pushes]
    for block, end in zip(J.reshape(blocks, -1, pushes + n), now[:, :n], strict=True):
        block[:, :pushes] += block[:, pushes:] @ start
        start = end[:, :pushes] + end[:, pushes:] @ start
    return J.reshape(-1, rows - n, pushes + n)[:count, :, :pushes]


def sensitivities(system: LureSystem, runs: Stretches, x: Array) -> tuple[Array, Array]:
    """Return the outputs' derivatives in the free parameters, and in each run's first state."""
    s, n = signals(x, runs.u), system.order
    shared, own, directions = [*s], [], []
    for term, h in zip(system.terms, system.H.T, strict=True):
        w, in_forms, in_weights = term.linearised(s)
        rows = [*(in_forms[:, None] * s).reshape(-1, len(runs)), *in_weights]
        rows = list(itertools.compress(rows, term.free(n)))
        shared.append(w)
        own += [np.broadcast_to(row, w.shape) for row in rows]
        directions += [h] * len(rows)
    J = responses(
        system.linearised(s)[1],
        runs,
        np.array(shared),
        np.reshape(directions, (len(own), len(system.G))).T,
        np.reshape(own, (len(own), len(runs))),
    )
    free = np.append(system.free[: system.G.size + system.H.size], np.ones(len(own), bool))
    return J[..., :-n] if free.all() else J.take(np.flatnonzero(free), axis=2), J[..., -n:]
