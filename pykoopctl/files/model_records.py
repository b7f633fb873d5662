"""Models as plain JSON values, and back: version 1 of the format in docs/formats.md."""

import math
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.certificate import Certificate, ResidualShare, Subject
from pykoopctl.models.dictionaries import require_size
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.observables import Observables, Terms
from pykoopctl.models.regions import Region, as_region, box, grid, points
from pykoopctl.symbolic.fields import Field, Formula, Opaque, RayMean
from pykoopctl.symbolic.program import MAX_STEPS, Program, Step

Record = dict[str, Any]
Model = KoopmanStateSpace | KoopmanLPV

_REGIONS = {"box": box, "grid": grid, "points": points}


def to_record(model: Model) -> Record:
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
        "labels": {
            "inputs": model.input_labels,
            "outputs": model.output_labels,
            "states": model.state_labels,
        },
        "delays": frame.delays,
        "observables": list(phi),
        "offset": phi.offset,
        "recovery": phi.recovery,
        "operating_point": {"states": phi.origin, "inputs": frame.u_op, "outputs": frame.y_op},
        **{name: checks.real_array(getattr(model, name), f"The model's {name}") for name in "ACD"},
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
    flags = {"fitted": inner.fitted, "sampled": inner.sampled}
    return record | flags | {"B": _field(inner.B), "residual": _field(inner.residual)}


def _certificate(certificate: Certificate) -> Record:
    subject, share, region = certificate._subject, certificate.residual, certificate.region
    return {
        **{name: getattr(certificate, name) for name in ("gamma", "p", "lower", "gap", "method", "discount", "X")},
        "region": {"kind": type(region).__name__.lower(), "values": dict(region.values)},
        "C": subject.C,
        "outputs": subject.outputs,
        "relative_to": subject.caveat,
        "B": _field(subject.B),
        "residual": _field(subject.residual),
        "residual_share": share and {
            "gain": share.gain if math.isfinite(share.gain) else None, "peak": share.peak, "X": share.X
        },
        "witnesses": certificate._witnesses.T,
    }  # fmt: skip


def _field(field: Field | None) -> Record | None:
    if isinstance(field, Formula):
        return {"kind": "formula", "program": _program(field.program), "mix": field.mix}
    if isinstance(field, RayMean):
        return {
            "kind": "ray_mean",
            "program": _program(field.program),
            "ends": _program(field.ends),
        }
    return None if field is None else {"kind": "function"}


def _program(program: Program) -> Record:
    return {"steps": program.steps, "outputs": program.outputs}


def from_record(record: Record) -> Model:
    """Build the model. A damaged record raises `InputError`, or a key, type or value error."""
    frame, dt, name = _read_frame(record), checks.timebase(record["dt"]), _text(record["name"])
    n, m, p = len(frame.observables), len(frame.inputs), len(frame.outputs)
    A, C, D = (
        checks.matrix(record[key], shape, key)
        for key, shape in (("A", (n, n)), ("C", (p, n)), ("D", (p, m)))
    )
    model: Model
    if checks.choice(record["kind"], ("lti", "lpv"), "kind") == "lti":
        B, stored = checks.matrix(record["B"], (n, m), "B"), record["certificate"]
        certificate = None if stored is None else _read_certificate(stored, frame, A, B, bool(dt))
        model = KoopmanStateSpace(A, B, C, D, dt, frame=frame, certificate=certificate, name=name)
    else:
        model = KoopmanLPV(
            A,
            _read_field(record["B"], frame, m),
            C,
            D,
            dt,
            frame=frame,
            residual=_read_residual(record, frame),
            fitted=bool(record["fitted"]),
            sampled=bool(record["sampled"]),
            name=name,
        )
    model.update_names(
        **{kind: list(_texts(record["labels"][kind])) for kind in ("inputs", "outputs", "states")}
    )
    return model


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r:.30} should be text")
    return value


def _texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list):
        raise TypeError(f"{values!r:.30} should be a list")
    return tuple(map(_text, values))


