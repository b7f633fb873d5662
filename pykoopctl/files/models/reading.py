"""Models from plain values, each of which is checked."""

import math
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.certificates import tube_holds
from pykoopctl.analysis.tube import MAX_STEPS as MAX_TUBE_STEPS
from pykoopctl.analysis.verdict import verdict
from pykoopctl.certification.verification import holds
from pykoopctl.checks import Array, Timebase
from pykoopctl.files.models.entries import (
    read_provenance,
    read_region,
    read_text,
    read_texts,
    relabel,
)
from pykoopctl.files.models.writing import Entries, Model
from pykoopctl.models.certificate import Certificate, ResidualShare, Subject, Trust
from pykoopctl.models.dictionaries import require_size
from pykoopctl.models.frame import Frame, Tangent
from pykoopctl.models.lpv import Internals, KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.observables import Lifting, Terms
from pykoopctl.symbolic.fields import Field, Formula, Opaque, RayMean
from pykoopctl.symbolic.program import MAX_STEPS, Program, Step


def from_record(record: Entries) -> Model:
    """Build the model. A damaged record raises `InputError`, or a key, type or value error."""
    dt, name = checks.timebase(record["dt"]), read_text(record["name"])
    frame = _read_frame(record, dt)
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
        fields = _read_field(record["B"], frame, m), _read_residual(record, frame)
        origin = map(bool, (record["fitted"], record["sampled"], record.get("traced")))
        model = KoopmanLPV(A, Internals(*fields, None, *origin), C, D, dt, frame, name)
    relabel(model, record)
    return model


def _read_frame(record: Entries, dt: Timebase) -> Frame:
    states, inputs, outputs, texts = (
        read_texts(record[key]) for key in ("states", "inputs", "outputs", "observables")
    )
    require_size(len(texts))
    point = record["operating_point"]
    phi = Lifting(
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
    if (tangent := record.get("tangent")) is not None:
        A = checks.matrix(tangent["A"], (len(states), len(states)), "The tangent's A")
        B = checks.matrix(tangent["B"], (len(states), len(inputs)), "The tangent's B")
        tangent = Tangent(A, B, dt)
    delays = checks.integer(record["delays"], "delays")
    held = dict(record.get("held", {}))
    held = dict(zip(held, checks.vector(held, list(held), "held"), strict=True))
    provenance = read_provenance(record, states, outputs)
    return Frame(phi, inputs, outputs, u_op, y_op, delays, tangent, None, held, provenance)


def _read_certificate(
    record: Entries, frame: Frame, A: Array, B: Array, discrete: bool
) -> Certificate:
    def number(value: Any) -> float:
        return checks.positive(value, "A figure of the certificate", or_zero=True)

    outputs, share, witnesses = (
        read_texts(record["outputs"]),
        record["residual_share"],
        record["witnesses"],
    )
    if share is not None:
        gain = math.inf if share["gain"] is None else number(share["gain"])
        share = ResidualShare(gain, number(share["peak"]), checks.matrix(share["X"], A.shape, "X"))
    compared, no_D = record.get("compared"), np.zeros((len(outputs), B.shape[1]))
    p = checks.choice(record["p"], ("inf", "gh2", "tube"), "p")
    tube, dt = _read_tube(record, len(outputs), discrete) if p == "tube" else (None, None)
    subject = Subject(
        A,
        checks.matrix(record["C"], (len(outputs), len(A)), "The certificate's C"),
        checks.matrix(record.get("D", no_D), no_D.shape, "The certificate's D"),
        discrete,
        _read_field(record["B"], frame, len(frame.inputs)),
        _read_residual(record, frame),
        frame,
        frame.signals,
        outputs,
        read_text(record["relative_to"]),
        None if compared is None else Trust(checks.integer(compared, "compared")),
        read_texts(record.get("obstacles", [])),
    )
    return Certificate(
        gamma=number(record["gamma"]),
        p=p,
        lower=number(record["lower"]),
        gap=number(record["gap"]),
        X=checks.matrix(record["X"], A.shape if tube is None else (0, 0), "X"),
        B_hat=B,
        region=read_region(record["region"], frame.signals),
        method=checks.choice(
            record["method"], ("auto", "polytope", "lfr", "grid", "sampled"), "method"
        ),
        discount=None
        if record["discount"] is None
        else checks.positive(record["discount"], "discount"),
        residual=share,
        _subject=subject,
        _witnesses=checks.matrix(witnesses, (len(witnesses), len(frame.signals)), "witnesses").T,
        _check=holds if tube is None else tube_holds,
        tube=tube,
        dt=dt,
        _judge=verdict,
        _widths=_read_widths(record["widths"], len(outputs)) if "widths" in record else None,
    )


def _read_widths(rows: Any, outputs: int) -> Array:
    widths = np.array(rows, dtype=float).reshape(2, outputs)
    return np.where(np.isnan(widths), np.inf, widths)  # A null stands for no bound.


def _read_tube(record: Entries, outputs: int, discrete: bool) -> tuple[Array, float | None]:
    steps = checks.integer(len(record["tube"][0]) - 1, "The tube's steps", most=MAX_TUBE_STEPS)
    widths = checks.matrix(record["tube"], (outputs, steps + 1), "The tube")
    return widths, None if discrete else checks.positive(record["dt"], "The tube's dt")


def _read_residual(record: Entries, frame: Frame) -> Field | None:
    return None if record["residual"] is None else _read_field(record["residual"], frame, 1)


def _read_field(record: Entries, frame: Frame, columns: int) -> Field:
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


def _read_program(record: Entries, arity: int, outputs: int) -> Program:
    checks.integer(len(record["steps"]), "The length of a formula", most=MAX_STEPS)
    steps = (
        Step(read_text(op), tuple(map(int, parents)), float(number))
        for op, parents, number in record["steps"]
    )
    program = Program(arity, tuple(steps), tuple(map(int, record["outputs"])))
    if len(program.outputs) != outputs or not program.is_well_formed():
        raise ValueError("a formula is not well formed")
    return program.select(range(outputs))
