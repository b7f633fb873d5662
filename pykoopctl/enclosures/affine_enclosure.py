"""Enclosures of any formula, by affine arithmetic carried to the second order.

Each step of the program is replaced by a linear function of its parents plus a bounded remainder.
A forward sweep finds these; a backward sweep carries each remainder to the outputs, so that an
error shared by several entries counts once. The remainders' quadratic parts are added up there, so
that curvatures cancel as they do in the function. What is left shrinks with the cube of the width.
"""

from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_arithmetic import Form, box_forms, propagate
from pykoopctl.enclosures.enclosure import hull_load
from pykoopctl.enclosures.second_order import Curvature, curvature, stacked
from pykoopctl.enclosures.taylor_model import TaylorModel, vertex_axes
from pykoopctl.symbolic.fields import Formula, RayMean
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import TINY, UNDERFLOW, product_error


class AffineEncloser:
    """Encloses a `Formula` or a `RayMean` whose arguments vary along `axes`.

    `size` is the numbers held and `cost` the work done for each box, and `overhead` the work for
    each call. Its own `axes` end with the variable of any integral.
    """

    def __init__(self, field: Formula | RayMean, signals: int, axes: list[int]) -> None:
        self.program, self.shape = field.program, field.shape
        self.averaged = isinstance(field, RayMean)
        mix = field.mix if isinstance(field, Formula) else None
        self.mix = np.eye(len(self.program.outputs)) if mix is None else mix
        self.varying, self.axes = axes, axes + [signals] * self.averaged
        self.vertices = 2 ** vertex_axes(len(axes))
        steps, entries, terms = self.program.steps, len(self.mix), (1 + len(self.axes)) ** 2
        self._nonlinear = sum(
            op != "add" and all(steps[i].op != "const" for i in parents)
            for op, parents, _ in steps
            if parents
        )
        self.size = len(steps) * (len(axes) + 8) + entries * (terms + self.vertices)
        self.size += self._nonlinear * (2 * entries + terms)
        self.cost = len(steps) * (50 + 3 * entries + 2 * len(axes))
        self.cost += self._nonlinear * (40 + 2 * entries + terms)
        self.overhead = 50_000 * len(steps)

    def load(self, maps: Array) -> tuple[int, int]:
        """Return the numbers held and the work done for each box, with these maps."""
        variables, entries = len(self.varying), len(self.mix)
        if maps.shape[1] * self.shape[1] == 1:
            work = 4 * (1 + variables) ** 2 + self._nonlinear
            return self.size + 8 * len(maps), self.cost + len(maps) * work
        generators = variables + self._nonlinear * (len(maps) <= 2)
        held, work = hull_load(maps, self.shape, self.vertices + generators)
        return self.size + held, self.cost + 4 * entries * self.vertices + work

    @np.errstate(all="ignore")
    def __call__(self, lower: Array, upper: Array, pieces: int) -> TaylorModel:
        """Enclose on the boxes (signals, boxes), cutting any integral into `pieces`."""
        signals, boxes = lower.shape
        if self.averaged:
            cuts = np.arange(pieces + 1) / pieces
            lower = np.vstack([np.tile(lower, pieces), np.repeat(cuts[:-1], boxes)])
            upper = np.vstack([np.tile(upper, pieces), np.repeat(cuts[1:], boxes)])
        forms, count = propagate(self.program, box_forms(lower, upper, self.axes)), lower.shape[1]
        steps, adjoints, radius = _backward(self.program, forms, self.mix, count)
        bends = curvature(self.program, forms, steps, count)

        outputs = [forms[i] for i in self.program.outputs]
        sizes = stacked((np.abs(y.centre) + y.reach for y in outputs), len(outputs), count)
        radius += product_error(self.mix, sizes, more=4 + len(self.axes) + pieces)
        Q = _quadratic(bends, adjoints)
        Q[0, 0] += self.mix @ stacked((y.centre for y in outputs), len(outputs), count)
        gradients = stacked((y.gradient for y in outputs), len(outputs), len(self.axes), count)
        Q[0, 1:] += self.mix @ gradients.swapaxes(0, 1) / 2
        Q[1:, 0] = Q[0, 1:]
        if self.averaged:  # Over a piece, the mean of λ is 0, and that of λ² is 1/3.
            Q[0, 0] += Q[-1, -1] / 3
            Q = Q[:-1, :-1]

        def by_piece(values: Array) -> Array:
            shared = values.reshape(*values.shape[:-1], pieces, boxes)
            return shared / pieces if pieces > 1 else shared

        def blame(weights: Array) -> Array:
            total = np.zeros((signals + 1, boxes))
            shares = self._shares(forms, steps, weights.reshape(len(steps), count))
            total[self.axes] = shares.reshape(len(self.axes), pieces, boxes).sum(axis=1)
            return total

        remainders = np.moveaxis(by_piece(adjoints * bends.rest[:, None]), -2, 1)
        return TaylorModel(
            by_piece(Q).sum(axis=-2).reshape(len(Q), len(Q), *self.shape, boxes),
            remainders.reshape(len(steps) * pieces, *self.shape, boxes),
            by_piece(radius).sum(axis=-2).reshape(*self.shape, boxes),
            _culprits(forms, sizes).reshape(pieces, boxes).max(axis=0),
            self.varying,
            signals,
            blame,
        )

    def _shares(self, forms: list[Form], steps: list[int], weights: Array) -> Array:
        """Share each remainder among the axes along which the step's parents vary.

        Each step's error is carried forward by axis, so that it is put down to its causes.
        """
        total = np.zeros((len(self.axes), weights.shape[1]))
        weight_of = dict(zip(steps, weights, strict=True))
        errors: list[Any] = []

        def share(i: int) -> Array:
            parts = np.abs(forms[i].gradient) + errors[i]
            used = np.array([[axis in self.program.dependence[i]] for axis in self.axes])
            return np.where(
                np.isinf(reach := forms[i].reach), used, np.fmin(parts / (reach + TINY), used)
            )

        for i, (form, step) in enumerate(zip(forms, self.program.steps, strict=True)):
            links = zip(form.slopes, step.parents, strict=True)
            errors.append(sum(np.abs(slope) * errors[parent] for slope, parent in links))
            if i in weight_of:
                causes = sum(map(share, step.parents))
                errors[i] = errors[i] + causes * (form.remainder / len(step.parents))
                total += causes * weight_of[i]
        return total


