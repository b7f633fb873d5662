"""Enclosures of any formula, by affine arithmetic.

Each step of the program is replaced by a linear function of its parents plus a bounded remainder.
A forward sweep finds these; a backward sweep carries each remainder to the outputs as one
generator, so that an error shared by several entries, or by two terms that cancel, counts once.
The overestimate shrinks with the square of the box's width.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic import intervals
from pykoopctl.symbolic.enclosure import Enclosure
from pykoopctl.symbolic.fields import Formula, RayMean
from pykoopctl.symbolic.operations import apply
from pykoopctl.symbolic.program import Program, Step

_EPS = 2 * float(np.finfo(float).eps)


@dataclass(slots=True)
class _Form:
    """A value that lies in centre + gradient·t ± error for |t| ≤ 1, and in [low, high]."""

    centre: Any
    gradient: Any
    error: Any
    low: Any
    high: Any
    slopes: tuple[Any, ...] = ()
    remainder: Any = None
    rounding: Any = None

    @property
    def reach(self) -> Any:
        return np.abs(self.gradient).sum(axis=0) + self.error


class AffineEncloser:
    """Encloses a `Formula` or a `RayMean` whose arguments vary along `axes`."""

    def __init__(self, field: Formula | RayMean, signals: int, axes: list[int]) -> None:
        self.program, self.shape = field.program, field.shape
        self.averaged = isinstance(field, RayMean)
        mix = field.mix if isinstance(field, Formula) else None
        self.mix = np.eye(len(self.program.outputs)) if mix is None else mix
        self.axes = axes + [signals] * self.averaged
        self.corners = np.array(list(itertools.product((-1.0, 1.0), repeat=len(axes)))).T
        self.places = np.full((signals, self.corners.shape[1]), 0.5)
        self.places[axes] = (1 + self.corners) / 2
        steps, entries = len(self.program.steps), len(self.mix)
        self.size = steps * (entries // 2 + len(axes) + 6) + entries * self.corners.shape[1]
        self.cost = steps * (60 + 4 * entries) + 4 * entries * self.corners.shape[1]
        self.overhead = 50_000 * steps

    def __call__(self, lower: Array, upper: Array, pieces: int) -> Enclosure:
        signals, boxes = lower.shape
        if self.averaged:
            cuts = np.arange(pieces + 1) / pieces
            lower = np.vstack([np.tile(lower, pieces), np.repeat(cuts[:-1], boxes)])
            upper = np.vstack([np.tile(upper, pieces), np.repeat(cuts[1:], boxes)])
        with np.errstate(all="ignore"):
            forms, culprit = _forward(self.program, self.axes, lower, upper)
            steps, generators, radius = _backward(self.program, forms, self.mix, lower.shape[1])

        # The mean of affine forms over the pieces is an affine form, in which λ drops out.
        def by_piece(values: Array) -> Array:
            return values.reshape(*values.shape[:-1], pieces, boxes) / pieces

        outputs = [forms[i] for i in self.program.outputs]
        shape = (len(self.axes), lower.shape[1])
        centres = self.mix @ np.array([np.broadcast_to(y.centre, shape[1:]) for y in outputs])
        gradients = np.tensordot(self.mix, [np.broadcast_to(y.gradient, shape) for y in outputs], 1)
        gradients = by_piece(gradients).sum(axis=-2)[:, : len(self.corners)]
        vertices = (
            by_piece(centres).sum(axis=-2)[..., None] + gradients.swapaxes(1, 2) @ self.corners
        )
        generators = np.moveaxis(by_piece(generators), -2, 1).reshape(-1, *self.shape, boxes)
        culprit = culprit.reshape(pieces, boxes).max(axis=0)

        def blame(maps: Array, norms: Array) -> Array:
            images = np.einsum("bqi,jimb->jqmb", maps, generators, optimize=True)
            weights = np.sqrt((images**2).sum(axis=(1, 2))).reshape(len(steps), pieces * boxes)
            total = np.zeros((signals + 1, boxes))
            with np.errstate(all="ignore"):
                shares = self._shares(forms, steps, weights)
            total[self.axes] = by_piece(shares).sum(axis=-2)
            return total

        return Enclosure(
            vertices.reshape(*self.shape, boxes, -1),
            generators,
            by_piece(radius).sum(axis=-2).reshape(*self.shape, boxes),
            culprit,
            blame,
        )

    def _shares(self, forms: list[_Form], steps: list[int], weights: Array) -> Array:
        """Share each remainder among the axes along which the step's parents vary."""
        total = np.zeros((len(self.axes), weights.shape[1]))
        for step, weight in zip(steps, weights, strict=True):
            for parent in self.program.steps[step].parents:
                form = forms[parent]
                if used := self.program.dependence[parent]:
                    mask = np.array([axis in used for axis in self.axes])[:, None]
                    parts = np.abs(form.gradient) + mask * (form.error / len(used))
                    total += np.fmin(parts / (form.reach + 1e-300), mask) * weight
        return total


