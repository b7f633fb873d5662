"""Enclosures of polynomials: on a box, one lies in the hull of its Bernstein coefficients.

The hull is exact along every axis on which the polynomial is affine, and at the box's corners.
"""

import math

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_arithmetic import box_forms, propagate
from pykoopctl.enclosures.enclosure import Enclosure, hull_load
from pykoopctl.symbolic.calculus import degree
from pykoopctl.symbolic.fields import Formula
from pykoopctl.symbolic.operations import NoFormulaError, apply
from pykoopctl.symbolic.polynomial import Polynomial, Ring, exponents
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import EPS, TINY, ball, product_error

MAX_COEFFICIENTS = 1_000_000
_MAX_DEGREE = 40


class BernsteinEncloser:
    """Encloses a polynomial `Formula` on parts of a box; raises `NoFormulaError` for any other."""

    @np.errstate(all="ignore")
    def __init__(self, field: Formula, lower: Array, upper: Array, axes: list[int]) -> None:
        if degree(field.program, axes) > 4 * _MAX_DEGREE:
            raise NoFormulaError("it is not a polynomial of moderate degree")
        # Terms may cancel, but hardly so many. Finding that out by expanding takes seconds.
        if math.prod(1 + degree(field.program, [axis]) for axis in axes) > MAX_COEFFICIENTS:
            raise NoFormulaError("it has too many Bernstein coefficients")
        self.program, self.shape, self.axes = field.program, field.shape, axes
        self.centre, self.half = ball(lower, upper)
        polynomials = _expanded(field.program, lower, upper, axes)
        powers = {
            monomial: tuple(exponents(monomial).get(i, 0) for i in range(len(axes)))
            for monomial in {0}.union(*(p.terms for p in polynomials))
        }
        self.degrees = np.max(list(powers.values()), axis=0).tolist()
        grid = [k + 1 for k in self.degrees]
        if math.prod(grid) * len(polynomials) > MAX_COEFFICIENTS or max(grid) > _MAX_DEGREE:
            raise NoFormulaError("it has too many Bernstein coefficients")

        self.coefficients = np.zeros((len(polynomials), *grid))
        for tensor, polynomial in zip(self.coefficients, polynomials, strict=True):
            for monomial, c in polynomial.terms.items():
                tensor[powers[monomial]] = c
        # Each degree costs at most nine roundings: in a part's ends, its blossoms and their sum.
        # The factor on the expansion's error covers the round-off in adding that up.
        sizes = np.array([[p.size] for p in polynomials])
        varies = np.array([[any(p.terms)] for p in polynomials])
        radius = np.array([[1.01 * p.error] for p in polynomials])
        radius += varies * (5 * sum(grid) * EPS * sizes + TINY)
        if field.mix is not None:
            self.coefficients = np.tensordot(field.mix, self.coefficients, 1)
            radius = np.abs(field.mix) @ radius + product_error(field.mix, sizes + radius)
        self.radius = radius[:, 0]
        if not np.isfinite(np.abs(self.coefficients).sum() + self.radius.sum()):
            raise NoFormulaError("its expansion overflows")

        self.indices = np.indices(grid).reshape(len(axes), -1)
        self.places = np.full((len(lower), self.indices.shape[1]), 0.5)
        self.places[axes] = self.indices / np.maximum(self.degrees, 1)[:, None]
        self.vertices, self.size = self.places.shape[1], 3 * self.coefficients.size
        self.cost = self.coefficients.size * (sum(grid) + 4 * len(axes))
        self.overhead = 500_000

    def load(self, maps: Array) -> tuple[int, int]:
        """Return the numbers held and the work done for each box, with these maps."""
        held, work = hull_load(maps, self.shape, self.vertices)
        return self.size + held, self.cost + work

    @np.errstate(all="ignore")
    def __call__(self, lower: Array, upper: Array, pieces: int) -> Enclosure:
        boxes = lower.shape[1]
        tensor = self.coefficients[None]
        for axis, k in zip(self.axes, self.degrees, strict=True):
            a, b = ((end[axis] - self.centre[axis]) / self.half[axis] for end in (lower, upper))
            # Convert the leading axis and send it to the back; after all, the order is restored.
            rest = tensor.reshape(len(tensor), len(self.radius), k + 1, -1).swapaxes(2, 3)
            tensor = rest @ _blossoms(a, b, k).swapaxes(1, 2)[:, None]
        vertices = np.moveaxis(tensor.reshape(boxes, *self.shape, -1), 0, 2)
        radius = np.broadcast_to(self.radius.reshape(*self.shape, 1), (*self.shape, boxes))
        generators, culprit = np.empty((0, *self.shape, boxes)), np.full(boxes, -1)
        return Enclosure(vertices, generators, radius, culprit, self.places, self._blame)

    def _blame(self, maps: Array, norms: Array) -> Array:
        """Blame the axes along which the largest coefficient is not at an end of its row."""
        boxes, top = np.arange(len(norms)), norms.argmax(axis=1)
        total = np.zeros((len(self.places) + 1, len(norms)))
        stride = norms.shape[1]
        for axis, k, index in zip(self.axes, self.degrees, self.indices[:, top], strict=True):
            stride //= k + 1
            inner = (index > 0) & (index < k)
            beside = norms[boxes, top - stride * inner] + norms[boxes, top + stride * inner]
            total[axis] = (2 + 1e-9) * norms[boxes, top] * inner - beside * inner
        return total


def _expanded(program: Program, lower: Array, upper: Array, axes: list[int]) -> list[Polynomial]:
    """Expand on the box. What depends only on signals that are held fixed is enclosed instead."""
    ring = Ring(len(axes))
    arguments = ring.on_box(lower, upper, axes)
    fixed = [
        i
        for i, step in enumerate(program.steps)
        if step.parents and program.dependence[i].isdisjoint(axes)
    ]
    if not fixed:
        return ring.expand(program, arguments)
    forms = propagate(program, box_forms(lower[:, None], upper[:, None], []))
    values = {i: Polynomial(ring, {0: forms[i].centre[0]}, forms[i].reach[0]) for i in fixed}
    for i, (op, parents, number) in enumerate(program.steps):
        if not parents:
            values[i] = ring.convert(arguments[int(number)] if op == "arg" else number)
        elif i not in values:
            values[i] = apply(op, *(values[p] for p in parents), *[number] * (op == "pow"))
    return [values[i] for i in program.outputs]


def _blossoms(a: Array, b: Array, k: int) -> Array:
    """Return (boxes, i, j): the i-th Bernstein coefficient of tʲ on [a, b], in degree k.

    That is the mean product of j of the k numbers a, ..., a, b, ..., b, of which i are b. The
    recurrence only averages numbers within [-1, 1], so it is stable.
    """
    means = np.zeros((len(a), k + 1, k + 1))
    means[..., 0] = 1.0
    for count in range(1, k + 1):
        number = np.where(np.arange(k + 1) >= count, b[:, None], a[:, None])[..., None]
        share = np.arange(1, count + 1) / count
        kept, grown = means[..., 1 : count + 1], number * means[..., :count]
        means[..., 1 : count + 1] = (1 - share) * kept + share * grown
    return means
