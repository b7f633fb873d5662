"""The semidefinite programs, on a reduced system: each finds an ellipsoid around samples d."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.linear_fractional import Fraction
from pykoopctl.linear.matrices import square_root
from pykoopctl.linear.reduction import Reduction
from pykoopctl.lmi.solver import Solver


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """All d with ‖metric·(d - centre)‖ ≤ 1.

    `gamma` is no more than the program's optimum, and `support` holds the samples that decide it.
    """

    centre: Array
    metric: Array
    gamma: float
    support: np.ndarray


@dataclass(frozen=True, eq=False)
class WorkingSet:
    """The samples that a program sees: some whole, and others along one input direction each."""

    whole: np.ndarray
    partial: np.ndarray
    directions: Array


def least_gain(
    small: Reduction,
    p: str,
    d: Array,
    seen: WorkingSet | Fraction,
    *,
    free: bool,
    solver: Solver,
) -> Ellipsoid:
    """Minimise γ over ellipsoids that hold some samples, or a whole fraction's range.

    The centre is zero unless it is `free`.
    """
    import picos

    from pykoopctl.lmi import inequalities as conditions

    r, m, count = d.shape
    Z, level = picos.SymmetricVariable("Z", r + m * free), picos.RealVariable("level")
    dynamics = conditions.dissipation(small.channel, p, small.U, Z[:r, :r])
    below = -np.eye(m)[: m * free]
    if free:
        dynamics.append(Z >> 0)
    if isinstance(seen, Fraction):
        D21 = np.vstack([seen.D21, np.zeros((len(below), seen.D21.shape[1]))])
        outer = replace(seen, D21=D21, D22=np.vstack([seen.D22, below]))
        solver.minimise(level, dynamics + conditions.on_fraction(Z, outer, level))
        return _ellipsoid(Z, level, r, m, np.empty(0, int), solver)

    outers = np.concatenate([d, np.broadcast_to(below[..., None], (*below.shape, count))])
    whole = [conditions.at_point(Z, outers[..., i], level) for i in seen.whole]
    vectors = np.einsum("imk,mk->ik", outers[..., seen.partial], seen.directions)
    partial = conditions.along_directions(Z, vectors, level)
    least = solver.minimise(level, [*dynamics, *whole, partial])
    weights = np.concatenate([[_weight(c) for c in whole], np.ravel(partial.dual)])
    support = _support(np.concatenate([seen.whole, seen.partial]), weights, Z.dim + 1)
    found = _ellipsoid(Z, level, r, m, support, solver)
    return replace(found, gamma=np.sqrt(max(least, 0.0)))


def _ellipsoid(
    Z: Any, level: Any, r: int, m: int, support: np.ndarray, solver: Solver
) -> Ellipsoid:
    value, squared = np.atleast_2d(np.array(Z.value)), float(level.value)
    if not (np.isfinite(value).all() and squared > 0 and np.trace(value[:r, :r]) > 0):
        raise solver.failure("its answer is no ellipsoid")
    weights, axes = np.linalg.eigh(value[:r, :r])
    weights = np.maximum(weights, 1e-10 * weights[-1])
    centre = axes / weights @ axes.T @ value[:r, r:] if len(value) > r else np.zeros((r, m))
    return Ellipsoid(centre, (axes * np.sqrt(weights / squared)).T, np.sqrt(squared), support)


def nearest_centre(
    small: Reduction,
    p: str,
    d: Array,
    seen: np.ndarray,
    gamma: float,
    excitation: Array,
    *,
    solver: Solver,
) -> Ellipsoid:
    """Among ellipsoids with gain `gamma` that hold the samples `seen`, centre one nearest to zero.

    Distance is the output energy that the centre causes under white inputs with the covariance
    ``excitation @ excitation.T``, which does not depend on the units of the observables.
    """
    import picos

    from pykoopctl.lmi import inequalities as conditions

    r, m, _ = d.shape
    Q, centre = picos.SymmetricVariable("Q", r), picos.RealVariable("centre", (r, m))
    effect = square_root(small.U.T @ small.channel.observability() @ small.U).T
    distance = picos.Constant(effect / np.abs(effect).max()) * centre
    distance *= picos.Constant(excitation / np.abs(excitation).max())
    dynamics = conditions.bounded_by_ellipsoid(small.channel, p, small.U, Q, gamma)
    inside = [conditions.in_ellipsoid(Q, centre, d[..., i]) for i in seen]
    radius = picos.RealVariable("radius")
    solver.minimise(radius, [*dynamics, *inside, conditions.in_ball(distance, radius)])
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.array(Q.value)))
    if not sizes[-1] > 0:
        raise solver.failure("its answer is no ellipsoid")
    metric = (axes / np.sqrt(np.maximum(sizes, 1e-10 * sizes[-1]))).T
    support = _support(seen, np.array([_weight(c) for c in inside]), len(seen))
    return Ellipsoid(np.array(centre.value).reshape(r, m), metric, gamma, support)


def _weight(constraint: Any) -> float:
    return float(np.trace(np.atleast_2d(np.array(constraint.dual))))


def _support(samples: np.ndarray, weights: Array, most: int) -> np.ndarray:
    """Return the samples whose dual weights matter, the weightiest first."""
    order = np.argsort(-weights)[: 2 * most]
    return samples[order[weights[order] >= 1e-4 * weights[order[0]]]]
