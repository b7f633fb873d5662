"""Linear feedback from the lifted state."""

from dataclasses import replace

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.controllers.constraints import deviations, intervals
from pykoopctl.controllers.feedback.static_gain import Feedback, FeedbackController
from pykoopctl.controllers.signals import linear_model, sampling_time
from pykoopctl.controllers.stability import MISLEADING_MODEL, unstable_pole, warn_if_unstable
from pykoopctl.controllers.steady_state import require_reachable, steady_state
from pykoopctl.errors import InputError
from pykoopctl.typing import Bounds, Names, Numbers


def state_feedback(
    model: ct.StateSpace,
    K: Numbers,
    *,
    track: Names | None = None,
    input_bounds: Bounds | None = None,
    dt: float | None = None,
    name: str | None = None,
) -> FeedbackController:
    """Return the controller u = u_op - K z, which lifts the measured state to z itself.

    With a reference it is u = u_s - K (z - z_s), about the model's steady state for that
    reference. Model error then leaves an offset, unless K has integral action.

    Parameters
    ----------
    model : KoopmanStateSpace or StateSpace
    K : array (inputs, observables) or (inputs, observables + tracked signals)
        From `lqr`, `control.place` or elsewhere. Further columns multiply the integrals of the
        tracked signals' errors, as from ``lqr(..., integral=)``.
    track : str or list of str, optional
        The states or outputs that follow a reference. Each adds an input ``<name>_ref``.
    input_bounds : (lower, upper) or dict, optional
        The input is clipped to these, and integrals stop while they would push it further out.
    dt : float, optional
        For a continuous-time model: run at this sampling time, with the same K.
    name : str, optional

    Returns
    -------
    FeedbackController
        A `control.NonlinearIOSystem` with ``compute(x, reference=None)``, ``reset()`` and ``K``.

    Warns
    -----
    KoopmanWarning
        If the model comes from equations, and the loop is found to be unstable on them.

    Examples
    --------
    >>> plant = kc.plant({"x1": "0.7*x1 + u", "x2": "0.7*x2 - 0.5*x1**2"}, inputs=["u"], dt=True)
    >>> model = kc.lift(plant).frozen([0, 0], [0])
    >>> kc.state_feedback(model, [0.5, 0, 0.25]).compute([2, 1])
    array([-2.])
    """
    A, B, signals = linear_model(model)
    frame, (n, m) = signals.frame, B.shape
    dt, tracked = sampling_time(model.dt, dt), signals.tracked(track)
    if isinstance(K, tuple) and len(K) == 3 and np.ndim(K[0]) == 2:
        raise InputError("lqr() returns K, S and E. Pass K alone: K, _, _ = lqr(...).")
    integral = checks.real_array(K, "K").size > m * n
    if integral and track is None:
        raise InputError(
            f"K must have shape {(m, n)}, a column for each observable. If it has integral action, "
            "name the integrated signals in track=, in the order that lqr() was given."
        )
    K = checks.matrix(K, (m, n + integral * len(tracked)), "K (inputs, observables + integrals)")
    F, H = A - np.eye(n) * bool(model.dt), signals.select(tracked)[0]
    if track is not None and (integral or len(H) <= m):
        require_reachable(F, B, H, tracked)
    target, about = steady_state(F, B, H), np.hstack([K[:, :n], np.eye(m)])
    lower, upper = intervals(input_bounds, frame.inputs, "input_bounds")
    law = Feedback(
        K[:, :n],
        K[:, n:],
        about @ target.state,
        about @ target.reference,
        H,
        deviations(lower, upper, frame.u_op),
        1.0 if model.dt else dt,
        [f"{label}_integral" for label in tracked if integral],
    )
    if frame.tangent:
        way_out = f"Choose another K, and check its sign: u = u_op - K z. {MISLEADING_MODEL}"
        if dt and not model.dt:
            unsampled = replace(law, step=0.0).linear(track is not None)
            if unstable_pole(frame.tangent, unsampled.on_states(frame.observables)) is None:
                way_out = "Sampling is the cause: shorten dt, or design K on model.sample(dt)."
        warn_if_unstable(model, law.linear(track is not None), dt, way_out)
    return FeedbackController(law, signals, track, dt, name)
