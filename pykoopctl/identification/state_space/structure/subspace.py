"""First guesses of the linear dynamics, from one long ARX model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.lure_system import growth_of
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches
from pykoopctl.identification.state_space.fitting.normal_equations import regressed

_LAGS = 24


def averaged(runs: Stretches, stride: int) -> list[Array]:
    """Return each run's [u; y], as means over `stride` samples."""
    both = np.vstack([runs.u, runs.y])
    parts = [both[:, r][:, : (r.stop - r.start) // stride * stride] for r in runs]
    return [part.reshape(len(both), -1, stride).mean(axis=2) for part in parts]


def windows(parts: list[Array], lags: int) -> Array:
    """Return the signals now and up to `lags` samples ago, as (lags + 1, signals, samples)."""
    views = [
        np.lib.stride_tricks.sliding_window_view(part, lags + 1, axis=1)
        for part in parts
        if part.shape[1] > lags
    ]
    return np.concatenate(views, axis=1)[..., ::-1].transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Subspace:
    """An ARX model of the data at every `stride`-th sample, and its reductions to any order.

    The ARX model is consistent on closed-loop data too, and needs no stable plant.
    """

    runs: Stretches
    stride: int

    @cached_property
    def _windows(self) -> Array:
        parts = averaged(self.runs, self.stride)
        lengths = [part.shape[1] for part in parts]
        lags = min(_LAGS, sum(lengths) // (6 * len(parts[0])), max(lengths) // 3)
        return windows(parts, max(lags, 1))

    @cached_property
    def _arx(self) -> tuple[Array, Array]:
        """The weights of the present inputs, and of the past as (outputs, lags, signals)."""
        (now, *past), m = self._windows, len(self.runs.u)
        W = regressed(now[m:], np.vstack([now[:m], *past]))
        return W[:, :m], W[:, m:].reshape(len(W), len(past), -1)

    @cached_property
    def _predictor_states(self) -> Array:
        """What the past adds to the coming outputs, by principal components (the PBSID method)."""
        W, past = self._arx[1], np.vstack(list(self._windows[1:]))
        ahead = [np.pad(W[:, i:], ((0, 0), (0, i), (0, 0))) for i in range(W.shape[1])]
        futures = np.vstack(ahead).reshape(-1, len(past)) @ past
        futures -= futures.mean(axis=1, keepdims=True)
        return np.linalg.eigh(futures @ futures.T)[1][:, ::-1][:, :24].T @ futures

    @cached_property
    def _observability(self) -> Array:
        """The leading columns of the Hankel matrix of the ARX model's impulse response."""
        (D, W), m = self._arx, len(self.runs.u)
        p, lags = W.shape[:2]
        history, markov = np.zeros((lags, m + p, m)), []
        history[0] = np.vstack([np.eye(m), D])
        for _ in range(4 * lags):
            markov.append(np.tensordot(W, history, 2))
            history = np.concatenate([[np.vstack([np.zeros((m, m)), markov[-1]])], history[:-1]])
        hankel = np.block([markov[i : i + 2 * lags] for i in range(2 * lags)])
        return np.linalg.svd(np.clip(np.nan_to_num(hankel), -1e100, 1e100))[0]

    @property
    def growth(self) -> float:
        """The logarithm of the ARX model's spectral radius, for one sample of the data."""
        W = self._arx[1][..., len(self.runs.u) :]
        companion = np.eye(W[0].size, k=-len(W))
        companion[: len(W)] = W.reshape(len(W), -1)
        return growth_of(companion) / self.stride

    @property
    def likely_order(self) -> int:
        """The number of states that predicts the next outputs best, by Schwarz's criterion."""
        now, m, x = self._windows[0], len(self.runs.u), self._predictor_states
        y, count = now[m:], now.shape[1]

        def criterion(order: int) -> float:
            known = np.vstack([x[:order], now[:m]])
            known = known / (known.std(axis=1, keepdims=True) + 1e-12)
            misfit = np.log(np.var(y - regressed(y, known) @ known, axis=1) + 1e-8).sum()
            return count * misfit + order * (2 * len(y) + m) * np.log(count)

        return min(range(1, len(x) + 1), key=criterion)

    def dynamics(self, order: int) -> list[tuple[Array, Array]]:
        """Return guesses of (A, C), at the data's own rate."""
        now, m, p = self._windows[0], len(self.runs.u), len(self.runs.y)
        guesses: list[tuple[np.ndarray, np.ndarray]] = []
        if order <= len(self._predictor_states):
            x = self._predictor_states[:order]
            x = x / (x.std(axis=1, keepdims=True) + 1e-12)
            # The last window of a run is not followed by the first of the next.
            k = np.flatnonzero(np.all(self._windows[1][:, 1:] == now[:, :-1], axis=0))
            if len(k) > order + m:
                W = regressed(np.vstack([x[:, k + 1], now[m:, k]]), np.vstack([x, now[:m]])[:, k])
                guesses.append((W[:order, :order], W[order:, :order]))
        if m and order + p <= len(self._observability):
            O = self._observability[:, :order]
            guesses.append((np.linalg.lstsq(O[:-p], O[p:])[0], O[:p]))
        return [_modal(A, C, self.stride) for A, C in guesses]


def _modal(A: Array, C: Array, stride: int) -> tuple[Array, Array]:
    """Return the `stride`-th root of A, in blocks of one real pole or one pair each."""
    poles, vectors = np.linalg.eig(A)
    blocks, columns = [], []
    for pole, seen in zip(poles, (C @ vectors).T, strict=True):
        seen = seen / (np.linalg.norm(seen) + 1e-300)
        if pole.imag > 0:
            root = pole ** (1 / stride)
            blocks.append([[root.real, root.imag], [-root.imag, root.real]])
            columns += [seen.real, seen.imag]
        elif pole.imag == 0:
            blocks.append([[pole.real if stride == 1 else abs(pole) ** (1 / stride)]])
            columns.append(seen.real)
    return linalg.block_diag(*blocks), np.column_stack(columns)


def mirrored(A: Array, most: float) -> Array:
    """Return a modal A with each pole that lies beyond radius `most` mirrored to within it."""
    radii = np.linalg.norm(A, axis=1)
    return A * np.where(radii > most, most / np.maximum(radii, most), 1.0)[:, None] ** 2
