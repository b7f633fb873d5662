"""Formulas on one point or a few, fast enough to run at every sample."""

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.calculus import central_differences, derivative
from pykoopctl.symbolic.operations import NUMERIC, NoFormulaError
from pykoopctl.symbolic.program import Map, Program

#: One NumPy call on gathered operands costs about as much as this many operations on floats.
_CALL = 25
#: Floats raise these. NumPy then says which values are undefined.
_UNDEFINED = ArithmeticError, ValueError
_ON_FLOATS: dict[str, Callable[..., float] | None] = {
    **NUMERIC,
    "a*b+c": None,
    "pow": math.pow,
    "arctan": math.atan,
    "arcsin": math.asin,
    **{name: getattr(math, name) for name in ("sin", "cos", "exp", "log", "tanh", "sinh", "cosh")},
}
#: An operand is the index of a step, or a float that stands for itself.
_Operation = tuple[str, list[int | float]]


class Evaluator:
    """A function of `arity` numbers. Undefined values come back as NaN or inf.

    Of a program, all steps with the same depth and operation are done in one NumPy call, so the
    time hardly grows with the size of a dictionary. A narrow program runs on plain floats.
    """

    def __init__(self, function: Map, arity: int) -> None:
        self.function, self.arity = function, arity
        self._layers: list[tuple[Any, ...]] | None = None
        self._steps: list[tuple[Any, ...]] | None = None
        if isinstance(function, Program):
            self._arrange(function)

    def _arrange(self, program: Program) -> None:
        """Lay the values out as: the arguments, the results of each layer, and the numbers."""
        operations, depths, layers = _fused(program), dict[int, int](), defaultdict(list)
        for i, (op, operands) in operations.items():
            depths[i] = 1 + max(depths.get(a, 0) for a in operands if not isinstance(a, float))
            layers[depths[i], op].append(i)
        places = {i: int(step.number) for i, step in enumerate(program.steps) if step.op == "arg"}
        self._blank = [0.0] * len(operations)

        def place(operand: int | float) -> int:
            if not isinstance(operand, float):
                if operand in places:
                    return places[operand]
                operand = program.steps[operand].number
            self._blank.append(operand)
            return self.arity + len(self._blank) - 1

        self._layers, steps = [], list[tuple[Any, ...]]()
        for (_, op), members in sorted(layers.items()):
            rows, start = [], self.arity + len(steps)
            for i in members:
                rows.append([place(operand) for operand in operations[i][1]])
                places[i] = self.arity + len(steps)
                steps.append((_ON_FLOATS[op], places[i], *rows[-1], None, None)[:5])
            results = slice(start, start + len(rows))
            self._layers.append((NUMERIC.get(op), results, np.array(rows).T.copy()))
        outputs = [place(i) for i in program.outputs]
        self._column, self._rows = np.array(self._blank)[:, None], np.array(outputs, int)
        # For a single index, an itemgetter would return no sequence.
        lone = slice(outputs[0], outputs[0] + 1) if outputs else slice(0)
        self._outputs = operator.itemgetter(*outputs if len(outputs) > 1 else [lone])
        if len(steps) <= _CALL * len(layers):
            self._steps = steps

    def one(self, point: Array) -> Array:
        """Map (arity,) to (values,), on numbers or on the stand-ins of a recording."""
        if point.dtype == object:
            if not isinstance(self.function, Program):
                raise NoFormulaError("it calls a Python function that has no formula")
            return np.array(self.function.run(point), dtype=object)
        if self._steps is not None:
            try:
                return np.array(self._on_floats(point.tolist(), [[]], []), dtype=float)
            except _UNDEFINED:
                pass
        elif self._layers is not None:
            return self._layered(np.concatenate([point, self._column[:, 0]]))
        return self(point[:, None])[:, 0]

    def iterate(self, start: Array, inputs: Array, added: Array) -> Array:
        """Return the states (steps + 1, values) of x⁺ = function([x; a row of inputs]) + added."""
        if self._steps is not None:
            x, extra = start.tolist(), added.tolist()
            try:
                flat = x + self._on_floats(x, inputs.tolist(), extra if any(extra) else [])
                return np.array(flat, dtype=float).reshape(-1, len(x))
            except _UNDEFINED:
                pass
        states = [start]
        for row in inputs:
            states.append(self.one(np.concatenate([states[-1], row])) + added)
        return np.array(states)

    def _on_floats(
        self, x: list[float], rows: list[list[float]], added: list[float]
    ) -> list[float]:
        """Return, in one list, the values for [x; row], each of which is the next row's x."""
        values, flat, steps = [0.0] * self.arity + self._blank, [], self._steps or ()
        state, rest = slice(len(x)), slice(len(x), self.arity)
        for row in rows:
            values[state], values[rest] = x, row
            for op, place, a, b, c in steps:
                if op is None:
                    values[place] = values[a] * values[b] + values[c]
                else:
                    values[place] = op(values[a]) if b is None else op(values[a], values[b])
            x = self._outputs(values)
            if added:
                x = [*map(operator.add, x, added)]
            flat += x
        return flat

    def __call__(self, points: Array) -> Array:
        """Map (arity, points) to (values, points)."""
        if self._layers is None:
            return self.function(points)
        values = np.empty((self.arity + len(self._column), points.shape[1]))
        values[: self.arity], values[self.arity :] = points, self._column
        return self._layered(values)

    def _layered(self, values: Array) -> Array:
        if self._layers:
            with np.errstate(all="ignore"):
                for op, results, operands in self._layers:
                    given = values.take(operands, 0)
                    values[results] = given[0] * given[1] + given[2] if op is None else op(*given)
        return values.take(self._rows, 0)

    def jacobians(self, points: Array) -> Array:
        """Map (arity, points) to (points, values, arity); a slope that is undefined counts as 0."""
        if self._constant_slopes is not None:
            return self._constant_slopes[None].repeat(points.shape[1], axis=0)
        return _defined(self.slopes(points).reshape(self.arity, -1, points.shape[1]).T)

    def jacobian(self, point: Array) -> Array:
        """Map (arity,) to (values, arity), as `jacobians` does, or on stand-ins."""
        slopes = self.slopes.one(point).reshape(self.arity, -1).T
        return slopes if slopes.dtype == object else _defined(slopes)

    @cached_property
    def slopes(self) -> "Evaluator":
        """The derivatives of all values, by each argument in turn."""
        return Evaluator(_slopes_of(self), self.arity)

    @cached_property
    def _constant_slopes(self) -> Array | None:
        affine = isinstance(slopes := self.slopes.function, Program) and not slopes.axes
        return self.jacobian(np.zeros(self.arity)) if affine else None

    def _differences(self, points: Array) -> Array:
        sizes = np.maximum(np.abs(points).max(axis=1), 1e-3)
        return np.concatenate(central_differences(self, points, 1e-6 * sizes))


