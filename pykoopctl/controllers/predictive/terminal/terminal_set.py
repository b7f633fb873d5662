"""A proven basin as the set in which a plan must end, and the checks that it can serve as one."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import Limits
from pykoopctl.controllers.predictive.relifted import Relifted
from pykoopctl.enclosures.affine_arithmetic import box_forms
from pykoopctl.enclosures.zonotope import image
from pykoopctl.errors import InputError
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.regions import Box
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Program
from pykoopctl.typing import Values

#: What counts as round-off, as a share of a signal's range.
ROUND_OFF = 1e-9
#: How near to the operating point, as a share of each range, the basin's runs must end up.
_AT_REST = 1e-6

_VOIDED_BY = {
    "soft": "lets bounds give way",
    "tighten": "is for an LTI model",
    "rate_bounds": "need not be kept by the basin's controller",
    "moves": "holds the input where the basin's controller must be free to move it",
    "track": "moves the target, and the basin is for the operating point",
    "offset_free": "changes the model from one plan to the next",
    "estimator": "leaves the true state unknown",
    "disturbances": "may change after a plan is made",
}


@runtime_checkable
class ProvenBasin(Protocol):
    """What `mpc` needs of the result of `region_of_attraction`."""

    @property
    def plant(self) -> ct.NonlinearIOSystem: ...

    @property
    def region(self) -> Box: ...

    @property
    def limit_set(self) -> Box | None: ...

    def contains(self, x: Values) -> Any: ...

    def _converges(self) -> bool: ...

    def _nominal_loop(self) -> Program | None: ...


class TerminalSet(NamedTuple):
    """From `basin`, the input `law`(x) keeps an MPC's bounds and brings its model to rest."""

    basin: ProvenBasin
    law: Evaluator
    #: The width of the basin's region along each state.
    widths: Array

    @staticmethod
    def of(basin: ProvenBasin, model: Relifted, limits: Limits) -> "TerminalSet":
        frame, n = model.frame, model.size
        if (loop := basin._nominal_loop()) is None:
            raise InputError(
                "terminal_set= needs the basin of a controller that drives every input and "
                "remembers nothing, so with no integral action or estimator. Prove that of "
                "optimal_feedback()."
            )
        if basin.limit_set is None:
            raise InputError("The basin in terminal_set= is empty. Prove a larger one.")
        _require_same_plant(basin, loop, model)
        widths = np.ptp(basin.region.limits(frame.states), axis=0)
        away = np.abs(np.array(basin.limit_set.limits(frame.states)) - frame.rest[:n])
        if np.any(away > _AT_REST * widths) or not basin._converges():
            raise InputError(
                f"The runs of terminal_set= are only proven to end up in {basin.limit_set}, and "
                f"the MPC steers to {checks.describe_point(frame.states, frame.rest[:n])}. Prove a "
                "basin of that point, without params= that move it."
            )
        law = loop.select(range(n, len(frame.signals)))
        _require_bounds_kept(basin.region, law, model, limits)
        return TerminalSet(basin, Evaluator(law, n), widths)


def require_compatible(basin: Any, model: Any, options: set[str]) -> None:
    """Refuse what would void the guarantee. `options` names the arguments that are in use."""
    if not isinstance(basin, ProvenBasin):
        raise InputError(
            f"terminal_set= must come from region_of_attraction(), not a {type(basin).__name__}."
        )
    if not isinstance(model, KoopmanLPV):
        raise InputError(
            "terminal_set= needs a model that predicts the plant exactly: pass lift(plant, ...)."
        )
    for name, fault in _VOIDED_BY.items():
        if name in options:
            raise InputError(
                f"{name}= would void what terminal_set= promises, since it {fault}; drop one."
            )


def _require_same_plant(basin: ProvenBasin, loop: Program, model: Relifted) -> None:
    """Compare the model with the loop as it was proven, and with the plant under any input."""
    frame, plant, n = model.frame, basin.plant, model.size
    way_out = "Lift the very plant that the basin was proven on, with the same parameters."
    if frame.signals != (*plant.state_labels, *plant.input_labels):
        raise InputError(
            f"The model has the signals {checks.listing(frame.signals)}, and the plant of "
            f"terminal_set= has {checks.listing(basin.region.bounds)}. {way_out}"
        )
    points = basin.region.spread(frame.signals, 128)
    following, u = np.split(loop(points[:n]), [n])
    with np.errstate(all="ignore"):
        free = np.transpose([plant.dynamics(0, p[:n], p[n:]) for p in points.T])
        points, expected = np.hstack([points, [*points[:n], *u]]), np.hstack([free, following])
        room = ROUND_OFF * np.ptp(points[:n], axis=1, keepdims=True)
        same = np.isclose(model.step(points), expected, ROUND_OFF, room, equal_nan=True).all(axis=0)
    if not same.all():
        where = checks.describe_point(frame.signals, points[:, same.argmin()])
        raise InputError(
            f"The model is not the plant of terminal_set=: their next states differ at {where}. "
            + way_out
        )


def _require_bounds_kept(region: Box, law: Program, model: Relifted, limits: Limits) -> None:
    """The basin's runs may go anywhere in its region, with any input there that its law gives."""
    frame, n = model.frame, model.size
    if (phi := frame.observables.program) is None:
        raise InputError("terminal_set= needs observables with a formula. Write them as strings.")

    def rows(p: list[Any]) -> Array:
        z, v = np.array(phi.run(p[:n]), dtype=object), p[n:] - frame.u_op
        return limits.state @ z + limits.input @ v

    lower, upper = region.limits(frame.signals)
    least, most = _ranges(law, lower[:n], upper[:n])
    lower[n:], upper[n:] = np.fmax(lower[n:], least), np.fmin(upper[n:], most)
    least, most = _ranges(Program.record(rows, len(lower)), lower, upper)
    room = 1e-2 * ROUND_OFF * limits.sizes
    kept = (least >= limits.lower[0] - room) & (most <= limits.upper[0] + room)
    if not kept.all():
        raise InputError(
            f"The controller of terminal_set= may break the bound on {limits.labels[kept.argmin()]}"
            f", since it is only proven to stay in {region}. Prove the basin on a region that lies "
            "within the MPC's bounds."
        )


@np.errstate(all="ignore")
def _ranges(program: Program, lower: Array, upper: Array) -> Array:
    forms, _ = image(program, box_forms(lower[:, None], upper[:, None], range(len(lower))))
    return np.reshape([np.ravel(form.interval) for form in forms], (-1, 2)).T
