"""A best-first search over nonlinear terms, and over the order once they are in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import (
    NEGLIGIBLE,
    ShootingFit,
    raced,
)
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.identification.state_space.fitting.transfer import unstuck
from pykoopctl.identification.state_space.structure.brief import SEARCHED_ORDER, Brief
from pykoopctl.identification.state_space.structure.new_terms import (
    with_a_shape_swapped,
    with_another_shape,
    with_another_term,
)
from pykoopctl.identification.state_space.structure.orders import (
    with_a_state_less,
    with_another_state,
)
from pykoopctl.identification.state_space.structure.ranking import is_credible, ranked
from pykoopctl.identification.state_space.structure.screening import Screen
from pykoopctl.identification.state_space.structure.signal_paths import narrowed, widened

#: The search ends when the neighbours of so many fits in a row have brought nothing.
_PATIENCE = 4
_SEEDS = 5
_HEATS = ((99, 3), (5, 5), (3, 10), (1, 40))


def nonlinear_fits(known: list[ShootingFit], brief: Brief, budget: Budget) -> list[ShootingFit]:
    """Return the `known` fits, and then the nonlinear ones that won a round, as they were found.

    A nonlinearity disguises the order, so the search starts from several linear fits, unless a
    known one is far ahead of them.
    """
    linear = ranked([fit for fit in known if not fit.system.terms])
    search = _Search(brief, budget, list(known), [fit for fit in known if fit.system.terms])
    first = budget.part(0.35)
    seeds = _seeds(linear) if ranked(known)[0].merit > linear[0].merit - 0.5 else []
    heirs = []
    for seed in seeds:
        is_owed = seed is linear[0] and first.spent  # The best gets its turn in any case.
        heirs += search.expand(seed, budget.part(1.0) if is_owed else first)[:1]
    second = budget.part(0.3)
    for heir in sorted(heirs, key=lambda fit: fit.merit)[:3]:
        if heir.merit < linear[0].merit and is_credible(heir, linear):
            search.expand(heir, second)
    best, idle = ranked(search.fits)[0], 0
    while idle < (_PATIENCE if best.system.terms else 1) and not budget.spent:
        waiting = [fit for fit in ranked(search.fits) if fit in search.open]
        if not waiting or best.errors.max() < NEGLIGIBLE:
            break
        search.expand(waiting[0], budget)
        record, best = best.merit, ranked(search.fits)[0]
        idle = 0 if best.merit < record - 0.005 else idle + 1
    return search.fits


def _seeds(linear: list[ShootingFit]) -> list[ShootingFit]:
    """Return the best fit, and fits of other orders, with dead time only if that is needed.

    A linear model spends states on what a term would do, and a term may read states that are
    otherwise unseen. So the lowest fair order leads, and one above the best is among them.
    """
    best = linear[0]
    delays = best.runs.dead_time if _needs_delay(linear) else min(f.runs.dead_time for f in linear)
    by_order = {fit.system.order: fit for fit in linear[::-1] if fit.runs.dead_time == delays}
    fair = (8 if best.runs.are_short else 2) * best.error
    lower = [n for n in sorted(by_order) if n < best.system.order and by_order[n].error < fair]
    orders = [*lower[:2], best.system.order + 2, *lower[2:], best.system.order + 1]
    seeds = [by_order[n] for n in orders if n in by_order]
    seeds.insert(min(len(lower), 1), best)
    return seeds[:_SEEDS]


def _needs_delay(linear: list[ShootingFit]) -> bool:
    prompt = [fit.merit for fit in linear if not any(fit.runs.dead_time)]
    return min(prompt, default=np.inf) > linear[0].merit + 0.1


@dataclass
class _Search:
    brief: Brief
    budget: Budget
    fits: list[ShootingFit]
    #: The fits whose neighbours have not been tried.
    open: list[ShootingFit]
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def expand(self, fit: ShootingFit, allowance: Budget) -> list[ShootingFit]:
        """Race the neighbours of a fit, unless the `allowance` is spent. Return the winners."""
        if allowance.spent:
            return []
        self.open = [other for other in self.open if other is not fit]
        work = self.budget.work
        winners = raced(self._neighbours(fit.normalised()), self.budget, _HEATS)[:3]
        if winners and winners[0].promise < fit.promise - 0.2:
            if fit.runs.are_short and not winners[0].leaves_only_noise:
                winners[0] = unstuck(winners[0], self.budget)
            winners[0] = self.brief.with_best_dead_time(winners[0], self.budget)
        allowance.work -= work - self.budget.work
        new = [w for w in winners if w.system.terms and not any(_alike(w, f) for f in self.fits)]
        for winner in 4 * new:  # Its scores take as long as four steps.
            self.budget.charge_derivatives(len(winner.runs), winner.system)
        self.fits += new
        self.open += new
        return [fit for fit in ranked(self.fits) if fit in new]

    def _neighbours(self, fit: ShootingFit) -> list[ShootingFit]:
        system, screen, log = fit.system, Screen(fit, self.budget), self.brief.log
        moves: list[ShootingFit | None] = []
        if sum(len(term.shapes) + 1 for term in system.terms) < log.most_forms:
            moves += with_another_shape(screen, 3)
            moves += with_another_term(screen, 5 if system.terms else 8, log.radians, self._rng)
        if system.terms:
            free = self.brief.feedthrough is None and len(log.u) > 0
            moves += self._likeliest(fit, widened(system, free))
            moves += self._likeliest(fit, narrowed(system, free))
            moves += self._likeliest(fit, with_a_shape_swapped(fit))
        if system.terms and self.brief.order is None:
            moves += [with_a_state_less(fit)] if system.order > 1 else []
            moves += [with_another_state(screen)] if system.order < SEARCHED_ORDER else []
        return [move for move in moves if move]

    def _likeliest(self, fit: ShootingFit, systems: Iterator[LureSystem]) -> list[ShootingFit]:
        """Return the one of these variants that promises most, if any of them runs."""
        fits = [other for s in systems if (other := ShootingFit.of(s, fit.runs, fit.x, 10))]
        fits.sort(key=lambda other: other.promise)
        return sorted(fits[:6], key=self._outlook)[:1]

    def _outlook(self, fit: ShootingFit) -> float:
        """The promise that a fit would have after a full Gauss-Newton step."""
        self.budget.charge_derivatives(len(fit.runs), fit.system)
        equations = fit.equations()
        gain = np.sum((equations.gradient @ equations.basis(1e-9)) ** 2)
        share = float(gain / (equations.r @ equations.r + 1e-300))
        return fit.promise + math.log1p(-min(share, 0.999999)) / 2


def _alike(first: ShootingFit, second: ShootingFit) -> bool:
    return first.system.size == second.system.size and abs(first.promise - second.promise) < 2e-3
