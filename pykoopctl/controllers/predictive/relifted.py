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

_NEWTON_STEPS, _STRIDES = 30, 32
#: The way to a steady state ends where a stride is below this share of what lies behind.
_LEAST_STRIDE = 1 / 128
#: Inputs that turn back by less than this, relative to the first step, do so by round-off.
_LEEWAY = 1e-9
#: A step that is over this share of the one before shows that the convergence is not quadratic.
_SLOW = 0.25

#: What a steady state is sought for: a reference, a drift and the disturbances.
_Question = tuple[Array, Array, Array]


class Relifted:
    """x⁺ = step([x; u; disturbances]) in physical units, and z = lift(x).

    Since z⁺ = A z + B v + r is Φ(x⁺), the recursion needs only the few states, not all of z.
    """

    def __init__(self, lpv: KoopmanLPV, signals: Signals, dt: Timebase) -> None:
        self.frame = frame = signals.frame
        phi, self.size = frame.observables, len(frame.states)
        self.rest, self.disturbance_rest = frame.rest, signals.disturbance_rest
        region = internals_of(lpv).region
        update = sampled_update(plant_of_model(lpv), dt, signals.whole.rest, region)
        widths = abs(self.rest) if region is None else np.ptp(region.limits(frame.signals), axis=0)
        #: The units in which the search for a steady state measures its steps in [x; u].
        self.widths = np.where(widths > 0, widths, 1.0)
        order = [*range(self.size), *(self.size + j for j in signals.order)]
        self.step = Evaluator(_reordered(update, order), len(order))
        self.lift = Evaluator(phi.program or phi, self.size)

    def linearised(self, point: Array, disturbance: Array) -> tuple[Array, Array, Array]:
        """Return ∂x⁺/∂x, ∂x⁺/∂u and ∂z/∂x at [x; u]."""
        slopes, n = self.step.jacobian(np.append(point, disturbance)), self.size
        return slopes[:, :n], slopes[:, n : len(point)], self.lift.jacobian(point[:n])

    def equilibrium(
        self, problem: OptimalControl, reference: Array, drift: Array | None, disturbance: Array
    ) -> Array:
        """Return the [x; u] at rest at which H z + J v meets the reference.

        It is followed from the operating point, in strides that are halved until Newton's method
        can take them. If it ends on the way, that is refused. But a `drift` is only an estimate,
        which may well pass, so with one the answer is the last steady state on the way.
        """

        def at(share: float) -> _Question:
            w = disturbance + (share - 1) * (disturbance - self.disturbance_rest)
            return share * reference, np.zeros(self.size) if drift is None else share * drift, w

        point, reached, stride = self.rest, 0.0, 1.0
        for _ in range(_STRIDES):
            share = min(reached + stride, 1.0)
            if (found := self._stride(problem, point, at(reached), at(share))) is not None:
                point, reached, stride = found, share, 2 * stride
            else:
                stride = (share - reached) / 2
            if reached == 1 or stride < _LEAST_STRIDE * reached:
                break
        if reached == 1 or drift is not None:
            return point
        raise InputError(
            "No steady state of the model was found for this reference; the last one on the way "
            f"there is {checks.describe_point(self.frame.signals, point)}. Choose a reference "
            "that the plant can hold, or lift it about an operating_point= nearer to it."
        )

    def _stride(
        self, problem: OptimalControl, start: Array, before: _Question, asked: _Question
    ) -> Array | None:
        """Go from one steady state to the next by Newton's method; None if that fails.

        It has left for a branch of reversed gain if the inputs turn against its first step, or if
        it ends far from that step, where the tangent does not lead back.
        """
        point, last, last_aim, first, n = start, 0 * start, start, 0 * start, self.size
        for count in range(_NEWTON_STEPS):
            move = self._newton_step(problem, point, *asked)
            sizes = np.abs(point) + np.abs(point - self.rest).max()
            if np.all(np.abs(move) <= 1e-9 * sizes + 1e-14):
                gone = (point - start) / self.widths
                if (gone - first) @ (gone - first) > first @ first and (
                    self._newton_step(problem, point, *before) / self.widths @ gone > 0
                ):
                    return None
                return point + move
            aim, scaled = point + move, move / self.widths
            change = scaled - last
            if count == 0:
                first = scaled
            elif count > 1 and scaled @ scaled > _SLOW**2 * (last @ last) and change @ change > 0:
                # Spare inputs and kinks make the steps swing or creep. Anderson's mixing ends that.
                move = move - (scaled @ change) / (change @ change) * (aim - last_aim)
            point, last, last_aim = point + move, scaled, aim
            values = np.append(self.step.one(np.append(point, asked[2])), self.lift.one(point[:n]))
            ahead = ((point - start) / self.widths)[n:] @ first[n:]
            if not np.isfinite(values).all() or ahead < -_LEEWAY * (first @ first):
                break
        return None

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
