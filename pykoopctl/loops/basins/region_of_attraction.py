"""Prove from which starts a loop stays in its region and settles."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.feedback.static_gain import FeedbackController
from pykoopctl.errors import InputError, warn
from pykoopctl.loops.basins.basin import Basin
from pykoopctl.loops.basins.cores.core_search import CoreSearch
from pykoopctl.loops.basins.expansion import expanded
from pykoopctl.loops.basins.flow.loop_formula import loop_of
from pykoopctl.loops.basins.survey import Survey
from pykoopctl.loops.wiring import Wiring
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Framed
from pykoopctl.models.regions import Box, as_region, box
from pykoopctl.progress import Clock
from pykoopctl.typing import Numbers, RegionLike

_TIME_LIMIT = 20.0


def region_of_attraction(
    plant: ct.NonlinearIOSystem,
    controller: Controller | None,
    region: RegionLike,
    *,
    params: Mapping[str, Numbers] | None = None,
    time_limit: float | None = None,
) -> Basin:
    """Prove from which starts the true loop stays in a region for ever, and converges.

    The proof is on the plant's own formula, with round-off enclosed; no model enters it.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
        In discrete time, with a formula: from `plant` or `sample`, or a Python function that can
        be traced.
    controller : Controller or None
        From `optimal_feedback` or `state_feedback`, with any clipping and integral action.
    region : box
        A range for each state and input. Inputs that the controller drives must keep to theirs.
        The others may take any value in theirs at every sample.
    params : dict, optional
        A range (lower, upper) for some of the plant's parameters, each constant but unknown.
    time_limit : float, optional
        In seconds; 20 by default. The proven set grows until then, or until next to nothing is left
        to gain, and is valid whenever it stops.

    Returns
    -------
    Basin
        With free inputs or `params`, runs converge to its ``limit_set``.

    Warns
    -----
    KoopmanWarning
        If no start is proven.

    Examples
    --------
    >>> plant = kc.plant({"x": "x + 0.5*x^2 + u"}, inputs=["u"], dt=True)
    >>> controller = kc.state_feedback(kc.linearize(plant), [0.8], input_bounds=(-0.5, 0.5))
    >>> basin = kc.region_of_attraction(plant, controller, {"x": (-2, 2), "u": (-0.5, 0.5)})
    >>> basin.contains([[-1.9, 0.0, 0.99, 1.01]])
    array([ True,  True,  True, False])
    """
    plant, law = _checked_plant(plant), _checked_controller(controller)
    region, ranges = _checked_region(region, plant), _checked_params(params, plant)
    seconds = _TIME_LIMIT if time_limit is None else checks.positive(time_limit, "time_limit")
    with Clock("region_of_attraction", seconds) as clock:
        loop, assumptions = loop_of(plant, law, region, ranges)
        search = CoreSearch.of(loop, law and _operating_state(plant, law, region), clock)
        core = search.run()
        proof = core and expanded(loop, *core, search.patience, clock)
        hurried = clock.expired
    if proof is None:
        way_out = (
            "Give it a longer time_limit=."
            if search.hurried
            else "Runs from the equilibrium may pass a bound, or come too near to one: widen the "
            "region, or narrow any free inputs and params=."
        )
        cause = search.rest and search.rest.instability(loop)
        warn(f"No start is proven. {cause or way_out}")
    home = search.rest.s[: plant.nstates, 0] if search.rest else np.mean(loop.region, axis=0)
    survey = Survey(loop, proof, home, search.patience)
    volume = proof.volume() if proof else 0.0
    return Basin(plant, law, region, ranges, volume, tuple(assumptions), survey, hurried)


def _checked_plant(plant: Any) -> ct.NonlinearIOSystem:
    if isinstance(plant, Framed):
        raise InputError("A basin is proven on the plant itself, not on a lifted model of it.")
    if not Dynamics.checked(plant).dt:
        raise InputError(
            "The plant is in continuous time, and a basin is proven from sample to sample. Pass "
            "sample(plant, dt, region=region), and a controller with that dt."
        )
    return plant


def _checked_controller(controller: Any) -> FeedbackController | None:
    if controller is None or isinstance(controller, FeedbackController):
        return controller
    if isinstance(controller, Controller):
        raise InputError(
            "An MPC has no formula, so no basin can be proven for it. Prove that of "
            "optimal_feedback(), and pass it to mpc() as terminal_set=."
        )
    raise InputError(
        "The controller must come from optimal_feedback() or state_feedback(), or be None, not a "
        f"{type(controller).__name__}."
    )


def _checked_region(region: Any, plant: ct.NonlinearIOSystem) -> Box:
    """Return the box of a region's bounds."""
    signals = plant.state_labels + plant.input_labels
    bounds = as_region(region, signals).bounds
    for name in plant.state_labels:
        if not 0 < bounds[name][1] - bounds[name][0] < np.inf:
            raise InputError(f"The state {name} needs a range in the region, not {bounds[name]}.")
    return box({name: bounds[name] for name in signals})


def _checked_params(params: Any, plant: ct.NonlinearIOSystem) -> Box:
    if not isinstance(params, Mapping | None):
        raise InputError('params must be a dict of ranges, such as {"mass": (0.9, 1.1)}.')
    checks.known_names(params or {}, list(plant.params), "params, which the plant must have")
    ranges = {}
    for name, value in (params or {}).items():
        ends = checks.real_array(value, f"The range of {name}").ravel()
        if len(ends) not in (1, 2) or np.ndim(plant.params[name]):
            raise InputError(f"params takes {name!r}: (lower, upper), for a single number {name}.")
        ranges[name] = ends[[0, -1]]
    return box(ranges) if ranges else Box({})


def _operating_state(
    plant: ct.NonlinearIOSystem, controller: FeedbackController, region: Box
) -> Array:
    """Return the state of the controller's operating point, as far as it is the plant's."""
    frame, wiring = controller._frame, Wiring(plant, controller)
    read = [] if wiring.reads_outputs else [plant.state_labels[i] for i in wiring.read]
    names = dict(zip(read, controller._measured, strict=False))
    known = dict(zip(frame.states, frame.observables.origin, strict=True))
    return np.array(
        [known.get(names.get(x, x), np.mean(region.bounds[x])) for x in plant.state_labels]
    )
