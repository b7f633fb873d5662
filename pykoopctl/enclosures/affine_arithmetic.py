"""Affine arithmetic: every step of a program as a linear function of some variables, ± an error.

Forms hold a batch of sets along their last axis. Round-off, underflow and overflow only ever widen
them. The caller sets NumPy's error state.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures import intervals
from pykoopctl.symbolic.linear_terms import WeightedSum
from pykoopctl.symbolic.operations import apply
from pykoopctl.symbolic.program import Program, Step
from pykoopctl.symbolic.rounding import EPS, LIBRARY, TINY, Interval, ball, product_error


@dataclass(slots=True)
class Form:
    """A value in centre + gradient·t ± error, and in [low, high], for variables |t| ≤ 1.

    `reach` bounds its distance from the centre. A step's distance from its centre is `slopes`
    times those of its parents, ± `remainder` ± `rounding`; a linear step has no remainder.
    Where `error` is infinite, only the interval says anything.
    """

    centre: Any
    gradient: Any
    error: Any
    reach: Any
    low: Any
    high: Any
    slopes: tuple[Any, ...] = ()
    remainder: Any = None
    rounding: Any = None

    @property
    def interval(self) -> Interval:
        return self.low, self.high


def box_forms(lower: Array, upper: Array, axes: Sequence[int]) -> list[Form]:
    """Return the coordinates of boxes (signals, boxes), with one variable for each of `axes`.

    Along any other axis, the forms stand for the box's middle.
    """
    units = np.equal.outer(np.arange(len(lower)), axes)[..., None]
    return [
        Form(centre, unit * radius, 0.0, unit.any() * radius, low, high)
        for unit, centre, radius, low, high in zip(
            units, *ball(lower, upper), lower, upper, strict=True
        )
    ]


def propagate(
    program: Program, arguments: Sequence[Form], sums: Mapping[int, WeightedSum | None] = {}
) -> list[Form]:
    """Return the form of every step of a program.

    With its `weighted_sums` that is faster, but only outputs and the parents of nonlinear steps
    are sure to have a form, and `slopes` no longer follow the program's steps.
    """
    variables = len(arguments[0].gradient)
    uses = Counter(parent for step in program.steps for parent in step.parents)
    # Sums run over the variables, and in a backward sweep over the uses of a step.
    precision = EPS * (8 + variables + max(uses.values(), default=0))
    forms: list[Form] = []
    for index, step in enumerate(program.steps):
        if index in sums:
            forms.append(_weighted_sum(sums[index], forms, precision))
        elif step.op == "const":
            value = np.array([step.number])
            forms.append(Form(value, np.zeros((variables, 1)), 0.0, 0.0, value, value))
        elif step.op == "arg":
            forms.append(arguments[int(step.number)])
        else:
            parents = [forms[i] for i in step.parents]
            rule = _RULES.get(step.op, _function)
            if step.op == "mul" and "const" in (ops := [program.steps[i].op for i in step.parents]):
                rule = partial(_scaling, constant=ops.index("const"))
            forms.append(_combined(rule(step, *parents), parents, precision))
    return forms


class _Line(NamedTuple):
    """A step near its parents' centres. `noise` is any round-off that cancellation can hide."""

    centre: Any
    slopes: tuple[Any, ...]
    span: Interval
    remainder: Any = None
    noise: Any = 0.0


def _combined(line: _Line, parents: list[Form], precision: float) -> Form:
    centre, slopes, (low, high), remainder, noise = line
    error = _weighted([abs(s) for s in slopes], [p.error for p in parents])
    if remainder is not None:  # Over a wide box the plain interval can be the tighter of the two.
        error, half = error + remainder, high / 2 - low / 2
        if not (useful := error < half).all():
            centre = np.where(useful, centre, low / 2 + high / 2)
            slopes = tuple(np.where(useful, slope, 0.0) for slope in slopes)
            remainder, error = np.where(useful, remainder, half), np.where(useful, error, half)
            noise = np.where(useful, noise, 0.0)
    gradient = _weighted(slopes, [p.gradient for p in parents])
    reach = np.abs(gradient).sum(axis=0) + error
    # This is twice what the centre and the gradient need. The rest covers the lines below.
    rounding = 2 * EPS * np.abs(centre) + precision * reach + (noise + TINY)
    reach = reach + rounding
    form = Form(centre, gradient, error + rounding, reach, low, high, slopes, remainder, rounding)
    if not (finite := np.isfinite(reach)).all():
        _blank(form, finite)
    form.low = np.fmax(low, form.centre - form.reach)
    form.high = np.fmin(high, form.centre + form.reach)
    return form


