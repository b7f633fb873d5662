"""The input matrix of the factorisation F(x, u) = F(x, u_op) + B(x, u)(u - u_op).

B is the mean of ∂F/∂u along the ray from u_op to u. For a control-affine plant, that is the
integral in Theorem 1 of the paper.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame
from pykoopctl.symbolic.calculus import degree, derivative, divided_difference
from pykoopctl.symbolic.fields import Field, Formula, Opaque, RayMean, gauss_rule, secant_corrected
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Map, Program

_MAX_DEGREE = 64
#: Past this many steps in all, enclosing an integral is cheaper than a copy of it for each node.
_MAX_RULE = 2000


def input_matrix(plant: Dynamics, F: Map, frame: Frame, probes: Array) -> Field:
    """Return B in closed form where there is one, else as an integral, else by differences."""
    u_op, shape = frame.u_op, (len(frame.observables), len(frame.inputs))
    if not len(u_op):
        return Formula(Program(len(probes), (), ()), shape)
    has_output = isinstance(plant.output, Program)  # If C was only probed, nothing is proven.
    if isinstance(F, Program):
        for method in (_quotient, _integral):
            with contextlib.suppress(NoFormulaError):
                B = method(F, shape, u_op)
                return B if has_output else Opaque(B, shape, B.axes, B.origin)
    steps = _difference_steps(F, u_op, probes)
    axes = F.axes if isinstance(F, Program) else tuple(range(len(probes)))
    return Opaque(_Differences(F, u_op, steps), shape, axes, tuple(u_op.tolist()))


def with_columns(B: Field, columns: np.ndarray, constant: Array) -> Field:
    """Return B with the `columns` of a constant matrix. B v is the same where v is zero in them."""
    if isinstance(B, Opaque):
        return Opaque(_Replaced(B, columns, constant), B.shape, B.axes, B.origin)
    old = B.entries() if isinstance(B, Formula) else B.program

    def entries(p: list[Any]) -> np.ndarray:
        return np.where(columns, constant, np.array(old.run(p), object).reshape(B.shape)).ravel()

    new = Program.record(entries, old.arity)
    return Formula(new, B.shape) if isinstance(B, Formula) else replace(B, program=new)


@dataclass(frozen=True, eq=False)
class _Replaced:
    B: Opaque
    columns: np.ndarray
    constant: Array

    def __call__(self, points: Array) -> Array:
        return np.where(self.columns[:, None], self.constant[..., None], self.B(points))

    def round_off(self, points: Array) -> Array:
        return self.B.round_off(points) * ~self.columns


def _quotient(F: Program, shape: tuple[int, int], u_op: Array) -> Formula:
    """With one input, the mean is a difference quotient, which is rational if F is."""
    if len(u_op) > 1:
        raise NoFormulaError("there are several inputs")
    last = F.arity - 1
    return Formula(
        Program.record(lambda p: divided_difference(F, p, last, u_op[0]), F.arity), shape
    )


def _integral(F: Program, shape: tuple[int, int], u_op: Array) -> Formula | RayMean:
    n = F.arity - len(u_op)

    def jacobian(p: list[Any], along: Any) -> np.ndarray:
        point = p[:n] + [u0 + along * (u - u0) for u, u0 in zip(p[n : F.arity], u_op, strict=True)]
        columns = [derivative(F, point, unit) for unit in np.eye(F.arity)[n:]]
        return np.array(columns, dtype=object).T.ravel()

    integrand = Program.record(lambda p: jacobian(p, p[-1]), F.arity + 1)
    order = degree(integrand, [F.arity])
    if order > _MAX_DEGREE or (order > 5 and order / 2 * len(integrand.steps) > _MAX_RULE):
        ends = Program.record(lambda p: F.run(p) + F.run([*p[:n], *u_op]), F.arity)
        return RayMean(integrand, shape, ends, tuple(u_op.tolist()))

    def mean(p: list[Any]) -> Any:  # Gauss's rule is exact for a polynomial.
        nodes, weights = gauss_rule(int(order) // 2 + 1)
        samples = np.array([integrand.run([*p, node]) for node in nodes], dtype=object)
        varies = [F.arity in integrand.dependence[step] for step in integrand.outputs]
        return np.where(varies, weights @ samples, samples[0])

    return Formula(Program.record(mean, F.arity), shape)


def _difference_steps(F: Map, u_op: Array, probes: Array) -> Array:
    """Find, for each input, a step that changes F in about its fifth digit, whatever its unit."""
    x = probes[: -len(u_op), :: max(1, probes.shape[1] // 8)]
    rest = np.vstack([x, np.repeat(u_op[:, None], x.shape[1], axis=1)])
    spans = np.ptp(probes[-len(u_op) :], axis=1)
    steps = 1e-5 * spans  # An input that is pinned gets none, and is never moved.
    with np.errstate(all="ignore"):
        start = F(rest)
        size = np.nanmax(np.where(np.isfinite(start), np.abs(start), 0), axis=1, keepdims=True)
        for j, unit in enumerate(np.eye(len(rest))[-len(u_op) :, :, None]):
            change = np.abs(F(rest + steps[j] * unit) - start) / np.where(size > 0, size, np.inf)
            if (largest := np.nan_to_num(change, posinf=0).max()) > 0:
                steps[j] *= np.clip(1e-5 / largest, 1e-6, 100)
    return steps


@dataclass(frozen=True, eq=False)
class _Differences:
    """B of a Python function: central differences along the ray, made exact at its end."""

    F: Map
    u_op: Array
    steps: Array

    def __call__(self, points: Array) -> Array:
        m = len(self.u_op)
        rest = points.copy()
        rest[-m:] = self.u_op[:, None]
        offset, change = points[-m:] - rest[-m:], self.F(points) - self.F(rest)
        near = np.all(np.abs(offset) <= self.steps[:, None], axis=0)
        B = np.zeros((len(change), m, points.shape[1]))
        if near.any():
            B[..., near] = self._slopes_at_rest(rest[:, near], offset[:, near])
        # With one input, the correction alone gives the exact quotient, so no slope is needed.
        if m > 1 and not near.all():
            B[..., ~near] = self._mean_slope(rest[:, ~near], points[:, ~near])
        gap = change - np.einsum("ijk,jk->ik", B, offset)
        return secant_corrected(B, offset, gap * ~near)

    def round_off(self, points: Array) -> Array:
        size = np.nan_to_num(np.abs(self.F(points)), posinf=0.0).max(axis=1, keepdims=True)
        return 16 * np.finfo(float).eps * size / self._divisors

    @property
    def _divisors(self) -> Array:
        return np.where(self.steps > 0, self.steps, np.inf)

    def _moves(self, signals: int) -> Array:
        return np.eye(signals)[-len(self.u_op) :, :, None] * self.steps[:, None, None]

    def _slopes_at_rest(self, rest: Array, offset: Array) -> Array:
        """Follow a parabola on the side that each input is on, since rest is often a kink."""
        here, columns = self.F(rest), []
        for move, h, v in zip(self._moves(len(rest)), self._divisors, offset, strict=True):
            side = np.where(v < 0, -1.0, 1.0)
            one, two = (self.F(rest + k * side * move) - here for k in (1, 2))
            columns.append((one + (two - 2 * one) * (np.abs(v) / h - 1) / 2) * side / h)
        return np.stack(columns, axis=1)

    def _mean_slope(self, start: Array, end: Array) -> Array:
        total: Any = 0.0
        for node, weight in zip(*gauss_rule(3), strict=True):
            point = start + node * (end - start)
            slopes = [self._slope(point, move) for move in self._moves(len(start))]
            total = total + weight * np.stack(slopes, axis=1) / self._divisors[:, None]
        return total

    def _slope(self, point: Array, move: Array) -> Array:
        ahead, behind = self.F(point + move), self.F(point - move)
        if np.isfinite(ahead - behind).all():
            return (ahead - behind) / 2
        here = self.F(point)  # At the edge of the plant's domain, difference to one side.
        one_sided = np.where(np.isfinite(ahead), ahead - here, here - behind)
        return np.where(np.isfinite(ahead - behind), (ahead - behind) / 2, one_sided)
