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
    Outcomes,
    normal_equations,
    simulate,
)
from pykoopctl.controllers.feedback.gain_space import GainSpace
from pykoopctl.controllers.feedback.trim import Trim
from pykoopctl.progress import Clock

MAX_STEPS = 2000
#: The slowest mode decays at least this share as fast as under the LQR.
BRISK = 0.25
#: A gain may cost this much more than the LQR, on the starts that both keep, to keep a few more.
DEARER = 1.005
#: A lost run counts as this many times the mean cost.
_PRICE = 20.0
#: The weight on the distance from the LQR, which keeps gains that the starts hardly use small.
_RIDGE = 1e-3
_ITERATIONS, _TRIES = 10, 4


class Trial(NamedTuple):
    """A point of the gain space, its gain, and its runs."""

    theta: Array
    K: Array
    runs: Outcomes


#: Maps runs to a number, and to its slopes (2, runs) by each cost and each squared overshoot.
Objective = Callable[[Outcomes], tuple[float, Array]]


class PolicySearch:
    """Every gain that it tries is stable on the Jacobian, and it keeps the best of them.

    The LQR's own runs, by which all others are judged, are finished whatever the clock says.
    """

    def __init__(
        self, loop: ClippedLoop, local: Trim, gains: GainSpace, starts: Array, clock: Clock
    ) -> None:
        self.loop, self.local, self.gains, K = loop, local, gains, gains.lqr
        radius = np.abs(linalg.eigvals(local.A - local.B @ K @ local.C)).max()
        self.radius = 1 - BRISK * (1 - radius)
        self.starts, self.steps, self.clock = starts, MAX_STEPS, clock
        runs = self._runs(K, Clock(clock.task))
        assert runs is not None
        linear = math.log(AT_REST) / math.log(max(radius, 0.5))
        self.steps = min(MAX_STEPS, round(2 * runs.length[runs.kept].max(initial=linear)))
        self.lqr = runs if runs.length.max() < self.steps else self._runs(K, clock) or runs
        self.best = Trial(np.zeros(len(K) * len(gains.basis)), K, self.lqr)

    def run(self) -> Trial:
        """Keep as many starts as possible, then lower their cost."""
        self._keep((0.1, 0.03), thrift=3.0)
        self._keep((0.3, 0.1, 0.03), thrift=0.0)
        held = self.best.runs.kept
        weights = _mean_cost(self.best.runs)
        weights[1] = 0.01 / MARGIN**2 * held / max(held.sum(), 1)
        for trial in self._descent(self.best, partial(_weighted, weights), 3 * _ITERATIONS, 2e-4):
            self.clock.show("lowering the cost")
            weights[1, ~trial.runs.kept] *= 10
        return self.best

    def _keep(self, blurs: tuple[float, ...], thrift: float) -> None:
        """Raise an ever sharper count of the runs that are kept.

        One per cent more cost on the LQR's starts must buy `thrift` per cent more of them.
        """
        trial, weights = self.best, thrift * _mean_cost(self.lqr)
        for blur in blurs:
            if trial.runs.kept.all():
                return
            count = partial(_rarity, blur, _typical(trial.runs))
            objective = partial(_sum, count, count(trial.runs)[0], weights)
            for found in self._descent(trial, objective, _ITERATIONS, 5e-3 / (1 + thrift)):
                self.clock.show("keeping starts")
                trial = found
                if trial.runs.kept.all():
                    return
            if blur <= 0.1 and 0 < trial.runs.kept.sum() <= self.lqr.kept.sum():
                return

    def _rank(self, trial: Trial) -> tuple[bool, int, float]:
        """Less is better. A dearer gain than the LQR is last, unless it keeps many more starts."""
        (cost, kept, *_), lqr = trial.runs, self.lqr
        both, gained = kept & lqr.kept, kept.sum() - lqr.kept.sum()
        dearer = cost[both].sum() > (DEARER if gained else 1) * lqr.cost[both].sum()
        many = gained >= max(min(lqr.kept.sum() / 4, np.sum(~lqr.kept) / 2), 1)
        return dearer and not many, -gained, cost[kept].sum()

    def _runs(self, K: Array, clock: Clock) -> Outcomes | None:
        """Return the runs under a gain, unless it is too slow next to rest or time runs out."""
        (_, A, B, C), loop = self.local, self.loop
        closed = A - B @ K @ C
        if not np.isfinite(closed).all() or np.abs(linalg.eigvals(closed)).max() > self.radius:
            return None
        root = np.vstack([loop.on_z @ C, loop.on_v @ K @ C]) * loop.reach.T
        P = linalg.solve_discrete_lyapunov((closed * loop.reach.T / loop.reach).T, root.T @ root)
        P = P / loop.reach / loop.reach.T
        return simulate(loop, K, self.starts, self.steps, closed, P, clock)

    def _descent(
        self, trial: Trial, objective: Objective, iterations: int, progress: float
    ) -> Iterator[Trial]:
        """Yield ever better trials while they make `progress`, or the objective is changed."""

        def merit(trial: Trial) -> float:
            return objective(trial.runs)[0] + _RIDGE * float(trial.theta @ trial.theta)

        damping, identity = 1e-2, np.eye(len(trial.theta))
        for _ in range(iterations):
            before, weights = merit(trial), objective(trial.runs)[1]
            equations = normal_equations(
                self.loop,
                trial.K,
                self.starts,
                trial.runs,
                weights,
                self.gains.unit,
                self.gains.basis,
                self.clock,
            )
            if equations is None:
                return
            JJ, Jr = equations[0] + _RIDGE * identity, equations[1] + _RIDGE * trial.theta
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
            if after > (1 - progress) * before and merit(trial) == after:
                return

    def _trial(self, theta: Array) -> Trial | None:
        K = self.gains.gain(theta)
        if (runs := self._runs(K, self.clock)) is None:
            return None
        trial = Trial(theta, K, runs)
        self.best = min(self.best, trial, key=self._rank)
        return trial


