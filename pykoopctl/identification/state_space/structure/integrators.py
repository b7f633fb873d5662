"""Outputs that integrate are easier to model by their rates, in which no error piles up."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.experiment_log import ExperimentLog
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit, descended
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches
from pykoopctl.identification.state_space.fitting.transfer import restarted
from pykoopctl.identification.state_space.structure.brief import Brief
from pykoopctl.identification.state_space.structure.linear_search import linear_fits
from pykoopctl.identification.state_space.structure.nonlinear_search import nonlinear_fits
from pykoopctl.identification.state_space.structure.ranking import ranked


def from_rates(short: Brief, outputs: np.ndarray, budget: Budget) -> list[ShootingFit]:
    """Search for models of these outputs' rates. Return the best, with integrators added."""
    rates = _Rates.of(short.log, outputs)
    order = short.order and short.order - len(outputs)
    direct = None if len(outputs) == len(short.log.y) else short.feedthrough
    brief = replace(short, log=rates.log, order=order, feedthrough=direct, horizon=math.inf)
    linear = linear_fits(brief, budget.part(0.25))
    lowest = min(linear, key=lambda fit: (fit.system.order, fit.runs.dead_time, fit.merit))
    best = ranked(nonlinear_fits(linear, brief, budget.part(0.8)))[0]
    chosen = dict.fromkeys([lowest, linear[0], best])
    fits = [rates.integrated(fit, short.runs(fit.runs.dead_time)) for fit in chosen]
    if fits[0] is None:  # The search that follows needs a linear fit to compare with.
        return []
    # A linear fit would trade its true dynamics for modes that soak up what terms should explain.
    return [
        descended(fit, 10, budget) if fit.system.terms else restarted(fit, short.horizon)
        for fit in fits
        if fit
    ]


@dataclass(frozen=True, eq=False)
class _Rates:
    """A `log` in which the `outputs` are replaced by (next value - value - mean) / spread."""

    log: ExperimentLog
    outputs: np.ndarray
    mean: Array
    spread: Array

    @staticmethod
    def of(log: ExperimentLog, outputs: np.ndarray) -> "_Rates":
        y = log.y.copy()
        for first, end in itertools.pairwise(log.edges):
            steps = np.diff(log.y[outputs, first:end], append=log.y[outputs, end - 1 : end])
            y[outputs, first:end] = steps[:, np.minimum(np.arange(end - first), end - first - 2)]
        mean, spread = y[outputs].mean(axis=1), y[outputs].std(axis=1) + 1e-12
        y[outputs] = (y[outputs] - mean[:, None]) / spread[:, None]
        return _Rates(replace(log, y=y, radians=0 * log.radians), outputs, mean, spread)

    def integrated(self, fit: ShootingFit, runs: Stretches) -> ShootingFit | None:
        """Give a fit of the rates a state for each of those outputs, on `runs` of the true log."""
        system, n, count = fit.system, fit.system.order, len(self.outputs)
        (rows, columns), added = system.G.shape, n + np.arange(count)
        new_rows = np.insert(np.eye(rows), [n] * count, 0, axis=0)
        new_rows[added, n + self.outputs], new_rows[n + count + self.outputs] = self.spread, 0
        shift = np.insert(np.zeros(rows), [n] * count, self.mean)
        grown = system.substituted(
            np.insert(np.eye(columns), [n] * count, 0, axis=1), new_rows, shift
        )
        grown.G[added, added] = grown.G[n + count + self.outputs, added] = 1
        others = count < len(runs.y)
        terms = [
            replace(t, drives="xy" if others and "y" in t.drives else "x") for t in grown.terms
        ]
        grown = replace(grown, terms=tuple(terms), feedthrough=system.feedthrough and others)
        return ShootingFit.of(grown, runs, np.vstack([fit.x, runs.y[self.outputs]]))
