"""The order, dead time and feedthrough of the linear model."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import (
    NEGLIGIBLE,
    ShootingFit,
    descended,
    raced,
)
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.identification.state_space.fitting.transfer import driven
from pykoopctl.identification.state_space.structure.brief import SEARCHED_ORDER, Brief
from pykoopctl.identification.state_space.structure.dead_time import scanned
from pykoopctl.identification.state_space.structure.orders import (
    with_a_state_less,
    with_another_state,
)
from pykoopctl.identification.state_space.structure.ranking import ranked
from pykoopctl.identification.state_space.structure.screening import Screen
from pykoopctl.identification.state_space.structure.subspace import Subspace, mirrored

#: A sweep stops once so many orders in a row have brought nothing.
_PATIENCE = 3
_FEW_SIGNALS = 4


def linear_fits(brief: Brief, budget: Budget) -> list[ShootingFit]:
    """Return the best fit of each structure that was tried, best first."""
    direct = brief.feedthrough is not False and len(brief.log.u) > 0
    plain = _Sweep(brief, brief.least_dead_time, direct)
    fits = plain.run(budget.part(0.4))
    if brief.dead_time is None and not budget.spent:
        delayed = _likely_dead_time(plain, budget.part(0.3))
        if delayed != plain.dead_time:
            fits += _Sweep(brief, delayed, direct).run(
                budget.part(0.5), plain.best.system.order + 1
            )
    if brief.feedthrough is None and direct:
        dropping = budget.part(0.6)
        fits += filter(None, (_proper(fit, dropping) for fit in ranked(fits)[:5]))
    best = ranked(fits)[0]
    # A state more can stand in for a sample of dead time, so the order below is tuned as well.
    below = [fit for fit in ranked(fits) if fit.system.order == best.system.order - 1]
    for fit in best, *below[:1]:
        fits.append(brief.with_best_dead_time(fit, budget.part(0.6)))
    # Feedthrough is no more than a sample less of dead time, if every input has some.
    best = ranked(fits)[0]
    if brief.feedthrough is None and best.system.feedthrough and (proper := _proper(best, budget)):
        fits += [proper, brief.with_best_dead_time(proper, budget)]
    unique = {_structure(fit): fit for fit in sorted(fits, key=lambda fit: -fit.merit)}
    return ranked(list(unique.values()))


def _structure(fit: ShootingFit) -> tuple[object, ...]:
    return fit.system.order, fit.runs.dead_time, fit.system.feedthrough


def _likely_dead_time(plain: "_Sweep", budget: Budget) -> tuple[int, ...]:
    """Try what a scan at each rate suggests, on a model of low order."""
    brief, runs = plain.brief, plain.brief.log.runs(plain.dead_time, plain.brief.samples)
    guesses = {scanned(runs, stride) for stride in brief.strides} - {plain.dead_time}
    if not guesses:
        return plain.dead_time
    order = brief.order or min(1 + len(runs.y), plain.best.system.order)
    fits = [
        _Sweep(brief, guess, plain.feedthrough).fitted(order, budget) for guess in sorted(guesses)
    ]
    return brief.with_best_dead_time(min(fits, key=lambda fit: fit.promise), budget).runs.dead_time


def _proper(fit: ShootingFit, budget: Budget) -> ShootingFit | None:
    """Return the fit without feedthrough."""
    proper = driven(replace(fit.system, feedthrough=False), fit.runs, budget)
    return proper and descended(proper, 15, budget)


@dataclass
class _Sweep:
    """The best fit of each order, for one dead time."""

    brief: Brief
    dead_time: tuple[int, ...]
    feedthrough: bool
    fits: dict[int, ShootingFit] = field(default_factory=dict)

    @property
    def best(self) -> ShootingFit:
        return ranked(list(self.fits.values()))[0]

    def run(self, budget: Budget, top: int = SEARCHED_ORDER) -> list[ShootingFit]:
        """Go up the orders, each started from the one below too, and come down again."""
        if order := self.brief.order:
            self.fits[order] = self.fitted(order, budget)
            return [self.fits[order]]
        first = min(self._first_order(), top)
        upwards = budget.part(0.8 if first == 1 else 0.5)
        for order in range(first, top + 1):
            if self.fits and (upwards.spent or not self._may_gain(order)):
                break
            self.fits[order] = self.fitted(order, upwards)
        for order in range(max(self.fits), 1, -1):
            fit, below = self.fits.get(order), self.fits.get(order - 1)
            if not fit or budget.spent or (not below and fit.error > 2 * self.best.error):
                break
            if reduced := with_a_state_less(fit):
                reduced = descended(reduced, 12, budget)
                if not below or reduced.promise < below.promise - 1e-3:
                    self.fits[order - 1] = reduced
        return list(self.fits.values())

    def _first_order(self) -> int:
        """With many signals each fit is dear, and a climb from order 1 would end too early."""
        log = self.brief.log
        if len(log.y) == 1 or len(log.u) + len(log.y) <= _FEW_SIGNALS:
            return 1
        return self._subspaces[0].likely_order

    @cached_property
    def _subspaces(self) -> list[Subspace]:
        return self.brief.subspaces(self.dead_time)

    def _may_gain(self, order: int) -> bool:
        best, last = self.best, self.fits[order - 1]
        near = order <= min(best.system.order + _PATIENCE, SEARCHED_ORDER)
        return near and 6 * last.system.size < last.runs.y.size and best.errors.max() > NEGLIGIBLE

    def fitted(self, order: int, budget: Budget) -> ShootingFit:
        starts = self._starts(order, budget)
        if below := self.fits.get(order - 1):
            starts.insert(0, with_another_state(Screen(below, budget)))
        return raced(starts, budget, ((3, 4), (1, 30)))[0]

    def _starts(self, order: int, budget: Budget) -> list[ShootingFit]:
        """Return first guesses, best first. One, a set of lags, needs nothing of the data."""
        brief, runs = self.brief, self.brief.runs(self.dead_time)
        guesses = [guess for subspace in self._subspaces for guess in subspace.dynamics(order)]
        lags = np.exp(-np.geomspace(0.5, 4, order) / brief.log.pace)
        guesses.append((np.diag(lags), np.cos(np.outer(range(len(runs.y)), range(1, order + 1)))))
        most = math.exp((10 if math.isfinite(brief.horizon) else 0.5) / runs.longest)
        systems = [
            LureSystem.linear(mirrored(A, most), C, len(runs.u), self.feedthrough)
            for A, C in guesses
        ]
        starts = [fit for system in systems if (fit := driven(system, runs, budget))]
        return sorted(starts, key=lambda fit: fit.error)
