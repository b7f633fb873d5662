"""Search for a finite set of observables that the unforced plant maps into its own span."""

from collections.abc import Sequence

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.decomposition import deviation_names
from pykoopctl.lifting.successor import at_input, successor
from pykoopctl.models.dictionaries import MAX_OBSERVABLES
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.observables import Lifting, Terms
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.parser import quoted
from pykoopctl.symbolic.polynomial import Ring, exponents
from pykoopctl.symbolic.program import Program

_MAX_ROUNDS = 40
_ADVICE = (
    "Pass region= for an approximate model, on observables that are chosen for you or on your "
    "own, such as monomials(3)."
)


def find_closure(plant: Dynamics, x_op: Array | None, u_op: Array, probes: Array) -> list[str]:
    """Start from the states and outputs, and add each term that their successors contain."""
    if not isinstance(plant.update, Program):
        raise InputError(f"No closure can be searched for: {plant.obstacles[0]}. {_ADVICE}")
    n = len(plant.states)
    centre = np.zeros(n) if x_op is None else x_op
    ring, names = Ring(n, budget=2_000_000), deviation_names(plant.states, centre)
    point = ring.about(centre)
    found = {
        next(iter(v.terms)): quoted(s) for v, s in zip(ring.variables(), plant.states, strict=True)
    }
    fresh = list(found.values())
    outputs = at_input(plant.output, n, u_op)
    try:
        needed = ring.expand(outputs, point) if isinstance(outputs, Program) else []
        needed = [p - p.terms.get(0, 0.0) for p in needed]
        for _ in range(_MAX_ROUNDS):
            needed += ring.expand(_successors(plant, fresh, u_op, probes), point)
            # About an operating point the observables are shifted, which takes up the constants.
            new = {m for p in needed for m in p.terms if m or x_op is None} - found.keys()
            if not new:
                return list(found.values())
            if len(found) + len(new) > MAX_OBSERVABLES:
                break
            found |= {m: ring.monomial_text(m, names) for m in sorted(new, key=_graded)}
            fresh, needed = list(found.values())[-len(new) :], []
    except (NoFormulaError, InputError):  # The terms have outgrown the limits of an expression.
        pass
    grown = [text for text in list(found.values())[n:] if len(text) < 30]
    examples = f" ({checks.listing(grown, most=4)})" if grown else ""
    raise InputError(f"No finite closure was found: the terms keep growing{examples}. {_ADVICE}")


def _graded(monomial: int) -> tuple[int, int]:
    return sum(exponents(monomial).values()), monomial


def _successors(plant: Dynamics, texts: Sequence[str], u_op: Array, probes: Array) -> Program:
    n, count = len(plant.states), len(texts)
    terms = Lifting(
        Terms(plant.states, tuple(texts)), np.zeros(count), np.zeros((n, count)), np.zeros(n)
    )
    program = at_input(successor(plant, terms, probes), n, u_op)
    assert isinstance(program, Program)
    return program
