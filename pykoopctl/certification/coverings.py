"""The ways to cover a region: branch and bound, and the paper's polytope, LFR and grid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.certification.candidate import MAX_ORDER, Candidate, Task, propose
from pykoopctl.certification.exchange import Accuracy, Outcome, exchange, measure
from pykoopctl.certification.sweep import MAX_POINTS, Proof, Query, Sweep, sweep
from pykoopctl.checks import Array
from pykoopctl.enclosures.linear_fractional import fraction
from pykoopctl.enclosures.polytope import polytope
from pykoopctl.errors import InputError, SolverError
from pykoopctl.lmi.solver import Solver, require_solver
from pykoopctl.models.regions import Box, Grid, Points, Region
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Field, Formula, RayMean
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Program

_GRID_POINTS = 100_000
_POLYTOPE_NUMBERS = 400_000


@dataclass(frozen=True, eq=False)
class Options:
    """How a bound is to be found, checked once."""

    method: str = "auto"
    resolution: Any = None
    vertices: Any = None
    solver: str = "cvxopt"
    time_limit: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.method, ("auto", "polytope", "lfr", "grid"), "method")
        for option, method in (("resolution", "grid"), ("vertices", "polytope")):
            if getattr(self, option) is not None and self.method != method:
                raise InputError(f'{option}= goes with method="{method}".')
        require_solver(self.solver)
        if self.time_limit is not None:
            checks.positive(self.time_limit, "time_limit")

    def covered(self, region: Region, B: Field, signals: tuple[str, ...]) -> Region:
        """Return the region on which the result will hold."""
        if not isinstance(region, Box):
            if self.method in ("polytope", "lfr") or self.resolution is not None:
                what = "resolution=" if self.method == "grid" else f'method="{self.method}"'
                raise InputError(f"{what} needs a box() as the region; leave it out for points.")
            return region
        if self.method != "grid":
            return region
        default = int(np.clip(_GRID_POINTS ** (1 / max(len(B.axes), 1)), 3, 101)) | 1
        counts = default if self.resolution is None else self.resolution
        if not isinstance(counts, Mapping):
            counts = dict.fromkeys(signals, counts)
        checks.require_names(counts, signals, "resolution")
        return Grid({
            name: np.unique(np.linspace(*ends, _count(counts[name], name)))
            for name, ends in region.bounds.items()
        })  # fmt: skip


def _count(value: Any, name: str) -> int:
    return checks.integer(value, f"The resolution of {name}", least=2, most=MAX_POINTS // 10)


def solve(
    task: Task, search: Sweep, options: Options, clock: Clock, start: Array | None
) -> Outcome:
    """Solve `task` over the sweep's region by the chosen method."""
    if options.method in ("auto", "grid"):
        return exchange(task, search, clock, start)
    if not isinstance(search, Proof) and options.vertices is None:
        raise InputError(
            f'method="{options.method}" needs a formula for B, but the plant or an observable '
            'is a Python function with none. Use method="auto", which samples, or method="grid".'
        )
    # Bounding B once finds any pole, before a solver is fed with one.
    n, m = search.field.shape
    search.maximise(Query(np.eye(n)[None], np.zeros((n, m)), rtol=10.0), clock)
    if options.method == "polytope":
        outcome = _on_polytope(task, search, options.vertices, clock)
    else:
        assert isinstance(search, Proof)
        outcome = _on_fraction(task, search, clock)
    return replace(outcome, optimum=_least_on_samples(task, search, outcome, clock))


def _least_on_samples(task: Task, search: Sweep, outcome: Outcome, clock: Clock) -> float:
    """Return the optimum for some true points, which shows what a method's overestimate costs."""
    if clock.expired or task.cap is not None:
        return 0.0
    B = np.concatenate([search.evaluate(outcome.witnesses), search.values], axis=2)
    solver = Solver(task.solver, Accuracy.of(search).solver, clock)
    try:
        return propose(task, B, 2, outcome.candidate, most=MAX_ORDER, solver=solver).optimum
    except SolverError:  # The bound stands without it.
        return 0.0


