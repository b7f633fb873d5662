"""Write some functions as linear combinations of others, and say what is missing."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dictionaries import deviation
from pykoopctl.symbolic.algebra import identical
from pykoopctl.symbolic.calculus import round_off
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.parser import quoted
from pykoopctl.symbolic.polynomial import Ring, coefficient_matrix, exponents
from pykoopctl.symbolic.program import Map, Program

#: Relative distance from a span below which a function counts as lying in it.
TOLERANCE = 1e-10
#: The work that an expansion may take before values are asked whether it is worth more.
_QUICK = 200_000


def _column_sizes(rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def _equilibrated(rows: Array) -> tuple[Array, Array, Array]:
    """Scale rows and columns towards one, so that no unit decides what is negligible."""
    row_sizes = _column_sizes(rows.T)
    column_sizes = _column_sizes(rows / row_sizes[:, None])
    return rows / row_sizes[:, None] / column_sizes, row_sizes, column_sizes


def first_dependent(rows: Array) -> int | None:
    """Return the index of the first row that is a combination of the rows before it."""
    scaled, _, _ = _equilibrated(rows)
    new_part = np.zeros(len(rows))
    if scaled.size:
        diagonal = np.abs(np.diag(linalg.qr(scaled.T, mode="r")[0]))
        new_part[: len(diagonal)] = diagonal
    dependent = np.flatnonzero(new_part <= 1e-13 * np.linalg.norm(scaled, axis=1))
    return int(dependent[0]) if len(dependent) else None


def express(targets: Array, rows: Array, *, by_entry: bool) -> tuple[Array, Array]:
    """Write each target as weights @ rows. Return the weights, and what is left beyond round-off.

    Columns hold either coefficients (`by_entry`), each with its own unit, or values at points.
    """
    scaled, row_sizes, column_sizes = _equilibrated(rows)
    reached = np.abs(rows).max(axis=0, initial=0) > 0
    if by_entry and np.all(np.count_nonzero(rows, axis=1) == 1):
        return _select(targets, rows), np.where(reached, 0.0, targets)

    def solved(goals: Array) -> Array:
        weights = linalg.lstsq(scaled.T, (goals / column_sizes * reached).T, cond=1e-14)[0].T
        weights[np.abs(weights) <= 1e-12 * np.abs(weights).max(axis=1, keepdims=True)] = 0.0
        return weights / row_sizes

    def beyond_round_off(weights: Array) -> Array:
        left = targets - weights @ rows
        size = np.abs(targets) + np.abs(weights) @ np.abs(rows)
        if not by_entry:
            size = np.maximum(size, np.median(size, axis=1, keepdims=True))
        return np.where(np.abs(left) <= TOLERANCE * size, 0.0, left)

    weights = solved(targets)
    whole = np.rint(weights)
    weights = np.where(np.abs(weights - whole) <= 1e-13 * np.abs(whole), whole, weights)
    if by_entry:  # A weight that was dropped as round-off may be a true one, far below the others.
        weights += solved(beyond_round_off(weights))
    return weights, beyond_round_off(weights)


def _select(targets: Array, rows: Array) -> Array:
    """Read the weights off, free of round-off, where each row is a single term."""
    columns = np.abs(rows).argmax(axis=1)
    return targets[:, columns] / rows[np.arange(len(rows)), columns]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """targets = weights @ basis in the rows that are `closed`.

    `missing` is a term, with its coefficient, that the first other row needs, if one is known.
    """

    weights: Array
    closed: np.ndarray
    missing: tuple[str, float] | None = None


def decompose(
    targets: Map, basis: Map, names: Sequence[str], centre: Array, probes: Array
) -> Decomposition:
    """Formulas are matched term by term, which is a proof; Python functions only at `probes`."""
    if not (isinstance(targets, Program) and isinstance(basis, Program)):
        return _by_values(targets, basis, probes)
    ring = Ring(len(names), budget=_QUICK)
    try:
        found = _by_terms(targets, basis, ring, names, centre)
    except NoFormulaError:
        found, ring = _by_likely_terms(targets, basis, names, centre, probes)
    if found.closed.all() or (ring.budget >= 0 and not ring.calls):
        return found

    # An identity such as sin(a + b) = sin a cos b + cos a sin b hides from matching terms. Values
    # suggest the weights, and SymPy must confirm them.
    guess = _by_values(targets, basis, probes)
    weights, closed = found.weights.copy(), found.closed.copy()
    for row in np.flatnonzero(guess.closed & ~closed).tolist():
        if identical(_both_sides(targets.select([row]), guess.weights[row], basis)):
            weights[row], closed[row] = guess.weights[row], True
    same_culprit = closed.argmin() == found.closed.argmin()
    return Decomposition(weights, closed, found.missing if same_culprit else None)


def deviation_names(names: Sequence[str], centre: Array) -> list[str]:
    return [deviation(quoted(name), value) for name, value in zip(names, centre, strict=True)]


def _both_sides(target: Program, weights: Array, basis: Program) -> Program:
    return Program.record(
        lambda p: [target.run(p)[0], weights @ np.array(basis.run(p), dtype=object)], basis.arity
    )


def _by_terms(
    targets: Program, basis: Program, ring: Ring, names: Sequence[str], centre: Array
) -> Decomposition:
    point = ring.about(centre)
    rows, goals = ring.expand(basis, point), ring.expand(targets, point)
    monomials = sorted({m for p in rows + goals for m in p.terms})
    weights, left = express(
        coefficient_matrix(goals, monomials), coefficient_matrix(rows, monomials), by_entry=True
    )
    if 0 in monomials:  # An equilibrium is one only to round-off, which shows in the constant term.
        with np.errstate(all="ignore"):
            noise = round_off(targets, centre[:, None])[:, 0]
        left[np.abs(left[:, 0]) <= 8 * np.nan_to_num(noise, posinf=0.0), 0] = 0.0
    closed = ~np.any(left, axis=1)
    if closed.all():
        return Decomposition(weights, closed)
    row = left[closed.argmin()]
    column = min(
        np.flatnonzero(row), key=lambda j: (not monomials[j], sum(exponents(monomials[j]).values()))
    )
    try:
        term = ring.monomial_text(monomials[column], deviation_names(names, centre))
    except NoFormulaError:
        return Decomposition(weights, closed)
    return Decomposition(weights, closed, (term, row[column]) if len(term) <= 80 else None)


def _by_likely_terms(
    targets: Program, basis: Program, names: Sequence[str], centre: Array, probes: Array
) -> tuple[Decomposition, Ring]:
    """Expand only the rows that values do not refute: a sampled plant's have millions of terms."""
    ring, count = Ring(len(names)), len(targets.outputs)
    weights, closed = np.zeros((count, len(basis.outputs))), np.zeros(count, bool)
    rows = np.arange(count)
    with contextlib.suppress(InputError):
        rows = rows[_by_values(targets, basis, probes, allowance=1e-7).closed]
    if len(rows):
        try:
            found = _by_terms(targets.select(rows), basis, ring, names, centre)
        except NoFormulaError:
            ring.budget = -1
        else:
            if len(rows) == count:
                return found, ring
            weights[rows], closed[rows] = found.weights, found.closed
    return Decomposition(weights, closed), ring


def _by_values(targets: Map, basis: Map, probes: Array, allowance: float = 0.0) -> Decomposition:
    """A row closes if it is met to round-off, or to within `allowance` of its largest value."""
    goals, rows = targets(probes), basis(probes)
    defined = np.isfinite(goals).all(axis=0) & np.isfinite(rows).all(axis=0)
    if defined.sum() < 2 * len(rows):
        raise InputError(
            "The plant or an observable is NaN or infinite at most of the points tried. Say where "
            "it is defined with region= or operating_point=."
        )
    weights, left = express(goals[:, defined], rows[:, defined], by_entry=False)
    allowed = allowance * np.abs(goals[:, defined]).max(axis=1, keepdims=True)
    return Decomposition(weights, np.all(np.abs(left) <= allowed, axis=1))
