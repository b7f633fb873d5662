"""On runs of which length to search: whole episodes if they can be followed, else short ones."""

import math
from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import (
    ShootingFit,
    descended,
    raced,
)
from pykoopctl.identification.state_space.fitting.lure_system import growth_of
from pykoopctl.identification.state_space.fitting.transfer import lengthened, restarted
from pykoopctl.identification.state_space.structure.brief import Brief
from pykoopctl.identification.state_space.structure.integrators import from_rates
from pykoopctl.identification.state_space.structure.linear_search import linear_fits
from pykoopctl.identification.state_space.structure.new_terms import sines
from pykoopctl.identification.state_space.structure.nonlinear_search import nonlinear_fits
from pykoopctl.identification.state_space.structure.ranking import ranked

#: An error of this share of the spread is a poor fit.
POOR = 0.3
#: An unstable plant is fitted on runs over which it grows by e to this power.
_GROWTH = 4.0
#: Errors pile up if short runs leave less than this share of them.
_PILING_UP = 0.3
#: No search is on runs shorter than this, however unstable the plant.
_SHORTEST = 12


def linear_stage(brief: Brief, budget: Budget) -> tuple[Brief, list[ShootingFit], float | None]:
    """Fit whole episodes and, if the plant may be unstable, runs over which it grows little.

    Return the brief that serves better, its fits, and a horizon if that choice was a close one.
    """
    longest = brief.runs(brief.least_dead_time).longest
    rate = max(subspace.growth for subspace in brief.subspaces(brief.least_dead_time))
    if rate * longest < 2 * _GROWTH or math.isfinite(brief.horizon):
        return brief, linear_fits(brief, budget), None
    stable = linear_fits(brief, budget.part(0.4))
    short = replace(brief, horizon=round(max(_GROWTH / rate, _SHORTEST)))
    free = linear_fits(short, budget)
    growth = growth_of(free[0].system.A) * longest
    advantage = restarted(stable[0], short.horizon).error / free[0].error
    if growth < 1.5 * _GROWTH or advantage < 1.5:
        return brief, stable, None
    # An integrator under a disturbance looks slightly unstable too, on a short log.
    if growth < 12 * _GROWTH and advantage < 20:
        return brief, stable, short.horizon
    return short, free, None


def nonlinear_stage(
    brief: Brief, linear: list[ShootingFit], budget: Budget
) -> tuple[Brief, list[ShootingFit]]:
    """Return the brief whose runs serve best, and all fits on them, the `linear` ones too.

    If the errors of a linear model pile up, as with an integrator or a rotor, whole runs tell
    little of which term is missing. The search then works on short runs, and what it finds there
    is fitted to ever longer ones. Short runs are also the last resort after a poor result.
    """
    horizon = max(2 * brief.log.pace_of_response, 30)
    if math.isfinite(brief.horizon) or np.diff(brief.log.edges).max() < 4 * horizon:
        return brief, nonlinear_fits(linear, brief, budget)
    short = replace(brief, horizon=min(horizon, linear[0].runs.longest // 4))
    left = restarted(linear[0], short.horizon).errors / linear[0].errors
    limit = (2 if linear[0].lasting_modes else 1) * _PILING_UP
    piling = np.flatnonzero((left < limit) | brief.log.turning)
    fits, local = list(linear), []
    if not len(piling):
        fits = nonlinear_fits(linear, brief, budget.part(0.7 if linear[0].error > POOR else 1.0))
        best = ranked(fits)[0]
        if budget.spent or best.error < POOR / 2 or best.leaves_only_noise:
            return brief, fits
    elif (brief.order or math.inf) > len(piling):
        local = from_rates(short, piling, budget.part(0.35))
    local = local or linear_fits(short, budget.part(0.2))
    if not ranked(local)[0].leaves_only_noise:
        if short.log.radians.any():
            local += _as_pendulum(local, short.log.radians, budget.part(0.15))
        local = nonlinear_fits(local, short, budget.part(0.7))

    order = ranked(local)
    plain = next(fit for fit in order if not fit.system.terms)
    for fit in dict.fromkeys([*order[:2], plain]):
        if longer := lengthened(fit, brief.runs(fit.runs.dead_time), budget):
            fits.append(descended(longer, 30, budget))
    followed = restarted(ranked(fits)[0], short.horizon)
    if order[0].merit < plain.merit - 0.5 and order[0].error < 0.4 * followed.error:
        return short, local
    return brief, nonlinear_fits(fits, brief, budget) if len(piling) else fits


def _as_pendulum(fits: list[ShootingFit], radians: Array, budget: Budget) -> list[ShootingFit]:
    """Return a simple linear fit with a sine added, if that beats all the `fits`.

    A sine helps only while the simulated angle is near the true one, so the runs start very short.
    """
    linear = [fit for fit in fits if not fit.system.terms]
    simplest = min(linear, key=lambda fit: (fit.system.order == 1, fit.complexity))
    pieces = restarted(simplest, _SHORTEST)
    starts = [replace(pieces, system=pieces.system.with_term(t)) for t in sines(pieces, radians)]
    for best in raced(starts, budget, ((99, 4), (1, 15)))[:1]:
        longer = lengthened(best, simplest.runs, budget)
        if longer and longer.promise < min(fit.promise for fit in fits):
            return [longer]
    return []