def _read_frame(record: Record) -> Frame:
    states, inputs, outputs, texts = (
        _texts(record[key]) for key in ("states", "inputs", "outputs", "observables")
    )
    require_size(len(texts))
    point = record["operating_point"]
    phi = Observables(
        Terms(states, texts),
        checks.vector(record["offset"], texts, "offset"),
        checks.matrix(record["recovery"], (len(states), len(texts)), "recovery"),
        checks.vector(point["states"], states, "operating_point"),
    )
    phi(phi.origin[:, None])  # This parses the observables, so that a bad one is refused now.
    u_op, y_op = (
        checks.vector(point[key], names, "operating_point")
        for key, names in (("inputs", inputs), ("outputs", outputs))
    )
    return Frame(phi, inputs, outputs, u_op, y_op, checks.integer(record["delays"], "delays"))


def _read_certificate(
    record: Record, frame: Frame, A: Array, B: Array, discrete: bool
) -> Certificate:
    def number(value: Any) -> float:
        return checks.positive(value, "A figure of the certificate", or_zero=True)

    outputs, share, witnesses = (
        _texts(record["outputs"]),
        record["residual_share"],
        record["witnesses"],
    )
    if share is not None:
        gain = math.inf if share["gain"] is None else number(share["gain"])
        share = ResidualShare(gain, number(share["peak"]), checks.matrix(share["X"], A.shape, "X"))
    subject = Subject(
        A,
        checks.matrix(record["C"], (len(outputs), len(A)), "The certificate's C"),
        discrete,
        _read_field(record["B"], frame, len(frame.inputs)),
        _read_residual(record, frame),
        frame.signals,
        outputs,
        _text(record["relative_to"]),
    )
    return Certificate(
        gamma=number(record["gamma"]),
        p=checks.choice(record["p"], ("inf", "gh2"), "p"),
        lower=number(record["lower"]),
        gap=number(record["gap"]),
        X=checks.matrix(record["X"], A.shape, "X"),
        B_hat=B,
        region=_read_region(record["region"], frame),
        method=checks.choice(
            record["method"], ("auto", "polytope", "lfr", "grid", "sampled"), "method"
        ),
        discount=None
        if record["discount"] is None
        else checks.positive(record["discount"], "discount"),
        residual=share,
        _subject=subject,
        _witnesses=checks.matrix(witnesses, (len(witnesses), len(frame.signals)), "witnesses").T,
    )


def _read_region(record: Record, frame: Frame) -> Region:
    return as_region(_REGIONS[record["kind"]](record["values"]), frame.signals)


def _read_residual(record: Record, frame: Frame) -> Field | None:
    return None if record["residual"] is None else _read_field(record["residual"], frame, 1)


def _read_field(record: Record, frame: Frame, columns: int) -> Field:
    shape, arity = (len(frame.observables), columns), len(frame.signals)
    size = math.prod(shape)
    kind = checks.choice(record["kind"], ("formula", "ray_mean", "function"), "A formula's kind")
    if kind == "function":
        return Opaque(None, shape, tuple(range(arity)))
    if kind == "ray_mean":
        program = _read_program(record["program"], arity + 1, size)
        ends = _read_program(record["ends"], arity, 2 * shape[0])
        return RayMean(program, shape, ends, tuple(frame.u_op.tolist()))
    if record["mix"] is None:
        return Formula(_read_program(record["program"], arity, size), shape)
    program = _read_program(record["program"], arity, len(record["program"]["outputs"]))
    return Formula(
        program, shape, checks.matrix(record["mix"], (size, len(program.outputs)), "mix")
    )


def _read_program(record: Record, arity: int, outputs: int) -> Program:
    checks.integer(len(record["steps"]), "The length of a formula", most=MAX_STEPS)
    steps = (
        Step(_text(op), tuple(map(int, parents)), float(number))
        for op, parents, number in record["steps"]
    )
    program = Program(arity, tuple(steps), tuple(map(int, record["outputs"])))
    if len(program.outputs) != outputs or not program.is_well_formed():
        raise ValueError("a formula is not well formed")
    return program.select(range(outputs))


def plain(value: Any) -> Any:
    """Convert the NumPy values in a record, for `json.dumps`."""
    return np.asarray(value).tolist()
