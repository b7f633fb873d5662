"""A C function that is recorded from Python's own code, and calls other C on the way."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import islice
from string import Template
from typing import Any, NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.codegen.generation.c_formulas import CFormulas
from pykoopctl.codegen.generation.c_function import Listing, entries
from pykoopctl.codegen.generation.c_syntax import array
from pykoopctl.symbolic.program import Program, Step


class _Call(NamedTuple):
    lines: tuple[str, ...]
    given: dict[str, Array]
    result: str
    length: int


class Recording:
    """Runs Python on stand-ins for the arrays that a function `reads`, given by length."""

    def __init__(self, reads: Mapping[str, int]) -> None:
        self._reads, self._arguments = reads, entries(reads)
        self._calls: list[_Call] = []
        self._arrays: dict[tuple[str, ...], str] = {}
        self._taken = set(reads)
        self._tape: Any = None

    def call(self, result: str, length: int, /, *lines: str, **given: Array) -> Array:
        """Return stand-ins for the array that some lines of C write.

        The lines name that array as ``$out``, and each one that they are `given` as ``$name``.
        """
        name, start = self._fresh(result), len(self._arguments)
        self._calls.append(_Call(lines, given, name, length))
        self._arguments += entries({name: length})
        return np.array(
            [self._tape.push(Step("arg", (), start + i)) for i in range(length)], dtype=object
        )

    def body(self, step: Callable[..., Mapping[str, Array]]) -> list[str]:
        """Return the statements of `step`, which maps the arrays read to those written, by name."""
        writes: dict[str, int] = {}

        def on_stand_ins(arguments: list[Any]) -> list[Any]:
            self._tape, ends = arguments[0].tape, np.cumsum([*self._reads.values()])[:-1]
            written = step(*np.split(np.array(arguments, dtype=object), ends))
            writes.update({name: len(values) for name, values in written.items()})
            handed = [values for call in self._calls for values in call.given.values()]
            return [value for values in [*handed, *written.values()] for value in values]

        program = Program.record(on_stand_ins, len(self._arguments))
        listing = Listing(replace(program, arity=len(self._arguments)), self._arguments)
        outputs = iter(program.outputs)
        for call in self._calls:
            names = {"out": call.result}
            for name, values in call.given.items():
                names[name] = self._array(name, [*islice(outputs, len(values))], listing)
            listing.lines += [f"double {call.result}[{call.length}];"] * bool(call.length)
            listing.lines += [Template(line).substitute(names) for line in call.lines] + [""]
        listing.assign(entries(writes), [*outputs])
        return listing.lines

    def _array(self, name: str, steps: list[int], listing: Listing) -> str:
        """Return the name of an array with these values: one that exists, if there is any."""
        values = tuple(listing.expressions(steps))
        whole = values[0].partition("[")[0]
        if list(values) == entries({whole: len(values)}):
            return whole
        if values not in self._arrays:
            self._arrays[values] = self._fresh(name)
            listing.lines += array(self._arrays[values], values)
        return self._arrays[values]

    def _fresh(self, stem: str) -> str:
        name, count = stem, 1
        while name in self._taken:
            name = f"{stem}{(count := count + 1)}"
        self._taken.add(name)
        return name


@dataclass(frozen=True)
class Called:
    """Takes the place of an `Evaluator` in a recording, so that its formula is not written inline.

    Where the Python would refuse values that are not finite, it is `checked`.
    """

    recording: Recording
    formulas: CFormulas
    name: str
    formula: Any
    meaning: str
    result: str
    checked: bool = False

    def one(self, point: Array) -> Array:
        name = self.formulas.add(self.name, self.formula, self.meaning, slopes=False)
        size, lines = len(self.formula.outputs), [f"{name}($point, $out);"]
        lines += [f"if (!all_finite({size}, $out)) return KC_NOT_FINITE;"] * self.checked
        return self.recording.call(self.result, size, *lines, point=point)

    def jacobian(self, point: Array) -> Array:
        name = self.formulas.add(self.name, self.formula, self.meaning, slopes=True)
        size, line = len(self.formula.outputs) * len(point), f"{name}_slopes($point, $out);"
        slopes = self.recording.call(f"{self.result}_slopes", size, line, point=point)
        return slopes.reshape(-1, len(point))
