"""The paper's three inputs, and the usual rivals of an optimal model, for any plant."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.trajectories import plant_response
from pykoopctl.analysis.tube import MAX_STEPS
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, KoopmanError, warn
from pykoopctl.identification.data.snapshots import snapshots
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.spectral_radius import growth, moving_block
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.equilibrium import Setting
from pykoopctl.lifting.linearize import jacobian_model
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.linear.channel import time_constant
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.study.definition import Study

_SNAPSHOTS = 2000
#: Growth beyond the error of a Jacobian from differences.
_UNSTABLE = 1e-6


@dataclass(frozen=True, eq=False)
class Stimuli:
    """Times, an initial state, and three inputs (inputs, times) about the operating point."""

    t: Array
    x0: Array
    noise: Array
    constant: Array
    sinusoid: Array


def signals(study: Study) -> Stimuli:
    """For an amplitude a: white noise of deviation a/2, a constant a, and a sinusoid of a/2."""
    given, frame, lpv = study.experiment, frame_of(study.lpv), study.lpv
    k = np.arange(checks.integer(given.steps, "steps", least=2, most=MAX_STEPS) + 1)
    if lpv.dt and given.dt is not None:
        raise InputError("dt in [simulation] is for continuous time; leave it out.")
    default = 10 * time_constant(np.linalg.eigvals(lpv.A)) / k[-1]
    step = lpv.dt or checks.positive(default if given.dt is None else given.dt, "dt")

    lower, upper = study.region.limits(frame.signals)
    rest = frame.rest
    rest = np.where((lower < rest) & (rest < upper), rest, (lower + upper) / 2)
    (x, u), room = np.split(rest, [len(frame.states)]), np.minimum(upper - rest, rest - lower)
    x0 = (
        x + 0.3 * room[: len(x)]
        if given.x0 is None
        else checks.vector(given.x0, frame.states, "x0")
    )
    size = room[len(x) :] / 2
    if given.amplitude is not None:
        each = [given.amplitude] * len(u) if np.isscalar(given.amplitude) else given.amplitude
        size = checks.vector(each, frame.inputs, "amplitude")
    noise = np.random.default_rng(0).normal(0, 0.5, (len(u), len(k)))
    waves = 0.5 * np.sin(2 * np.pi * np.arange(2, len(u) + 2)[:, None] * k / k[-1])
    shapes = noise, np.ones_like(noise), waves
    return Stimuli(
        float(step) * k.astype(float), x0, *(u[:, None] + size[:, None] * shape for shape in shapes)
    )


def training_data(study: Study, run: Stimuli) -> Any:
    """Return snapshots along the white-noise run, as the paper does, or else over the region."""
    frame, plant = frame_of(study.lpv), plant_of_model(study.lpv)
    lower, upper = study.region.limits(frame.signals)
    points = np.random.default_rng(0).uniform(lower, upper, (_SNAPSHOTS, len(lower))).T
    if study.lpv.exact:
        with contextlib.suppress(KoopmanError):  # The run may diverge.
            response = plant_response(study.lpv, run.t, run.noise, run.x0)
            if np.abs(response.x).max() <= 10 * np.abs([lower, upper]).max():
                points = np.vstack([response.x, response.u])
    x, u = np.split(points, [len(frame.states)])
    return snapshots(
        x, u, plant.update(points), dt=plant.dt, states=frame.states, inputs=frame.inputs
    )


def edmd_model(lpv: KoopmanLPV, data: Any) -> KoopmanStateSpace:
    """Fit B alone where A is exact, as the paper does, and both otherwise."""
    frame = frame_of(lpv)
    shifted = frame.u_op.any() or frame.observables.origin.any()
    return edmd(
        data,
        lpv.observables,
        A=lpv.A if lpv.exact else None,
        operating_point=lpv.operating_point if shifted else None,
    )


def warn_if_falsely_stable(model: KoopmanStateSpace, study: Study) -> None:
    """Warn if EDMD's A is stable about an equilibrium at which the plant is not."""
    jacobian, A = _jacobian(study), model.A[moving_block(frame_of(model))]
    if jacobian is not None and growth(jacobian.A, model.dt) > _UNSTABLE >= growth(A, model.dt):
        warn(
            "EDMD's A is stable, but the plant is unstable at its operating point, so a "
            "controller for that model may not stabilise it. Shrink the region."
        )


def linearisation(study: Study) -> KoopmanStateSpace | None:
    """Linearise about the operating point, if it is an equilibrium and the outputs are states."""
    frame = frame_of(study.lpv)
    return _jacobian(study) if frame.outputs == frame.states else None


def _jacobian(study: Study) -> KoopmanStateSpace | None:
    frame = frame_of(study.lpv)
    x, limits = frame.observables.origin, study.region.limits(frame.signals)
    probes = probe_points(frame.rest, limits, 16)
    setting = Setting(plant_of_model(study.lpv), x, frame.u_op, probes)
    rests = np.all(
        np.abs(setting.drift(x)) <= 1e-9 * np.abs(setting.jacobian(x)) @ np.ptp(probes, axis=1)
    )
    with contextlib.suppress(InputError):  # It may have no derivative there.
        return jacobian_model(setting) if rests else None
    return None
