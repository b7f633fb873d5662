"""Enclosures of any formula, by affine arithmetic.

Each step of the program is replaced by a linear function of its parents plus a bounded remainder.
A forward sweep finds these; a backward sweep carries each remainder to the outputs as one
generator, so that an error shared by several entries, or by two terms that cancel, counts once.
The overestimate shrinks with the square of the box's width.
"""

import itertools
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_arithmetic import Form, box_forms, propagate
from pykoopctl.enclosures.enclosure import Enclosure, spectral_norms
from pykoopctl.symbolic.fields import Formula, RayMean
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import TINY, UNDERFLOW, product_error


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

    @np.errstate(all="ignore")
    def __call__(self, lower: Array, upper: Array, pieces: int) -> Enclosure:
        signals, boxes = lower.shape
        if self.averaged:
            cuts = np.arange(pieces + 1) / pieces
            lower = np.vstack([np.tile(lower, pieces), np.repeat(cuts[:-1], boxes)])
            upper = np.vstack([np.tile(upper, pieces), np.repeat(cuts[1:], boxes)])
        forms = propagate(self.program, box_forms(lower, upper, self.axes))
        steps, generators, radius = _backward(self.program, forms, self.mix, lower.shape[1])

        # The mean of affine forms over the pieces is an affine form, in which λ drops out.
        def by_piece(values: Array) -> Array:
            return values.reshape(*values.shape[:-1], pieces, boxes) / pieces

        outputs = [forms[i] for i in self.program.outputs]
        shape = (len(self.axes), lower.shape[1])
        sizes = np.array([np.broadcast_to(np.abs(y.centre) + y.reach, shape[1:]) for y in outputs])
        radius += product_error(self.mix, sizes, more=len(self.axes) + pieces)
        centres = self.mix @ np.array([np.broadcast_to(y.centre, shape[1:]) for y in outputs])
        gradients = np.tensordot(self.mix, [np.broadcast_to(y.gradient, shape) for y in outputs], 1)
        gradients = by_piece(gradients).sum(axis=-2)[:, : len(self.corners)]
        vertices = (
            by_piece(centres).sum(axis=-2)[..., None] + gradients.swapaxes(1, 2) @ self.corners
        )
        generators = np.moveaxis(by_piece(generators), -2, 1).reshape(-1, *self.shape, boxes)
        culprit = _culprits(forms, sizes).reshape(pieces, boxes).max(axis=0)

        def blame(maps: Array, norms: Array) -> Array:
            images = np.einsum("bqi,jimb->jqmb", maps, generators, optimize=True)
            images = images.reshape(len(images), maps.shape[1] * self.shape[1], 1, boxes)
            weights = spectral_norms(images).reshape(len(steps), pieces * boxes)
            total = np.zeros((signals + 1, boxes))
            total[self.axes] = by_piece(self._shares(forms, steps, weights)).sum(axis=-2)
            return total

        return Enclosure(
            vertices.reshape(*self.shape, boxes, -1),
            generators,
            by_piece(radius).sum(axis=-2).reshape(*self.shape, boxes),
            culprit,
            blame,
        )

    def _shares(self, forms: list[Form], steps: list[int], weights: Array) -> Array:
        """Share each remainder among the axes along which the step's parents vary."""
        total = np.zeros((len(self.axes), weights.shape[1]))
        for step, weight in zip(steps, weights, strict=True):
            for parent in self.program.steps[step].parents:
                form = forms[parent]
                if used := self.program.dependence[parent]:
                    mask = np.array([axis in used for axis in self.axes])[:, None]
                    parts = np.abs(form.gradient) + mask * (form.error / len(used))
                    total += np.fmin(parts / (form.reach + TINY), mask) * weight
        return total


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
                # If that product underflows, it loses some of the parent's error, or at worst all.
                if (error := forms[parent].error).max() > 1:
                    whole = np.abs(adjoint) * np.where(slope != 0, np.abs(slope) * error, 0.0)
                    radius += np.minimum(UNDERFLOW * error, whole)
    computed = [bool(program.steps[step].parents) for step in program.outputs]
    return steps, generators, radius + TINY * np.any(mix[:, computed], axis=1, keepdims=True)
