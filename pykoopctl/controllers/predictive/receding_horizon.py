"""The receding horizon: plan, apply the first input, and learn from the prediction's error."""

from dataclasses import replace

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.branchless import either
from pykoopctl.controllers.controller import Controller, Situation
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.controllers.predictive.condensed import LinearPlanner
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan, Planner
from pykoopctl.controllers.predictive.terminal.suboptimal import SuboptimalPlanner
from pykoopctl.controllers.predictive.tightening import Tube
from pykoopctl.controllers.preview import held
from pykoopctl.controllers.threads import PerThread
from pykoopctl.errors import InfeasibleError
from pykoopctl.simulation.prediction import response
from pykoopctl.typing import Values


class RecedingHorizon:
    """With a `gain`, the drift d in s⁺ = model(s, v) + d takes up that share of each error.

    Once the loop is at rest, the model with its drift is exact there, so no offset remains.
    Under an estimator, the error is that against its prediction, which is free of the latest noise.
    """

    can_refuse = True

    def __init__(
        self,
        planner: Planner,
        problem: OptimalControl,
        states: tuple[str, ...],
        gain: float,
        tube: Tube | None,
        options: set[str],
    ) -> None:
        #: The arguments that `mpc` was given, so that `export` can refuse those it does not know.
        self.options = options
        self.planner, self.states, self.gain, self.tube = planner, states, gain, tube
        self.lower, self.upper = problem.limits.input_range
        self.soft = bool(np.isfinite(problem.penalty).any())
        self.looks_back = bool(gain or problem.limits.rate.any() or len(problem.move_root))
        kinds = ("drift", "predicted") if gain else ()
        self.memory_labels = [f"{kind}[{i}]" for kind in kinds for i in range(planner.size)]
        self.memory_labels += planner.memory_labels
        self._violation, self._own = 0.0, PerThread()

    @property
    def violation(self) -> float:
        return getattr(self._own, "violation", self._violation)

    def drift(self, now: Situation) -> Array | None:
        if not self.gain:
            return None
        drift, predicted = now.memory[: 2 * self.planner.size].reshape(2, -1)
        error = self.planner.state(now.seen.expected) - predicted
        return either(now.running, drift + self.gain * error, drift)

    def remembered(self, now: Situation, drift: Array, v: Array) -> Array:
        """Return the drift, and the state that is predicted with it for the input v."""
        state, w = self.planner.state(now.seen.state), now.disturbance[:, 0]
        return np.concatenate([drift, self.planner.successor(state, v, w) + drift])

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        try:
            if self.tube is not None:
                self.tube.require_inside(now.x, now.disturbance[:, 0])
            return self.planner.plan(now, drift)
        except InfeasibleError as error:
            raise InfeasibleError(
                f"The MPC problem is infeasible at {checks.describe_point(self.states, now.x)}: "
                f"{error}. {self._way_out()}"
            ) from None

    def _way_out(self) -> str:
        if self.tube is not None:
            return "Catch this to fall back on a controller with soft= and no tighten=."
        if isinstance(self.planner, SuboptimalPlanner):
            return "Use a longer horizon or more iterations=, or start nearer to the basin."
        if self.soft:
            return "Widen the input or rate bounds, or lower a soft= that dwarfs Q and R."
        return "Widen the bounds, or pass soft= to let state bounds give way."

    def __call__(self, now: Situation) -> tuple[Array, Array]:
        drift = self.drift(now)
        inputs, violation, kept = self.plan(now, drift)
        if self.soft:
            self._violation = self._own.violation = violation
        v = np.minimum(np.maximum(inputs[0], self.lower), self.upper)
        return v, kept if drift is None else np.append(self.remembered(now, drift, v), kept)


def linear_horizon(planner: LinearPlanner, gain: float, follows: bool) -> LinearLaw:
    """Return what `RecedingHorizon` does with this planner while no inequality is active."""
    on_state, on_last, on_drift = planner.gains(follows)
    n, m = planner.B.shape
    sizes = [n * bool(gain), n * bool(gain), m * bool(len(planner.problem.move_root)), n]
    drift, predicted, last, state = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    v = on_state @ state + on_last[:, : len(last)] @ last
    if not gain:
        return LinearLaw.of(v[: len(last)], v)
    drift = drift + gain * (state - predicted)
    v = v + on_drift @ drift
    memory = np.vstack([drift, planner.A @ state + planner.B @ v + drift, v[: len(last)]])
    return LinearLaw.of(memory, v)._replace(start=np.eye(len(memory), n, -n))


class PredictiveController(Controller):
    """A `Controller` from `mpc`, which can also show its plan."""

    _law: RecedingHorizon

    @property
    def violation(self) -> float:
        """How far the plan behind the latest input exceeds a soft bound; 0 if it keeps them.

        A thread that has asked for inputs itself reads that of its own latest.
        """
        return self._law.violation

    def plan(
        self, x: Values, reference: Values | None = None, *, disturbance: Values | None = None
    ) -> ct.TimeResponseData:
        """Return the inputs that `compute` would plan now, and the model's prediction for them.

        Nothing is remembered. The last input is repeated, to fill the last time point.
        """
        law, frame = self._law, self._frame
        with np.errstate(all="ignore"):
            now = self._situation(self._memory, *self._read(x, reference, disturbance))
            drift, states = law.drift(now), [law.planner.state(now.seen.state)]
            V = law.plan(now, drift).inputs.clip(law.lower, law.upper)
        W = held(now.disturbance, len(V)).T
        for v, w in zip(checks.real_array(V, "The plan"), W, strict=True):
            states.append(law.planner.successor(states[-1], v, w) + (0 if drift is None else drift))
        X = law.planner.physical(np.transpose(states))
        t: Array = np.arange(len(states), dtype=float) * self.dt
        u = np.vstack([V, V[-1]]) + frame.u_op
        shown = replace(frame, outputs=self._signals.measured)
        return response(shown, t, X[: len(shown.outputs)], X, u.T, self.name)
