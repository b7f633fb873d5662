"""The LTI Koopman model whose tube on the whole error is least."""

from collections.abc import Mapping

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.certificates import model_with_tube
from pykoopctl.analysis.tube import MAX_STEPS
from pykoopctl.certification.candidate import Task
from pykoopctl.certification.error_system import ErrorSystem, error_system
from pykoopctl.certification.exchange import Accuracy, exchange
from pykoopctl.certification.sweep import sweep
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.lifting.state_matrix import warn_of_lost_instability
from pykoopctl.linear.horizon import natural_span
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of, require_lpv
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import as_region, require_operating_point
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Opaque
from pykoopctl.synthesis.tube_search import TubeSearch
from pykoopctl.typing import Outputs, RegionLike


def tube_optimal(
    lpv: KoopmanLPV,
    region: RegionLike,
    steps: int = 20,
    *,
    outputs: Outputs | None = None,
    dt: float | None = None,
    time_limit: float | None = None,
) -> KoopmanStateSpace:
    """Return the LTI model whose A and B̂ make the widest `error_tube` least.

    Each output's tube counts as a share of that output's range on the region. A tube bounds the
    whole error, residual included, and needs no stable plant. If the plant is stable at its
    operating point, so is A. If it is not, A is free, and may be stable too.

    The search is local. Its result is proven, and gives way to the linearisation or to the model
    from `h2_optimal` if one of those has the narrower tube.

    Parameters
    ----------
    lpv : KoopmanLPV
        From `lift` or `fit_lpv`. The model has its observables.
    region : region
        From `box`, `grid` or `points`. It must hold the operating point.
    steps : int
        How far ahead the tube reaches. For `mpc`, take its horizon.
    outputs : list of str or dict, optional
        The outputs or states whose error counts. A weight changes no share, unless it is zero.
    dt : float, optional
        In continuous time, the length of a step. By default, the tube spans the plant's slowest
        time constant, or less if the plant runs away sooner.
    time_limit : float, optional
        Seconds after which the best model so far is returned, with a tube that is valid but may
        be looser. The H2 model is then not tried.

    Returns
    -------
    KoopmanStateSpace
        Its ``certificate`` holds the ``tube``, and as ``gamma`` the widest share.

    Examples
    --------
    >>> plant = kc.plant({"x": "0.5*x + 0.4*x**3 + u"}, inputs=["u"], dt=True)
    >>> region = kc.box(x=(-1, 1), u=(-1, 1))
    >>> model = kc.tube_optimal(kc.lift(plant, ["x"], region=region), region, steps=1)
    >>> model.A.round(2), model.certificate.tube.round(2)  # The linearisation's is 0.4.
    (array([[0.8]]), array([[0. , 0.1]]))
    """
    frame = frame_of(require_lpv(lpv))
    region = as_region(region, frame.signals)
    steps = checks.integer(steps, "steps", least=1, most=MAX_STEPS)
    dt = _step_length(lpv, steps, dt)
    time_limit = None if time_limit is None else checks.positive(time_limit, "time_limit")
    if not internals_of(lpv).fitted and (frame.tangent or frame.rest.any()):
        require_operating_point(region, frame.signals, frame.rest)
    if isinstance(outputs, Mapping) and any(outputs.values()):
        outputs = {name: weight for name, weight in outputs.items() if weight != 0}

    with Clock("Optimising the tube", time_limit) as clock:
        error = error_system(lpv, np.zeros((len(lpv.A), lpv.ninputs)), region, outputs=outputs)
        search = TubeSearch(error, steps, dt, clock)
        best, least = None, np.inf

        def consider(matrices: Array) -> None:
            nonlocal best, least
            if search.may_beat(matrices, least):
                A, B_hat = np.hsplit(matrices, [len(matrices)])
                model = model_with_tube(lpv, A, B_hat, region, steps, dt, outputs, clock)
                if model.certificate and model.certificate.gamma < least:
                    best, least = model, model.certificate.gamma

        for candidate in search.candidates():
            consider(candidate)
        settled = search.rules_out_own_A(least) or clock.expired
        if not settled and (B_hat := _h2_input_matrix(error, clock)) is not None:
            consider(np.hstack([lpv.A, B_hat]))
    if best is None:
        raise InputError(f"The tube overflows within {steps} steps. Pass fewer steps=.")
    if frame.tangent:
        warn_of_lost_instability(best.A, frame.tangent)
    return best


def _step_length(lpv: KoopmanLPV, steps: int, dt: float | None) -> float | None:
    if lpv.dt:
        if dt is not None:
            raise InputError("dt= is for continuous time; here a step is one sample of the plant.")
        return None
    if dt is None:
        return natural_span((frame_of(lpv).tangent or lpv).A) / steps
    return checks.positive(dt, "dt")


def _h2_input_matrix(error: ErrorSystem, clock: Clock) -> Array | None:
    """Return the B̂ of the H2 model, if there is one. Its γ is of no use here, so B is sampled."""
    B = error.subject.B
    try:
        search = sweep(Opaque(B, B.shape, B.axes, B.origin), error.region, error.subject.signals)
        task = Task(error.channel, "gh2", search.noise, Accuracy.of(search).slack, "cvxopt")
        return exchange(task, search, clock).candidate.B_hat
    except KoopmanError:
        return None
