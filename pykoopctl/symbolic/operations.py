"""The few operations that every formula is made of, and a base for number-like types.

Everything else is spelt with them: ``a - b`` is ``a + (-1)*b`` and ``abs(a)`` is ``max(a, -a)``.
So a derivative, an expansion or an enclosure needs a rule for these operations only.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from pykoopctl.errors import InputError

BINARY = ("add", "mul", "max")
_NAMED = ("sin", "cos", "exp", "log", "tanh", "sinh", "cosh", "arctan", "arcsin", "sign")
#: "step" is the slope of max(a, 0). Its value at zero never counts, unlike that of "sign".
UNARY = (*_NAMED, "step")


def _power(base: Any, exponent: float) -> Any:
    """Multiply small whole powers out: NumPy's own is many times slower on negative numbers."""
    if isinstance(base, np.ndarray) and isinstance(exponent, float) and exponent in range(3, 17):
        half = np.square(_power(base, exponent // 2))
        return half * base if exponent % 2 else half
    return np.power(base, exponent)


#: The exponent of "pow" is a plain number.
NUMERIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "max": np.maximum,
    "pow": _power,
    "step": lambda a: np.heaviside(a, 0.5),
    **{name: getattr(np, name) for name in _NAMED},
}


class NoFormulaError(Exception):
    """A computation cannot be written with the known operations, or grows too large."""


class TooLongError(NoFormulaError, InputError):
    """A formula is past the limit on operations. With no other way to go, that is a refusal."""


def apply(op: str, a: Any, b: Any = None) -> Any:
    """Apply an operation to numbers, arrays or `Scalar` objects."""
    if isinstance(b, Scalar) and (b.wraps_others or not isinstance(a, Scalar)):
        return b.apply(op, a)  # Every binary operation commutes.
    if isinstance(a, Scalar):
        return a.apply(op, b)
    return NUMERIC[op](a) if b is None else NUMERIC[op](a, b)


def power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, Scalar):
        return apply("exp", exponent * apply("log", base))
    return apply("pow", base, float(exponent))


def maximum(*values: Any) -> Any:
    return reduce(lambda a, b: apply("max", a, b), values)


def minimum(*values: Any) -> Any:
    return -maximum(*(-value for value in values))


def clip(value: Any, low: Any, high: Any) -> Any:
    """Saturate; a side that is None is open."""
    value = value if low is None else maximum(value, low)
    return value if high is None else minimum(value, high)


def _unary(op: str) -> Callable[[Any], Any]:
    return lambda a: apply(op, a)


#: Functions of one argument, by their NumPy name.
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: _unary(name) for name in _NAMED},
    "sqrt": lambda a: power(a, 0.5),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "arccos": lambda a: math.pi / 2 - apply("arcsin", a),
    "absolute": lambda a: maximum(a, -a),
}

_UFUNCS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    "add": lambda a, b: apply("add", a, b),
    "subtract": lambda a, b: apply("add", a, -b),
    "multiply": lambda a, b: apply("mul", a, b),
    "divide": lambda a, b: apply("mul", a, power(b, -1)),
    "negative": operator.neg,
    "square": lambda a: power(a, 2),
    "power": power,
    "maximum": maximum,
    "minimum": minimum,
    "clip": clip,
}


class Scalar:
    """A stand-in for a real number: subclasses say what each operation does to it."""

    #: Whether its parts are themselves stand-ins, so that it must handle a mixed operation.
    wraps_others = False

    def apply(self, op: str, other: Any) -> Any:
        raise NotImplementedError

    def _arithmetic(self, name: str, a: Any, b: Any) -> Any:
        if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
            return self.__array_ufunc__(getattr(np, name), "__call__", a, b)
        return _UFUNCS[name](a, b)

    def __add__(self, other: Any) -> Any:
        return self._arithmetic("add", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._arithmetic("subtract", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._arithmetic("subtract", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._arithmetic("multiply", self, other)

    def __truediv__(self, other: Any) -> Any:
        return self._arithmetic("divide", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._arithmetic("divide", other, self)

    def __pow__(self, other: Any) -> Any:
        return self._arithmetic("power", self, other)

    def __rpow__(self, other: Any) -> Any:
        return self._arithmetic("power", other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return self.apply("mul", -1.0)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return maximum(self, -self)

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        """Saturate; `numpy.clip` calls this."""
        return _kept(np.frompyfunc(clip, 3, 1)(np.asarray(self, dtype=object), min, max))

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, numpy.sin calls each element's method of that name.
        if name in FUNCTIONS:
            return lambda: FUNCTIONS[name](self)
        if isinstance(vars(np).get(name), np.ufunc):
            return lambda *_: self.refuse(f"it calls numpy.{name}")
        raise AttributeError(name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            self.refuse(f"it calls numpy.{ufunc.__name__}")
        elementwise = np.frompyfunc(_UFUNCS[ufunc.__name__], len(inputs), 1)
        return _kept(elementwise(*(np.asarray(value, dtype=object) for value in inputs)))

    def refuse(self, reason: str) -> NoReturn:
        """Stop a computation that no formula can follow."""
        raise NoFormulaError(reason)

    def _branch(self, *_: object) -> bool:
        self.refuse("it branches on the value of a signal")

    def _convert(self, *_: object) -> Any:
        self.refuse("it needs a signal as a plain number")

    __bool__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _branch
    __float__ = __int__ = __round__ = __hash__ = _convert
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _convert


class Scalars(np.ndarray):
    """An array of stand-ins. A plain one would clip them by comparing, which is a branch."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ in ("clip", "maximum", "minimum"):
            ufunc = np.frompyfunc(_UFUNCS[ufunc.__name__], ufunc.nin, 1)
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        return _kept(getattr(ufunc, method)(*map(np.asarray, inputs), **options))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _kept(super().__array_function__(function, types, args, kwargs))


def _kept(value: Any) -> Any:
    """Keep what is computed from stand-ins an array of stand-ins."""
    return value.view(Scalars) if type(value) is np.ndarray and value.dtype == object else value
