"""Where a loop rests, and how it behaves next to there. This only proposes; nothing is proven."""

from dataclasses import dataclass

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.loops.basins.cores.jumps import as_arguments, jumps_of, values_of
from pykoopctl.loops.basins.flow.loop_map import LoopMap, inside
from pykoopctl.symbolic.calculus import derivative

#: An eigenvalue this near to the unit circle does not count as stable.
_MARGINAL = 1e-8
_SIDES = 16


@dataclass(frozen=True, eq=False)
class FixedPoints:
    """Equilibria `s` under some constant `conditions`, the first of which are the middle ones.

    `jacobians` (points, sides, order, order) are taken just beside each, so that a kink shows
    both its slopes.
    """

    s: Array
    conditions: Array
    jacobians: Array

    @property
    def radii(self) -> Array:
        """The spectral radius of each Jacobian."""
        return np.abs(np.linalg.eigvals(self.jacobians)).max(axis=-1)

    @property
    def stable(self) -> np.ndarray:
        return self.radii < 1 - _MARGINAL

    def instability(self, loop: LoopMap) -> str | None:
        """Name an eigenvalue that is not stable, if there is one."""
        if self.stable.all():
            return None
        point, side = np.argwhere(~self.stable)[0]
        pole = max(np.linalg.eigvals(self.jacobians[point, side]), key=lambda z: (abs(z), z.imag))
        value = f"{pole.real:.5g}" + f" ± {pole.imag:.5g}j" * bool(abs(pole.imag) > 1e-5)
        names = loop.states + loop.params + loop.free
        values = [*self.s[: len(loop.states), point], *self.conditions[:, point]]
        return (
            f"The loop is not locally stable at {checks.describe_point(names, values)}: "
            f"{'on one side of a bound or a kink, ' * bool(self.stable[point].any())}its Jacobian "
            f"has the eigenvalue {value}, of modulus {abs(pole):.5g}."
        )


def fixed_points(loop: LoopMap, intended: Array | None) -> FixedPoints | None:
    """Find the equilibrium at or next to the `intended` state, and follow it over the conditions.

    With none intended, that is the origin if it is one. Failing both, it is the one nearest to
    the region's centre, a stable one if there is any.
    """
    lower, upper = loop.region
    conditions = scatter(*loop.conditions, 16)
    first = np.zeros(len(lower)) if intended is None else intended
    s, found = _newton(loop, loop.at_start(first[:, None]), conditions[:, :1])
    at_origin = not s.any() and np.all((lower < 0) & (upper > 0))
    if not (found[0] and (intended is not None or at_origin)):
        starts = loop.at_start(scatter(lower, upper, 32))
        s, found = _newton(loop, starts, conditions[:, :1].repeat(starts.shape[1], axis=1))
        if not (s := s[:, found]).size:
            return None
        stable = _examined(loop, s, conditions[:, :1].repeat(s.shape[1], axis=1)).stable[:, 0]
        away = np.abs((s[: len(lower)].T - lower) / (upper - lower) - 0.5).max(axis=1)
        s = s[:, np.argsort(away - stable)]
    s, found = _newton(loop, s[:, :1].repeat(conditions.shape[1], axis=1), conditions)
    return _examined(loop, s[:, found], conditions[:, found]) if found[0] else None


def _sizes(loop: LoopMap, s: Array) -> Array:
    lower, upper = loop.region
    widths = np.broadcast_to((upper - lower)[:, None], (len(lower), s.shape[1]))
    return np.vstack([widths, np.abs(s[len(lower) :]) + widths.min()])


@np.errstate(all="ignore")
def _newton(loop: LoopMap, s: Array, conditions: Array) -> tuple[Array, np.ndarray]:
    """Return where Newton's method ends, and which of those points are equilibria in the region."""
    sizes = _sizes(loop, s)
    for _ in range(30):
        left = np.nan_to_num((loop.step(s, conditions)[0] - s) / sizes).clip(-1e6, 1e6)
        slopes = _jacobians(loop, s, conditions) * (sizes.T[:, None] / sizes.T[..., None])
        inverse = np.linalg.pinv(np.eye(loop.order) - slopes)
        move = np.einsum("kij,jk->ik", inverse, left)
        s = s + sizes * move
        if np.abs(move[:, np.abs(left).max(axis=0) < 1e6]).max(initial=0) < 1e-14:
            break
    s = np.where(np.abs(s) < 1e-15 * sizes, 0.0, s)
    x, left = s[: len(loop.states)], np.abs(loop.step(s, conditions)[0] - s)
    return s, inside(x, x, *loop.region) & np.all(left <= 1e-11 * (sizes + np.abs(s)), axis=0)


def _examined(loop: LoopMap, s: Array, conditions: Array) -> FixedPoints:
    sides = np.random.default_rng(0).normal(size=(loop.order, 1, _SIDES // 2))
    beside = s[..., None] + 1e-10 * _sizes(loop, s)[..., None] * np.dstack([sides, -sides])
    slopes = _jacobians(loop, beside.reshape(len(s), -1), conditions.repeat(_SIDES, axis=1))
    return FixedPoints(s, conditions, slopes.reshape(-1, _SIDES, len(s), len(s)))


@np.errstate(all="ignore")
def _jacobians(loop: LoopMap, s: Array, conditions: Array) -> Array:
    """Return ∂F/∂s as (points, order, order); a jump, or a slope that is undefined, counts as 0."""
    program, points = loop.program.select(range(loop.order)), np.vstack([s, conditions])
    jumps = jumps_of(program)
    smooth, values = as_arguments(program, jumps), values_of(program, jumps)(points)
    slopes = np.empty((s.shape[1], loop.order, loop.order))
    for j, unit in enumerate(np.eye(loop.order, smooth.arity).tolist()):
        for i, rate in enumerate(derivative(smooth, [*points, *values], unit)):
            slopes[:, i, j] = rate
    return np.where(np.abs(slopes) < 1e100, slopes, 0.0)
