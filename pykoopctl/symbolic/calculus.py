"""Derivatives, divided differences and sensitivities of programs."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.operations import NUMERIC, NoFormulaError, Scalar, apply, power
from pykoopctl.symbolic.program import Map, Program
from pykoopctl.symbolic.rounding import EPS

#: The derivative of y = f(a), from a and y.
_DERIVATIVES: dict[str, Callable[[Any, Any], Any]] = {
    "sin": lambda a, y: apply("cos", a),
    "cos": lambda a, y: -apply("sin", a),
    "exp": lambda a, y: y,
    "log": lambda a, y: 1 / a,
    "tanh": lambda a, y: 1 - y * y,
    "sinh": lambda a, y: apply("cosh", a),
    "cosh": lambda a, y: apply("sinh", a),
    "arctan": lambda a, y: 1 / (1 + a * a),
    "arcsin": lambda a, y: power(1 - a * a, -0.5),
}


def derivative(program: Program, arguments: Iterable[Any], direction: Iterable[Any]) -> list[Any]:
    """Return the derivative of each output along `direction`, at `arguments`."""
    seeds = [
        _Dual(value, rate) if isinstance(rate, Scalar) or rate else value
        for value, rate in zip(arguments, direction, strict=True)
    ]
    return [y.rate if isinstance(y, _Dual) else 0.0 for y in program.run(seeds)]


@np.errstate(all="ignore")
def jacobian_at(function: Map, point: Array, steps: Array) -> Array:
    """Return the derivative (values, axes) at one point: exact, or else by differences.

    Beside a jump, such as that of ``int(gear)``, the slope is that of the side without one. An
    axis whose step is zero is not left, and counts as flat.
    """
    if isinstance(function, Program):
        with contextlib.suppress(NoFormulaError):
            seeds = list(map(_Dual, point, np.eye(len(point))))
            return np.array(
                [y.rate if isinstance(y, _Dual) else 0 * point for y in function.run(seeds)]
            )
    here = function(point[:, None])
    ahead, behind, near_ahead, near_behind = (
        function(point[:, None] + share * np.diag(steps)) - here for share in (1, -1, 0.25, -0.25)
    )
    jumps_ahead = np.abs(near_ahead) > 0.9 * np.abs(ahead)
    jumps_behind = np.abs(near_behind) > 0.9 * np.abs(behind)
    change = np.where(jumps_ahead, -behind, ahead)
    change = np.where(jumps_ahead == jumps_behind, (ahead - behind) / 2, change)
    return change / np.where(steps > 0, steps, 1.0)


def central_differences(function: Callable[[Array], Array], points: Array, steps: Array) -> Array:
    """Difference a function along its first ``len(steps)`` axes, as (axes, values, points)."""
    units = np.eye(len(steps), len(points))[..., None]
    with np.errstate(all="ignore"):
        return np.array(
            [
                (function(points + h * unit) - function(points - h * unit)) / (2 * h)
                for h, unit in zip(steps, units, strict=True)
            ]
        )


def divided_difference(
    program: Program, arguments: Sequence[Any], index: int, start: float
) -> list[Any]:
    """Return (f(a) - f(start)) / (a - start) along one argument, without dividing by a - start.

    This covers rational functions and square roots, and raises `NoFormulaError` otherwise.
    """
    seeds = list(arguments)
    seeds[index] = _Secant(start, arguments[index], 1.0)
    return [y.slope if isinstance(y, _Secant) else 0.0 for y in program.run(seeds)]


def degree(program: Program, variables: Sequence[int]) -> float:
    """Return a bound on the total degree in some arguments; inf unless polynomial in them."""
    degrees: list[float] = []
    for op, parents, number in program.steps:
        inner = [degrees[parent] for parent in parents]
        if not any(inner):
            degrees.append(op == "arg" and number in variables)
        elif op in ("add", "mul"):
            degrees.append(max(inner) if op == "add" else sum(inner))
        elif op == "pow" and number > 0 and number % 1 == 0:
            degrees.append(inner[0] * number)
        else:
            degrees.append(float("inf"))
    return max(degrees, default=0)


def round_off(program: Program, points: Array) -> Array:
    """Estimate the round-off in ``program(points)``, by a running error analysis."""
    values: list[Any] = []
    errors: list[Any] = []
    for op, parents, number in program.steps:
        if not parents:
            values.append(points[int(number)] if op == "arg" else np.float64(number))
            errors.append(None)
            continue
        operands = [values[parent] for parent in parents] + [number] * (op == "pow")
        values.append(NUMERIC[op](*operands))
        error = EPS * np.abs(values[-1])
        for i, parent in enumerate(parents if op not in ("sign", "step") else ()):
            if (carried := errors[parent]) is None:
                continue
            other = operands[1 - i] if len(operands) > 1 else None
            if op != "add":
                rate = (
                    carried * other
                    if op == "mul"
                    else _Dual(operands[i], carried).apply(op, other).rate
                )
                carried = np.fmax(np.abs(rate), 0)
            error = error + carried
        errors.append(error)
    nothing = np.zeros(points.shape[1])
    return np.array(
        [nothing if errors[i] is None else nothing + errors[i] for i in program.outputs]
    )


class _Dual(Scalar):
    """A value and its rate of change."""

    wraps_others = True

    def __init__(self, value: Any, rate: Any) -> None:
        self.value, self.rate = value, rate

    def apply(self, op: str, other: Any) -> "_Dual":
        a, da = self.value, self.rate
        b, db = (other.value, other.rate) if isinstance(other, _Dual) else (other, 0.0)
        y = apply(op, a, b)
        if op == "add":
            return _Dual(y, da + db)
        if op == "mul":
            return _Dual(y, da * b + a * db)
        if op == "pow":
            return _Dual(y, b * power(a, b - 1) * da)
        if op == "max":
            first_wins = apply("step", a - b)
            return _Dual(y, first_wins * da + (1 - first_wins) * db)
        if op in ("sign", "step"):
            raise NoFormulaError("sign() jumps, so it has no derivative")
        return _Dual(y, _DERIVATIVES[op](a, y) * da)


class _Secant(Scalar):
    """The values at both ends of a segment, and the slope between them."""

    wraps_others = True

    def __init__(self, start: Any, end: Any, slope: Any) -> None:
        self.start, self.end, self.slope = start, end, slope

    def apply(self, op: str, other: Any) -> "_Secant":
        if op == "pow":
            return self._power(other)
        b = other if isinstance(other, _Secant) else _Secant(other, other, 0.0)
        if op == "add":
            return _Secant(self.start + b.start, self.end + b.end, self.slope + b.slope)
        if op == "mul":
            slope = self.slope * b.end + self.start * b.slope
            return _Secant(self.start * b.start, self.end * b.end, slope)
        raise NoFormulaError(f"{op} has no rational divided difference")

    def _power(self, k: float) -> "_Secant":
        start, end = power(self.start, k), power(self.end, k)
        if k < 0:
            return _Secant(start, end, -self._power(-k).slope * start * end)
        if k == 0.5:
            return _Secant(start, end, self.slope * power(start + end, -1))
        if k % 1:
            raise NoFormulaError("a fractional power has no rational divided difference")
        terms = (power(self.start, i) * power(self.end, k - 1 - i) for i in range(int(k)))
        return _Secant(start, end, self.slope * sum(terms))
