"""The exact dynamics of a plant in another model's observables, about that model's A."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.decomposition import TOLERANCE, decompose
from pykoopctl.lifting.residuals import forcing, residual
from pykoopctl.lifting.successor import at_input, successor
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.fields import Field, Formula
from pykoopctl.symbolic.program import Map, Program


def residual_about(plant: Dynamics, frame: Frame, A: Array, region: Region) -> Field | None:
    """Return Φ(f(x, u_op)) - A Φ(x), or None if it is zero. Functions are judged on `region`."""
    probes = probe_points(frame.rest, region.limits(plant.signals), 1024)
    phi, x = frame.observables, probes[: len(plant.states)]
    unforced = at_input(successor(plant, phi, probes), len(x), frame.u_op)
    if isinstance(unforced, Program) and phi.program is not None:
        found = decompose(unforced, phi.program, plant.states, phi.origin, x)
        # Another route to the same A, such as differentiation, rounds differently.
        swings = np.nan_to_num(np.abs(phi(x)), posinf=0.0).max(axis=1)
        same = np.abs(A - found.weights) @ swings <= 1e-13 * np.abs(A) @ swings
        closed = found.closed & same
    else:
        x = region.probes(plant.states)
        z, successors = phi(x), unforced(x)
        with np.errstate(all="ignore"):
            size = (np.abs(successors) + np.abs(A) @ np.abs(z)).max(axis=1, keepdims=True)
            closed = np.all(np.abs(successors - A @ z) <= TOLERANCE * size, axis=1)
    return None if closed.all() else residual(unforced, phi, A, closed, len(probes))


def plant_of_model(lpv: KoopmanLPV) -> Dynamics:
    """Return the plant behind a model or, for a fitted or loaded one, the plant that it describes.

    That is the model lifted anew at each step, with its residual.
    """
    frame, inner = frame_of(lpv), internals_of(lpv)
    if inner.plant is not None:
        return inner.plant
    phi, n, arity = frame.observables, len(frame.states), len(frame.signals)
    w = forcing(inner.B, np.zeros(inner.B.shape), inner.residual, frame)
    # Both maps are affine in (z, w, v).
    to_update = phi.recovery @ np.hstack([lpv.A, np.eye(len(phi)), np.zeros(inner.B.shape)])
    to_output = np.hstack([lpv.C, np.zeros_like(lpv.C), lpv.D])

    def affine(weights: Array, constant: Array) -> Map:
        if isinstance(w, Formula) and (z := phi.program) is not None:
            driven = w.entries()

            def formula(p: list) -> np.ndarray:
                parts = [*z.run(p[:n]), *driven.run(p), *(p[n:] - frame.u_op)]
                return weights @ np.array(parts, dtype=object) + constant

            return Program.record(formula, arity)
        return lambda p: (
            weights @ np.vstack([phi(p[:n]), w(p)[:, 0], p[n:] - frame.u_op[:, None]])
            + constant[:, None]
        )

    maps = affine(to_update, phi.origin * bool(lpv.dt)), affine(to_output, frame.y_op)
    return Dynamics(frame.states, frame.inputs, frame.outputs, lpv.dt, *maps)