def _quadratic(bends: Curvature, adjoints: Array) -> Array:
    """Add up the steps' quadratic parts, as a symmetric (terms, terms, entries, boxes)."""
    (steps, terms, boxes), entries = bends.left.shape, adjoints.shape[1]
    left, right = (np.ascontiguousarray(side.transpose(2, 1, 0)) for side in bends[:2])
    products = left[:, :, None] * right[:, None]
    products[:, 0, 0] += bends.constant.T
    weights = np.ascontiguousarray(adjoints.transpose(2, 0, 1))
    total = products.reshape(boxes, terms**2, steps) @ weights
    total = np.moveaxis(total.reshape(boxes, terms, terms, entries), 0, -1)
    return np.ascontiguousarray(total + total.swapaxes(0, 1)) / 2


def _culprits(forms: list[Form], sizes: Array) -> np.ndarray:
    """Return the first step that is not finite on each box where an output's size is not, or -1.

    An infinite step does no harm if a later one tames it, as in 1/(1 + exp(1000*x)).
    """
    culprit = np.full(sizes.shape[1], -1)
    if (lost := ~np.isfinite(sizes).all(axis=0)).any():
        for index in reversed(range(len(forms))):
            culprit[lost & np.isinf(forms[index].error)] = index
    return culprit


def _backward(
    program: Program, forms: list[Form], mix: Array, boxes: int
) -> tuple[list[int], Array, Array]:
    """Return the nonlinear steps, their adjoints (steps, entries, boxes), and the round-off."""
    adjoints: dict[int, Any] = {}
    for column, step in zip(mix.T, program.outputs, strict=True):
        adjoints[step] = adjoints.get(step, 0.0) + column[:, None]
    steps = [i for i, form in enumerate(forms) if form.remainder is not None]
    kept, radius = np.empty((len(steps), len(mix), boxes)), np.zeros((len(mix), boxes))
    slots = {step: slot for slot, step in enumerate(steps)}
    for index in reversed(range(len(forms))):
        form, parents = forms[index], program.steps[index].parents
        if not parents:
            continue
        adjoint = adjoints.pop(index)
        radius += np.abs(adjoint) * form.rounding
        if index in slots:
            kept[slots[index]] = adjoint
        for parent, slope in zip(parents, form.slopes, strict=True):
            if program.steps[parent].parents:
                plain = isinstance(slope, float) and slope == 1
                share = adjoint if plain else adjoint * slope
                adjoints[parent] = adjoints[parent] + share if parent in adjoints else share
                # If that product underflows, it loses some of the parent's error, or at worst all.
                if not plain and (error := forms[parent].error).max() > 1:
                    whole = np.abs(adjoint) * np.where(slope != 0, np.abs(slope) * error, 0.0)
                    radius += np.minimum(UNDERFLOW * error, whole)
    computed = [bool(program.steps[step].parents) for step in program.outputs]
    return steps, kept, radius + TINY * np.any(mix[:, computed], axis=1, keepdims=True)
