"""A program as a C function that reads like its formulas."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import count
from typing import NamedTuple

from pykoopctl.codegen.generation.c_syntax import definition, literal
from pykoopctl.symbolic.program import Program

_SUM, _PRODUCT, _ATOM = range(3)
#: A longer expression is broken into statements.
_LONGEST = 72
_CALLS = {
    "arctan": "atan",
    "arcsin": "asin",
    "max": "larger",
    "sign": "signum",
    "step": "heaviside",
}


class _Term(NamedTuple):
    """An expression, with its sign kept apart so that a + (-1)*b can be written a - b."""

    text: str
    binding: int = _ATOM
    negative: bool = False

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def __str__(self) -> str:
        return f"-{self.within(_PRODUCT)}" if self.negative else self.text


class Listing:
    """The statements that compute a program's steps, each written when it is first needed.

    A value that is used once stays within its expression. `arguments` are the C of the program's.
    """

    def __init__(self, program: Program, arguments: Sequence[str]) -> None:
        self.lines: list[str] = []
        self._steps, self._arguments, self._names = program.steps, arguments, count()
        self._uses = Counter([*program.outputs, *(i for s in program.steps for i in s.parents)])
        self._terms: dict[int, _Term] = {}

    def expressions(self, wanted: Sequence[int]) -> list[str]:
        """Return the C of these steps, after adding the statements that it needs."""
        needed = set(wanted) - self._terms.keys()
        for i in reversed(range(len(self._steps))):
            if i in needed:
                needed.update(p for p in self._steps[i].parents if p not in self._terms)
        for i in sorted(needed):
            self._terms[i] = self._term(i)
        return [str(self._terms[i]) for i in wanted]

    def assign(self, targets: Sequence[str], wanted: Sequence[int]) -> None:
        values = self.expressions(wanted)
        self.lines += [f"{t} = {value};" for t, value in zip(targets, values, strict=True)]

    def _term(self, index: int) -> _Term:
        op, parents, number = self._steps[index]
        if op == "arg":
            return _Term(self._arguments[int(number)])
        if op == "const":
            return _Term(literal(abs(number)), negative=number < 0)
        operands = [self._terms[parent] for parent in parents]
        for i in sorted(range(len(operands)), key=lambda i: -len(operands[i].text)):
            if len(_operation(op, operands, number).text) > _LONGEST:
                operands[i] = self._named(operands[i])
        term = _operation(op, operands, number)
        return term if self._uses[index] == 1 else self._named(term)

    def _named(self, term: _Term) -> _Term:
        if re.fullmatch(r"[\w.]+(\[\d+\])?", term.text):
            return term
        self.lines.append(f"const double {(name := f't{next(self._names)}')} = {term};")
        return _Term(name)


def function(
    name: str,
    program: Program,
    reads: str,
    writes: Mapping[str, int],
    meaning: str,
    *closing: str,
) -> str:
    """Return a function from the array that it `reads` to those that it `writes`, by length."""
    listing = Listing(program, entries({reads: program.arity}))
    listing.assign(entries(writes), program.outputs)
    parameters = [f"const double *{reads}", *(f"double *restrict {array}" for array in writes)]
    return definition(f"static void {name}", parameters, [*listing.lines, *closing], meaning)


def entries(arrays: Mapping[str, int]) -> list[str]:
    """Return each entry of some arrays, which are given by length."""
    return [f"{array}[{i}]" for array, length in arrays.items() for i in range(length)]


def _operation(op: str, operands: list[_Term], number: float) -> _Term:
    if op == "add":
        return _sum(*operands)
    if op == "mul":
        return _product(*operands)
    if op == "pow":
        return _power(operands[0], number)
    return _Term(f"{_CALLS.get(op, op)}({', '.join(map(str, operands))})")


def _sum(a: _Term, b: _Term) -> _Term:
    a, b = sorted([a, b], key=lambda term: (term.binding != _SUM, term.negative))
    return _Term(f"{a} {'-' if b.negative else '+'} {b.within(_PRODUCT)}", _SUM)


def _product(a: _Term, b: _Term) -> _Term:
    negative = a.negative != b.negative
    a, b = sorted([a, b], key=lambda t: (_is_reciprocal(t), t.binding != _PRODUCT, t.text[0] > "9"))
    if "1.0" in (a.text, b.text):
        return (b if a.text == "1.0" else a)._replace(negative=negative)
    factor = b.text.removeprefix("1 ") if _is_reciprocal(b) else f"* {b.within(_ATOM)}"
    return _Term(f"{a.within(_PRODUCT)} {factor}", _PRODUCT, negative)


def _is_reciprocal(term: _Term) -> bool:
    return term.binding == _PRODUCT and term.text.startswith("1 / ")


def _power(base: _Term, exponent: float) -> _Term:
    if exponent < 0:
        divisor = _power(base, -exponent)
        return _Term(f"1 / {divisor.within(_ATOM)}", _PRODUCT, divisor.negative)
    if exponent == 1:
        return base
    if exponent in (0.5, 2):
        return _Term(f"{'square' if exponent == 2 else 'sqrt'}({base})")
    if exponent in range(3, 17):
        return _Term(f"whole_power({base}, {int(exponent)})")
    return _Term(f"pow({base}, {literal(exponent)})")
