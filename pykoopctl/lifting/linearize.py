"""The Jacobian linearisation, as a model that knows its operating point."""

from dataclasses import replace

import control as ct
import numpy as np

from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import resolve_observables
from pykoopctl.lifting.equilibrium import Setting, rest_amid_data
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import provenance_of
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.typing import OperatingPoint


def linearize(
    plant: ct.NonlinearIOSystem, *, operating_point: OperatingPoint | None = None
) -> KoopmanStateSpace:
    """Return the Jacobian linearisation: the rival that any lifted model has to beat.

    Unlike the result of `control.linearize`, it keeps its operating point, so that `predict` and
    the controllers work in physical units. Its observables and its outputs are the plant's states.
    A Python function is called only near the point. A plant from `identify` keeps its own outputs,
    since no sensor gives its states, and by default rests next to the mean of its data.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
    operating_point : optional
        As for `lift`. By default the origin, which must then be an equilibrium.

    Examples
    --------
    >>> tank = kc.plant({"h": "q - 0.5*sqrt(h)"}, inputs=["q"], dt=0)
    >>> model = kc.linearize(tank, operating_point={"h": 4})
    >>> model.A, model.operating_point
    (array([[-0.125]]), <operating point h=4, q=1>)
    """
    plant = Dynamics.checked(plant)
    if operating_point is None:
        origin = np.zeros(plant.nstates), np.zeros(plant.ninputs)
        operating_point = rest_amid_data(plant) or origin
    setting = Setting.of(plant, operating_point, None, reach=1e-3)
    model = jacobian_model(setting)
    if (provenance := provenance_of(plant)) is None:
        return model
    frame, output = frame_of(model), Evaluator(setting.plant.output, len(setting.plant.signals))
    C, D = np.hsplit(output.jacobian(frame.rest), [plant.nstates])
    outputs, y_op = setting.plant.outputs, output.one(frame.rest)
    frame = replace(frame, outputs=outputs, y_op=y_op, provenance=provenance)
    return KoopmanStateSpace(model.A, model.B, C, D, plant.dt, frame=frame)


def jacobian_model(setting: Setting) -> KoopmanStateSpace:
    plant, x = setting.plant, setting.x_op
    assert x is not None
    if (tangent := setting.tangent()) is None:
        raise InputError(
            "The plant has no finite derivative at this operating point; choose another."
        )
    states = resolve_observables(None, plant.states, origin=x)
    frame = Frame(states, plant.inputs, plant.states, setting.u_op, x, tangent=tangent)
    A, B = tangent.A, tangent.B
    return KoopmanStateSpace(A, B, np.eye(len(x)), np.zeros_like(B), plant.dt, frame=frame)
