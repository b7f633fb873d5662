"""The exchange method: solve on a few points, search the whole region, add the worst, repeat."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.certification.candidate import MAX_ORDER, Candidate, Task, propose
from pykoopctl.certification.sweep import Query, Sweep
from pykoopctl.checks import Array
from pykoopctl.enclosures.branch_and_bound import Peak
from pykoopctl.errors import InputError, SolverError
from pykoopctl.lmi.solver import Solver
from pykoopctl.models.regions import Box
from pykoopctl.progress import Clock

_MAX_ROUNDS = 40
_PATIENCE = 6
#: The first solve keeps at most this many states: it finds the points that matter, cheaply.
FIRST_ORDER = 12


@dataclass(frozen=True)
class Accuracy:
    """The shares of γ that the solver, strictness, stopping and a search may each cost."""

    solver: float
    slack: float
    stop: float
    search: float

    @staticmethod
    def of(sweep: Sweep) -> "Accuracy":
        if isinstance(sweep.region, Box):
            return Accuracy(solver=1e-7, slack=1e-4, stop=1e-4, search=7e-4)
        return Accuracy(solver=1e-9, slack=1e-7, stop=1e-6, search=0.0)

    def for_large_problem(self) -> "Accuracy":
        """There the solver would spend most of its time on digits that it never reaches."""
        return replace(self, solver=max(self.solver, 2e-6), stop=max(self.stop, 2e-5))

    @property
    def total(self) -> float:
        return 2 * self.slack + self.stop + self.search


@dataclass(frozen=True, eq=False)
class Outcome:
    """A candidate, how far the region reaches out of its ellipsoid, and the deciding points."""

    candidate: Candidate
    peak: Peak
    witnesses: Array
    optimum: float

    def gamma(self, reach: Array) -> float:
        return self.candidate.gamma * reach[0] if reach[1] <= 1 else np.inf


def measure(found: Candidate, sweep: Sweep, hints: Array, clock: Clock, quit_above: float) -> Peak:
    """Find how far B reaches in the candidate's ellipsoid, and whether it keeps to its guard."""
    rtol, enough = Accuracy.of(sweep).search, np.array([float(sweep.blur.any()), 1.0])
    return sweep.maximise(Query(found.maps, found.B_hat, rtol, enough, hints, quit_above), clock)


def exchange(task: Task, sweep: Sweep, clock: Clock, start: Array | None = None) -> Outcome:
    """Solve `task` over the whole region, beginning with the points `start`.

    The outcome is valid however the loop ends; only its γ suffers if it ends early.
    """
    accuracy = Accuracy.of(sweep)
    kept = offenders = sweep.points[:, :0] if start is None else start
    outcomes: list[Outcome] = []
    gammas: list[float] = []
    found, most, optimum = None, FIRST_ORDER, 0.0
    for _ in range(_MAX_ROUNDS):
        began, extra = clock.elapsed, np.hstack([kept, offenders])
        B = np.concatenate([sweep.evaluate(extra), sweep.values], axis=2)
        real, B = B.shape[2], sweep.blurred(B) if task.channel.stable else B
        solver = Solver(task.solver, accuracy.solver, clock)
        try:
            found = propose(task, B, kept.shape[1], found, most=most, solver=solver)
        except SolverError:
            if not outcomes:
                raise
            break
        if found.order > MAX_ORDER and np.isinf(clock.limit):
            raise InputError(
                f"The error system keeps {found.order} states after reduction, past the limit of "
                f"{MAX_ORDER}. Use fewer observables, count fewer outputs with outputs=, or accept "
                "a looser bound with time_limit=."
            )
        optimum = max(optimum, found.optimum)
        support = np.hstack([extra, sweep.points])[:, found.support[found.support < real]]
        complete = found.order <= most
        # No proof is spent on a candidate that the next round will replace.
        quit_above = 1 + accuracy.stop if complete else 0.0
        peak = measure(found, sweep, np.hstack([support, kept]), clock, quit_above)
        outcomes.append(
            Outcome(found, peak, np.hstack([peak.points[:, :2], support, kept]), optimum)
        )
        if complete and peak.attained[0] <= 1 + accuracy.stop and peak.attained[1] <= 1:
            # A solve that was cut short can fit the region, and yet be worse than an earlier one.
            if found.gamma > min(gammas, default=np.inf) * (1 + accuracy.total):
                break
            return _finished(outcomes[-1], sweep, clock)

        gammas.append(outcomes[-1].gamma(peak.attained))
        clock.show("solving", gammas[-1] / optimum - 1 if optimum else np.inf)
        if not complete and most == MAX_ORDER:
            break
        if not complete:  # Under a time limit the order grows in steps, each with a valid result.
            most = MAX_ORDER if np.isinf(clock.limit) else min(MAX_ORDER, 3 * most // 2)
            accuracy = accuracy.for_large_problem()
        late = (1 if complete else 6) * (clock.elapsed - began) > clock.remaining
        stalled = task.cap is None and len(gammas) - np.argmin(gammas) > _PATIENCE
        if stalled or (late and np.isfinite(min(gammas))):
            break
        kept, offenders = np.unique(outcomes[-1].witnesses, axis=1), peak.points[:, 2:]
    best = min(outcomes, key=lambda outcome: outcome.gamma(outcome.peak.attained))
    return _finished(replace(best, optimum=optimum), sweep, clock)


def _finished(outcome: Outcome, sweep: Sweep, clock: Clock) -> Outcome:
    if np.isfinite(outcome.peak.upper).all():
        return outcome
    return replace(
        outcome, peak=measure(outcome.candidate, sweep, outcome.witnesses, clock, np.inf)
    )
