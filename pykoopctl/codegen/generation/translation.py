"""One step of a controller as C.

Whatever has no branches is recorded from the controller's own Python, so the two cannot drift
apart: the memory, the estimator, and a feedback law. Only the planners are written twice.
"""

import copy
import re
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.codegen.generation.c_formulas import CFormulas, lifting_program
from pykoopctl.codegen.generation.c_function import function
from pykoopctl.codegen.generation.c_planners import (
    Planning,
    boxed,
    linear_planning,
    nonlinear_planning,
)
from pykoopctl.codegen.generation.c_syntax import definition, harmless, table
from pykoopctl.codegen.generation.recording import Called, Recording
from pykoopctl.controllers.controller import Controller, Situation
from pykoopctl.controllers.estimation.filters import SteadyFilter
from pykoopctl.controllers.estimation.observer import Observer
from pykoopctl.controllers.estimation.output_feedback import FilteredObserver
from pykoopctl.controllers.predictive.condensed import LinearPlanner
from pykoopctl.controllers.predictive.gauss_newton import GaussNewtonPlanner
from pykoopctl.controllers.predictive.receding_horizon import RecedingHorizon
from pykoopctl.errors import InputError
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Map, Program

#: The arguments of `mpc` that the planners in C follow. Any other is refused.
PLANNED_OPTIONS = {
    *("model", "horizon", "Q", "R", "terminal_cost", "move_weight", "moves", "dt", "name"),
    *("input_bounds", "state_bounds", "rate_bounds", "soft", "tighten"),
    *("track", "offset_free", "estimator", "disturbances", "iterations", "warm_start"),
}
_PARAMETERS = (
    "kc_state *state",
    "const outlook *ahead",
    "const double *measured",
    "double *input",
    "double *next_memory",
)
_OWNERS = {"reference": "ahead", "disturbance": "ahead", "memory": "state"}
_Part = TypeVar("_Part")


