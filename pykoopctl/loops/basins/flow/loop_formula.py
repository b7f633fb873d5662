"""The formula of a loop, from a plant, a controller and the ranges in which they work."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.feedback.static_gain import FeedbackController
from pykoopctl.errors import InputError
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.loops.wiring import Wiring
from pykoopctl.models.discretisation import SampledPlant
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.provenance import FITTED
from pykoopctl.models.regions import Box
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Map, Program

MAX_STATES, MAX_SIGNALS = 8, 12
#: An input that is clipped to the region's own bounds may pass them by this share, in round-off.
_SLACK = 1e-12


def loop_of(
    plant: ct.NonlinearIOSystem, controller: FeedbackController | None, region: Box, params: Box
) -> tuple[LoopMap, list[str]]:
    """Return the loop, and in sentences what a proof on it assumes."""
    wiring = controller and Wiring(plant, controller)
    memory = tuple(controller._memory_labels) if controller else ()
    # The plant's formulas take [x; inputs; parameters]. These are places in that.
    k, names = plant.nstates, [*plant.state_labels, *plant.input_labels, *params.bounds]
    least, most = np.hstack(
        [region.limits(list(region.bounds)), params.limits(list(params.bounds))]
    )
    driven = [k + i for i in wiring.driven] if wiring else []
    ranged = [i for i in range(k, len(names)) if i not in driven and least[i] < most[i]]
    p, w = (
        [i for i in ranged if i >= k + plant.ninputs],
        [i for i in ranged if i < k + plant.ninputs],
    )
    n, size = k + len(memory), k + len(memory) + len(ranged)
    _require_small(n, size)

    probes = Box({str(i): np.array([least[i], most[i]]) for i in range(len(names))})
    points = probes.probes(list(probes.bounds))
    whole = _with_inputs(plant, tuple(params.bounds))
    dynamics, missed = Dynamics.of(whole, points[:, :: 1 + points.shape[1] // 128]).trusted_at(
        points
    )
    where = None if missed is None else checks.describe_point(names, missed)
    update, traced = _formula(dynamics.update, "update", where), bool(dynamics.traced)

    def signals(arguments: list[Any]) -> list[Any]:
        """Put [s; p; w], and u if it is there, in their places. What has no range is a number."""
        known = dict(zip([*range(k), *p, *w, *driven], arguments[:k] + arguments[n:], strict=False))
        return [known.get(i, float(value)) for i, value in enumerate(least)]

    control = Program(size, (), ())
    if controller and wiring:
        law, sensors = _law(controller), _sensors(wiring, dynamics, where)
        unaware = controller._input_on_sensors(np.zeros(len(memory))) is None
        if unaware and set(driven) & set(sensors.axes):
            raise InputError(
                "The measured outputs depend directly on the controller's input, which makes an "
                "algebraic loop. Add a state for the sensor or the actuator."
            )
        traced |= _has_traced_observables(controller, sensors(points)[: len(wiring.read)])
        references = np.ravel(controller._resting).tolist() * controller._follows

        def step(arguments: list[Any]) -> list[Any]:
            last = controller._input_on_sensors(np.array(arguments[k:n], dtype=object))
            sensed = sensors.run(signals(arguments if last is None else [*arguments, *last]))
            sensed[len(wiring.read) : len(wiring.read)] = references
            return law.run(sensed + arguments[k:n])

        control = Program.record(step, size)
    slack = _SLACK * np.maximum(np.abs(least), np.abs(most))
    loop = LoopMap(
        tuple(names[:k]),
        memory,
        tuple(names[i] for i in p),
        tuple(names[i] for i in w),
        control,
        Program.record(lambda arguments: update.run(signals(arguments)), size + len(driven)),
        np.concatenate([least[:k], np.full(len(memory), -np.inf), least[p + w]]),
        np.concatenate([most[:k], np.full(len(memory), np.inf), most[p + w]]),
        ((least - slack)[driven], (most + slack)[driven]),
    )
    return loop, _assumptions(plant, controller, loop, params, traced * points.shape[1])


def _sensors(wiring: Wiring, plant: Dynamics, mismatch: str | None) -> Program:
    """Return the formula of what the controller measures: states or outputs, then disturbances."""
    k, output = len(plant.states), None
    if wiring.reads_outputs:
        output = _formula(plant.output, "output", mismatch)

    def read(signals: list[Any]) -> list[Any]:
        offered = (output.run(signals) if output else []) + signals[:k]
        inputs = [signals[k + wiring.others[i]] for i in wiring.disturbing]
        return [offered[i] for i in wiring.read] + inputs

    return Program.record(read, len(plant.signals))


def _require_small(order: int, size: int) -> None:
    if order > MAX_STATES:
        raise InputError(
            f"The loop has {order} states, counting the controller's, and a basin is proven for at "
            f"most {MAX_STATES}. Reduce the plant, or simulate with closed_loop()."
        )
    if size > MAX_SIGNALS:
        raise InputError(
            f"The loop has {size} states, free inputs and parameters with a range, "
            f"past the limit of {MAX_SIGNALS}. Leave some out of params=."
        )


def _formula(function: Map, role: str, mismatch: str | None) -> Program:
    if isinstance(function, Program):
        return function
    cause = (
        f"differs from the formula traced from it at {mismatch}" if mismatch else "has no formula"
    )
    raise InputError(
        f"The plant's {role} function {cause}, so nothing can be proven of it. Write it with "
        "plant(), or with NumPy's functions and no branches; closed_loop() simulates it as it is."
    )


def _law(controller: FeedbackController) -> Program:
    try:
        return controller._program()
    except NoFormulaError as error:
        raise InputError(
            f"The controller has no formula, so nothing can be proven of it: {error}. Write "
            "its observables as strings."
        ) from None


def _has_traced_observables(controller: FeedbackController, measured: Array) -> bool:
    """Hold any that were traced from Python functions to those, at what the controller reads."""
    frame = controller._frame
    for term in frame.observables.terms.traced:
        if controller._measured != frame.states:
            raise InputError(
                f"The observable {term.name} is a Python function of values that the controller "
                "estimates or remembers, so nothing can be proven of it. Write it as a string."
            )
        if (point := term.mismatch(measured)) is not None:
            raise InputError(
                f"The observable {term.name} differs from the formula that was traced from it, at "
                f"{checks.describe_point(frame.states, point)}. Write it as a string."
            )
    return bool(frame.observables.terms.traced)


def _assumptions(
    plant: ct.NonlinearIOSystem,
    controller: FeedbackController | None,
    loop: LoopMap,
    params: Box,
    compared: int,
) -> list[str]:
    notes = ["The plant follows its equations exactly, and no measurement has noise."]
    if provenance_of(plant):
        notes.append(f"The proof is relative to {FITTED}.")
    if isinstance(plant, SampledPlant):
        notes.append(
            f"The proof is for the sampled plant, at its samples (dt={plant.dt:g}): the error of "
            "integration is estimated, not bounded."
        )
    if compared:
        notes.append(
            "Python functions equal the formulas traced from them, as they did at "
            f"{compared:,} points of the region."
        )
    if params.bounds:
        notes.append(f"The parameters are constant, anywhere in {params}.")
    if loop.free:
        notes.append(
            f"At every sample, {checks.listing(loop.free)} may take any value in the region."
        )
    if controller and controller._follows:
        resting = checks.describe_point(controller._tracked, np.ravel(controller._resting))
        notes.append(f"The reference stays at the operating point, {resting}.")
    if loop.memory:
        notes.append("The controller starts with its memory at zero, as after reset().")
    return notes


def _with_inputs(plant: ct.NonlinearIOSystem, names: tuple[str, ...]) -> ct.NonlinearIOSystem:
    """Return the plant with these parameters as further inputs, so that its formulas hold them."""
    if not names:
        return plant
    return ct.NonlinearIOSystem(
        _Parametrised(plant.updfcn, names),
        plant.outfcn and _Parametrised(plant.outfcn, names),
        states=plant.state_labels,
        inputs=plant.input_labels + [f"params[{i}]" for i in range(len(names))],
        outputs=plant.output_labels or None,
        dt=plant.dt,
        params=dict(plant.params),
    )


@dataclass(frozen=True)
class _Parametrised:
    function: Callable[..., Any]
    names: tuple[str, ...]

    @property
    def is_formula(self) -> bool:
        return getattr(self.function, "is_formula", False)

    def __call__(self, t: float, x: Any, u: Any, params: Mapping[str, Any]) -> Any:
        u, values = np.split(u, [-len(self.names)])
        return self.function(t, x, u, {**params, **dict(zip(self.names, values, strict=True))})
