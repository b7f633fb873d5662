"""Outputs that integrate are easier to model by their rates, in which no error piles up."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.experiment_log import ExperimentLog
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches


@dataclass(frozen=True, eq=False)
class Rates:
    """A `log` in which the `outputs` are replaced by (next value - value - mean) / spread."""

    log: ExperimentLog
    outputs: np.ndarray
    mean: Array
    spread: Array

    @staticmethod
    def of(log: ExperimentLog, outputs: np.ndarray) -> "Rates":
        y = log.y.copy()
        for first, end in itertools.pairwise(log.edges):
            steps = np.diff(log.y[outputs, first:end], append=log.y[outputs, end - 1 : end])
            y[outputs, first:end] = steps[:, np.minimum(np.arange(end - first), end - first - 2)]
        mean, spread = y[outputs].mean(axis=1), y[outputs].std(axis=1) + 1e-12
        y[outputs] = (y[outputs] - mean[:, None]) / spread[:, None]
        return Rates(replace(log, y=y, radians=0 * log.radians), outputs, mean, spread)

    def integrated(self, fit: ShootingFit, runs: Stretches) -> ShootingFit | None:
        """Give a fit of the rates a state for each of those outputs, on `runs` of the true log."""
        system, n, count = fit.system, fit.system.order, len(self.outputs)
        (rows, columns), added = system.G.shape, n + np.arange(count)
        new_rows = np.insert(np.eye(rows), [n] * count, 0, axis=0)
        new_rows[added, n + self.outputs], new_rows[n + count + self.outputs] = self.spread, 0
        shift = np.insert(np.zeros(rows), [n] * count, self.mean)
        grown = system.substituted(np.insert(np.eye(columns), [n] * count, 0, axis=1), new_rows, shift)
        grown.G[added, added] = grown.G[n + count + self.outputs, added] = 1
        others = count < len(runs.y)
        terms = [replace(t, drives="xy" if others and "y" in t.drives else "x") for t in grown.terms]
        grown = replace(grown, terms=tuple(terms), feedthrough=system.feedthrough and others)
        return ShootingFit.of(grown, runs, np.vstack([fit.x, runs.y[self.outputs]]))
