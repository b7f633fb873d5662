"""Zonotopes: sets that a program can carry forward again and again without wrapping them in boxes.

Sets lie along the last axis. Round-off only ever widens them. The caller sets NumPy's error state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_arithmetic import Form, propagate
from pykoopctl.enclosures.enclosure import spectral_norms
from pykoopctl.symbolic.linear_terms import weighted_sums
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import EPS, TINY, ball, product_error, up


@dataclass(frozen=True)
class Zonotopes:
    """The points of centre + generators·t ± error, for |t| ≤ 1, that lie in [low, high].

    `generators` is (axes, generators, sets), and the others are (axes, sets). A set whose `error`
    is not finite is unknown.
    """

    centre: Array
    generators: Array
    error: Array
    low: Array
    high: Array

    @staticmethod
    def of_boxes(lower: Array, upper: Array, spare: int = 0) -> "Zonotopes":
        """Return boxes with a generator along each axis, and then `spare` that are zero."""
        centre, radius = ball(lower, upper)
        generators = np.eye(len(lower), len(lower) + spare)[..., None] * radius[:, None]
        return Zonotopes(centre, generators, np.zeros_like(centre), lower, upper)

    @staticmethod
    def of_forms(forms: Sequence[Form], variables: int, count: int) -> "Zonotopes":
        """Return `count` sets with an axis for each form, whose variables come first."""
        centre, error, low, high = np.empty((4, len(forms), count))
        generators = np.zeros((len(forms), variables, count))
        for i, form in enumerate(forms):
            centre[i], error[i], low[i], high[i] = form.centre, form.error, form.low, form.high
            generators[i, : len(form.gradient)] = form.gradient
        return Zonotopes(centre, generators, error, low, high)

    @staticmethod
    def joined(*parts: "Zonotopes") -> "Zonotopes":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Zonotopes(*(np.concatenate(column, axis=-1) for column in columns))

    def __len__(self) -> int:
        return self.centre.shape[1]

    def __getitem__(self, keep: np.ndarray) -> "Zonotopes":
        """Return the sets at which a mask is true."""
        return Zonotopes(*(np.compress(keep, part, axis=-1) for part in vars(self).values()))

    def forms(self, before: int = 0, after: int = 0) -> list[Form]:
        """Return the form of each axis, in more variables before and after the generators'."""
        axes, own, count = self.generators.shape
        gradients = np.zeros((axes, before + own + after, count))
        gradients[:, before : before + own] = self.generators
        parts = self.centre, gradients, self.error, self._reach(), self.low, self.high
        return [Form(*axis) for axis in zip(*parts, strict=True)]

    def _reach(self) -> Array:
        total = np.abs(self.generators).sum(axis=1) + self.error
        return up(total, EPS * (2 + self.generators.shape[1]))

    def distances(self, matrix: Array, point: Array) -> Array:
        """Bound ‖matrix·(x - point)‖ on each set."""
        offset, terms = self.centre - point[:, None], self.generators.shape[1] + len(point) + 4
        spread = np.abs(np.tensordot(matrix, self.generators, 1)).sum(axis=1)
        hull = np.abs(matrix @ offset) + spread + np.abs(matrix) @ self.error
        hull += product_error(matrix, np.abs(offset) + self._reach(), more=terms)
        return up(spectral_norms(hull[:, None]), EPS * terms)

    def reduced(self, kept: int, metric: Array) -> "Zonotopes":
        """Enclose all but the first `kept` generators, and the error, in one generator an axis.

        This is Lohner's method: the new ones are orthogonal in the coordinates ``metric @ x``, and
        follow the longest of the old. Whatever they fail to span becomes the new error, so
        nothing rests on their being exact.
        """
        axes, _, count = self.generators.shape
        box = np.eye(axes)[..., None] * self.error[:, None]
        old = np.concatenate([self.generators[:, kept:], box], axis=1)
        left, each = np.tensordot(metric, old, 1), np.arange(count)
        basis, parts = np.empty((axes, axes, count)), np.empty_like(old)
        for j in range(axes):
            squares = np.einsum("ijk,ijk->jk", left, left)
            longest = squares.argmax(axis=0)
            basis[:, j] = left[:, longest, each] / np.sqrt(squares[longest, each] + TINY)
            parts[j] = np.einsum("ik,ijk->jk", basis[:, j], left)
            if j + 1 < axes:
                left -= basis[:, j, None] * parts[j]
        basis = np.tensordot(np.linalg.inv(metric), basis, 1)
        allowance = EPS * (4 + axes + old.shape[1])
        new = basis * up(np.abs(parts).sum(axis=1), allowance)
        missed = np.abs(old - np.einsum("ijk,jlk->ilk", basis, parts)).sum(axis=1)
        error = up(missed + allowance * np.abs(new).sum(axis=1) + TINY, allowance)
        generators = np.concatenate([self.generators[:, :kept], new], axis=1)
        return replace(self, generators=generators, error=error)


def image(program: Program, arguments: Sequence[Form]) -> tuple[list[Form], np.ndarray]:
    """Return the forms of a program's outputs, and on which sets every step is surely defined.

    The forms hold wherever it is defined: they pass over a root of a negative number in silence.
    """
    forms = propagate(program, arguments, weighted_sums(program))
    defined = np.ones(len(arguments[0].centre), dtype=bool)
    for op, parents, number in program.steps:
        if op in ("log", "arcsin", "pow"):
            low, high = forms[parents[0]].interval
            if op == "arcsin":
                defined &= (low >= -1) & (high <= 1)
            elif op == "log" or number % 1:
                defined &= low >= 0 if number > 0 else low > 0
            elif number < 0:
                defined &= (low > 0) | (high < 0)
    return [forms[i] for i in program.outputs], defined


def with_own_variable(form: Form, variables: int, index: int) -> Form:
    """Make a form's error the variable `index`, so that it stays one number wherever it is used."""
    gradient = np.zeros((variables, len(form.centre)))
    gradient[: len(form.gradient)], gradient[index] = form.gradient, form.error
    error = np.where(np.isfinite(form.error), 0.0, np.inf)
    return Form(form.centre, gradient, error, form.reach, form.low, form.high)