def _forward(
    program: Program, axes: list[int], lower: Array, upper: Array
) -> tuple[list[_Form], np.ndarray]:
    forms: list[_Form] = []
    culprit = np.full(lower.shape[1], -1)
    flat = np.zeros((len(axes), 1))
    for index, step in enumerate(program.steps):
        if step.op == "const":
            forms.append(_Form(step.number, flat, 0.0, step.number, step.number))
        elif step.op == "arg":
            lo, hi = lower[int(step.number)], upper[int(step.number)]
            unit = (np.array(axes) == step.number)[:, None]
            forms.append(_Form((lo + hi) / 2, unit * (hi - lo) / 2, 0.0, lo, hi))
        else:
            parents = [forms[i] for i in step.parents]
            constant = [program.steps[i].op == "const" for i in step.parents]
            form = _linearised(
                step, parents, step.op == "add" or (step.op == "mul" and any(constant))
            )
            if not (finite := np.isfinite(form.high - form.low + form.error)).all():
                culprit[~finite & (culprit < 0)] = index
                _blank(form, finite)
            forms.append(form)
    # An infinite step does no harm if a later one tames it, as in 1/(1 + exp(1000*x)).
    return forms, np.where(np.isfinite(sum(forms[i].error for i in program.outputs)), -1, culprit)


def _linearised(step: Step, parents: list[_Form], linear: bool) -> _Form:
    centre, slopes, remainder, (low, high) = _RULES.get(step.op, _function)(step, *parents)
    inherited = sum(np.abs(s) * p.error for s, p in zip(slopes, parents, strict=True))
    if not linear:  # Over a wide box the plain interval can be the tighter of the two.
        useful = inherited + remainder < (high - low) / 2
        centre = np.where(useful, centre, (low + high) / 2)
        slopes = tuple(np.where(useful, slope, 0.0) for slope in slopes)
        remainder = np.where(useful, remainder, (high - low) / 2)
        inherited = np.where(useful, inherited, 0.0)
    gradient = sum(s * p.gradient for s, p in zip(slopes, parents, strict=True))
    rounding = _EPS * (np.abs(centre) + np.maximum(np.abs(low), np.abs(high)))
    form = _Form(centre, gradient, inherited + remainder + rounding, low, high, slopes)
    form.remainder, form.rounding = None if linear else remainder, rounding
    reach = np.where(np.isfinite(centre), form.reach, np.nan)
    form.low = np.fmax(low * (1 - _EPS * np.sign(low)), centre - reach)
    form.high = np.fmin(high * (1 + _EPS * np.sign(high)), centre + reach)
    return form


def _blank(form: _Form, keep: np.ndarray) -> None:
    """Where a form is not finite, keep only its interval, so that no NaN spreads from it."""
    form.error = np.where(keep, form.error, np.inf)
    form.low = np.where(np.isnan(form.low), -np.inf, form.low)
    form.high = np.where(np.isnan(form.high), np.inf, form.high)
    for name in ("centre", "gradient", "remainder", "rounding"):
        if (value := getattr(form, name)) is not None:
            setattr(form, name, np.where(keep, value, 0.0))
    form.slopes = tuple(np.where(keep, slope, 0.0) for slope in form.slopes)


Rule = tuple[Any, tuple[Any, ...], Any, intervals.Interval]  # centre, slopes, remainder, range


def _sum(step: Step, a: _Form, b: _Form) -> Rule:
    return a.centre + b.centre, (1.0, 1.0), 0.0, (a.low + b.low, a.high + b.high)


def _product(step: Step, a: _Form, b: _Form) -> Rule:
    span = intervals.hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)
    return a.centre * b.centre, (b.centre, a.centre), a.reach * b.reach, span


def _maximum(step: Step, a: _Form, b: _Form) -> Rule:
    """Follow the one that leads; the other can add no more than their overlap."""
    first = b.high - a.low <= a.high - b.low
    half = np.maximum(np.minimum(b.high - a.low, a.high - b.low), 0.0) / 2
    span = np.maximum(a.low, b.low), np.maximum(a.high, b.high)
    return np.where(first, a.centre, b.centre) + half, (1.0 * first, 1.0 * ~first), half, span


def _function(step: Step, a: _Form) -> Rule:
    """Follow the chord, from which f strays by between zero and -f''·width²/8."""
    lo, hi = intervals.domain(step.op, step.number, a.low, a.high)
    span, (bend_low, bend_high) = intervals.ranges(step.op, step.number, lo, hi)
    start, end = (apply(step.op, x, step.number if step.op == "pow" else None) for x in (lo, hi))
    slope = np.where(hi > lo, (end - start) / (hi - lo), 0.0)
    below = np.maximum(bend_high, 0.0) * (hi - lo) ** 2 / 8
    above = np.maximum(-bend_low, 0.0) * (hi - lo) ** 2 / 8
    return (
        start + slope * (a.centre - lo) + (above - below) / 2,
        (slope,),
        (above + below) / 2,
        span,
    )


_RULES: dict[str, Any] = {"add": _sum, "mul": _product, "max": _maximum}


def _backward(
    program: Program, forms: list[_Form], mix: Array, boxes: int
) -> tuple[list[int], Array, Array]:
    """Return the nonlinear steps, their generators (steps, entries, boxes), and the round-off."""
    adjoints: dict[int, Any] = {}
    for column, step in zip(mix.T, program.outputs, strict=True):
        adjoints[step] = adjoints.get(step, 0.0) + column[:, None]
    steps = [i for i, form in enumerate(forms) if form.remainder is not None]
    generators, radius = np.empty((len(steps), len(mix), boxes)), np.zeros((len(mix), boxes))
    slots = {step: slot for slot, step in enumerate(steps)}
    for index in reversed(range(len(forms))):
        form, parents = forms[index], program.steps[index].parents
        if not parents:
            continue
        adjoint = adjoints.pop(index)
        radius += np.abs(adjoint) * form.rounding
        if index in slots:
            generators[slots[index]] = adjoint * form.remainder
        for parent, slope in zip(parents, form.slopes, strict=True):
            if program.steps[parent].parents:
                adjoints[parent] = adjoints.get(parent, 0.0) + adjoint * slope
    return steps, generators, radius