def _rarity(blur: float, typical: float, runs: Outcomes) -> tuple[float, Array]:
    """Return the starts for each that is kept, counted so that hopeless runs pull at nothing.

    A run counts as half kept if it overshoots by `blur` half widths of the region.
    """
    slopes = np.array([[1 / (_PRICE * typical)], [1 / blur**2]])
    finite = np.isfinite(runs.cost)
    t = slopes[0] * np.where(finite, runs.cost, 0) + slopes[1] * np.sum(runs.overshoot**2, axis=0)
    saved = 1 / (1 + np.where(finite, t, np.maximum(t, slopes[1])))
    pull = np.where(saved > 0.02 * saved.max(), saved**2, 0) / saved.sum()
    return 1 / saved.mean(), slopes * pull * np.array([finite, np.ones(len(t))]) / saved.mean()


def _weighted(weights: Array, runs: Outcomes) -> tuple[float, Array]:
    terms = np.array([runs.cost, np.sum(runs.overshoot**2, axis=0)])
    return float(np.sum(np.where(weights > 0, weights * terms, 0))), weights


def _sum(count: Objective, unit: float, weights: Array, runs: Outcomes) -> tuple[float, Array]:
    value, slopes = count(runs)
    return value / unit + _weighted(weights, runs)[0], slopes / unit + weights


def _typical(runs: Outcomes) -> float:
    costs = runs.cost[runs.kept if runs.kept.any() else np.isfinite(runs.cost)]
    return float(costs.mean()) if costs.any() else 1.0


def _mean_cost(runs: Outcomes) -> Array:
    """Return the weights that give the cost of the starts which `runs` keep, relative to theirs."""
    return np.outer([1 / _typical(runs), 0], runs.kept) / max(runs.kept.sum(), 1)
