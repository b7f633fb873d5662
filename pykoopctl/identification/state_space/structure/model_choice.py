"""The whole search: on long runs, on short ones where those fail, and at last on all the data."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit, descended
from pykoopctl.identification.state_space.fitting.lure_system import growth_of
from pykoopctl.identification.state_space.fitting.transfer import (
    lengthened,
    restarted,
    transferred,
)
from pykoopctl.identification.state_space.structure.brief import Brief
from pykoopctl.identification.state_space.structure.integrators import Rates
from pykoopctl.identification.state_space.structure.linear_search import linear_fits
from pykoopctl.identification.state_space.structure.nonlinear_search import nonlinear_fits
from pykoopctl.identification.state_space.structure.ranking import ranked

#: A nonlinear model must validate better than the linear one by this share, beyond its price.
MARGIN = 0.03
#: An error of this share of the spread is a poor fit.
POOR = 0.3
#: A plant is unstable if it grows by e to this power over the data; a run spans about as much.
_GROWTH = 4.0
#: Errors pile up if short runs leave less than this share of them.
_PILING_UP = 0.3
#: Errors that are correlated over fewer samples are taken for noise.
_WHITE = 3
#: The last fit, on all data, holds at most this many derivatives.
_MOST_VALUES = 25_000_000


@dataclass(frozen=True, eq=False)
class Choice:
    """The fits that were `tried`, the two of them that won, and those two on all the data."""

    tried: list[ShootingFit]
    winners: tuple[ShootingFit, ShootingFit]
    linear: ShootingFit
    best: ShootingFit
    #: The length of the runs, if whole episodes cannot be simulated.
    horizon: float
    #: A length at which an unstable model did better, though not by enough to be chosen.
    other_horizon: float | None


def choose(brief: Brief, nonlinear: bool, budget: Budget) -> Choice:
    searching = budget.part(0.75 if len(brief.log) > brief.samples else 0.97)
    brief, linear, other_horizon = _linear(brief, searching.part(0.35 if nonlinear else 1.0))
    others: list[ShootingFit] = []
    if nonlinear:
        brief, linear, others = _nonlinear(brief, linear, searching.part(1.0, "nonlinear terms"))
    best = ranked([*linear, *others])[0]
    best = best if best.system.terms and best.merit < linear[0].merit - MARGIN else linear[0]
    lti = _finished(linear[0], brief, budget.part(0.25, "all data"))
    plant = _finished(best, brief, budget.part(1.0, "all data")) if best.system.terms else lti
    return Choice([*linear, *others], (linear[0], best), lti, plant, brief.horizon, other_horizon)


def _linear(brief: Brief, budget: Budget) -> tuple[Brief, list[ShootingFit], float | None]:
    """Fit whole episodes and, if the plant may be unstable, runs over which it grows little.

    Return the brief that serves better, its fits, and a horizon if that choice was a close one.
    """
    longest = brief.runs(brief.least_dead_time).longest
    rate = max(subspace.growth for subspace in brief.subspaces(brief.least_dead_time))
    if rate * longest < 2 * _GROWTH or math.isfinite(brief.horizon):
        return brief, linear_fits(brief, budget), None
    stable = linear_fits(brief, budget.part(0.4))
    short = replace(brief, horizon=round(max(_GROWTH / rate, 12)))
    free = linear_fits(short, budget)
    growth = growth_of(free[0].system.A) * longest
    advantage = restarted(stable[0], short.horizon).error / free[0].error
    if growth < 1.5 * _GROWTH or advantage < 1.5:
        return brief, stable, None
    # An integrator under a disturbance looks slightly unstable too, on a short log.
    if growth < 12 * _GROWTH and advantage < 20:
        return brief, stable, short.horizon
    return short, free, None


def _nonlinear(
    brief: Brief, linear: list[ShootingFit], budget: Budget
) -> tuple[Brief, list[ShootingFit], list[ShootingFit]]:
    """Return the brief whose runs serve best, with the linear and the nonlinear fits on them.

    If the errors of a linear model pile up, as with an integrator or a rotor, whole runs tell
    little of which term is missing. The search then begins on short runs, and what it finds there
    is fitted to ever longer ones. Short runs are also the last resort after a poor result.
    """
    short = replace(brief, horizon=max(2 * brief.log.pace_of_response, 30))
    if math.isfinite(brief.horizon) or linear[0].runs.longest < 4 * short.horizon:
        return brief, linear, nonlinear_fits(linear, brief, budget)
    left = restarted(linear[0], short.horizon).errors / linear[0].errors
    piling = np.flatnonzero(left < (2 if linear[0].lasting_modes else 1) * _PILING_UP)
    fits, local = [], []
    if not len(piling):
        fits = nonlinear_fits(linear, brief, budget.part(0.7 if linear[0].error > POOR else 1.0))
        best = ranked([*linear, *fits])[0]
        if budget.spent or best.error < POOR / 2 or best.memory < _WHITE:
            return brief, linear, fits
    elif (brief.order or math.inf) > len(piling):
        local = _from_rates(short, piling, budget.part(0.35))
    if not local or ranked(local)[0].memory >= _WHITE:
        local = ranked([*linear_fits(short, budget.part(0.15)), *local])
        known = [fit for fit in local if fit.system.terms]
        seeds = [fit for fit in local if not fit.system.terms]
        local = [*seeds, *nonlinear_fits(seeds, short, budget.part(0.7), known)]
    local = ranked(local)
    seeds, found = ([fit for fit in local if bool(fit.system.terms) == b] for b in (False, True))
    for fit in found[:2] + seeds[:1]:
        if longer := lengthened(fit, brief.runs(fit.runs.dead_time), budget):
            (fits if fit.system.terms else linear).append(descended(longer, 30, budget))
    linear = ranked(linear)
    fits = nonlinear_fits(linear, brief, budget, fits) if len(piling) else fits
    best = restarted(ranked([*linear, *fits])[0], short.horizon)
    if local[0].merit < seeds[0].merit - 0.5 and local[0].error < 0.4 * best.error:
        return short, seeds, found
    return brief, linear, fits


def _from_rates(short: Brief, outputs: np.ndarray, budget: Budget) -> list[ShootingFit]:
    """Return the best linear and nonlinear fits of these outputs' rates, with integrators added."""
    rates = Rates.of(short.log, outputs)
    order = short.order and short.order - len(outputs)
    direct = None if len(outputs) == len(short.log.y) else short.feedthrough
    brief = replace(short, log=rates.log, order=order, feedthrough=direct, horizon=math.inf)
    linear = linear_fits(brief, budget.part(0.25))
    best = ranked([*linear, *nonlinear_fits(linear, brief, budget.part(0.8))])[0]
    fits = [rates.integrated(f, short.runs(f.runs.dead_time)) for f in dict.fromkeys([linear[0], best])]
    return [descended(fit, 10, budget) for fit in fits if fit] if fits[0] else []


def _finished(fit: ShootingFit, brief: Brief, budget: Budget) -> ShootingFit:
    """Refine on as much of the log as memory allows. If it diverges there, the fit stays."""
    most = max(_MOST_VALUES / (len(fit.system.free) * len(fit.runs.y)), brief.samples)
    if len(brief.log) > brief.samples:
        runs = brief.log.runs(fit.runs.dead_time, most).cut(brief.horizon)
        fit = replace(transferred(fit, runs) or fit, damping=1e-8)
    return descended(replace(fit, converged=False), 100, budget, tolerance=1e-4).normalised()
