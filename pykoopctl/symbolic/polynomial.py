"""Programs expanded into sums of terms.

The terms are monomials in *generators*: the arguments, and each distinct call such as ``sin(x)``
or ``1/(1 + x)``. Coefficients are floats with a running bound on their round-off, because exact
fractions are too slow for a hundred observables.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pykoopctl.symbolic.operations import NUMERIC, NoFormulaError, Scalar
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import EPS, TINY, ball

# A monomial is one integer with this many bits for each exponent, so that products are sums.
_BITS = 16
#: A sum this far below its parts is what round-off leaves of a zero.
_CANCELLATION = 1e-13


def exponents(monomial: int) -> dict[int, int]:
    """Return the exponent of each generator that occurs in a monomial."""
    count = -(-monomial.bit_length() // _BITS)
    return {i: k for i in range(count) if (k := (monomial >> (_BITS * i)) % (1 << _BITS))}


def generators(monomial: int) -> list[int]:
    """Return each generator that occurs in a monomial, as a monomial of its own."""
    return [1 << (_BITS * i) for i in exponents(monomial)]


@dataclass
class Ring:
    """The generators that some polynomials share, and the work that they may still take."""

    arity: int
    budget: int = 6_000_000
    calls: list[tuple[str, "Polynomial", Any]] = field(default_factory=list)
    _known: dict[Any, int] = field(default_factory=dict)

    def variables(self) -> list["Polynomial"]:
        return [self._generator(i) for i in range(self.arity)]

    def about(self, centre: Iterable[float]) -> list["Polynomial"]:
        """Return the arguments whose deviations from `centre` are the variables."""
        return [delta + value for delta, value in zip(self.variables(), centre, strict=True)]

    def on_box(self, lower: np.ndarray, upper: np.ndarray, axes: Sequence[int]) -> list[Any]:
        """Return the arguments that cover a box along `axes` as the variables run from -1 to 1."""
        centre, radius = ball(lower, upper)
        arguments = list(centre)
        for axis, t in zip(axes, self.variables(), strict=True):
            arguments[axis] += radius[axis] * t
        return arguments

    def expand(self, program: Program, arguments: Sequence[Any]) -> list["Polynomial"]:
        """Run `program` on polynomials and numbers."""
        with np.errstate(all="ignore"):
            return [self.convert(value) for value in program.run(arguments)]

    def convert(self, value: Any) -> "Polynomial":
        if isinstance(value, Polynomial):
            return value
        return Polynomial(self, {0: float(value)} if value else {})

    def call(self, op: str, argument: "Polynomial", other: Any) -> "Polynomial":
        """Return the generator that stands for a call which is no polynomial."""
        key = (op, argument.key(), other.key() if isinstance(other, Polynomial) else other)
        if key not in self._known:
            self.spend(10_000)
            self._known[key] = self.arity + len(self.calls)
            self.calls.append((op, argument, other))
        return self._generator(self._known[key])

    def spend(self, work: int) -> None:
        self.budget -= work
        if self.budget < 0:
            raise NoFormulaError("its expansion has too many terms")

    def _generator(self, index: int) -> "Polynomial":
        return Polynomial(self, {1 << (_BITS * index): 1.0}, degree=1)

    def monomial_text(self, monomial: int, names: Sequence[str]) -> str:
        """Write a monomial so that the parser reads it back."""
        factors = []
        for i, k in exponents(monomial).items():
            base = names[i] if i < self.arity else self._call_text(i - self.arity, names)
            factors.append(base if k == 1 else f"{base}**{k}")
        return "*".join(factors) or "1"

    def _call_text(self, index: int, names: Sequence[str]) -> str:
        op, argument, other = self.calls[index]
        inside = argument.text(names)
        if op == "pow":
            return f"sqrt({inside})" if other == 0.5 else f"(({inside})**{other:.15g})"
        if op == "max":
            inside += ", " + other.text(names)
        self.spend(len(inside))
        return f"{op.replace('arc', 'a')}({inside})"


class Polynomial(Scalar):
    """Coefficients by monomial. `error` bounds the round-off in the sum of their magnitudes."""

    def __init__(
        self, ring: Ring, terms: dict[int, float], error: float = 0.0, degree: int = 0
    ) -> None:
        self.ring, self.terms, self.error, self.degree = ring, terms, error, degree
        self.size = sum(map(abs, terms.values()))
        if degree >= 1 << (_BITS - 1) or not math.isfinite(self.size):
            raise NoFormulaError("its expansion overflows")

    def key(self) -> frozenset[tuple[int, str]]:
        return frozenset((monomial, f"{c:.13e}") for monomial, c in self.terms.items())

    def text(self, names: Sequence[str], digits: int = 15) -> str:
        """Write the polynomial so that the parser reads it back."""
        parts = []
        for monomial, c in sorted(self.terms.items()):
            number, word = f"{c:.{digits}g}", self.ring.monomial_text(monomial, names)
            unit = {"1": word, "-1": "-" + word}.get(number, f"{number}*{word}")
            parts.append(unit if monomial else number)
        return " + ".join(parts).replace("+ -", "- ") or "0"

    def apply(self, op: str, other: Any) -> Any:
        if op in ("add", "mul", "max"):
            other = self.ring.convert(other)
        if op == "add":
            return self._plus(other)
        if op == "mul":
            return self._times(other)
        if op == "pow" and other % 1 == 0 and other != -1:
            base = self if other >= 0 else self.ring.convert(self.apply("pow", -1.0))
            return math.prod([base] * int(abs(other)), start=self.ring.convert(1.0))
        operands = [self] if other is None else [self, self.ring.convert(other)]
        if not any(any(operand.terms) for operand in operands):
            return self.ring.convert(NUMERIC[op](*(p.terms.get(0, 0.0) for p in operands)))
        return self.ring.call(op, self, other)

    def _plus(self, other: "Polynomial") -> "Polynomial":
        self.ring.spend(len(other.terms) + len(self.terms) // 8)
        terms = dict(self.terms)
        error = self.error + other.error + EPS * (self.size + other.size)
        error += _accumulate(terms, other.terms.items())
        return Polynomial(self.ring, terms, error, max(self.degree, other.degree))

    def _times(self, other: "Polynomial") -> "Polynomial":
        self.ring.spend(len(self.terms) * len(other.terms))
        rounding = EPS * min(len(self.terms), len(other.terms)) * (self.size * other.size)
        rounding += TINY * bool((self.size or self.error) and (other.size or other.error))
        error = self.error * (other.size + other.error) + other.error * self.size + rounding
        terms: dict[int, float] = {}
        for first, a in self.terms.items():
            error += _accumulate(terms, ((first + m, a * b) for m, b in other.terms.items()))
        return Polynomial(self.ring, terms, error, self.degree + other.degree)


def _accumulate(terms: dict[int, float], more: Iterable[tuple[int, float]]) -> float:
    """Add to `terms` in place, drop those that cancel, and return how much was dropped."""
    dropped = 0.0
    for monomial, c in more:
        total = terms[monomial] = terms.get(monomial, 0.0) + c
        if abs(total) <= _CANCELLATION * abs(c):
            dropped += abs(terms.pop(monomial))
    return dropped


def coefficient_matrix(polynomials: Sequence[Polynomial], monomials: Sequence[int]) -> np.ndarray:
    """Return one row of coefficients for each polynomial."""
    rows = [[p.terms.get(monomial, 0.0) for monomial in monomials] for p in polynomials]
    return np.array(rows).reshape(len(polynomials), len(monomials))