def _fused(program: Program) -> dict[int, _Operation]:
    """Return the operations by step, with all sums and products as a*b + c, which rounds alike.

    A product that only one sum needs becomes part of it, which saves about a third of them.
    """
    uses = Counter([*program.outputs, *(i for step in program.steps for i in step.parents)])
    operations: dict[int, _Operation] = {}
    absorbable = set()
    for i, (op, parents, number) in enumerate(program.steps):
        if op == "mul" or (op, number) == ("pow", 2):
            operations[i] = "a*b+c", [parents[0], parents[-1], -0.0]
            absorbable |= {i} if uses[i] == 1 else set()
        elif op == "add":
            c, a = sorted(parents, key=lambda parent: parent in absorbable)
            factors = operations.pop(a)[1][:2] if a in absorbable else [a, 1.0]
            operations[i] = "a*b+c", [*factors, c]
        elif parents:
            operations[i] = op, [*parents, *[float(number)] * (op == "pow")]
    return operations


def _defined(slopes: Array) -> Array:
    finite = np.isfinite(slopes := slopes.copy())  # In C's order, products with it are faster.
    return slopes if np.count_nonzero(finite) == finite.size else np.where(finite, slopes, 0.0)


def _slopes_of(evaluator: Evaluator) -> Map:
    """Return the derivatives by each argument in turn: exact, or else by central differences."""
    if isinstance(program := evaluator.function, Program):
        units = np.eye(evaluator.arity).tolist()
        try:
            return Program.record(
                lambda p: [rate for unit in units for rate in derivative(program, p, unit)],
                evaluator.arity,
            )
        except NoFormulaError:
            pass
    return evaluator._differences
