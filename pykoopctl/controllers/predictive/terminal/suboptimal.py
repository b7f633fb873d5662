"""Suboptimal MPC: it always holds a plan that ends in a proven basin, and only trades up.

The optimiser merely proposes. docs/theory.md shows why the loop keeps its bounds and converges.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.predictive.gauss_newton import GaussNewtonPlanner
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan
from pykoopctl.controllers.predictive.relifted import Relifted
from pykoopctl.controllers.predictive.shooting import Forecast, Shooting, Transcription
from pykoopctl.controllers.predictive.terminal.terminal_set import ROUND_OFF, TerminalSet
from pykoopctl.errors import InfeasibleError, InputError, KoopmanError

#: The optimiser aims this share inside the bounds that clipping does not enforce.
_BACK_OFF = 1e-6
#: The funnel starts this many times as wide as the first plan.
_SLACK = 2.0


class SuboptimalPlanner(GaussNewtonPlanner):
    """Remembers its plan, the states predicted for it, and the funnel that later plans must fit.

    `closed` is the matrix of the loop next to rest, which sets the pace of the funnel.
    """

    def __init__(
        self,
        model: Relifted,
        K: Array,
        problem: OptimalControl,
        iterations: int,
        terminal: TerminalSet,
        closed: Array,
    ) -> None:
        limits = problem.limits
        clipped = ~limits.on_states & (np.count_nonzero(limits.input, axis=1) == 1)
        self.room = np.minimum(_BACK_OFF * limits.sizes, (limits.upper - limits.lower) / 2)
        self.room[:, clipped] = 0.0
        inner = replace(limits, lower=limits.lower + self.room, upper=limits.upper - self.room)
        super().__init__(model, K, replace(problem, limits=inner), iterations, warm_start=True)
        self.terminal = terminal
        self.shrinking = np.clip(np.abs(np.linalg.eigvals(closed)).max(), 0.9, 0.999) ** 0.25
        path = [f"path[{i}]" for i in range(problem.horizon * model.size)]
        self.memory_labels = [*self.memory_labels[:-1], *path, "funnel", "has_plan"]

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        if now.reference is not None and now.reference.any():
            raise InputError(
                "An MPC with a terminal set takes no reference: its basin is that of the operating "
                "point."
            )
        shooting, steps = self._shooting(now._replace(reference=None), None), self.problem.horizon
        V, X = (
            part.reshape(steps, -1) for part in np.split(now.memory[:-2], [steps * len(self.K)])
        )
        funnel, has_plan = now.memory[-2:]
        best: Forecast | None
        if has_plan and np.all(np.abs(now.x - X[0]) <= ROUND_OFF * self.terminal.widths):
            # Its end may have left the proven boxes, but not the runs that they vouch for.
            best = guess = self._shifted(shooting, V, X)
            funnel *= self.shrinking
        else:
            best, guess = self._afresh(
                shooting, [self._shifted(shooting, V, X)] if has_plan else []
            )
            funnel = np.inf
        for trial in self._proposals(shooting, guess, best):
            cheaper = best is None or trial.cost <= best.cost
            if cheaper and self._reach(trial) <= funnel and self._is_safe(trial):
                best = trial
                break
        if best is None:
            raise InfeasibleError("no inputs were found that reach the basin within the bounds")
        funnel = funnel if funnel < np.inf else _SLACK * self._reach(best)
        return Plan(best.V, 0.0, np.concatenate([best.V.ravel(), best.X[1:].ravel(), [funnel, 1]]))

    def _shifted(self, shooting: Shooting, V: Array, X: Array) -> Forecast:
        """Return the last plan one sample on, and ending in the basin's feedback.

        Feedback about its own path keeps round-off from growing along an unstable plant.
        """
        V = np.vstack([V[1:], self.terminal.law.one(X[-1]) - self._u_op])
        return shooting._replace(aims=X).trial(V, self.K)

    def _afresh(
        self, shooting: Shooting, plans: list[Forecast]
    ) -> tuple[Forecast | None, Forecast]:
        """Return the cheapest safe plan at hand, if there is one, and a guess to optimise."""
        x, V = shooting.x, np.empty(shooting.resting_inputs.shape)
        for v in V:
            v[:] = self.terminal.law.one(x) - self._u_op
            x = self.successor(x, v, np.zeros(0))
        feedback = shooting.trial(V)
        safe = [plan for plan in [*plans, feedback] if self._is_safe(plan)]
        if not safe and self.terminal.basin.contains(shooting.x):
            safe = [feedback]
        guess = min(safe or [*plans, feedback, self._cold_guess(shooting)], key=lambda t: t.cost)
        return guess if safe else None, guess

    def _proposals(
        self, shooting: Shooting, guess: Forecast, safe: Forecast | None
    ) -> Iterator[Forecast]:
        """Yield the optimiser's plan, and then plans that are more likely to end in the basin."""
        with contextlib.suppress(KoopmanError, np.linalg.LinAlgError):
            yield (guess := self._optimised(shooting, guess))
        if safe is not None:
            for share in (0.5, 0.25) if guess is not safe else ():
                yield shooting.trial(safe.V + share * (guess.V - safe.V))
            return
        back = self.model.frame.observables.recovery / self.terminal.widths[:, None]
        for weight in (3, 30, 300):
            root = weight * np.sqrt(guess.cost or 1.0) * back
            pulled = replace(
                self.problem,
                terminal_root=root,
                terminal_input_root=np.zeros((len(root), len(self.K))),
            )
            drawn = shooting._replace(problem=pulled, transcription=Transcription.of(pulled))
            with contextlib.suppress(KoopmanError, np.linalg.LinAlgError):
                yield (guess := shooting.trial(self._optimised(drawn, drawn.trial(guess.V)).V))

    def _is_safe(self, trial: Forecast) -> bool:
        within = trial.cost < np.inf and np.all(trial.excess <= self.room * (1 + ROUND_OFF))
        return bool(within and self.terminal.basin.contains(trial.X[-1]))

    def _reach(self, trial: Forecast) -> float:
        return float(np.abs((trial.X - self.model.rest[: self.size]) / self.terminal.widths).max())
