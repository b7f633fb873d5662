"""Whether a controller stabilises the plant itself, and not only its model."""

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from pykoopctl.checks import Array, Timebase, describe_point
from pykoopctl.controllers.escape import NEAR, escaping_start
from pykoopctl.controllers.estimation.observer import Observer
from pykoopctl.controllers.estimation.output_feedback import FilteredObserver
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.errors import UnstabilisableError, warn
from pykoopctl.linear.modes import growth, stuck_modes
from pykoopctl.models.frame import Frame, Tangent, frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace

#: Slower growth, in a sample or relative to the fastest pole, is within the Jacobian's error.
_MARGINAL = 1e-8
_ROUND_OFF = 1e-13

_OUT_OF_REACH = "No input reaches one of the plant's unstable modes: it needs another input."
MISLEADING_MODEL = (
    "A lifted LTI model can mislead, however small its error bound: design on "
    "linearize(plant), or use mpc() on the LPV model."
)


def warn_if_unstable(
    model: KoopmanStateSpace | KoopmanLPV,
    law: LinearLaw,
    dt: Timebase,
    way_out: str,
    observer: Observer | None = None,
) -> None:
    """Warn the user of the function that calls this. The model's frame must have a tangent.

    The law runs at `dt`, and reads the state of the plant for an LPV model, and otherwise z.
    """
    frame = frame_of(model) if observer is None else observer.signals.frame
    assert frame.tangent is not None
    plant = frame.tangent.sampled(dt) if dt and not frame.tangent.dt else frame.tangent
    lifted, filtered = not isinstance(model, KoopmanLPV), isinstance(observer, FilteredObserver)
    if isinstance(observer, FilteredObserver):
        local = observer.around(law, lifted)
        way_out += " The model of estimator= counts as well."
    else:
        local = law.on_states(frame.observables) if lifted else law
    if (pole := unstable_pole(plant, local)) is not None:
        size = f"modulus 1 + {abs(pole) - 1:.3g}" if dt else f"real part {pole.real:.3g}"
        message = (
            "This controller does not stabilise the plant: at the operating point, its loop with "
            f"the plant's own Jacobian is unstable, with a pole of {size}. "
            f"{way_out if _stabilisable(frame.tangent) else _OUT_OF_REACH}"
        )
    elif (
        not filtered
        and _decays(plant, local)
        and (start := _escape(model, frame, law, dt)) is not None
    ):
        message = (
            "This controller leaves the plant unstable, except very near the operating point: "
            f"without bounds, the loop runs away from {describe_point(frame.states, start)}, "
            f"within {NEAR:.0%} of the way to the region's edge. {MISLEADING_MODEL}"
        )
    else:
        return
    warn(message)


def unstable_pole(plant: Tangent, law: LinearLaw) -> complex | None:
    """Return the fastest-growing pole under a law on x; None if all decay or are marginal."""
    loop = law.around(plant)
    if not np.isfinite(loop).all():
        return complex(np.inf)
    # Parts that do not feed each other are balanced one by one, so that no unit matters.
    count, part = csgraph.connected_components(loop != 0, connection="strong")
    blocks = [linalg.matrix_balance(loop[np.ix_(part == i, part == i)])[0] for i in range(count)]
    poles = [(complex(pole), block) for block in blocks for pole in linalg.eigvals(block)]
    speed = np.abs([*linalg.eigvals(plant.A), *(pole for pole, _ in poles)]).max() or 1.0
    rated = [(float(growth(pole, bool(plant.dt), speed)), pole, block) for pole, block in poles]
    for rate, pole, block in sorted(rated, key=lambda entry: -entry[0]):
        if rate <= _MARGINAL:
            break
        # Round-off scatters a repeated marginal pole far, but then it could as well have put a
        # pole halfway back to the boundary.
        halfway = (pole + (pole / abs(pole) if plant.dt else 1j * pole.imag)) / 2
        sizes = linalg.svdvals(block - halfway * np.eye(len(block)))
        if rate > 1e-2 or sizes[-1] > _ROUND_OFF * max(sizes[0], abs(pole)):
            return pole
    return None


def _decays(plant: Tangent, law: LinearLaw) -> bool:
    """Tell whether no mode is marginal: one that is may drift without limit under any law."""
    poles = linalg.eigvals(law.around(plant))
    return bool(growth(poles, bool(plant.dt), np.abs(poles).max() or 1.0).max() < -_MARGINAL)


def _stabilisable(plant: Tangent) -> bool:
    try:
        stuck_modes(plant.A, plant.B, bool(plant.dt))
    except UnstabilisableError:
        return False
    return True


def _escape(
    model: KoopmanStateSpace | KoopmanLPV, frame: Frame, law: LinearLaw, dt: Timebase
) -> Array | None:
    """Try a law that reads more than the states, on the region of the model's bound or lifting."""
    if isinstance(model, KoopmanLPV) or not frame.equations or model.nstates == len(frame.states):
        return None
    extent = frame.equations.extent
    if model.certificate and set(frame.states) <= set(model.certificate.region.bounds):
        extent = model.certificate.region.limits(frame.states)
    return None if extent is None else escaping_start(frame, frame.equations, law, dt, extent)
