"""Formulas as straight-line programs, recorded by running ordinary Python on stand-ins.

A program is plain data. It shares repeated subexpressions, so that Runge-Kutta steps compose
without growing exponentially, and it can be saved, loaded and run without executing any text.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.operations import (
    BINARY,
    NUMERIC,
    UNARY,
    NoFormulaError,
    Scalar,
    TooLongError,
    apply,
)

#: Maps (signals, points) to (values, points). It is a `Program` where a formula is known.
Map = Callable[[Array], Array]

MAX_STEPS = 200_000
_CHUNK = 16_384
_TOO_LONG = (
    f"the formula takes more than the limit of {MAX_STEPS:,} operations; use fewer observables, "
    "or sample() with a shorter dt or a larger tolerance"
)


class Step(NamedTuple):
    """One operation on earlier steps. `number` is a constant, an exponent or an argument index."""

    op: str
    parents: tuple[int, ...] = ()
    number: float = 0.0


@dataclass(frozen=True, repr=False)
class Program:
    """A function from `arity` numbers to ``len(outputs)`` numbers."""

    arity: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    #: If the steps are a loop written out, as those of Runge-Kutta are: that loop.
    looped: Map | None = field(default=None, compare=False)

    @staticmethod
    def record(function: Callable[[list[Any]], Iterable[Any]], arity: int) -> "Program":
        """Return the program of what `function` computes from a list of `arity` arguments."""
        tape = _Tape()
        with np.errstate(all="ignore"):
            results = list(function([tape.push(Step("arg", (), i)) for i in range(arity)]))
        if tape.refusal is not None:  # The function caught it, and went a way that numbers do not.
            raise tape.refusal
        outputs = [tape.position(result) for result in results]
        return _pruned(arity, list(tape.positions), outputs)

    def select(self, outputs: Iterable[int]) -> "Program":
        """Return the program of some of the outputs."""
        return _pruned(self.arity, self.steps, [self.outputs[i] for i in outputs])

    def is_well_formed(self) -> bool:
        """Tell whether every step is a known operation on earlier steps, as a file must show."""
        counts = {"arg": 0, "const": 0, "pow": 1} | dict.fromkeys(UNARY, 1)
        counts |= dict.fromkeys(BINARY, 2)
        return all(0 <= i < len(self.steps) for i in self.outputs) and all(
            counts.get(op) == len(parents)
            and all(0 <= parent < i for parent in parents)
            and math.isfinite(number)
            and (op != "arg" or number in range(self.arity))
            for i, (op, parents, number) in enumerate(self.steps)
        )

    @cached_property
    def dependence(self) -> tuple[frozenset[int], ...]:
        """For each step, the arguments that it depends on."""
        found: list[frozenset[int]] = []
        for op, parents, number in self.steps:
            own = frozenset([int(number)] if op == "arg" else [])
            found.append(own.union(*(found[parent] for parent in parents)))
        return tuple(found)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The arguments that any output depends on."""
        return tuple(sorted(int(step.number) for step in self.steps if step.op == "arg"))

    @cached_property
    def _last_uses(self) -> list[list[int]]:
        last = {parent: i for i, step in enumerate(self.steps) for parent in step.parents}
        freed: list[list[int]] = [[] for _ in self.steps]
        for parent in last.keys() - set(self.outputs):
            freed[last[parent]].append(parent)
        return freed

    def run(self, arguments: Sequence[Any] | Array) -> list[Any]:
        """Evaluate on numbers, arrays or `Scalar` objects. The caller sets NumPy's error state."""
        numeric = isinstance(arguments, np.ndarray) and arguments.dtype != object
        values: list[Any] = []
        for (op, parents, number), freed in zip(self.steps, self._last_uses, strict=True):
            if not parents:
                values.append(arguments[int(number)] if op == "arg" else number)
                continue
            operands = [values[parent] for parent in parents]
            if op == "pow":
                operands.append(number)
            values.append(NUMERIC[op](*operands) if numeric else apply(op, *operands))
            for parent in freed:
                values[parent] = None
        return [values[i] for i in self.outputs]

    def __call__(self, points: Array) -> Array:
        """Map (arity, points) to (outputs, points). Undefined values come back as NaN or inf."""
        result = np.empty((len(self.outputs), points.shape[1]))
        with np.errstate(all="ignore"):
            if points.shape[1] == 1:  # Scalars are several times faster than arrays of one.
                result[:, 0] = self.run(points[:, 0])
                return result
            for start in range(0, points.shape[1], _CHUNK):
                chunk = slice(start, start + _CHUNK)
                for row, value in zip(result, self.run(points[:, chunk]), strict=True):
                    row[chunk] = value
        return result


class _Tape:
    """The steps recorded so far, each once."""

    def __init__(self) -> None:
        self.positions: dict[Step, int] = {}
        self.refusal: NoFormulaError | None = None

    def refuse(self, error: NoFormulaError) -> NoReturn:
        self.refusal = error
        raise error

    def push(self, step: Step) -> "_Node":
        if len(self.positions) >= MAX_STEPS:
            self.refuse(TooLongError(_TOO_LONG))
        return _Node(self, self.positions.setdefault(step, len(self.positions)))

    def position(self, value: Any) -> int:
        if isinstance(value, _Node):
            return value.index
        if not math.isfinite(value):
            self.refuse(NoFormulaError(f"it holds a constant that is {value}"))
        return self.push(Step("const", (), float(value))).index


class _Node(Scalar):
    """A value on a tape. Zeros and ones are folded, so that derivatives stay sparse."""

    def __init__(self, tape: _Tape, index: int) -> None:
        self.tape, self.index = tape, index

    def refuse(self, reason: str) -> NoReturn:
        self.tape.refuse(NoFormulaError(reason))

    def apply(self, op: str, other: Any) -> Any:
        if op in UNARY:
            return self.tape.push(Step(op, (self.index,)))
        if not isinstance(other, _Node):
            if (op, other) in (("add", 0), ("mul", 1), ("pow", 1), ("max", -math.inf)):
                return self
            if other == 0 and op in ("mul", "pow"):
                return float(op == "pow")
            if op == "pow":
                return self.tape.push(Step(op, (self.index,), other))
        elif op == "mul" and other.index == self.index:
            return self.apply("pow", 2.0)
        return self.tape.push(Step(op, tuple(sorted((self.index, self.tape.position(other))))))


def _pruned(arity: int, steps: Sequence[Step], outputs: Sequence[int]) -> Program:
    """Drop the steps that no output needs."""
    needed = set(outputs)
    for i in reversed(range(len(steps))):
        if i in needed:
            needed.update(steps[i].parents)
    new = {old: i for i, old in enumerate(sorted(needed))}
    kept = (steps[i]._replace(parents=tuple(new[p] for p in steps[i].parents)) for i in new)
    return Program(arity, tuple(kept), tuple(new[i] for i in outputs))
