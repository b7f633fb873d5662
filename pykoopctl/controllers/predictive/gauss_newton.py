"""Predictive control on an LPV model: a few QPs, each about the last prediction."""

from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan
from pykoopctl.controllers.predictive.qp import QuadraticProgram
from pykoopctl.controllers.predictive.relifted import Relifted
from pykoopctl.errors import InfeasibleError, InputError

#: Further steps that are allowed while a hard bound is broken.
_REPAIRS = 20
#: The excess over a hard bound, relative to its size, that is aimed for, and that is accepted.
_AIM, _ACCEPTED = 1e-7, 1e-4


class _Task(NamedTuple):
    now: Situation
    drift: Array
    point: Array
    target: Array


class _Trial(NamedTuple):
    """Inputs V, their prediction, its cost (soft bounds included), and its excess over bounds."""

    V: Array
    X: Array
    Z: Array
    cost: float
    excess: Array


class GaussNewtonPlanner:
    """Starts afresh at each sample, so its input depends on nothing but the situation."""

    def __init__(self, model: Relifted, K: Array, problem: OptimalControl, iterations: int) -> None:
        self.model, self.K, self.problem, self.iterations = model, K, problem, iterations
        self.size, self._u_op = model.size, model.frame.u_op
        self._range = problem.limits.input_range()
        self._hard = np.isinf(problem.penalty)
        self._tolerances = self._hard / problem.limits.sizes
        self._known: tuple[bytes, Array] | None = None

    def state(self, now: Situation) -> Array:
        return now.x

    def successor(self, state: Array, v: Array) -> Array:
        return self.model.step.one(np.concatenate([state, v + self._u_op]))

    def physical(self, states: Array) -> Array:
        return states

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        task = self._task(now, drift)
        best = self._first_guess(task)
        for count in range(self.iterations + _REPAIRS):
            if count >= self.iterations and self._breach(best) <= _AIM:
                break
            last, best = best, self._improved(task, best)
            settled = abs(last.cost - best.cost) <= 1e-6 * best.cost
            if best is last or (settled and self._breach(best) <= _AIM):
                break
        if self._breach(best) > _ACCEPTED:
            label = self.problem.limits.labels[
                (best.excess * self._tolerances).max(axis=0).argmax()
            ]
            raise InfeasibleError(f"no inputs were found that keep {label} within its bounds")
        return Plan(best.V, float(best.excess[:, ~self._hard].max(initial=0)))

    def _breach(self, trial: _Trial) -> float:
        return (trial.excess * self._tolerances).max(initial=0)

    def _task(self, now: Situation, drift: Array | None) -> _Task:
        model, problem, n = self.model, self.problem, self.size
        if now.reference is None and drift is None:
            return _Task(now, np.zeros(n), model.rest, np.zeros(len(now.z) + len(self._u_op)))
        reference = np.zeros(len(problem.H)) if now.reference is None else now.reference
        drift = np.zeros(n) if drift is None else drift
        key = reference.tobytes() + drift.tobytes()
        known = self._known  # Read once, since another thread may replace it.
        if known is None or known[0] != key:
            self._known = known = key, model.equilibrium(problem, reference, drift)
        point = known[1]
        return _Task(
            now, drift, point, np.append(model.lift.one(point[:n]), point[n:] - self._u_op)
        )

    def _first_guess(self, task: _Task) -> _Trial:
        """Return the better of holding the target's input, and linear feedback about it."""
        V = np.tile(task.point[self.size :] - self._u_op, (self.problem.horizon, 1))
        best = min(self._predict(task, V), self._predict(task, V, self.K), key=lambda t: t.cost)
        if best.cost == np.inf:
            raise InputError(
                "The model's prediction is not finite, with or without feedback. Use a shorter "
                "horizon, or input_bounds that keep the plant where it is defined."
            )
        return best

    def _predict(self, task: _Task, V: Array, K: Array | None = None) -> _Trial:
        problem, aim = self.problem, task.point[: self.size]
        X, V = np.empty((len(V) + 1, self.size)), V.clip(*self._range)
        X[0] = task.now.x
        for k, v in enumerate(V):
            if K is not None:
                v[:] = (v - K @ (X[k] - aim)).clip(*self._range)
            X[k + 1] = self.successor(X[k], v) + task.drift
        Z = self.model.lift(X.T).T
        columns = Z[..., None], V[..., None]
        values = problem.limits.values(*columns, task.now.last_input[:, None])[..., 0]
        excess = problem.limits.excess(values)
        cost = np.sum(problem.residuals(*columns, task.target[:, None]) ** 2)
        cost += np.sum(excess[:, ~self._hard] ** 2 * problem.penalty[~self._hard])
        return _Trial(V, X, Z, cost if np.isfinite(cost + Z.sum()) else np.inf, excess)

    def _improved(self, task: _Task, trial: _Trial) -> _Trial:
        """Go as far along the QP's step as lowers the cost plus the price of broken bounds."""
        step, prices = self._direction(task, trial)
        if np.all(np.abs(step) <= 1e-9 * np.abs(trial.V + self._u_op).max(axis=0)):
            return trial
        prices = 2 * prices.reshape(trial.excess.shape).max(axis=0) * self._hard
        merit = trial.cost + np.sum(trial.excess @ prices)
        for length in 0.5 ** np.arange(8):
            candidate = self._predict(task, trial.V + length * step)
            if candidate.cost + np.sum(candidate.excess @ prices) <= merit * (1 + 1e-12):
                return candidate
        return trial

    def _direction(self, task: _Task, trial: _Trial) -> tuple[Array, Array]:
        problem, limits, one = self.problem, self.problem.limits, np.ones(1)
        Z, V = self._linearised(trial)
        constant = np.eye(V.shape[2])[-1]
        J = problem.residuals(Z, V, np.outer(task.target, constant))
        G = limits.values(Z, V, np.outer(task.now.last_input, constant))
        try:
            qp = QuadraticProgram(J, G, trial.V.size, limits, problem.penalty)
            solution = qp.solve(one)
        except InfeasibleError:
            # Far from the solution, the tangents can be infeasible although the problem is not.
            slopes = np.sum(G[..., :-1] ** 2, axis=(0, 2))
            effort = np.sum(J[:, :-1] ** 2) / np.where(slopes > 0, slopes, limits.sizes**2)
            elastic = 1e6 * (effort + trial.cost / limits.sizes**2)
            penalty = np.where(self._hard & limits.on_states, elastic, problem.penalty)
            qp = QuadraticProgram(J, G, trial.V.size, limits, penalty)
            solution = qp.solve(one)
        return solution.moves.reshape(trial.V.shape), qp.prices(solution)

    def _linearised(self, trial: _Trial) -> tuple[Array, Array]:
        """Return Z and V as linear in the change of the inputs and, in the last column, in 1."""
        (steps, m), n = trial.V.shape, self.size
        slopes = self.model.step.jacobians(np.hstack([trial.X[:-1], trial.V + self._u_op]).T)
        X = np.zeros((steps + 1, n, steps * m + 1))
        for k in range(steps):
            X[k + 1] = slopes[k, :, :n] @ X[k]
            X[k + 1, :, k * m : (k + 1) * m] = slopes[k, :, n:]
        Z = self.model.lift.jacobians(trial.X.T) @ X
        V = np.eye(steps * m, steps * m + 1).reshape(steps, m, -1)
        Z[..., -1], V[..., -1] = trial.Z, trial.V
        return Z, V
