"""Models as plain values, in the format of docs/formats.md."""

import math
from dataclasses import asdict
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.verdict import final_widths, has_tube
from pykoopctl.errors import InputError
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.provenance import Provenance
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.fields import Field, Formula, Opaque, RayMean
from pykoopctl.symbolic.program import Program

Entries = dict[str, Any]
Model = KoopmanStateSpace | KoopmanLPV


def to_record(model: Model) -> Entries:
    """Describe a model by dicts, lists, strings and finite numbers."""
    frame = frame_of(model)
    phi = frame.observables
    if functions := [str(term) for term in phi.terms.items if not isinstance(term, str)]:
        raise InputError(
            f"The observable {checks.listing(functions)} is a Python function, which cannot be "
            "saved. Write it as a string or a SymPy expression. Nothing was written."
        )
    record = {
        "kind": "lpv" if isinstance(model, KoopmanLPV) else "lti",
        "name": model.name,
        "dt": model.dt,
        "states": frame.states,
        "inputs": frame.inputs,
        "outputs": frame.outputs,
        "labels": labels_record(model),
        "delays": frame.delays,
        "observables": list(phi),
        "offset": phi.offset,
        "recovery": phi.recovery,
        "operating_point": {"states": phi.origin, "inputs": frame.u_op, "outputs": frame.y_op},
        "held": frame.held,
        "tangent": frame.tangent and {"A": frame.tangent.A, "B": frame.tangent.B},
        **{name: checks.real_array(getattr(model, name), f"The model's {name}") for name in "ACD"},
        **provenance_record(frame.provenance),
    }
    if isinstance(model, KoopmanStateSpace):
        certificate = model.certificate
        valid = certificate is not None and math.isfinite(certificate.gamma)
        B = checks.real_array(model.B, "The model's B")
        return record | {
            "B": B,
            "certificate": _certificate(certificate) if certificate and valid else None,
        }
    inner = internals_of(model)
    if isinstance(inner.B, Opaque) or isinstance(inner.residual, Opaque):
        raise InputError(
            "This LPV model needs its plant, a Python function, which cannot be saved. Write the "
            "plant with plant(), or save an LTI model of it. Nothing was written."
        )
    flags = {"fitted": inner.fitted, "sampled": inner.sampled, "traced": inner.traced}
    return record | flags | {"B": _field(inner.B), "residual": _field(inner.residual)}


def labels_record(system: ct.NonlinearIOSystem) -> Entries:
    return {
        "inputs": system.input_labels,
        "outputs": system.output_labels,
        "states": system.state_labels,
    }


def provenance_record(provenance: Provenance | None) -> Entries:
    """Return the entry of an identified plant or model, and none for any other."""
    return {"provenance": asdict(provenance)} if provenance else {}


def region_record(region: Region) -> Entries:
    return {"kind": type(region).__name__.lower(), "values": dict(region.values)}


def _certificate(certificate: Certificate) -> Entries:
    subject, share, region = certificate._subject, certificate.residual, certificate.region
    figures = ["gamma", "p", "lower", "gap", "method", "discount", "X"]
    figures += [] if certificate.tube is None else ["tube", "dt"]
    entries = {name: getattr(certificate, name) for name in figures}
    if subject.is_opaque and has_tube(certificate):  # They cannot be found again after loading.
        entries["widths"] = [list(map(_finite, row)) for row in final_widths(certificate)]
    return entries | {
        "region": region_record(region),
        "C": subject.C,
        "D": subject.D,
        "outputs": subject.outputs,
        "relative_to": subject.caveat,
        "obstacles": subject.obstacles,
        "compared": subject.trust and subject.trust.compared,
        "B": _field(subject.B),
        "residual": _field(subject.residual),
        "residual_share": share and {"gain": _finite(share.gain), "peak": share.peak, "X": share.X},
        "witnesses": certificate._witnesses.T,
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _field(field: Field | None) -> Entries | None:
    if isinstance(field, Formula):
        return {"kind": "formula", "program": _program(field.program), "mix": field.mix}
    if isinstance(field, RayMean):
        return {
            "kind": "ray_mean",
            "program": _program(field.program),
            "ends": _program(field.ends),
        }
    return None if field is None else {"kind": "function"}


def _program(program: Program) -> Entries:
    return {"steps": program.steps, "outputs": program.outputs}


def plain(value: Any) -> Any:
    """Convert the NumPy values in a record, for `json.dumps`."""
    return np.asarray(value).tolist()
