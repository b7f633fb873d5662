"""The receding horizon: plan, apply the first input, and learn from the prediction's error."""

from dataclasses import replace

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Controller, Situation
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.controllers.predictive.condensed import LinearPlanner
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan, Planner
from pykoopctl.controllers.predictive.tightening import Tube
from pykoopctl.controllers.threads import PerThread
from pykoopctl.errors import InfeasibleError
from pykoopctl.simulation.prediction import response
from pykoopctl.typing import Values


class RecedingHorizon:
    """With a `gain`, the drift d in s⁺ = model(s, v) + d takes up that share of each error.

    Once the loop is at rest, the model with its drift is exact there, so no offset remains.
    """

    can_refuse = True

    def __init__(
        self,
        planner: Planner,
        problem: OptimalControl,
        states: tuple[str, ...],
        gain: float,
        tube: Tube | None,
    ) -> None:
        self.planner, self.states, self.gain, self.tube = planner, states, gain, tube
        self.lower, self.upper = problem.limits.input_range()
        self.soft = bool(np.isfinite(problem.penalty).any())
        self.looks_back = bool(gain or problem.limits.rate.any())
        kinds = ("drift", "predicted") if gain else ()
        self.memory_labels = [f"{kind}[{i}]" for kind in kinds for i in range(planner.size)]
        self._violation, self._own = 0.0, PerThread()

    @property
    def violation(self) -> float:
        return getattr(self._own, "violation", self._violation)

    def drift(self, now: Situation) -> Array | None:
        if not self.gain:
            return None
        drift, predicted = now.memory.reshape(2, -1)
        return drift + self.gain * (self.planner.state(now) - predicted) if now.running else drift

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        try:
            if self.tube is not None:
                self.tube.require_inside(now.x)
            return self.planner.plan(now, drift)
        except InfeasibleError as error:
            raise InfeasibleError(
                f"The MPC problem is infeasible at {checks.describe_point(self.states, now.x)}: "
                f"{error}. {self._way_out()}"
            ) from None

    def _way_out(self) -> str:
        if self.tube is not None:
            return "Catch this to fall back on a controller with soft= and no tighten=."
        if self.soft:
            return "Widen the input or rate bounds, or lower a soft= that dwarfs Q and R."
        return "Widen the bounds, or pass soft= to let state bounds give way."

    def __call__(self, now: Situation) -> tuple[Array, Array]:
        drift = self.drift(now)
        inputs, violation = self.plan(now, drift)
        if self.soft:
            self._violation = self._own.violation = violation
        v = np.minimum(np.maximum(inputs[0], self.lower), self.upper)
        if drift is None:
            return v, now.memory
        predicted = self.planner.successor(self.planner.state(now), v) + drift
        return v, np.concatenate([drift, predicted])


def linear_horizon(planner: LinearPlanner, gain: float, follows: bool) -> LinearLaw:
    """Return what `RecedingHorizon` does with this planner while no inequality is active."""
    on_state, on_drift = planner.gains(follows)
    if not gain:
        return LinearLaw.feedback(-on_state, np.zeros((0, planner.size)), 1.0)
    drift, predicted, state = np.split(np.eye(3 * planner.size), 3)
    drift = drift + gain * (state - predicted)
    v = on_state @ state + on_drift @ drift
    memory = np.vstack([drift, planner.successor(state, v) + drift])
    (A, B), (C, D) = np.hsplit(memory, [len(memory)]), np.hsplit(v, [len(memory)])
    return LinearLaw(A, B, C, D, start=np.eye(len(B), planner.size, -planner.size))


class PredictiveController(Controller):
    """A `Controller` from `mpc`, which can also show its plan."""

    _law: RecedingHorizon

    @property
    def violation(self) -> float:
        """How far the plan behind the latest input exceeds a soft bound; 0 if it keeps them.

        A thread that has asked for inputs itself reads that of its own latest.
        """
        return self._law.violation

    def plan(self, x: Values, reference: Values | None = None) -> ct.TimeResponseData:
        """Return the inputs that `compute` would plan now, and the model's prediction for them.

        Nothing is remembered. The last input is repeated, to fill the last time point.
        """
        law, frame = self._law, self._frame
        now = self._situation(self._memory, *self._read(x, reference))
        drift, states = law.drift(now), [law.planner.state(now)]
        with np.errstate(all="ignore"):
            V = law.plan(now, drift).inputs.clip(law.lower, law.upper)
        for v in checks.real_array(V, "The plan"):
            states.append(law.planner.successor(states[-1], v) + (0 if drift is None else drift))
        X = law.planner.physical(np.transpose(states))
        t: Array = np.arange(len(states), dtype=float) * self.dt
        u = np.vstack([V, V[-1]]) + frame.u_op
        shown = replace(frame, outputs=self._measured)
        return response(shown, t, X[: len(self._measured)], X, u.T, self.name)
