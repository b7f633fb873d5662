"""Linear feedback from the lifted state."""

from dataclasses import replace

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.controllers.constraints import deviations, intervals
from pykoopctl.controllers.estimation.estimator import Estimator
from pykoopctl.controllers.estimation.output_feedback import DRIFT_SHARE, observer_for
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
    estimator: Estimator | None = None,
    disturbances: Names | None = None,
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
    estimator : Estimator, optional
        From `kalman`. The controller then reads its measurements in place of the state. With
        integral action, it also estimates a constant disturbance.
    disturbances : str or list of str, optional
        Inputs that are measured and not driven, and that K has no rows for. The steady state
        makes up for them.
    dt : float, optional
        For a continuous-time model: run at this sampling time, with the same K.
    name : str, optional

    Returns
    -------
    FeedbackController
        A `control.NonlinearIOSystem` with ``compute(x, reference=None, disturbance=None)``,
        ``reset()`` and ``K``.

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
    signals = signals.disturbed_by(disturbances)
    B, B_disturbance = signals.split(B)
    frame, (n, m) = signals.frame, B.shape
    dt, tracked = sampling_time(model.dt, dt), signals.tracked(track)
    if isinstance(K, tuple) and len(K) == 3 and np.ndim(K[0]) == 2:
        raise InputError("lqr() returns K, S and E. Pass K alone: K, _, _ = lqr(...).")
    K = checks.real_array(K, "K")
    if signals.disturbances and K.ndim == 2 and len(K) > m:
        raise InputError(
            f"K must have a row for each of {checks.listing(frame.inputs)}, and none for "
            f"disturbances=. Design it on model[:, {list(frame.inputs)}]."
        )
    integral = K.size > m * n
    if integral and track is None:
        raise InputError(
            f"K must have shape {(m, n)}, a column for each observable. If it has integral action, "
            "name the integrated signals in track=, in the order that lqr() was given."
        )
    K = checks.matrix(K, (m, n + integral * len(tracked)), "K (inputs, observables + integrals)")
    F, H = A - np.eye(n) * bool(model.dt), signals.select(tracked)[0]
    J = signals.feedthrough(tracked)
    if track is not None and (integral or len(H) <= m):
        require_reachable(F, B, H, J, tracked)
    target, about = steady_state(F, B, H, J), np.hstack([K[:, :n], np.eye(m)])
    lower, upper = intervals(input_bounds, frame.inputs, "input_bounds")
    law = Feedback(
        K[:, :n],
        K[:, n:],
        about @ target.state,
        about @ target.reference,
        about @ target.drift @ B_disturbance,
        H,
        J,
        deviations(lower, upper, frame.u_op),
        1.0 if model.dt else dt,
        [f"{label}_integral" for label in tracked if integral],
    )
    observer = observer_for(
        signals, estimator, dt, DRIFT_SHARE * integral, track, "Integral action"
    )
    if frame.tangent:
        follows = track is not None or disturbances is not None
        way_out = f"Choose another K, and check its sign: u = u_op - K z. {MISLEADING_MODEL}"
        if dt and not model.dt and estimator is None:
            unsampled = replace(law, step=0.0).linear(follows)
            if unstable_pole(frame.tangent, unsampled.on_states(frame.observables)) is None:
                way_out = "Sampling is the cause: shorten dt, or design K on model.sample(dt)."
        warn_if_unstable(model, law.linear(follows), dt, way_out, observer)
    return FeedbackController(law, signals, track, dt, name, observer)
