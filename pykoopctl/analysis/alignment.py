"""Put a model and the plant it stands for in the same lifted coordinates."""

import re
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.input_matrix import input_matrix
from pykoopctl.lifting.outputs import readout
from pykoopctl.lifting.relifting import plant_of_model, residual_about
from pykoopctl.lifting.residuals import with_other_matrix
from pykoopctl.lifting.successor import successor
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import Region
from pykoopctl.models.resolving import probe_points, resolve_observables
from pykoopctl.symbolic.fields import Field, Opaque, unproven
from pykoopctl.symbolic.program import Program


@dataclass(frozen=True, eq=False)
class Aligned:
    """The plant as z⁺ = A z + B(p) v + r(p), beside the model ẑ⁺ = A ẑ + B̂ v; y = C z + D v."""

    frame: Frame
    A: Array
    B: Field
    B_hat: Array
    C: Array
    D: Array
    residual: Field | None


def align(lpv: KoopmanLPV, model: Any, region: Region) -> Aligned:
    """Accept a Koopman model, a StateSpace on the lifted or the plant's states, or a matrix B̂."""
    frame, inner = frame_of(lpv), internals_of(lpv)
    if not isinstance(model, ct.InputOutputSystem):
        B_hat = checks.matrix(model, inner.B.shape, "The matrix B_hat (observables, inputs)")
        return _on_same_states(lpv, lpv.A, B_hat, region)
    if not isinstance(model, ct.StateSpace):
        raise InputError(
            f"The model must be a StateSpace or a matrix, not a {type(model).__name__}."
        )
    if model.dt is None or not checks.same_timebase(model.dt, lpv.dt):
        raise InputError(
            f"The model has dt={model.dt} and the plant has dt={lpv.dt}. Build both in the same "
            "time base; sample() discretises a plant."
        )
    if model.ninputs != lpv.ninputs:
        raise InputError(f"The model has {model.ninputs} inputs and the plant has {lpv.ninputs}.")
    A, B_hat = (
        checks.real_array(model.A, "The model's A"),
        checks.real_array(model.B, "The model's B"),
    )
    own = _frame_of_model(model, frame)
    if own.observables.same_as(frame.observables) and np.array_equal(own.u_op, frame.u_op):
        aligned = _on_same_states(lpv, A, B_hat, region)
    else:
        aligned = _on_other_states(lpv, own, A, B_hat, region)
    _require_same_outputs(model, aligned)
    return aligned


def _frame_of_model(model: ct.StateSpace, frame: Frame) -> Frame:
    if isinstance(model, KoopmanStateSpace):
        own = frame_of(model)
        for kind, theirs, ours in (
            ("states", own.states, frame.states),
            ("inputs", own.inputs, frame.inputs),
        ):
            unnamed = all(re.fullmatch(r"[xu](\[\d+\]|\d*)", name) for name in theirs)
            reordered = theirs != ours and set(theirs) == set(ours)
            if len(theirs) != len(ours) or reordered or not (theirs == ours or unnamed):
                raise InputError(
                    f"The model's {kind} are {checks.listing(theirs)}, but the plant's are "
                    f"{checks.listing(ours)}. Fit it to the same signals, in the same order."
                )
        return own
    if model.nstates == len(frame.observables):
        return frame
    if model.nstates == len(frame.states):
        states = resolve_observables(None, frame.states, origin=frame.observables.origin)
        return replace(frame, observables=states)
    raise InputError(
        f"A plain StateSpace must have the {len(frame.observables)} lifted states or the plant's "
        f"{len(frame.states)} states, but this one has {model.nstates}."
    )


def _probes(frame: Frame, region: Region) -> Array:
    return probe_points(np.zeros(len(frame.signals)), region.limits(frame.signals), 1024)


def _on_same_states(lpv: KoopmanLPV, A: Array, B_hat: Array, region: Region) -> Aligned:
    frame, inner = frame_of(lpv), internals_of(lpv)
    r, other_A = inner.residual, not np.array_equal(A, lpv.A)
    # What was found of a Python function was seen at some points, perhaps none in this region.
    probed = isinstance(inner.B, Opaque)
    if inner.plant is None:
        if other_A:
            r = with_other_matrix(r, frame.observables, lpv.A - A, len(frame.signals))
    elif probed or other_A:
        probes = _probes(frame, region)
        if probed:
            _require_readout(inner.plant, lpv, probes)
        if other_A or r is None:
            r = residual_about(inner.plant, frame, A, probes)
    return Aligned(frame, A, inner.B, B_hat, lpv.C, lpv.D, r)


def _require_readout(plant: Dynamics, lpv: KoopmanLPV, probes: Array) -> None:
    """Refuse a region on which outputs or states that were only probed are not linear in z."""
    frame = frame_of(lpv)
    x, u = np.split(probes, [len(frame.states)])
    z, v = frame.observables(x), u - frame.u_op[:, None]
    true = np.vstack([plant.output(probes), x])
    read = np.vstack([lpv.C @ z + lpv.D @ v + frame.y_op[:, None], frame.observables.recover(z)])
    size = np.nan_to_num(np.abs(true)).max(axis=1, keepdims=True)
    if (wrong := np.argwhere(np.abs(true - read) > 1e-8 * size)).size:
        row, column = wrong[0]
        raise InputError(
            f"{(frame.outputs + frame.states)[row]} is not linear in the observables at "
            f"{checks.describe_point(frame.signals, probes[:, column])}, though it was where the "
            "plant was lifted. Lift it again with this region=."
        )


def _on_other_states(
    lpv: KoopmanLPV, own: Frame, A: Array, B_hat: Array, region: Region
) -> Aligned:
    frame = frame_of(lpv)
    plant = plant_of_model(lpv)
    probes = _probes(frame, region)
    output = readout(plant, own.observables, own.u_op, probes)
    if not output.closed.all():
        raise InputError(
            f"The plant's output {frame.outputs[output.closed.argmin()]} is not linear in the "
            "model's states. Add it to the model's observables, or lift a plant whose outputs are "
            "its states."
        )
    B = input_matrix(successor(plant, own.observables, probes), len(A), own.u_op, probes)
    B = B if isinstance(plant.output, Program) else unproven(B)
    r = residual_about(plant, own, A, probes)
    own = replace(own, outputs=frame.outputs, y_op=output.y_op)
    return Aligned(own, A, B, B_hat, output.C, output.D, r)


def _require_same_outputs(model: ct.StateSpace, aligned: Aligned) -> None:
    """The error is that of the plant's outputs, so the model must give those, or the states."""
    recovery = aligned.frame.observables.recovery
    theirs = np.hstack([model.C, model.D])
    for C, D in (aligned.C, aligned.D), (recovery, np.zeros((len(recovery), model.ninputs))):
        ours = np.hstack([C, D])
        noise = 1e-7 * np.abs(ours).max(axis=1, keepdims=True)  # control.linearize differences.
        if ours.shape == theirs.shape and np.all(np.abs(ours - theirs) <= noise):
            return
    raise InputError(
        "The model's C and D give neither the plant's outputs nor its states. Use lpv.C and "
        "lpv.D, and choose or weigh outputs with outputs=."
    )
