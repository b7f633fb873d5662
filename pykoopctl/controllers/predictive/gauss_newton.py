"""Predictive control on an LPV model: a few QPs, each about the last prediction."""

import contextlib

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.estimation.observer import LiftedState
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan
from pykoopctl.controllers.predictive.qp import QuadraticProgram, pinned_solution
from pykoopctl.controllers.predictive.relifted import Relifted
from pykoopctl.controllers.predictive.shooting import Forecast, Shooting, Transcription
from pykoopctl.controllers.preview import held
from pykoopctl.errors import InfeasibleError, InputError, SolverError

#: Further steps that are allowed while a hard bound is broken.
_REPAIRS = 20
#: The excess over a hard bound, relative to its size, that is aimed for, and that is accepted.
_AIM, _ACCEPTED = 1e-7, 1e-4
#: The relative change of the cost at which a plan has converged. What a warm start leaves undone
#: is taken up at the next sample, so it may stop sooner.
_SETTLED_COLD, _SETTLED_WARM = 1e-6, 1e-4


class GaussNewtonPlanner:
    """Its input depends on nothing but the situation.

    With a warm start, that includes its memory: the last plan, and the cost of that.
    """

    def __init__(
        self, model: Relifted, K: Array, problem: OptimalControl, iterations: int, warm_start: bool
    ) -> None:
        self.model, self.K, self.problem, self.iterations = model, K, problem, iterations
        self.size, self._u_op = model.size, model.frame.u_op
        self.settled = _SETTLED_WARM if warm_start else _SETTLED_COLD
        planned = [f"plan[{i}]" for i in range(problem.horizon * len(self._u_op))]
        self.memory_labels = [*planned, "plan_cost"] if warm_start else []
        ends = np.array(problem.limits.input_range)
        #: Inputs beyond these lie at their bounds, but for round-off.
        self._saturated = tuple(
            ends + [[1e-12], [-1e-12]] * np.abs(np.nan_to_num(ends, posinf=0, neginf=0))
        )
        self._transcription, self._soft = Transcription.of(problem), problem.hardness == 0
        self._resting = np.tile(model.rest[: self.size], (problem.horizon + 1, 1))
        self._known: dict[bytes, Array] = {}

    def state(self, lifted: LiftedState) -> Array:
        return lifted.x

    def successor(self, state: Array, v: Array, w: Array) -> Array:
        inputs = v + self._u_op, w + self.model.disturbance_rest
        return self.model.step.one(np.concatenate([state, *inputs]))

    def physical(self, states: Array) -> Array:
        return states

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        shooting, best = self._shooting(now, drift), None
        if self.memory_labels:
            guess = self._warm_guess(shooting, now.memory[-len(self.memory_labels) :])
            with contextlib.suppress(InfeasibleError, SolverError):  # A cold start may yet succeed.
                best = None if guess is None else self._optimised(shooting, guess)
        if best is None:
            best = self._optimised(shooting, self._cold_guess(shooting))
        violation = best.excess[:, self._soft].max() if np.count_nonzero(self._soft) else 0.0
        memory = np.concatenate([best.V.ravel(), [best.cost]])[: len(self.memory_labels)]
        return Plan(best.V, float(violation), memory)

    def _shooting(self, now: Situation, drift: Array | None) -> Shooting:
        model, problem, n, samples = self.model, self.problem, self.size, self.problem.horizon + 1
        disturbances = np.empty((samples, 0))
        if len(now.disturbance):
            disturbances = held(now.disturbance, samples).T + model.disturbance_rest
        if now.reference is None and drift is None:
            aims, targets = self._resting, np.zeros((samples, len(now.z) + len(self._u_op)))
        else:
            wanted = np.zeros((len(problem.H), 1)) if now.reference is None else now.reference
            columns = min(max(wanted.shape[1], now.disturbance.shape[1]), samples)
            steady = self._steady_states(held(wanted, columns).T, drift, disturbances[:columns])
            steady = held(steady.T, samples).T
            aims, targets = steady[:, :n], steady[:, n:]
        drift = np.zeros(n) if drift is None else drift
        given = now.x, now.last_input, drift, disturbances[:-1], aims, targets
        return Shooting(model, problem, self._transcription, *given)

    def _steady_states(self, references: Array, drift: Array | None, disturbances: Array) -> Array:
        """Return a row [x; z; v] for each sample. Most were found at the last call already."""
        model, n, known = self.model, self.size, dict(self._known)  # Other threads replace it.
        keys, drifting = [], b"" if drift is None else drift.tobytes()
        for reference, disturbance in zip(references, disturbances, strict=True):
            keys.append(key := reference.tobytes() + drifting + disturbance.tobytes())
            if key not in known:
                x, u = np.split(model.equilibrium(self.problem, reference, drift, disturbance), [n])
                known[key] = np.concatenate([x, model.lift.one(x), u - self._u_op])
        self._known = {key: known[key] for key in keys}
        return np.array([known[key] for key in keys])

    def _cold_guess(self, shooting: Shooting) -> Forecast:
        """Return the better of holding the target's input, and linear feedback about it."""
        V = shooting.resting_inputs
        return min(shooting.trial(V), shooting.trial(V, self.K), key=lambda trial: trial.cost)

    def _warm_guess(self, shooting: Shooting, memory: Array) -> Forecast | None:
        """Return the last plan, one sample on and ending in feedback, unless that is outdated.

        If all has gone as planned, it costs less than it did. If not, a cold start may be better.
        """
        V, last_cost = memory[:-1].reshape(self.problem.horizon, -1), memory[-1]
        V = np.concatenate([V[1:], shooting.resting_inputs[-1:]])
        warm = shooting.trial(V, self.K, len(V) - 1)
        if warm.cost <= last_cost:
            return warm
        if warm.cost == np.inf:
            return None
        cold = self._cold_guess(shooting)
        return cold if cold.cost < warm.cost and cold.breach <= max(warm.breach, _AIM) else warm

    def _optimised(self, shooting: Shooting, best: Forecast) -> Forecast:
        if best.cost == np.inf:
            raise InputError(
                "The model's prediction is not finite, with or without feedback. Use a shorter "
                "horizon, or input_bounds that keep the plant where it is defined."
            )
        for count in range(self.iterations + _REPAIRS):
            if count >= self.iterations and best.breach <= _AIM:
                break
            last, best = best, self._improved(shooting, best)
            settled = abs(last.cost - best.cost) <= self.settled * best.cost
            if best is last or (settled and best.breach <= _AIM):
                break
        if best.breach > _ACCEPTED:
            row = (best.excess * self.problem.hardness).max(axis=0).argmax()
            label = self.problem.limits.labels[row]
            raise InfeasibleError(f"no inputs were found that keep {label} within its bounds")
        return best

    def _improved(self, shooting: Shooting, trial: Forecast) -> Forecast:
        """Go as far along the QP's step as lowers the cost plus the price of broken bounds."""
        V = trial.V[: self.problem.moves]
        step, prices = self._direction(shooting, trial, V)
        step, sizes = step.reshape(V.shape), np.maximum.reduce(np.abs(V + self._u_op))
        if np.count_nonzero(np.abs(step) <= 1e-9 * sizes) == step.size:
            return trial

        def merit(one: Forecast) -> float:
            return one.cost + (one.excess @ prices).sum() if one.breach else one.cost

        for _ in range(8):
            candidate = shooting.trial(V + step)
            if merit(candidate) <= merit(trial) * (1 + 1e-12):
                return candidate
            step = step / 2
        return trial

    def _direction(self, shooting: Shooting, trial: Forecast, V: Array) -> tuple[Array, Array]:
        """Return the QP's step in the free inputs V, and for each row the price of breaking it."""
        problem, limits = self.problem, self.problem.limits
        J, G = shooting.linearised(trial)
        # As a rule, the inputs that are at a bound stay there, and no other bound is reached.
        low, high = self._saturated
        moves = pinned_solution(J, np.subtract(high <= V, low >= V, dtype=float).ravel())
        if moves is not None and not np.count_nonzero(limits.excess(G.dot(moves))):
            return moves[:-1], np.zeros(len(limits.labels))
        one = np.ones(1)
        try:
            qp = QuadraticProgram(J, G, V.size, limits, problem.penalty)
            solution = qp.solve(one)
        except InfeasibleError:
            # Far from the solution, the tangents can be infeasible although the problem is not.
            slopes = np.sum(G[..., :-1] ** 2, axis=(0, 2))
            effort = np.sum(J[:, :-1] ** 2) / np.where(slopes > 0, slopes, limits.sizes**2)
            elastic = 1e6 * (effort + trial.cost / limits.sizes**2)
            penalty = np.where((problem.hardness > 0) & limits.on_states, elastic, problem.penalty)
            qp = QuadraticProgram(J, G, V.size, limits, penalty)
            solution = qp.solve(one)
        prices = 2 * qp.prices(solution).reshape(G.shape[:2]).max(axis=0) * (problem.hardness > 0)
        return solution.moves, prices
