"""A plant as the text of its equations, and back through the parser that `plant` uses."""

import control as ct

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.models.entries import (
    read_provenance,
    read_region,
    read_text,
    read_texts,
    relabel,
)
from pykoopctl.files.models.writing import Entries, labels_record, provenance_record, region_record
from pykoopctl.models.discretisation import MAX_SUBSTEPS, SampledPlant, sampled_with
from pykoopctl.models.plant import WrittenEquations, identified, plant


def plant_record(system: ct.NonlinearIOSystem) -> Entries:
    """Describe a plant by its equations, with the values that its parameters have now."""
    sampled = isinstance(system, SampledPlant)
    update, output = (system.flow if sampled else system).updfcn, system.outfcn
    parts = [update] if output is None else [update, output]
    if not all(isinstance(part, WrittenEquations) and part.names == update.names for part in parts):
        raise InputError(
            "This system runs a Python function, which cannot be saved. Write its equations with "
            "plant(), or save an LTI model of it. Nothing was written."
        )
    values = [system.params.get(name) for name in update.parameters]
    values = checks.vector(values, update.parameters, "The plant's params").tolist()
    n, region = len(update.texts), getattr(system, "region", None)
    sampling = None
    if sampled:
        sampling = {"substeps": system.substeps, "error": system.integration_error}
    return {
        "kind": "plant",
        "name": system.name,
        "dt": system.dt,
        "states": update.names[:n],
        "inputs": update.names[n : len(update.names) - len(values)],
        "labels": labels_record(system),
        "equations": update.texts,
        "output_equations": output and output.texts,
        "params": dict(zip(update.parameters, values, strict=True)),
        "sampling": sampling,
        **provenance_record(update.provenance),
        **({"region": region_record(region)} if update.provenance and region else {}),
    }


def plant_from_record(record: Entries) -> ct.NonlinearIOSystem:
    """Build the plant. A damaged record raises `InputError`, or a key, type or value error."""
    states, inputs = read_texts(record["states"]), read_texts(record["inputs"])
    outputs, sampling = record["output_equations"], record["sampling"]
    system = plant(
        dict(zip(states, read_texts(record["equations"]), strict=True)),
        inputs=inputs,
        dt=record["dt"] if sampling is None else 0,
        outputs=outputs and {f"y[{i}]": text for i, text in enumerate(read_texts(outputs))},
        params=record["params"],
    )
    if sampling is not None:
        substeps = checks.integer(sampling["substeps"], "substeps", least=1, most=MAX_SUBSTEPS)
        error = checks.vector(sampling["error"], states, "The integration error")
        system = sampled_with(system, checks.positive(record["dt"], "dt"), substeps, error)
    relabel(system, record)
    system.name = checks.system_name(read_text(record["name"]))
    if sampling is None and (provenance := read_provenance(record, states, system.output_labels)):
        region = record.get("region")
        return identified(system, provenance, region and read_region(region, states + inputs))
    return system