def _on_polytope(task: Task, search: Sweep, given: Any, clock: Clock) -> Outcome:
    n, m = search.field.shape
    if given is not None:
        vertices, task = _read_vertices(given, n, m), replace(task, slack=1e-6)
    elif isinstance(search, Proof) and search.axes:
        vertices = polytope(search.boxes, _POLYTOPE_NUMBERS // (n * m))
    else:
        vertices = search.values
    # A vertex is a point whose coordinates are the entries of B themselves.
    names = tuple(map(str, range(n * m)))
    entries = Formula(Program.record(lambda p: p, n * m), (n, m))
    corners = Points(dict(zip(names, vertices.reshape(n * m, -1), strict=True)))
    outcome = exchange(task, sweep(entries, corners, names), clock)
    confirmed = _confirmed(outcome.candidate, outcome.peak.upper[0], search, clock)
    beyond = confirmed.peak.attained > np.array([outcome.peak.upper[0] * (1 + 1e-6), 1.0])
    if given is not None and beyond.any():
        where = checks.describe_point(search.signals, confirmed.peak.points[:, beyond.argmax()])
        raise InputError(
            f"The polytope does not enclose B, which lies outside it at {where}. Widen it, or "
            "leave out vertices= to have one built."
        )
    return confirmed


def _read_vertices(given: Any, n: int, m: int) -> Array:
    if isinstance(given, list | tuple) and given:
        return np.stack([checks.matrix(v, (n, m), "Each vertex") for v in given], axis=-1)
    vertices = checks.real_array(given, "vertices")
    if vertices.ndim != 3 or vertices.shape[:2] != (n, m) or not vertices.size:
        raise InputError(
            f"vertices must be a list of {n}-by-{m} matrices, or an array of shape ({n}, {m}, "
            f"vertices), not of shape {vertices.shape}."
        )
    return vertices


def _on_fraction(task: Task, search: Proof, clock: Clock) -> Outcome:
    if task.cap is not None:
        raise InputError('slack= does not work with method="lfr". Use method="auto".')
    try:
        represented = fraction(_unclipped(search.field), search.lower, search.upper, search.signals)
    except NoFormulaError as error:
        raise InputError(f'method="lfr" cannot represent B: {error}. Use method="auto".') from None
    solver = Solver(task.solver, Accuracy.of(search).solver, clock)
    task = replace(task, fraction=represented)
    found = propose(task, search.values, 0, None, most=MAX_ORDER, solver=solver)
    return _confirmed(found, 1.0, search, clock)


def _unclipped(B: Formula | RayMean) -> Formula | RayMean:
    """Undo each clip to two constants, as of `fit_lpv`. The result is confirmed on the true B."""
    if not isinstance(B, Formula):
        return B
    steps = B.program.steps

    def inside(i: int) -> int | None:
        """Return what step i is, if it is -max(-max(value, low), -high)."""
        for op in "mul", "max", "mul", "max":
            varying = [j for j in steps[i].parents if steps[j].op != "const"]
            if steps[i].op != op or len(varying) != 1:
                return None
            (i,) = varying
        return i

    outputs = tuple(i if (j := inside(i)) is None else j for i in B.program.outputs)
    program = replace(B.program, outputs=outputs).select(range(len(outputs)))
    return replace(B, program=program)


def _confirmed(found: Candidate, claimed: float, search: Sweep, clock: Clock) -> Outcome:
    """Bound B in the candidate's ellipsoid independently, and keep the larger result."""
    peak = measure(found, search, search.points[:, :0], clock, np.inf)
    peak = replace(peak, upper=np.maximum(peak.upper, [claimed, 0.0]))
    return Outcome(found, peak, peak.points, 0.0)
