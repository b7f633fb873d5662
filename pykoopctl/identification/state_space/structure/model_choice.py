"""The whole search, and the last fit of its winners on all the data."""

import operator
from dataclasses import dataclass, replace

from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import (
    ShootingFit,
    descended,
    overall,
)
from pykoopctl.identification.state_space.fitting.transfer import transferred
from pykoopctl.identification.state_space.structure.brief import MOST_VALUES, Brief
from pykoopctl.identification.state_space.structure.horizons import linear_stage, nonlinear_stage
from pykoopctl.identification.state_space.structure.linear_search import linear_fits
from pykoopctl.identification.state_space.structure.ranking import ranked

#: A nonlinear model must validate better than the linear one by this share, beyond its price.
_MARGIN = 0.03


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
    searching = budget.part(0.7 if len(brief.log) > brief.samples else 0.9)
    brief, tried, other_horizon = linear_stage(brief, searching.part(0.35 if nonlinear else 1.0))
    if nonlinear:
        brief, tried = nonlinear_stage(brief, tried, searching.part(1.0, "nonlinear terms"))
    linear, best = ranked([fit for fit in tried if not fit.system.terms])[0], ranked(tried)[0]
    best = best if best.system.terms and best.merit < linear.merit - _MARGIN else linear
    if any(map(operator.gt, best.runs.dead_time, linear.runs.dead_time)) and not budget.spent:
        # The nonlinearity may have hidden the dead time, which a false zero then stands in for.
        late = linear_fits(replace(brief, dead_time=best.runs.dead_time), budget.part(0.5))
        tried = tried + late
        ratio = overall(late[0].validation_errors) / overall(linear.validation_errors)
        linear = late[0] if ratio < 1 + linear.choice_price else linear
    lti = _finished(linear, brief, budget.part(0.25, "all data"))
    plant = _finished(best, brief, budget.part(1.0, "all data")) if best.system.terms else lti
    return Choice(tried, (linear, best), lti, plant, brief.horizon, other_horizon)


def _finished(fit: ShootingFit, brief: Brief, budget: Budget) -> ShootingFit:
    """Refine on as much of the log as memory allows. If it diverges there, the fit stays."""
    most = max(MOST_VALUES / (len(fit.system.free) * len(fit.runs.y)), brief.samples)
    if len(brief.log) > brief.samples:
        runs = brief.log.runs(fit.runs.dead_time, most).cut(brief.horizon)
        fit = replace(transferred(fit, runs) or fit, damping=1e-8)
    return descended(replace(fit, converged=False), 100, budget, tolerance=1e-4).normalised()
