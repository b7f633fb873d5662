"""Formulas on one point or a few, fast enough to run at every sample."""

import contextlib
import math
import operator
from collections import defaultdict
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
_ON_FLOATS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "mul": operator.mul,
    "pow": math.pow,
    "arctan": math.atan,
    "arcsin": math.asin,
    **{name: getattr(math, name) for name in ("sin", "cos", "exp", "log", "tanh", "sinh", "cosh")},
}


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
        """Lay the values out as: the arguments, each step's number, and each step's result."""
        count = len(program.steps)
        self._start = [step.number for step in program.steps] + [0.0] * count
        places: list[int] = []
        depths: list[int] = []
        steps, layers = [], defaultdict(list)
        for i, (op, parents, number) in enumerate(program.steps):
            depths.append(1 + max((depths[parent] for parent in parents), default=0))
            places.append(int(number) if op == "arg" else self.arity + i + count * bool(parents))
            if parents:
                operands = [places[parent] for parent in parents] + [self.arity + i] * (op == "pow")
                layers[depths[i], op].append([places[i], *operands])
                steps.append((_ON_FLOATS.get(op, NUMERIC[op]), places[i], *operands, None)[:4])
        self._outputs = [places[i] for i in program.outputs]
        self._column = np.array(self._start)[:, None]
        self._layers = [(NUMERIC[op], *np.array(layers[d, op]).T) for d, op in sorted(layers)]
        if len(steps) <= _CALL * len(layers):
            self._steps = steps

    def one(self, point: Array) -> Array:
        """Map (arity,) to (values,), on numbers or on the stand-ins of a recording."""
        if point.dtype == object:
            if not isinstance(self.function, Program):
                raise NoFormulaError("it calls a Python function that has no formula")
            return np.array(self.function.run(point), dtype=object)
        if self._steps is not None:
            with contextlib.suppress(*_UNDEFINED):
                return np.array(self._on_floats(point.tolist()), dtype=float)
        elif self._layers is not None:
            return self._layered(np.concatenate([point, self._column[:, 0]]))
        return self(point[:, None])[:, 0]

    def iterate(self, start: Array, inputs: Array, added: Array) -> Array:
        """Return the states (steps + 1, values) of x⁺ = function([x; a row of inputs]) + added."""
        if self._steps is not None:
            rows, extra = [start.tolist()], added.tolist()
            with contextlib.suppress(*_UNDEFINED):
                for row in inputs.tolist():
                    rows.append([*map(operator.add, self._on_floats(rows[-1] + row), extra)])
                return np.array(rows, dtype=float)
        states = [start]
        for row in inputs:
            states.append(self.one(np.concatenate([states[-1], row])) + added)
        return np.array(states)

    def _on_floats(self, arguments: list[float]) -> list[float]:
        values = arguments + self._start
        for op, place, a, b in self._steps or ():
            values[place] = op(values[a]) if b is None else op(values[a], values[b])
        return [values[i] for i in self._outputs]

    def __call__(self, points: Array) -> Array:
        """Map (arity, points) to (values, points)."""
        if self._layers is None:
            return self.function(points)
        return self._layered(np.vstack([points, self._column.repeat(points.shape[1], axis=1)]))

    def _layered(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            for op, places, *operands in self._layers or ():
                values[places] = op(*[values[operand] for operand in operands])
        return values[self._outputs]

    def jacobians(self, points: Array) -> Array:
        """Map (arity, points) to (points, values, arity); a slope that is undefined counts as 0."""
        slopes = self.slopes(points).reshape(self.arity, -1, points.shape[1]).T
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def jacobian(self, point: Array) -> Array:
        """Map (arity,) to (values, arity), as `jacobians` does, or on stand-ins."""
        slopes = self.slopes.one(point).reshape(self.arity, -1).T
        return slopes if slopes.dtype == object else np.where(np.isfinite(slopes), slopes, 0.0)

    @cached_property
    def slopes(self) -> "Evaluator":
        """The derivatives of all values, by each argument in turn."""
        return Evaluator(_slopes_of(self), self.arity)

    def _differences(self, points: Array) -> Array:
        sizes = np.maximum(np.abs(points).max(axis=1), 1e-3)
        return np.concatenate(central_differences(self, points, 1e-6 * sizes))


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
