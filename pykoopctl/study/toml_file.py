"""Studies from the equations in a TOML file, in the format of docs/command.md."""

import re

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.lifting.lift import lift
from pykoopctl.models.discretisation import sample
from pykoopctl.models.plant import plant
from pykoopctl.models.regions import as_region
from pykoopctl.study.definition import Experiment, Section, Study
from pykoopctl.study.toml_values import (
    CONTROL,
    SYNTHESIS,
    TUBE,
    read_observables,
    read_region,
    requests,
    require_keys,
    table_of,
)

_FROM_EQUATIONS = (
    "observables",
    "region",
    "synthesis",
    "tube",
    "control",
    "inputs",
    "dt",
    "sample",
    "tolerance",
    "equations",
    "outputs",
    "params",
    "operating_point",
    "simulation",
)
#: Where each option goes that a message may offer; the first table that has it counts.
PLANT_TABLES = {"synthesis": SYNTHESIS, "": _FROM_EQUATIONS, "tube": TUBE, "control": CONTROL}


def plant_study(name: str, document: Section) -> Study:
    """Lift the equations that a file holds."""
    asked, observables = requests(document, CONTROL), read_observables(document.get("observables"))
    region = read_region(table_of(document, "region")) if "region" in document else None
    checks.known_names(document, _FROM_EQUATIONS, "the file")
    require_keys(document, ("inputs", "dt", "equations", "region"), "the file")
    system = plant(
        table_of(document, "equations"),
        inputs=document["inputs"],
        dt=document["dt"],
        outputs=table_of(document, "outputs") or None,
        params=table_of(document, "params"),
        name=re.sub(r"\W", "_", name),
    )
    region = as_region(region, system.state_labels + system.input_labels)
    rest = table_of(document, "operating_point") or None
    if "sample" in document:
        accuracy = {key: document[key] for key in document.keys() & {"tolerance"}}
        period = checks.positive(document["sample"], "sample")
        system = sample(system, period, region=region, **accuracy)
    elif "tolerance" in document:
        raise InputError("tolerance is that of sampling the plant. Add sample, or leave it out.")
    lpv = lift(system, observables, region=region, operating_point=rest)
    experiment = Experiment(**table_of(document, "simulation", ("steps", "dt", "x0", "amplitude")))
    return Study(name, lpv, region, experiment=experiment, plant=system, **asked)
