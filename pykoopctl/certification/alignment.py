"""Put a model and the plant it stands for in the same lifted coordinates."""

import re
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.certification.trust import trusted
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points, resolve_observables
from pykoopctl.lifting.input_matrix import input_matrix, with_columns
from pykoopctl.lifting.outputs import readout
from pykoopctl.lifting.relifting import plant_of_model, residual_about
from pykoopctl.lifting.residuals import with_other_matrix
from pykoopctl.lifting.successor import successor
from pykoopctl.models.certificate import Trust
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.operating_point import pinned_inputs
from pykoopctl.models.regions import Region
from pykoopctl.read_only import ReadOnlyArrays
from pykoopctl.symbolic.fields import Field, Opaque


@dataclass(frozen=True, eq=False)
class Aligned(ReadOnlyArrays):
    """The plant as z⁺ = A z + B(p) v + r(p), beside the model ẑ⁺ = A ẑ + B̂ v; y = C z + D v.

    `plant` is None where the LPV model is all that is known of it.
    """

    frame: Frame
    A: Array
    B: Field
    B_hat: Array
    C: Array
    D: Array
    residual: Field | None
    plant: Dynamics | None
    trust: Trust | None = None

    @property
    def obstacles(self) -> tuple[str, ...]:
        """Why the plant or an observable has no formula."""
        return (self.plant.obstacles if self.plant else ()) + self.frame.observables.terms.obstacles


def align(lpv: KoopmanLPV, model: Any, region: Region) -> Aligned:
    """Accept a Koopman model, a StateSpace on the lifted or the plant's states, or a matrix B̂."""
    aligned = align_matrices(lpv, *_read_model(model, lpv), region)
    if isinstance(model, ct.StateSpace):
        _require_same_outputs(model, aligned, _probes(frame_of(lpv), region))
    return aligned


def align_matrices(lpv: KoopmanLPV, own: Frame, A: Array, B_hat: Array, region: Region) -> Aligned:
    """Align the model that has this frame, A and B̂."""
    frame, inner = frame_of(lpv), internals_of(lpv)
    plant, trust = trusted(lpv, own.observables, region)
    if own.observables.same_as(frame.observables) and np.array_equal(own.u_op, frame.u_op):
        aligned = _on_same_states(lpv, plant, A, B_hat, region)
    else:
        aligned = _on_other_states(plant or plant_of_model(lpv), frame, own, A, B_hat, region)
    if isinstance(aligned.B, Opaque) and aligned.plant and not inner.fitted:
        _require_readout(aligned.plant, aligned, region)
    lower, upper = region.limits(frame.signals)
    # The deviation of an input that is pinned at rest is zero, so its column drives no error.
    idle = pinned_inputs((lower, upper), lpv.ninputs) & (lower[-lpv.ninputs :] == own.u_op)
    B = with_columns(aligned.B, idle, B_hat) if idle.any() else aligned.B
    return replace(aligned, B=B, trust=trust)


def _read_model(model: Any, lpv: KoopmanLPV) -> tuple[Frame, Array, Array]:
    """Return the model's frame, A and B̂."""
    if not isinstance(model, ct.InputOutputSystem):
        shape = len(lpv.A), lpv.ninputs
        B_hat = checks.matrix(model, shape, "The matrix B_hat (observables, inputs)")
        return frame_of(lpv), lpv.A, B_hat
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
    return (
        _frame_of_model(model, frame_of(lpv)),
        checks.real_array(model.A, "The model's A"),
        checks.real_array(model.B, "The model's B"),
    )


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
    centre, limits = np.zeros(len(frame.signals)), region.limits(frame.signals)
    return probe_points(centre, limits, 1024, inputs=len(frame.inputs))


