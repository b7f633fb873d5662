"""A whitelist parser for users' expressions. No text is ever executed."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pykoopctl.checks import listing, suggestion
from pykoopctl.errors import InputError
from pykoopctl.symbolic.operations import FUNCTIONS, Scalar, maximum, minimum, power
from pykoopctl.symbolic.program import Program

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_EXPONENT = 100

_NAME = r"[^\W\d]\w*(?:\[\d+\])?"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|`[^`]+`|\*\*|\S")
_SPELLINGS = {"abs": "absolute", "asin": "arcsin", "acos": "arccos", "atan": "arctan"}
_SINGLE = {name: FUNCTIONS[name] for name in FUNCTIONS.keys() - _SPELLINGS.values()}
_SINGLE |= {name: FUNCTIONS[numpy_name] for name, numpy_name in _SPELLINGS.items()}
_SEVERAL = {"min": minimum, "max": maximum}


def quoted(name: str) -> str:
    """Write a signal's name as an expression: in backticks, unless it is a plain word."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"


def parse(text: str, names: Mapping[str, Any]) -> Any:
    """Evaluate `text`, with each name standing for a number or a `Scalar`."""
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"An expression has {len(text):,} characters, past the limit of {MAX_LENGTH:,}. "
            "Write the plant as a function, with control.nlsys."
        )
    parser = _Parser(text, names)
    with np.errstate(all="ignore"):
        value = parser.sum()
    if parser.next:
        raise parser.unexpected()
    return value


def written(program: Program, names: Sequence[str]) -> str | None:
    """Return a text that parses to the same operations as a program of one output, if any does."""
    texts: list[str] = []

    def operand(i: int, *bare: str) -> str:
        loose = {"add", "mul", "pow"} - set(bare)
        return f"({texts[i]})" if program.steps[i].op in loose else texts[i]

    for op, parents, number in program.steps:
        if not parents:
            text = quoted(names[int(number)]) if op == "arg" else repr(float(number))
        elif op in ("add", "mul"):
            # A chain goes first, where it needs no brackets; and so does a product's number.
            kinds = [op, "const"] if op == "mul" else [op]
            a, b = sorted(parents, key=lambda i: program.steps[i].op not in kinds)
            if op == "add":
                term = operand(b, "mul", "pow")
                text = f"{texts[a]} - {term[1:]}" if term[0] == "-" else f"{texts[a]} + {term}"
            else:
                text = f"{operand(a, 'mul', 'pow')}*{operand(b, 'pow')}"
        elif op == "pow":
            text = f"{operand(parents[0])}**{repr(float(number)).removesuffix('.0')}"
        else:
            text = f"{op.replace('arc', 'a')}({', '.join(texts[i] for i in parents)})"
        if len(text) > MAX_LENGTH:
            return None
        texts.append(text)
    text = texts[program.outputs[0]]
    try:
        Program.record(lambda p: [parse(text, dict(zip(names, p, strict=True)))], len(names))
    except InputError:  # It is nested too deeply, say.
        return None
    return text


class _Parser:
    """Recursive descent, with Python's precedence and ``^`` as ``**``."""

    def __init__(self, text: str, names: Mapping[str, Any]) -> None:
        self.text, self.names = text, names
        self.tokens: list[str] = ["", *reversed(_TOKEN.findall(text))]
        self.depth = 0
        self.exponent = 1.0  # The product of the exponents stacked on the part being read.

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def take(self, *options: str) -> str:
        return self.tokens.pop() if self.next in options else ""

    def error(self, problem: str) -> InputError:
        shown = self.text if len(self.text) <= 70 else self.text[:67] + "..."
        return InputError(f"Cannot read {shown!r}: {problem}")

    def unexpected(self) -> InputError:
        if not self.next:
            return self.error("it ends too early; a value or a closing bracket is missing.")
        return self.error(
            f"{self.next[:30]!r} is out of place. Use numbers, names, functions, brackets and "
            "+ - * / **, and write every product with *."
        )

    def finite(self, value: Any) -> Any:
        if not isinstance(value, Scalar) and not math.isfinite(value):
            raise self.error(
                "a constant in it is too large or not defined, such as 1/0 or log(-1)."
            )
        return value

    def sum(self) -> Any:
        value = self.product()
        while sign := self.take("+", "-"):
            value = self.finite(value + self.product() if sign == "+" else value - self.product())
        return value

    def product(self) -> Any:
        value = self.signed()
        while sign := self.take("*", "/"):
            factor = self.signed()
            if sign == "/":
                self.finite(power(factor, -1))
            value = self.finite(value * factor if sign == "*" else value / factor)
        return value

    def signed(self) -> Any:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"it is nested more than {MAX_NESTING} deep. Flatten it.")
        sign = self.take("+", "-")
        value = self.signed() if sign else self.power()
        self.depth -= 1
        return -value if sign == "-" else value

    def power(self) -> Any:
        beside, self.exponent = self.exponent, 1.0
        value = self.atom()
        stacked = self.exponent
        if self.take("**", "^"):
            exponent = self.signed()
            if isinstance(exponent, Scalar) and not isinstance(value, Scalar) and value <= 0:
                raise self.error("a number raised to a signal must be positive.")
            stacked *= 1 if isinstance(exponent, Scalar) else abs(exponent)
            if stacked > MAX_EXPONENT:
                raise self.error(f"the exponent {stacked:g} is past the limit of {MAX_EXPONENT}.")
            value = self.finite(power(value, exponent))
        self.exponent = max(beside, stacked)
        return value

    def atom(self) -> Any:
        if self.take("("):
            return self.closed(self.sum())
        if re.fullmatch(_NUMBER, self.next):
            return self.finite(np.float64(self.tokens.pop()))
        if not re.fullmatch(rf"{_NAME}|`[^`]+`", self.next):
            raise self.unexpected()
        name = self.tokens.pop().strip("`")
        if self.take("("):
            return self.call(name)
        if name in self.names:
            return self.names[name]
        if name == "pi":
            return math.pi
        if self.next == "." and name in ("np", "numpy", "math", "sympy"):
            raise self.error(f"write functions without '{name}.', as in sin(x).")
        raise self.error(f"{name[:30]!r} is not a known name. {suggestion(name[:30], self.names)}")

    def call(self, name: str) -> Any:
        if name not in _SINGLE and name not in _SEVERAL:
            functions = listing(sorted([*_SINGLE, *_SEVERAL]), most=30)
            raise self.error(f"{name[:30]!r} is not a known function. Use {functions}.")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if (name in _SINGLE) != (len(arguments) == 1):
            needs = "one argument" if name in _SINGLE else "two or more arguments"
            raise self.error(f"{name} takes {needs}.")
        return self.closed(self.finite((_SINGLE.get(name) or _SEVERAL[name])(*arguments)))

    def closed(self, value: Any) -> Any:
        if not self.take(")"):
            raise self.unexpected()
        return value
