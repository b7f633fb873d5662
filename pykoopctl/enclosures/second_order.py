"""The remainders of affine arithmetic, as quadratics in its variables and third-order rests.

A nonlinear step strays from its line by (α + δa)(β + κ δb) + γ, where δa and δb are its parents'
distances from their centres. That is exact for a product. A function is replaced by the parabola
through the ends and the middle of its argument's interval. The caller sets NumPy's error state.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures import intervals
from pykoopctl.enclosures.affine_arithmetic import Form
from pykoopctl.symbolic.operations import apply
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import EPS, LIBRARY, TINY

#: f(a) less its chord is f[lo, hi, a]·(a - lo)(a - hi), and that divided difference is the mean of
#: f''/2 under a triangular density that peaks at a. At a = middle + s·radius, the density is
#: |s|/(2 + |s|) away from the middle's in total variation. So the parabola misses f by at most
#: radius² times the spread of f'' times max (1 - s²)·s/(2 + s)/2, which is 0.0754.
_MISS = 0.076
#: A quadratic is taken only if it leaves less than this share of the remainder.
_WORTHWHILE = 0.6


class Curvature(NamedTuple):
    """Each step strays from its line by (left·[1, t])(right·[1, t]) + constant ± rest.

    The factors are (steps, 1 + variables, boxes), and the others (steps, boxes).
    """

    left: Array
    right: Array
    constant: Array
    rest: Array


class _Factors(NamedTuple):
    """α, β, κ and γ, and how far the step may be from what they give."""

    alpha: Array
    beta: Array
    kappa: Array
    gamma: Array
    miss: Array


def curvature(program: Program, forms: Sequence[Form], steps: list[int], boxes: int) -> Curvature:
    """Split the remainders of these steps. Those of one operation are done together."""
    shape = (len(steps), 1 + len(forms[0].gradient), boxes)
    whole = stacked((forms[i].remainder for i in steps), len(steps), boxes)
    found = Curvature(np.zeros(shape), np.zeros(shape), np.zeros_like(whole), whole)
    kinds = defaultdict(list)
    for slot, i in enumerate(steps):
        if (step := program.steps[i]).op not in ("max", "sign", "step") and shape[1] > 1:
            kinds[step.op, step.number].append(slot)
    for (op, number), slots in kinds.items():
        indices = [steps[slot] for slot in slots]
        own = _Stack([forms[i] for i in indices], boxes)
        a = b = _Stack([forms[program.steps[i].parents[0]] for i in indices], boxes)
        if op == "mul":
            b = _Stack([forms[program.steps[i].parents[1]] for i in indices], boxes)
        factors = _product(own, a, b) if op == "mul" else _parabola(op, number, own, a)
        part = _expanded(factors, a, b, terms=len(steps) + shape[1])
        taken = part.rest < _WORTHWHILE * whole[slots]
        found.left[slots] = np.where(taken[:, None], part.left, 0.0)
        found.right[slots] = np.where(taken[:, None], part.right, 0.0)
        found.constant[slots] = np.where(taken, part.constant, 0.0)
        found.rest[slots] = np.where(taken, part.rest, whole[slots])
    return found


def stacked(values: Iterable[Any], *shape: int) -> Array:
    """Stack values that broadcast to ``shape[1:]``."""
    result = np.empty(shape)
    for i, value in enumerate(values):
        result[i] = value
    return result


class _Stack:
    """Some forms, whose members are read as arrays with one form in each row."""

    def __init__(self, forms: list[Form], boxes: int) -> None:
        self.forms, self.shape = forms, (len(forms), boxes)
        self.centre = self.member("centre")

    def member(self, name: str) -> Array:
        return stacked((getattr(form, name) for form in self.forms), *self.shape)

    def slope(self, parent: int) -> Array:
        return stacked((form.slopes[parent] for form in self.forms), *self.shape)

    def gradient(self) -> Array:
        shape = len(self.forms), len(self.forms[0].gradient), self.shape[1]
        return stacked((form.gradient for form in self.forms), *shape)


def _product(own: _Stack, a: _Stack, b: _Stack) -> _Factors:
    # A slope is the other factor's centre, or zero where the plain interval was the tighter.
    alpha, beta = a.centre - own.slope(1), b.centre - own.slope(0)
    whole, part = a.centre * b.centre, alpha * beta
    noise = 4 * EPS * (np.abs(whole) + np.abs(part) + np.abs(own.centre))
    return _Factors(alpha, beta, np.ones((1, 1)), whole - part - own.centre, noise)


def _parabola(op: str, number: float, own: _Stack, a: _Stack) -> _Factors:
    lo, hi = intervals.domain(op, number, a.member("low"), a.member("high"))
    bend_low, bend_high = intervals.ranges(op, number, lo, hi)[1]
    middle, width, slope = lo / 2 + hi / 2, hi - lo, own.slope(0)
    start, top, end = (apply(op, x, number if op == "pow" else None) for x in (lo, middle, hi))
    chord = (end - start) / width
    kappa = (start + chord * (middle - lo) - top) / (middle - lo) / (hi - middle)
    alpha, bent = a.centre - lo, kappa * (a.centre - hi)
    sizes = np.abs(start) + np.abs(top) + np.abs(end) + np.abs(own.centre)
    sizes += (np.abs(chord) + np.abs(bent)) * (np.abs(alpha) + width)
    miss = _MISS * (bend_high - bend_low) * width * width / 4 + 4 * LIBRARY * sizes
    miss += TINY * (1 + width) ** 2
    # In an interval of few numbers, the middle may be far from central.
    miss[~(width > 1e-9 * (np.abs(lo) + np.abs(hi)) + TINY)] = np.inf
    return _Factors(alpha, bent + (chord - slope), kappa, start + slope * alpha - own.centre, miss)


def _expanded(factors: _Factors, a: _Stack, b: _Stack, terms: int) -> Curvature:
    """Put each δ = gradient·t ± error in. The rest covers round-off in a sum of `terms` steps."""
    alpha, beta, kappa, gamma, miss = factors
    gradient = a.gradient()
    other = (gradient if b is a else b.gradient()) * kappa[:, None]
    left = np.concatenate([alpha[:, None], gradient], axis=1)
    right = np.concatenate([beta[:, None], other], axis=1)
    first, second = np.abs(left).sum(axis=1), np.abs(right).sum(axis=1)
    first_error, second_error = a.member("error"), np.abs(kappa) * b.member("error")
    rest = first * second_error + second * first_error + first_error * second_error + miss
    size = first * second + np.abs(gamma) + rest
    return Curvature(left, right, gamma, rest + EPS * (16 + 2 * terms) * size + TINY * (1 + first))
