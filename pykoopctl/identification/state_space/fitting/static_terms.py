"""The static nonlinearities of a fitted plant: functions of one linear form of its signals."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.calculus import derivative
from pykoopctl.symbolic.parser import parse
from pykoopctl.symbolic.program import Program

#: The formula of each shape, in its argument z and its own parameter a.
SHAPES = {
    "line": "{z}",
    "square": "{z}^2",
    "cube": "{z}^3",
    "fourth power": "{z}^4",
    "fifth power": "{z}^5",
    "tanh": "tanh({a}*{z})",
    "kink": "sqrt({z}^2 + {a}^2 + 1e-6)",
    "saturation": "min(max({z}, -{a}), {a})",
    "sine": "sin({a}*{z})",
}


@cache
def _programs(shape: str) -> tuple[Program, Program]:
    """Return a shape's value, and its value with its slopes in z and a."""
    text = SHAPES[shape].format(z="z", a="a")
    value = Program.record(lambda p: [parse(text, {"z": p[0], "a": p[1]})], 2)
    return value, Program.record(
        lambda p: [*value.run(p), *derivative(value, p, (1, 0)), *derivative(value, p, (0, 1))], 2
    )


def shape_values(shape: str, z: Array, a: float) -> Array:
    return _programs(shape)[0].run([z, a])[0]


@dataclass(frozen=True, eq=False)
class StaticTerm:
    """w = Σ c·shape(z + t, a) - trend·[z, 1] with z = forms[0]·s, times forms[1]·s if given.

    s is [x; u; 1], and each row of `weights` is a shape's (c, t, a). `reads` holds which of "x"
    and "u" the forms may use, and `drives` which of "x" and "y" the term may be added to. The
    `trend` is not fitted. It keeps w apart from the linear part, which would otherwise have to
    follow every change of the forms along a curved valley.
    """

    forms: Array
    shapes: tuple[str, ...]
    weights: Array
    reads: str
    drives: str
    trend: tuple[float, float] = (0.0, 0.0)

    @property
    def is_product(self) -> bool:
        return len(self.forms) == 2

    @property
    def parameters(self) -> Array:
        return np.append(self.forms, self.weights)

    def with_parameters(self, values: Array) -> "StaticTerm":
        forms, weights = values[: self.forms.size], values[self.forms.size :]
        return replace(self, forms=forms.reshape(self.forms.shape), weights=weights.reshape(-1, 3))

    def free(self, order: int) -> np.ndarray:
        """Tell which parameters are fitted. The first c and the first form's constant are not:
        the term's direction and the shifts t do their work.
        """
        forms, weights = np.ones(self.forms.shape, bool), np.ones(self.weights.shape, bool)
        forms[:, :order], forms[:, order:-1] = "x" in self.reads, "u" in self.reads
        forms[0, -1] = weights[0, 0] = False
        weights[:, 2] = ["{a}" in SHAPES[shape] for shape in self.shapes]
        return np.append(forms, weights)

    def with_shape(self, shape: str, t: float, a: float) -> "StaticTerm":
        """Add a shape of weight zero."""
        weights = np.vstack([self.weights, [0.0, t, a]])
        return replace(self, shapes=(*self.shapes, shape), weights=weights)

    def __call__(self, s: Array) -> Array:
        z, *factor = self.forms @ s
        w = -self.trend[0] * z - self.trend[1]
        for shape, (c, t, a) in zip(self.shapes, self.weights, strict=True):
            w += c * shape_values(shape, z + t, a)
        return w * factor[0] if factor else w

    def linearised(self, s: Array) -> tuple[Array, Array, list[Array]]:
        """Return w, its slopes (forms, samples) in each form, and a row for each weight's."""
        z, *factor = self.forms @ s
        w, slope = -self.trend[0] * z - self.trend[1], np.full(len(z), -self.trend[0])
        rows = []
        for shape, (c, t, a) in zip(self.shapes, self.weights, strict=True):
            value, in_z, in_a = _programs(shape)[1].run([z + t, a])
            rows += [value, c * in_z, c * in_a]
            w += c * value
            slope += rows[-2]
        if factor:
            return w * factor[0], np.array([slope * factor[0], w]), [r * factor[0] for r in rows]
        return w, slope[None], rows