def _on_same_states(
    lpv: KoopmanLPV, plant: Dynamics | None, A: Array, B_hat: Array, region: Region
) -> Aligned:
    frame, inner = frame_of(lpv), internals_of(lpv)
    B, r, other_A = inner.B, inner.residual, not np.array_equal(A, lpv.A)
    if plant is None:
        if other_A:
            r = with_other_matrix(r, frame.observables, lpv.A - A, len(frame.signals))
        return Aligned(frame, A, B, B_hat, lpv.C, lpv.D, r, None)
    if plant is not inner.plant:
        probes = _probes(frame, region)
        B = input_matrix(plant, successor(plant, frame.observables, probes), frame, probes)
    # A Python function was seen to close at some points, perhaps none in this region.
    if other_A or isinstance(B, Opaque):
        r = residual_about(plant, frame, A, region)
    return Aligned(frame, A, B, B_hat, lpv.C, lpv.D, r, plant)


def _on_other_states(
    plant: Dynamics, frame: Frame, own: Frame, A: Array, B_hat: Array, region: Region
) -> Aligned:
    probes = _probes(frame, region)
    output = readout(plant, own.observables, own.u_op, probes)
    if not output.closed.all():
        raise InputError(
            f"The plant's output {frame.outputs[output.closed.argmin()]} is not linear in the "
            "model's states. Add it to the model's observables, or lift a plant whose outputs are "
            "its states."
        )
    B = input_matrix(plant, successor(plant, own.observables, probes), own, probes)
    r = residual_about(plant, own, A, region)
    own = replace(own, outputs=frame.outputs, y_op=output.y_op)
    return Aligned(own, A, B, B_hat, output.C, output.D, r, plant)


def _require_readout(plant: Dynamics, aligned: Aligned, region: Region) -> None:
    """Refuse a region on which outputs or states that were only probed are not linear in z."""
    frame, phi = aligned.frame, aligned.frame.observables
    probes = region.probes(plant.signals)
    x, u = np.split(probes, [len(frame.states)])
    z, v = phi(x), u - frame.u_op[:, None]
    true = np.vstack([plant.output(probes), x])
    read = np.vstack([aligned.C @ z + aligned.D @ v + frame.y_op[:, None], phi.recover(z)])
    size = np.nan_to_num(np.abs(true)).max(axis=1, keepdims=True)
    if (wrong := np.argwhere(np.abs(true - read) > 1e-8 * size)).size:
        row, column = wrong[0]
        raise InputError(
            f"{(frame.outputs + frame.states)[row]} is not linear in the observables at "
            f"{checks.describe_point(frame.signals, probes[:, column])}, though it was where the "
            "plant was lifted. Lift it again with this region=."
        )


def _require_same_outputs(model: ct.StateSpace, aligned: Aligned, probes: Array) -> None:
    """The error is that of the plant's outputs, so the model must give those, or the states.

    A difference counts by its effect on the region, beside the output's own swing there, so that
    no unit decides. The allowance is for the differences that `control.linearize` takes.
    """
    frame, phi = aligned.frame, aligned.frame.observables
    x, u = np.split(probes, [len(frame.states)])
    moves = np.abs(np.vstack([phi(x), u - frame.u_op[:, None]]))
    swings = np.nan_to_num(moves, posinf=0.0).max(axis=1)
    biased = None
    for C, D, y_op in (
        (aligned.C, aligned.D, frame.y_op),
        (phi.recovery, np.zeros((len(phi.origin), model.ninputs)), phi.origin),
    ):
        ours, theirs = np.hstack([C, D]), np.hstack([model.C, model.D])
        allowed = 1e-7 * np.abs(ours) @ swings
        if ours.shape == theirs.shape and np.all(np.abs(ours - theirs) @ swings <= allowed):
            rests = frame_of(model).y_op if isinstance(model, KoopmanStateSpace) else y_op
            if not (apart := np.abs(rests - y_op) > allowed + 1e-14 * np.abs(y_op)).any():
                return
            biased = biased or (model.output_labels[apart.argmax()], *np.c_[rests, y_op][apart][0])
    if biased:
        raise InputError(
            "At its operating point, the model's output {} is {:.9g} and the plant's is {:.9g}. "
            "Build the model from this plant, or from data with its offset.".format(*biased)
        )
    raise InputError(
        "The model's C and D give neither the plant's outputs nor its states. Use lpv.C and "
        "lpv.D, and choose or weigh outputs with outputs=."
    )
