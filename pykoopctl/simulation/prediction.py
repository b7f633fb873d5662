"""Simulate a plant or a lifted model in the plant's own coordinates."""

from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.identification.data.clock_resolution import tick_of
from pykoopctl.identification.data.data_frames import is_data_frame
from pykoopctl.models.frame import Frame
from pykoopctl.plotting.responses import Response
from pykoopctl.simulation.history import History
from pykoopctl.simulation.simulator import Simulator, simulator_of
from pykoopctl.typing import Data, Numbers, Values


def predict(
    model: ct.NonlinearIOSystem,
    timepts: Numbers,
    inputs: Numbers | None,
    x0: Values | Data,
) -> ct.TimeResponseData:
    """Simulate a Koopman model or a plant, with every signal in physical units.

    Parameters
    ----------
    model : KoopmanStateSpace, KoopmanLPV or plant
    timepts : array (times,)
        Evenly spaced, and one sample apart in discrete time.
    inputs : array (inputs, times)
        Or one constant value for all inputs, or for each. As in python-control, continuous-time
        inputs are interpolated linearly.
    x0 : array (states,), TimeResponseData or DataFrame
        The plant's initial state, or the recent outputs and inputs, from which the state is found
        as in `validate`. Their last sample is "now": the same instant as ``timepts[0]``, whatever
        its time stamp. Its input is the one under which its outputs were measured, and
        ``inputs[:, 0]`` takes over from it.

    Returns
    -------
    control.TimeResponseData
        Its states are the plant's, recovered from the lifted ones.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> kc.predict(lpv, [0, 1, 2], 1.0, [2.0]).y
    array([[2., 4., 7.]])

    A mass whose position alone is measured has been gliding at one unit a sample:

    >>> mass = kc.plant({"p": "p + v", "v": "v + u"}, inputs=["u"], outputs={"y": "p"}, dt=True)
    >>> past = ct.TimeResponseData([0, 1, 2, 3], [5, 6, 7, 8], inputs=[0, 0, 0, 0])
    >>> kc.predict(mass, [3, 4, 5], 0.0, past).y.round(2)
    array([[ 8.,  9., 10.]])
    """
    simulator = simulator_of(
        model,
        f"predict() takes a Koopman model or a plant, not a {type(model).__name__}. For any other "
        "system, use control.input_output_response.",
    )
    frame = simulator.frame
    t, u = read_signals(timepts, inputs, frame.inputs, model.dt)
    x = _present_state(simulator, x0) if _is_data(x0) else checks.vector(x0, frame.states, "x0")
    with np.errstate(all="ignore"):
        z = simulator.run(frame.observables.lift(x), t, u)
        y = simulator.outputs(z, u)
    require_finite(np.vstack([z, y]), t, "The prediction")
    return response(frame, t, y, frame.observables.recover(z), u, model.name)


def _is_data(x0: Any) -> bool:
    first = x0[0] if isinstance(x0, list | tuple) and x0 else x0
    return isinstance(first, ct.TimeResponseData) or is_data_frame(first)


def _present_state(simulator: Simulator, past: Any) -> Array:
    """Return the state at the last sample of the data."""
    history = History.of(simulator, past)
    if len(episodes := history.episodes) > 1:
        raise InputError(f"x0 holds {len(episodes)} episodes. Pass the one that leads up to now.")
    count, delays = len(episodes[0].t), simulator.frame.delays
    if count <= delays:
        raise InputError(
            f"With delays={delays}, the state is made of the last {delays + 1} samples, but x0 "
            f"holds {count}. Pass a longer past."
        )
    x = history.at(np.array([count - 1]), count)[:, 0]
    if not np.isfinite(x).all():
        raise KoopmanError(
            "No state was found at which the model is finite along the data in x0. Check their "
            "units, or pass the state itself."
        )
    return x


def read_signals(
    timepts: Any, inputs: Any, names: tuple[str, ...], dt: Timebase
) -> tuple[Array, Array]:
    """Return checked times (times,) and inputs (inputs, times)."""
    t = _even_times(timepts, dt)
    u = checks.real_array(0.0 if inputs is None and not names else inputs, "inputs")
    if u.ndim == 0 or u.shape == (len(names),):
        return t, np.broadcast_to(u, (len(t), len(names))).T.copy()
    if np.atleast_2d(u).shape != (len(names), len(t)):
        raise InputError(
            f"inputs must have shape ({len(names)}, {len(t)}), a row for each of "
            f"{checks.listing(names)} and a column for each time, not {u.shape}."
        )
    return t, np.atleast_2d(u)


def _even_times(timepts: Any, dt: Timebase) -> Array:
    """Return the times, made even if only their precision kept them from it."""
    t = checks.real_array(timepts, "timepts")
    if t.ndim != 1 or len(t) < 2:
        raise InputError("timepts must be a list of at least two times, such as np.arange(50).")
    steps, any_step = np.diff(t), dt is True or not dt
    step = steps.mean() if any_step else dt
    if step > 0 and np.allclose(steps, step, rtol=1e-6, atol=0):
        return t
    tick = tick_of(t)
    # With more room than this, a missed sample could pass for rounding.
    rounding = min(2 * tick, 0.4 * step)
    if step > 0 and np.allclose(steps, step, rtol=1e-6, atol=rounding):
        return t[0] + step * np.arange(len(t))
    apart = "evenly spaced and rising" if any_step else f"dt={dt:g} apart"
    coarse = f" Their precision rounds them to {tick:g}: count from zero, in float64."
    raise InputError(
        f"timepts must be {apart}, but its steps run from {steps.min():g} to {steps.max():g}."
        + coarse * bool(0 < 0.2 * step < tick)
    )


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
