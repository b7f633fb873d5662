"""The nonlinear terms in a plant's own equations."""

import contextlib
from collections.abc import Sequence

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.successor import at_input
from pykoopctl.models.observables import Terms
from pykoopctl.symbolic.algebra import as_text, to_sympy
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.parser import quoted
from pykoopctl.symbolic.polynomial import Ring, generators
from pykoopctl.symbolic.program import Map, Program

_MAX_TERMS, _MAX_LENGTH = 40, 100


def nonlinear_terms(update: Map, states: Sequence[str], u_op: Array) -> list[str]:
    """Return the calls and the products in the unforced equations, the shortest first.

    A function with no formula has none. Terms that jump are left out, since no A follows them.
    """
    unforced, texts = at_input(update, len(states), u_op), set()
    if isinstance(unforced, Program):
        ring, names = Ring(len(states), budget=1_000_000), [quoted(state) for state in states]
        with contextlib.suppress(NoFormulaError):
            sums = ring.expand(unforced, ring.variables())
            terms = {term for row in sums for term in row.terms}
            factors = {factor for term in terms for factor in generators(term)}
            texts = {ring.monomial_text(term, names) for term in terms | factors} - {"1", *names}
    usable = (t for t in texts if len(t) <= _MAX_LENGTH and "sign(" not in t and "step(" not in t)
    return sorted(usable, key=lambda text: (len(text), text))[:_MAX_TERMS]


def readable(text: str, states: Sequence[str]) -> str:
    """Rewrite a term as one would by hand, ``c*exp(-80/T)`` for ``c*exp(-80*((T)**-1))``."""
    if "**-" not in text:  # SymPy takes long to import, and only quotients need it.
        return text
    with contextlib.suppress(InputError):
        program = Terms(tuple(states), (text,)).program
        if program and (written := to_sympy(program, states)):
            short = str(as_text(written[0]))
            return short if Terms(tuple(states), (short,)).program else text
    return text