def _weighted(slopes: Sequence[Any], values: Sequence[Any]) -> Any:
    """Return Σ slope·value. Most steps are sums or scalings, whose ones and zeros cost nothing."""
    terms = [
        value if isinstance(slope, float) and slope == 1 else slope * value
        for slope, value in zip(slopes, values, strict=True)
        if not isinstance(slope, float) or slope
    ]
    return sum(terms[1:], terms[0])


def _blank(form: Form, keep: np.ndarray) -> None:
    """Where a form is not finite, keep only its interval, so that no NaN spreads from it."""
    form.error, form.reach = np.where(keep, form.error, np.inf), np.where(keep, form.reach, np.inf)
    for name in ("centre", "gradient", "remainder", "rounding"):
        if (value := getattr(form, name)) is not None:
            setattr(form, name, np.where(keep, value, 0.0))
    form.slopes = tuple(np.where(keep, slope, 0.0) for slope in form.slopes)


def _weighted_sum(terms: WeightedSum | None, forms: list[Form], precision: float) -> Any:
    if terms is None:
        return None
    parents, weights = [forms[i] for i in terms.steps], terms.weights
    values = np.ones((len(weights), 4, max(len(parent.centre) for parent in parents)))
    for row, a, weight in zip(values, parents, weights, strict=False):
        row[0], row[1] = a.centre, a.reach
        row[2], row[3] = a.interval if weight > 0 else (a.high, a.low)
    flat = values.reshape(len(weights), -1)
    centre, _, low, high = (weights @ flat).reshape(4, -1)
    wrong = product_error(weights[None], np.abs(flat), more=2).reshape(4, -1)
    span = low - wrong[2], high + wrong[3]
    line = _Line(centre, tuple(weights[:-1]), span, noise=wrong[0] + wrong[1])
    return _combined(line, parents, precision)


def _sum(step: Step, a: Form, b: Form) -> _Line:
    return _Line(a.centre + b.centre, (1.0, 1.0), intervals.add(a.interval, b.interval))


def _scaling(step: Step, a: Form, b: Form, constant: int) -> _Line:
    slopes = (0.0, a.centre) if constant == 0 else (b.centre, 0.0)
    return _Line(a.centre * b.centre, slopes, intervals.multiply(a.interval, b.interval))


def _product(step: Step, a: Form, b: Form) -> _Line:
    noise = 2 * EPS * (np.abs(b.centre) * a.reach + np.abs(a.centre) * b.reach)
    span = intervals.multiply(a.interval, b.interval)
    return _Line(a.centre * b.centre, (b.centre, a.centre), span, a.reach * b.reach, noise)


def _maximum(step: Step, a: Form, b: Form) -> _Line:
    """Follow the one that leads; the other can add no more than their overlap."""
    first = b.high - a.low <= a.high - b.low
    half = np.maximum(np.minimum(b.high - a.low, a.high - b.low), 0.0) / 2
    span = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    centre = np.where(first, a.centre, b.centre) + half
    return _Line(centre, (1.0 * first, 1.0 * ~first), span, half)


def _function(step: Step, a: Form) -> _Line:
    """Follow the chord, from which f strays by between zero and -f''·width²/8.

    Cancellation can ruin the slope of a short chord, but not the line: that still meets both
    computed ends, so between them it is no further from the true chord than they are.
    """
    lo, hi = intervals.domain(step.op, step.number, a.low, a.high)
    span, (bend_low, bend_high) = intervals.ranges(step.op, step.number, lo, hi)
    start, end = (apply(step.op, x, step.number if step.op == "pow" else None) for x in (lo, hi))
    width = hi - lo
    slope = np.where(width > 0, (end - start) / width, 0.0)
    below = np.maximum(bend_high, 0.0) * width * width / 8
    above = np.maximum(-bend_low, 0.0) * width * width / 8
    centre = start + slope * (a.centre - lo) + (above - below) / 2
    noise = (LIBRARY + 2 * EPS) * np.maximum(np.abs(start), np.abs(end)) + TINY * width
    return _Line(centre, (slope,), span, (above + below) / 2, noise)


_RULES: dict[str, Callable[..., _Line]] = {"add": _sum, "mul": _product, "max": _maximum}