class Translation:
    """The generated part of the C: `sizes`, `data`, `formulas`, and the function `control`."""

    def __init__(self, controller: Controller) -> None:
        self.controller, frame = controller, controller._frame
        self.formulas = CFormulas()
        self.planning: Planning | None = None
        self.sizes = {
            "STATES": len(frame.states),
            "OBSERVABLES": len(frame.observables),
            "INPUTS": controller.noutputs,
            "TRACKED": len(controller._tracked),
            "DISTURBANCES": len(controller._calm),
            "MEMORY": len(controller._memory_labels),
            "REMEMBERED_INPUTS": controller.noutputs if controller._past else 0,
        }
        self.data = [
            table("resting_input", frame.u_op, "The inputs at the operating point."),
            table("resting_reference", controller._resting[:, 0], "The tracked signals there."),
            table("resting_disturbance", controller._calm[:, 0], "The disturbances there."),
        ]
        try:
            self.control = self._control()
        except NoFormulaError as error:
            raise InputError(f"The controller cannot become C: {error}.") from None

    def _control(self) -> str:
        controller, sizes = self.controller, self.sizes
        reads = {"measured": len(controller._measured), "reference": sizes["TRACKED"]}
        reads |= {"disturbance": sizes["DISTURBANCES"], "memory": sizes["MEMORY"]}
        self._recording = Recording(reads)
        phi = controller._frame.observables
        meaning = (
            f"The observables, less their resting values: {checks.listing(map(harmless, phi))}."
        )
        self._lift = replace(self._called("lift", lifting_program(phi), meaning, "z"), checked=True)
        twin = _with(controller, _observer=self._observer(controller._observer))
        if isinstance(controller._law, RecedingHorizon):
            twin._law = _with(controller._law, planner=self._planner(controller._law))

        def step(y: Array, reference: Array, disturbance: Array, memory: Array) -> dict[str, Array]:
            wanted = reference[:, None] if controller._follows else controller._reference(None)
            now = twin._situation(memory, y, wanted, disturbance[:, None])
            law = twin._law
            v, kept = self._plan(law, now) if isinstance(law, RecedingHorizon) else law(now)
            return {"input": v + twin._frame.u_op, "next_memory": twin._remembered(now, v, kept)}

        body = self._recording.body(step)
        words = set(re.findall(r"\w+", " ".join(body)))
        start = [f"const double *{n} = {owner}->{n};" for n, owner in _OWNERS.items() if n in words]
        start += ["kc_status status;"] * bool(self.planning)
        meaning = "One sample: from the signals and the memory to the input and the next memory."
        lines = [*start, *[""] * bool(start), *body, "return KC_OK;"]
        return definition("static kc_status control", _PARAMETERS, lines, meaning)

    def _called(self, name: str, formula: Map, meaning: str, result: str) -> Called:
        return Called(self._recording, self.formulas, name, formula, meaning, result)

    def _observer(self, observer: Observer) -> Observer:
        """Return a copy that calls the C of its formulas."""
        if not isinstance(observer, FilteredObserver):
            return _with(observer, lift=self._lift)
        own, n = observer.filter, self.sizes["STATES"]
        if isinstance(own, SteadyFilter):
            lifting, at_start = lifting_program(own.phi), own.start
            start = Program.record(lambda x: lifting.run(x) - at_start, n)
        else:
            start = Program.record(lambda x: own.deviation(np.array(x, dtype=object)), n)
            step = "filter_model", own._step.function, "The state one sample on, from [x; u]."
            output = "sensors", own._output.function, "The outputs, from [x; u]."
            own = _with(own, _step=self._called(*step, "next"), _output=self._called(*output, "y"))
        length = len(start.outputs)
        state = Program.record(lambda memory: own.state(np.array(memory, dtype=object)), length)
        self.sizes |= {"ESTIMATE_START": self.controller._past, "ESTIMATE_LENGTH": length}
        self.formulas.definitions += [
            function("estimate_in", state, "memory", {"x": n}, "The state that a filter expects."),
            function("memory_for", start, "x", {"memory": length}, "The memory that expects x."),
        ]
        return _with(observer, lift=self._lift, filter=own)

    def _planner(self, law: RecedingHorizon) -> LinearPlanner | GaussNewtonPlanner:
        """Return the planner, or a copy that calls the C of its model."""
        if unknown := sorted(law.options - PLANNED_OPTIONS):
            raise InputError(
                f"The C has no counterpart of {checks.listing(f'{name}=' for name in unknown)}. "
                "Build the controller without it, or run it in Python."
            )
        if isinstance(planner := law.planner, LinearPlanner):
            return planner
        assert isinstance(planner, GaussNewtonPlanner)
        meaning = "The state one sample on, from [x; u; disturbances]."
        step = self._called("model", planner.model.step.function, meaning, "predicted")
        for called in self._lift, step:
            self.formulas.add(called.name, called.formula, called.meaning, slopes=True)
        return _with(planner, model=_with(planner.model, step=step))

    def _plan(self, law: RecedingHorizon, now: Situation) -> tuple[Array, Array]:
        """Return v and the law's memory, but for a warm start's, which the C writes itself."""
        drift, recording, follows = law.drift(now), self._recording, now.reference is not None
        if law.tube is not None:
            covered = np.append(now.x, now.disturbance + self.controller._calm)
            sizes, data = boxed(recording, law.tube, covered)
            self.sizes, self.data = self.sizes | sizes, self.data + data
        translate: Any = (
            linear_planning if isinstance(law.planner, LinearPlanner) else nonlinear_planning
        )
        self.planning = planning = translate(recording, law.planner, now, drift, follows)
        self.sizes, self.data = self.sizes | planning.sizes, self.data + planning.data
        return planning.v, np.zeros(0) if drift is None else law.remembered(now, drift, planning.v)


def _with(original: _Part, **attributes: Any) -> _Part:
    """Return a shallow copy with some attributes replaced."""
    twin = copy.copy(original)
    vars(twin).update(attributes)
    return twin
