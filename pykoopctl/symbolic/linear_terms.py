"""The sums and constant multiples of a program, gathered into weighted sums."""

from collections import Counter
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.program import Program

#: Weights of these sizes are rounded by a share of themselves, with no underflow or overflow.
_SIZES = 1e-150, 1e150
#: The key of the constant term.
_ONE = -1


class WeightedSum(NamedTuple):
    """weights·[the values of `steps`; 1]. Each weight is exact but for one rounding."""

    steps: tuple[int, ...]
    weights: Array


@lru_cache(maxsize=16)
def weighted_sums(program: Program) -> dict[int, WeightedSum | None]:
    """Return each linear step as a sum, or as None if it is only needed within other sums."""
    uses = Counter(parent for step in program.steps for parent in step.parents)
    terms: dict[int, dict[int, Fraction]] = {}
    needed = set(program.outputs)

    def expanded(i: int) -> dict[int, Fraction]:
        if program.steps[i].op == "const":
            return {_ONE: Fraction(program.steps[i].number)}
        if i in terms and (uses[i] == 1 or len(terms[i]) == 1):
            return terms[i]
        return {i: Fraction(1)}

    for i, (op, parents, _) in enumerate(program.steps):
        found: dict[int, Fraction] = {}
        if op in ("add", "mul"):
            a, b = sorted(map(expanded, parents), key=lambda side: side.keys() != {_ONE})
            if op == "add":
                found = {j: a.get(j, Fraction(0)) + b.get(j, 0) for j in a | b}
            elif a.keys() == {_ONE}:
                found = {j: a[_ONE] * weight for j, weight in b.items()}
        if any(found[j] for j in found if j != _ONE) and all(
            not weight or _SIZES[0] < abs(weight) < _SIZES[1] for weight in found.values()
        ):
            terms[i] = found
        else:
            needed.update(parents)
    sums: dict[int, WeightedSum | None] = dict.fromkeys(terms)
    for i in reversed(terms):
        if i in needed:
            needed.update(steps := tuple(j for j in terms[i] if j != _ONE))
            sums[i] = WeightedSum(
                steps, np.array([float(terms[i].get(j, 0)) for j in (*steps, _ONE)])
            )
    return sums
