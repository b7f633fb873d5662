"""What the header says of one controller: its kind, its signals and their units."""

from collections.abc import Mapping, Sequence

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.codegen.generation.c_syntax import comment, constants, harmless
from pykoopctl.codegen.generation.translation import Translation
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.estimation.filters import SteadyFilter
from pykoopctl.controllers.estimation.output_feedback import FilteredObserver
from pykoopctl.controllers.feedback.static_gain import Feedback
from pykoopctl.controllers.predictive.receding_horizon import RecedingHorizon
from pykoopctl.models.provenance import FITTED

_UNITS = (
    "Every signal is in the plant's own units, those of its equations or its data, with no offset "
    "and no scaling. Each list gives the positions in one array, and ends with its length."
)
_ESTIMATOR = """
/* The estimate of the plant's state at the next sample. A reset puts it at the operating point. */
void $_get_estimate(const $_state *state, double *x);
$_status $_set_estimate($_state *state, const double *x);
"""


def header_fields(step: Translation, name: str, units: Mapping[str, str]) -> dict[str, str]:
    """Return the fields of ``interface.h``, for the prefix `name`."""
    controller, frame, prefix = step.controller, step.controller._frame, name.upper()

    def listed(
        kind: str, length: str, names: Sequence[str], rests: Array, notes: Sequence[str] = ()
    ) -> str:
        lines = []
        for i, constant in enumerate(constants(f"{prefix}_{kind}", names)):
            unit = f" in {harmless(units[names[i]])}" if names[i] in units else ""
            about = f"rests at {rests[i]:.9g}{notes[i] if notes else ''}"
            lines.append(f'    {constant}, /* "{harmless(names[i])}"{unit}: {about} */\n')
        return f"enum {{\n{''.join(lines)}    {prefix}_{length}\n}};"

    ranges = [f", stays in [{low:.9g}, {high:.9g}]" for low, high in input_bounds(controller).T]
    tracked = controller._tracked if controller._follows else ()
    lists = [
        listed("MEASURED", "MEASUREMENTS", controller._measured, resting_measurement(controller)),
        listed("REFERENCE", "REFERENCES", tracked, controller._resting[:, 0]),
        listed(
            "DISTURBANCE", "DISTURBANCES", controller._signals.disturbances, controller._calm[:, 0]
        ),
        listed("INPUT", "INPUTS", frame.inputs, frame.u_op, ranges),
    ]
    if filtered := isinstance(controller._observer, FilteredObserver):
        lists.append(listed("ESTIMATED", "ESTIMATES", frame.states, frame.observables.origin))
    return {
        "title": comment(_title(step, filtered)).removesuffix(" */"),
        "signals": comment(_UNITS) + "\n" + "\n\n".join(lists),
        "estimator": _ESTIMATOR.replace("$", name) * filtered,
    }


def _title(step: Translation, filtered: bool) -> str:
    law, dt, sizes = step.controller._law, step.controller.dt, step.sizes
    kind = "Feedback from the lifted state"
    if isinstance(law, RecedingHorizon):
        kind = f"Predictive control on {'a nonlinear' if 'HORIZON' in sizes else 'a linear'} model"
    timing = f"Its sampling time is {dt:.9g}, in the model's unit of time."
    if dt is True or not dt:
        timing = "Call it at the model's own rate." if dt else "Call it as often as you can."
    effort = step.planning.effort if step.planning else ""
    if filtered and step.controller._observer.looks_back:
        timing += " Read the sensors before the new input is applied: they show the last one."
    origin = ""
    if step.controller._frame.provenance:
        origin = f" It was designed on a fit to data: every claim about it is relative to {FITTED}."
        origin += " It reads that model's states, which need not be measurable." * (not filtered)
    return f"{kind}{', with a Kalman filter' * filtered}.{origin} {timing} {effort}"


def input_bounds(controller: Controller) -> Array:
    """Return the least and the greatest inputs, (2, inputs), in physical units."""
    law = controller._law
    assert isinstance(law, Feedback | RecedingHorizon)
    ends = law.input_range if isinstance(law, Feedback) else (law.lower, law.upper)
    return np.array(ends) + controller._frame.u_op


def resting_measurement(controller: Controller) -> Array:
    """Return what the sensors show at the operating point."""
    if not isinstance(observer := controller._observer, FilteredObserver):
        return controller._signals.select(controller._measured)[1]
    if isinstance(own := observer.filter, SteadyFilter):
        return own._y_start
    return own._sensors(own.rest)[0]
