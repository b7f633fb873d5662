"""Simulate a lifted model in the plant's own coordinates."""

from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.linear.recursion import lti_states
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.plotting.responses import Response
from pykoopctl.typing import Numbers, Values

#: For continuous-time simulation: far tighter than any model error of interest.
INTEGRATION = {"rtol": 1e-10, "atol": 1e-12}


def predict(
    model: KoopmanStateSpace | KoopmanLPV, timepts: Numbers, inputs: Numbers | None, x0: Values
) -> ct.TimeResponseData:
    """Simulate a Koopman model from an unlifted state, with every signal in physical units.

    Parameters
    ----------
    model : KoopmanStateSpace or KoopmanLPV
    timepts : array (times,)
        Evenly spaced, and one sample apart in discrete time.
    inputs : array (inputs, times)
        Or one constant value for all inputs, or for each. As in python-control, continuous-time
        inputs are interpolated linearly.
    x0 : array (states,)
        The plant's initial state.

    Returns
    -------
    control.TimeResponseData
        Its states are the plant's, recovered from the lifted ones.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> kc.predict(lpv, [0, 1, 2], 1.0, [2.0]).y
    array([[2., 4., 7.]])
    """
    if not isinstance(model, KoopmanStateSpace | KoopmanLPV):
        raise InputError(
            f"predict() takes a Koopman model, not a {type(model).__name__}. For any other system, "
            "use control.input_output_response."
        )
    frame = frame_of(model)
    t, u = read_signals(timepts, inputs, frame.inputs, model.dt)
    z0 = model.lift(checks.vector(x0, frame.states, "x0"))
    v = u - frame.u_op[:, None]
    with np.errstate(all="ignore"):
        if isinstance(model, KoopmanLPV):
            z = nonlinear_states(model, t, u, z0)
        else:
            z = lti_states(model.A, model.B, model.dt, t, v, z0)
        y = model.C @ z + model.D @ v + frame.y_op[:, None]
    require_finite(z, t, "The prediction")
    return response(frame, t, y, frame.observables.recover(z), u, model.name)


def read_signals(
    timepts: Any, inputs: Any, names: tuple[str, ...], dt: Timebase
) -> tuple[Array, Array]:
    """Return checked times (times,) and inputs (inputs, times)."""
    t = checks.real_array(timepts, "timepts")
    if t.ndim != 1 or len(t) < 2:
        raise InputError("timepts must be a list of at least two times, such as np.arange(50).")
    steps = np.diff(t)
    step = steps.mean() if dt is True or not dt else dt
    if step <= 0 or not np.allclose(steps, step, rtol=1e-6, atol=0):
        apart = "evenly spaced and rising" if dt is True or not dt else f"dt={dt:g} apart"
        raise InputError(
            f"timepts must be {apart}, but its steps run from {steps.min():g} to {steps.max():g}."
        )
    u = checks.real_array(0.0 if inputs is None and not names else inputs, "inputs")
    if u.ndim == 0 or u.shape == (len(names),):
        return t, np.broadcast_to(u, (len(t), len(names))).T.copy()
    if np.atleast_2d(u).shape != (len(names), len(t)):
        raise InputError(
            f"inputs must have shape ({len(names)}, {len(t)}), a row for each of "
            f"{checks.listing(names)} and a column for each time, not {u.shape}."
        )
    return t, np.atleast_2d(u)


def nonlinear_states(system: ct.NonlinearIOSystem, t: Array, u: Array, x0: Array) -> Array:
    """Return the states (states, times) of a nonlinear system."""
    options = {} if system.dt else {"solve_ivp_kwargs": INTEGRATION | {"max_step": t[1] - t[0]}}
    try:
        return ct.input_output_response(system, t, u if len(u) else 0, x0, **options).x
    except RuntimeError as error:
        raise KoopmanError(f"The simulation diverges ({error}). Use a shorter time.") from None


def require_finite(states: Array, t: Array, what: str) -> None:
    if not (finite := np.isfinite(states).all(axis=0)).all():
        raise KoopmanError(
            f"{what} diverges: it is no longer finite at time {t[finite.argmin()]:g}. Use a "
            "shorter time or smaller inputs."
        )


def response(
    frame: Frame, t: Array, y: Array, x: Array, u: Array, name: str
) -> ct.TimeResponseData:
    """Label the signals as python-control's simulations do."""
    return Response(
        t,
        y,
        x,
        u if len(u) else None,
        issiso=len(y) == len(u) == 1,
        output_labels=list(frame.outputs),
        state_labels=list(frame.states),
        input_labels=list(frame.inputs) or None,
        sysname=name,
    )
