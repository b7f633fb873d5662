"""The search for a gain: Levenberg-Marquardt on simulated runs, from the Jacobian's LQR."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.controllers.feedback.ensemble import (
    AT_REST,
    MARGIN,
    ClippedLoop,
    Runs,
    normal_equations,
    simulate,
)
from pykoopctl.progress import Clock

MAX_STEPS = 2000
#: The slowest mode decays at least this share as fast as under the LQR.
BRISK = 0.25
#: The overshoots, in half widths of the region, at which a run counts as half lost.
_BLURS = 0.3, 0.1, 0.03
#: A lost run counts as this many times the mean cost.
_PRICE = 20.0
#: The weight on the distance from the LQR, which keeps gains that the starts hardly use small.
_RIDGE = 1e-3
_ITERATIONS, _TRIES, _PROGRESS = 12, 6, 1e-3


class Local(NamedTuple):
    """Next to rest, x⁺ = A x + B v and z = C x."""

    A: Array
    B: Array
    C: Array


class Trial(NamedTuple):
    """The gain K₀ + unit·θ·basis, and its runs."""

    theta: Array
    K: Array
    runs: Runs

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better: first the starts that are lost, then the cost of the others."""
        return int(np.sum(~self.runs.kept)), float(self.runs.cost[self.runs.kept].sum())


#: Maps runs to a number, and to its slopes (2, runs) by each cost and each squared overshoot.
Objective = Callable[[Runs], tuple[float, Array]]


class PolicySearch:
    """Every gain that it tries is stable on the Jacobian, and it keeps the best of them.

    `unit` (inputs, inputs) and `basis` (·, observables) scale θ so that θ = 1 is a large change.
    """

    def __init__(
        self, loop: ClippedLoop, local: Local, K: Array, unit: Array, basis: Array, starts: Array
    ) -> None:
        self.loop, self.local, self.K, self.unit, self.basis = loop, local, K, unit, basis
        radius = np.abs(linalg.eigvals(local.A - local.B @ K @ local.C)).max()
        self.radius = 1 - BRISK * (1 - radius)
        self.starts, self.steps = starts, MAX_STEPS
        runs = self._runs(K)
        assert runs is not None
        linear = math.log(AT_REST) / math.log(max(radius, 0.5))
        self.steps = min(MAX_STEPS, round(3 * runs.length[runs.kept].max(initial=linear)))
        self.best = Trial(np.zeros(len(K) * len(basis)), K, self._runs(K) or runs)

    def run(self, clock: Clock) -> Trial:
        """Keep as many starts as possible, then lower their cost."""
        trial = self.best
        for blur in _BLURS:
            if self.best.runs.kept.all():
                break
            objective = partial(_losses, blur=blur, typical=self._typical(trial.runs))
            for trial in self._descent(trial, objective):  # noqa: B007, B020
                clock.show("keeping starts")
                if self.best.runs.kept.all():
                    break
        held = self.best.runs.kept
        weights = np.outer([1 / self._typical(self.best.runs), 0.01 / MARGIN**2], held)
        weights /= max(held.sum(), 1)
        for trial in self._descent(self.best, partial(_cost, weights=weights), 3 * _ITERATIONS):
            clock.show("lowering the cost")
            weights[1, ~trial.runs.kept] *= 10
        return self.best

    def _typical(self, runs: Runs) -> float:
        costs = runs.cost[runs.kept if runs.kept.any() else np.isfinite(runs.cost)]
        return float(costs.mean()) if costs.any() else 1.0

    def _runs(self, K: Array) -> Runs | None:
        """Return the runs under a gain, unless it is too slow next to rest."""
        (A, B, C), loop = self.local, self.loop
        closed = A - B @ K @ C
        if not np.isfinite(closed).all() or np.abs(linalg.eigvals(closed)).max() > self.radius:
            return None
        root = np.vstack([loop.on_z @ C, loop.on_v @ K @ C]) * loop.reach.T
        P = linalg.solve_discrete_lyapunov((closed * loop.reach.T / loop.reach).T, root.T @ root)
        return simulate(loop, K, self.starts, self.steps, closed, P / loop.reach / loop.reach.T)

    def _descent(
        self, trial: Trial, objective: Objective, iterations: int = _ITERATIONS
    ) -> Iterator[Trial]:
        """Yield ever better trials. The objective may change between them."""

        def merit(trial: Trial) -> float:
            return objective(trial.runs)[0] + _RIDGE * float(trial.theta @ trial.theta)

        damping, identity = 1e-2, np.eye(len(trial.theta))
        to_gain = np.kron(self.unit, np.eye(len(self.basis)))
        for _ in range(iterations):
            before, weights = merit(trial), objective(trial.runs)[1]
            JJ, Jr = normal_equations(
                self.loop, trial.K, self.starts, trial.runs, weights, self.basis
            )
            JJ = to_gain.T @ JJ @ to_gain + _RIDGE * identity
            Jr = to_gain.T @ Jr + _RIDGE * trial.theta
            if not np.isfinite(JJ).all() or not np.isfinite(Jr).all():
                return
            values, vectors = linalg.eigh(JJ)
            for _ in range(_TRIES):
                move = vectors @ (vectors.T @ Jr / (np.abs(values) + damping))
                if (found := self._trial(trial.theta - move)) and merit(found) < before:
                    break
                damping = max(5 * damping, float(move @ Jr / (move @ move + 1e-300)))
            else:
                return
            trial, damping, after = found, damping / 5, merit(found)
            yield trial
            if after > (1 - _PROGRESS) * before and merit(trial) == after:
                return

    def _trial(self, theta: Array) -> Trial | None:
        K = self.K + self.unit @ theta.reshape(len(self.K), -1) @ self.basis
        if (runs := self._runs(K)) is None:
            return None
        trial = Trial(theta, K, runs)
        self.best = min(self.best, trial, key=lambda trial: trial.rank)
        return trial


def _losses(runs: Runs, blur: float, typical: float) -> tuple[float, Array]:
    """Count the lost runs smoothly, as Σ t / (1 + t), so that hopeless ones pull at nothing."""
    slopes = np.array([[1 / (_PRICE * typical)], [1 / blur**2]])
    finite = np.isfinite(runs.cost)
    t = slopes[0] * np.where(finite, runs.cost, 0) + slopes[1] * np.sum(runs.overshoot**2, axis=0)
    saved = 1 / (1 + np.where(finite, t, np.maximum(t, slopes[1])))
    pull = np.where(saved > 0.02 * saved.max(), saved**2, 0) / saved.sum()
    return 1 / saved.mean(), slopes * pull * np.array([finite, np.ones(len(t))]) / saved.mean()


def _cost(runs: Runs, weights: Array) -> tuple[float, Array]:
    terms = np.array([runs.cost, np.sum(runs.overshoot**2, axis=0)])
    return float(np.sum(np.where(weights > 0, weights * terms, 0))), weights
