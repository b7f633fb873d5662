"""From what a user passes as observables to an independent set that spans the states."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.errors import InputError
from pykoopctl.lifting.decomposition import express, first_dependent
from pykoopctl.models.dictionaries import Dictionary, Extent, require_size
from pykoopctl.models.observables import FunctionTerm, Lifting, Term, Terms
from pykoopctl.models.operating_point import pinned_inputs
from pykoopctl.symbolic.algebra import as_text
from pykoopctl.symbolic.calculus import degree
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.parser import quoted
from pykoopctl.symbolic.polynomial import Ring, coefficient_matrix


def resolve_observables(
    observables: Any,
    states: Sequence[str],
    *,
    origin: Array | None = None,
    extent: Extent | None = None,
) -> Lifting:
    """Expand dictionaries, put missing states first, and refuse a dependent set.

    With `origin`, every observable but a constant is shifted to vanish there. `extent` gives the
    lower and upper ends of the states, where they are known.
    """
    states = tuple(states)
    centre = np.zeros(len(states)) if origin is None else origin
    probes = probe_points(centre, extent, 1024)
    given = _expanded(observables, states, centre, extent, probes)
    names = [quoted(state) for state in states]
    candidates = Terms(states, (*names, *given))
    offset = _offset(candidates, origin)
    coefficients = _coefficients(candidates, offset, centre)
    by_entry = coefficients is not None
    rows = _values(candidates, offset, probes) if coefficients is None else coefficients

    kept = list(range(len(states), len(rows)))
    witness = _values(candidates, offset, probes) if _may_hide_identities(candidates) else rows
    if (index := first_dependent(witness[kept])) is not None:
        raise InputError(
            f"The observables are linearly dependent: {given[index]} is zero or a combination of "
            "those before it. Remove it."
        )
    absent = [i for i, name in enumerate(names) if name not in given]
    # A formula stands in for a state only if its terms prove it.
    unproven = candidates.program is not None and not by_entry
    if unproven or first_dependent(rows[kept + absent]) is None:
        kept, absent = absent + kept, []
    for i in reversed(absent):
        if not kept or express(rows[[i]], rows[kept], by_entry=by_entry)[1].any():
            kept.insert(0, i)
    require_size(len(kept))
    items = tuple(candidates.items[i] for i in kept)
    recovery, _ = express(rows[: len(states)], rows[kept], by_entry=by_entry)
    for row, name in zip(recovery, names, strict=True):
        if name in items:
            row[:] = np.arange(len(items)) == items.index(name)
    return Lifting(Terms(states, items), offset[kept], recovery, centre)


def probe_points(centre: Array, extent: Extent | None, count: int, inputs: int = 0) -> Array:
    """Return points at which to examine a function: in `extent`, or at several scales.

    An axis of no width is given some, unless it is a pinned one among the last `inputs`.
    """
    if extent is not None:
        reach = np.where(extent[1] > extent[0], 0.0, 0.1 * np.abs(centre) + 0.1)
        reach[len(centre) - inputs :] *= ~pinned_inputs(extent, inputs)
        return scatter(extent[0] - reach, extent[1] + reach, count)
    unit = scatter(-np.ones(len(centre)), np.ones(len(centre)), count)
    scales = np.resize([0.03, 0.3, 0.9, 0.9, 3.0], unit.shape[1])
    return centre[:, None] + np.where(centre, np.abs(centre), 1.0)[:, None] * unit * scales


def _expanded(
    observables: Any, states: tuple[str, ...], centre: Array, extent: Extent | None, probes: Array
) -> list[Term]:
    """List the terms. A dictionary adds only those that the list does not hold already."""
    several = isinstance(observables, Iterable) and not isinstance(observables, str)
    if isinstance(observables, Lifting):
        observables = observables.terms.items
    entries = [] if observables is None else list(observables) if several else [observables]
    require_size(len(entries))
    texts = [
        text.replace("^", "**") if (text := as_text(e)) and "`" not in text else text
        for e in entries
    ]
    terms: list[Term] = []
    for entry, text in zip(entries, texts, strict=True):
        if text is not None:
            terms.append(text)
        elif isinstance(entry, FunctionTerm):
            terms.append(entry)
        elif isinstance(entry, Dictionary):
            taken = {str(term).replace(" ", "") for term in (*terms, *texts)}
            new = entry.expand(states, centre, extent)
            terms += [term for term in new if term.replace(" ", "") not in taken]
        elif callable(entry):
            name = getattr(entry, "__name__", "")
            terms += FunctionTerm.of(
                entry, name if name.isidentifier() else f"phi{len(terms)}", probes
            )
        else:
            raise InputError(
                "An observable is a string, a SymPy expression, a function of the state or a "
                f"dictionary such as monomials(2), not a {type(entry).__name__}."
            )
        require_size(len(terms))
    return terms


def _offset(terms: Terms, origin: Array | None) -> Array:
    if origin is None:
        return np.zeros(len(terms.items))
    offset = np.where(terms.constant, 0.0, terms(origin[:, None])[:, 0])
    if not np.isfinite(offset).all():
        raise InputError(
            f"The observable {terms.items[np.argmin(np.isfinite(offset))]} is not finite at the "
            f"operating point {checks.describe_point(terms.states, origin)}. Choose another."
        )
    return offset


def _may_hide_identities(terms: Terms) -> bool:
    """Tell whether values may show a dependence, such as sin² + cos² = 1, that terms do not.

    They prove nothing about a function with kinks, which may change beyond the probes.
    """
    program = terms.program
    if program is None or np.isfinite(degree(program, program.axes)):
        return False
    return not any(step.op in ("max", "sign") for step in program.steps)


def _coefficients(terms: Terms, offset: Array, centre: Array) -> Array | None:
    """Return a row of coefficients for each term, if all can be expanded."""
    if terms.program is None:
        return None
    ring = Ring(len(centre), budget=1_000_000)
    try:
        point = ring.about(centre)
        shifted = [p - c for p, c in zip(ring.expand(terms.program, point), offset, strict=True)]
    except NoFormulaError:
        return None
    return coefficient_matrix(shifted, sorted({m for p in shifted for m in p.terms}))


def _values(terms: Terms, offset: Array, probes: Array) -> Array:
    """Return a row of values for each term."""
    values = terms(probes) - offset[:, None]
    defined = np.isfinite(values).all(axis=0)
    if defined.sum() < min(2 * len(values), probes.shape[1]):
        worst = terms.items[np.isfinite(values).sum(axis=1).argmin()]
        raise InputError(
            f"The observable {worst} is not finite at most of the points tried. Say where the "
            "states lie with region=, or choose another observable."
        )
    return values[:, defined]
