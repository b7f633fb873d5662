"""Design a study's controller, and prove its basin on the plant."""

import json
import re
from collections.abc import Mapping
from typing import Any

from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.feedback.optimal_feedback import optimal_feedback
from pykoopctl.controllers.feedback.static_gain import gain_table
from pykoopctl.loops.basins.basin import Basin
from pykoopctl.loops.basins.region_of_attraction import region_of_attraction
from pykoopctl.models.discretisation import sample
from pykoopctl.models.frame import frame_of
from pykoopctl.study.definition import Study


def design(study: Study) -> tuple[Controller, str]:
    """Return the controller, and a table of its gain."""
    lpv, options = study.lpv, _weights(study) | _chosen(study, "Q", "R")
    others = _chosen(study, "starts", "input_bounds", "dt", "time_limit")
    controller = optimal_feedback(lpv, region=study.region, **options, **others)
    weights = " and ".join(f"{name} = {as_toml(value)}" for name, value in options.items())
    notes = [
        "The controller is u = clip(u_op - K z), with z the observables less their values at rest.",
        f"It is tuned for {weights}.",
    ]
    return controller, gain_table(controller, notes)


def prove(study: Study, controller: Controller) -> Basin | None:
    """Return the basin on the plant, sampled as the controller is. Data give no plant to prove."""
    if (plant := study.plant) is None:
        return None
    plant = plant if plant.dt else sample(plant, controller.dt, region=study.region)
    return region_of_attraction(
        plant, controller, study.region, **_chosen(study, "params", "time_limit")
    )


def _chosen(study: Study, *keys: str) -> dict[str, Any]:
    return {key: value for key, value in (study.control or {}).items() if key in keys}


def _weights(study: Study) -> dict[str, Any]:
    frame, bounds = frame_of(study.lpv), study.region.bounds
    present = frame.states[: len(frame.outputs)] if frame.delays else frame.states
    return {
        weight: bryson({name: bounds[name] for name in names})
        for weight, names in (("Q", present), ("R", frame.inputs))
    }


def bryson(ranges: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """Bryson's rule, which needs no units: half the range of each signal costs the same."""
    halves = {name: (upper - lower) / 2 or 1.0 for name, (lower, upper) in ranges.items()}
    return {name: float(f"{half**-2:.3g}") for name, half in halves.items()}


def as_toml(value: Any) -> str:
    """Write an option as a TOML file would, to six digits."""
    if isinstance(value, dict):
        keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else as_toml(key) for key in value)
        pairs = (f"{key} = {as_toml(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return str(float(f"{value:.6g}") if isinstance(value, float) else value)
