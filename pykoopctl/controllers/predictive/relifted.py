"""An LPV model as a map from sample to sample, lifted anew at each, with its residual."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.predictive.optimal_control import OptimalControl
from pykoopctl.controllers.sampling import sampled_update
from pykoopctl.controllers.signals import Signals
from pykoopctl.controllers.steady_state import steady_state
from pykoopctl.errors import InputError
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.models.discretisation import HeldFlow
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Map, Program

_NEWTON_STEPS = 60


class Relifted:
    """x⁺ = step([x; u; disturbances]) in physical units, and z = lift(x).

    Since z⁺ = A z + B v + r is Φ(x⁺), the recursion needs only the few states, not all of z.
    """

    def __init__(self, lpv: KoopmanLPV, signals: Signals, dt: Timebase) -> None:
        self.frame = frame = signals.frame
        phi, self.size = frame.observables, len(frame.states)
        self.rest, self.disturbance_rest = frame.rest, signals.disturbance_rest
        update = sampled_update(
            plant_of_model(lpv), dt, signals.whole.rest, internals_of(lpv).region
        )
        order = [*range(self.size), *(self.size + j for j in signals.order)]
        self.step = Evaluator(_reordered(update, order), len(order))
        self.lift = Evaluator(phi.program or phi, self.size)

    def linearised(self, point: Array, disturbance: Array) -> tuple[Array, Array, Array]:
        """Return ∂x⁺/∂x, ∂x⁺/∂u and ∂z/∂x at [x; u]."""
        slopes, n = self.step.jacobian(np.append(point, disturbance)), self.size
        return slopes[:, :n], slopes[:, n : len(point)], self.lift.jacobian(point[:n])

    def equilibrium(
        self, problem: OptimalControl, reference: Array, drift: Array, disturbance: Array
    ) -> Array:
        """Return the [x; u] at rest at which H z + J v meets the reference, by Newton's method."""
        point, n = self.rest, self.size
        for _ in range(_NEWTON_STEPS):
            move = self._newton_step(problem, point, reference, drift, disturbance)
            sizes = np.abs(point) + np.abs(point - self.rest).max()
            if np.all(np.abs(move) <= 1e-9 * sizes + 1e-14):
                return point + move
            for _ in range(20):
                if np.isfinite(self.step.one(np.append(point + move, disturbance))).all():
                    break
                move = move / 2
            point = point + move
            if not np.isfinite(self.lift.one(point[:n])).all():
                break
        raise InputError(
            "No steady state of the model was found for this reference; the search ended at "
            f"{checks.describe_point(self.frame.signals, point)}. Choose a reference that the "
            "plant can hold, or lift it about an operating_point= nearer to it."
        )

    def _newton_step(
        self, problem: OptimalControl, point: Array, reference: Array, drift: Array, w: Array
    ) -> Array:
        (A, B, C), n, H, J = self.linearised(point, w), self.size, problem.H, problem.J
        F, x, away = A - np.eye(n), point[:n], point - self.rest
        moving = self.step.one(np.concatenate([point, w])) + drift - x
        missing = reference - H @ self.lift.one(x) - J @ away[n:]
        if len(H) == B.shape[1]:  # The steady state is then unique as a rule, and quickly found.
            slopes = np.zeros((len(point), len(point)))
            slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:] = F, B, H @ C, J
            wanted = np.concatenate([-moving, missing])[:, None]
            *_, move, inverse_condition, _, _, failed = lapack.dgesvx(slopes, wanted)
            if not failed and inverse_condition > 1e-6:
                return move[:, 0]
        on_z, on_v = problem.target_roots
        target = steady_state(F, B, H @ C, J, (on_z @ C, on_v))
        # The step is taken from the operating point, so that spare inputs stay near theirs.
        offset = moving - F @ away[:n] - B @ away[n:]
        wanted = missing + H @ C @ away[:n] + J @ away[n:]
        return target.drift @ offset + target.reference @ wanted - away


def _reordered(function: Map, order: list[int]) -> Map:
    """Return the map from p to function(p[order])."""
    if order == sorted(order):
        return function
    if isinstance(function, HeldFlow):
        return replace(function, rate=_reordered(function.rate, order))
    if isinstance(function, Program):
        program = Program.record(lambda p: function.run([p[i] for i in order]), len(order))
        return replace(program, looped=function.looped and _reordered(function.looped, order))
    return partial(_on_rows, function, order)


def _on_rows(function: Map, order: list[int], points: Array) -> Array:
    return function(points[order])
