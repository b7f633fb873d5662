"""An LPV model as a map from sample to sample, lifted anew at each, with its residual."""

import contextlib

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.predictive.optimal_control import OptimalControl
from pykoopctl.controllers.steady_state import steady_state
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.models.discretisation import MAX_SUBSTEPS, HeldFlow, choose_substeps, runge_kutta
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Map, Program

_NEWTON_STEPS = 60


class Relifted:
    """x⁺ = step([x; u]) in physical units, and z = lift(x).

    Since z⁺ = A z + B v + r is Φ(x⁺), the recursion needs only the few states, not all of z.
    """

    def __init__(self, lpv: KoopmanLPV, dt: Timebase) -> None:
        self.frame = frame = frame_of(lpv)
        phi, self.size = frame.observables, len(frame.states)
        self.rest = frame.rest
        self.step = Evaluator(_sampled(lpv, dt, self.rest), len(frame.signals))
        self.lift = Evaluator(phi.program or phi, self.size)

    def linearised(self, point: Array) -> tuple[Array, Array, Array]:
        """Return ∂x⁺/∂x, ∂x⁺/∂u and ∂z/∂x at [x; u]."""
        slopes, n = self.step.jacobians(point[:, None])[0], self.size
        return slopes[:, :n], slopes[:, n:], self.lift.jacobians(point[:n, None])[0]

    def equilibrium(self, problem: OptimalControl, reference: Array, drift: Array) -> Array:
        """Return the [x; u] at rest at which H z meets the reference, by Newton's method."""
        point, n, H = self.rest, self.size, problem.H
        for _ in range(_NEWTON_STEPS):
            A, B, C = self.linearised(point)
            roots = problem.state_root @ C, problem.input_root
            target = steady_state(A - np.eye(n), B, H @ C, roots)
            # The step is taken from the operating point, so that spare inputs stay near theirs.
            x, away = point[:n], point - self.rest
            moving = self.step.one(point) + drift - x
            offset = moving - (A - np.eye(n)) @ away[:n] - B @ away[n:]
            wanted = reference - H @ (self.lift.one(x) - C @ away[:n])
            move = target.drift @ offset + target.reference @ wanted - away
            sizes = np.abs(point) + np.abs(away).max()
            if np.all(np.abs(move) <= 1e-9 * sizes + 1e-14):
                return point + move
            for _ in range(20):
                if np.isfinite(self.step.one(point + move)).all():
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


def _sampled(lpv: KoopmanLPV, dt: Timebase, rest: Array) -> Map:
    plant = plant_of_model(lpv)
    if lpv.dt:
        return plant.update
    held = HeldFlow(plant.update, len(plant.states), dt, _substeps(lpv, plant, dt, rest))
    if isinstance(rate := plant.update, Program):
        try:
            return Program.record(
                lambda p: runge_kutta(
                    lambda x: np.array(rate.run([*x, *p[held.states :]]), dtype=object),
                    np.array(p[: held.states], dtype=object),
                    dt,
                    held.substeps,
                ),
                len(rest),
            )
        except NoFormulaError:
            pass
    return held


def _substeps(lpv: KoopmanLPV, plant: Dynamics, dt: float, rest: Array) -> int:
    """Choose Runge-Kutta steps on the lifting's region or, if it has none, around `rest`."""
    if (region := internals_of(lpv).region) is not None:
        places = [region.spread(plant.signals, 128)]
    else:  # A temperature in kelvin may stray by a per cent of its value, and a speed by all of it.
        away = probe_points(rest, None, 128) - rest[:, None]
        places = [rest[:, None] + away / shrink for shrink in (3, 30, 300)]
    for points in places:
        with contextlib.suppress(InputError):
            return choose_substeps(plant, points, dt, 1e-5)[0]
    raise InputError(
        f"{MAX_SUBSTEPS} integration steps a sample do not follow the model: it is stiff, not "
        f"smooth, or diverges within dt={dt:g}. Use a shorter dt, or lift on a smaller region."
    )
