"""Matrix-valued functions of the states and inputs, such as B(x, u)."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.symbolic.algebra import undefined_term
from pykoopctl.symbolic.calculus import round_off
from pykoopctl.symbolic.program import Program

_CHUNK = 8192


@cache
def gauss_rule(nodes: int) -> tuple[Array, Array]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Formula:
    """A matrix whose entries, row by row, are a program's outputs, or `mix` times them.

    A dense linear map is far cheaper as `mix` than as steps of the program.
    """

    program: Program
    shape: tuple[int, int]
    mix: Array | None = None
    origin: ClassVar[tuple[float, ...]] = ()

    @property
    def axes(self) -> tuple[int, ...]:
        """The signals that the matrix depends on."""
        return self.program.axes

    def entries(self) -> Program:
        """Return the program of the entries themselves."""
        if (mix := self.mix) is None:
            return self.program
        return Program.record(
            lambda p: mix @ np.array(self.program.run(p), dtype=object), self.program.arity
        )

    def __call__(self, points: Array) -> Array:
        """Map (signals, points) to (rows, columns, points)."""
        values = self.program(points)
        if self.mix is not None:
            with np.errstate(all="ignore"):
                values = self.mix @ values
        return values.reshape(*self.shape, points.shape[1])


@dataclass(frozen=True)
class RayMean:
    """The mean of ∂F/∂u along the ray from `origin` to u, for an F with no closed form for it.

    `program` gives ∂F/∂u at ``origin + λ(u - origin)`` from the signals and, last, λ. `ends` gives
    F(x, u) and then F(x, origin), and the mean times ``u - origin`` is their difference.
    """

    program: Program
    shape: tuple[int, int]
    ends: Program
    origin: tuple[float, ...]

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in self.program.axes if axis < self.ends.arity)

    def __call__(self, points: Array) -> Array:
        if points.shape[1] > _CHUNK:
            halves = np.array_split(points, 2, axis=1)
            return np.concatenate([self(half) for half in halves], axis=2)
        offset = points[-self.shape[1] :] - np.array(self.origin)[:, None]
        end, start = np.split(self.ends(points), 2)
        mean = np.empty((*self.shape, points.shape[1]))
        todo = np.arange(points.shape[1])
        with np.errstate(all="ignore"):
            noise = 2 * sum(np.split(round_off(self.ends, points), 2))
            # With one input, the correction below makes the mean exact, whatever the rule gave.
            for nodes in (3,) if self.shape[1] == 1 else (3, 5, 8, 32, 128):
                mean[..., todo] = self._quadrature(points[:, todo], nodes)
                gap = end - start - np.einsum("ijk,jk->ik", mean, offset)
                gap[np.abs(gap) <= noise] = 0.0
                if not len(todo := np.flatnonzero(gap.any(axis=0))):
                    break
            return secant_corrected(mean, offset, gap)

    def quotient(self) -> Formula:
        """Return the mean for one input as a difference quotient, which is singular at `origin`."""

        def divided(p: list[Any]) -> Any:
            end, start = np.split(np.array(self.ends.run(p), dtype=object), 2)
            return (end - start) / (p[-1] - self.origin[0])

        return Formula(Program.record(divided, self.ends.arity), self.shape)

    def _quadrature(self, points: Array, nodes: int) -> Array:
        total = np.zeros((len(self.program.outputs), points.shape[1]))
        places, weights = gauss_rule(nodes)
        step = max(1, _CHUNK // max(1, points.shape[1]))  # A run costs the same for few points.
        for some in (slice(start, start + step) for start in range(0, nodes, step)):
            count = len(places[some])
            stack = np.vstack([np.tile(points, count), places[some].repeat(points.shape[1])])
            total += weights[some] @ self.program(stack).reshape(len(total), count, points.shape[1])
        return total.reshape(*self.shape, points.shape[1])


@dataclass(frozen=True)
class Opaque:
    """A matrix that can be evaluated but not enclosed. Without `function`, it was left behind."""

    function: Callable[[Array], Array] | None
    shape: tuple[int, int]
    axes: tuple[int, ...]
    #: As for `RayMean`, if the matrix is such a mean.
    origin: tuple[float, ...] = ()

    def round_off(self, points: Array) -> Array | float:
        """Return the function's own estimate of its round-off, if it has one."""
        return getattr(self.function, "round_off", lambda _: 0.0)(points)

    def __call__(self, points: Array) -> Array:
        if self.function is None:
            raise KoopmanError(
                "The plant is a Python function, which was not stored with this model. Lift the "
                "plant again and call certify(error_system(lpv, model, region), p)."
            )
        with np.errstate(all="ignore"):
            return self.function(points).reshape(*self.shape, points.shape[1])

    def __deepcopy__(self, memo: Any) -> "Opaque":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        function = self.function if can_pickle(self.function) else None
        return Opaque, (function, self.shape, self.axes, self.origin)


def can_pickle(value: object) -> bool:
    """Tell whether a value pickles, which one that holds a lambda or a closure does not."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


Field = Formula | RayMean | Opaque


def finite_values(field: Field, what: str, signals: tuple[str, ...], points: Array) -> Array:
    """Evaluate `field`, refusing any point at which it is not finite."""
    values = field(points)
    if not np.isfinite(values).all():
        point = points[:, np.isfinite(values).all(axis=(0, 1)).argmin()]
        axes = list(field.axes)
        where = checks.describe_point([signals[i] for i in axes], point[axes])
        term = "" if isinstance(field, Opaque) else undefined_term(field.program, point, signals)
        raise InputError(
            f"{what} is not finite at {where or 'any point'}{term and f', because of {term}'}. "
            'Keep the region away from there; a grid() or method="grid" can step around it.'
        )
    return values


def varying_entries(field: Formula | RayMean, axes: list[int]) -> np.ndarray:
    """Tell which entries have a formula that holds any of `axes`."""
    program = field.program
    varies = np.array([bool(program.dependence[i] & set(axes)) for i in program.outputs])
    if isinstance(field, Formula) and field.mix is not None:
        varies = (field.mix != 0) @ varies
    return varies.reshape(field.shape)


def secant_corrected(B: Array, offset: Array, gap: Array) -> Array:
    """Change an approximate B by the least that adds `gap` to B·offset.

    Near a zero offset the gap is mostly round-off, and the caller must pass zero in its place.
    """
    length = np.hypot.reduce(offset, axis=0, initial=0.0)
    length = np.where(length > 0, length, 1.0)
    return B + (gap / length)[:, None] * (offset / length)
