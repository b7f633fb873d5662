"""Choose a few observables among many, by the tube that each choice gives on samples."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.lifting.equilibrium import Setting
from pykoopctl.lifting.selection.nonlinear_terms import nonlinear_terms, readable
from pykoopctl.lifting.state_matrix import growth_limit
from pykoopctl.lifting.successor import successor
from pykoopctl.linear.horizon import Horizon, natural_span
from pykoopctl.linear.sampled_tube import SampledTube, whitening
from pykoopctl.linear.tube_descent import NO_ERROR, TubeDescent
from pykoopctl.models.dictionaries import monomials
from pykoopctl.models.observables import Lifting, Term, Terms
from pykoopctl.models.regions import Region
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Opaque, finite_values
from pykoopctl.symbolic.program import Map

_STEPS, _POINTS = 20, 1024
_MAX_ADDED, _MAX_MONOMIALS = 8, 100
#: Each observable makes proofs and controllers slower, and must narrow the tube by this factor.
_PRICE = 1.02
#: A term is new if this share of it lies outside the span of those before it.
_NEW = 1e-3
#: The rounds and iterations of the brief descent by which a dictionary is judged.
_DESCENT = (4, 5, 6), 20


def select_observables(
    setting: Setting, equations: Map, base: Lifting, C: Array, region: Region
) -> list[Term]:
    """Return the terms of `base`, and those that narrow the tube of the outputs ``C @ base``.

    They come from the plant's `equations`, before any sampling, and from low monomials. Forward
    selection by least squares draws up a short list, and a descent on the tube judges that.
    """
    states = base.states
    families = [nonlinear_terms(equations, states, setting.u_op), *_monomials(base, region)]
    terms = list(dict.fromkeys([*base.terms.items, *(term for f in families for term in f)]))
    with Clock("Choosing observables") as clock:
        pool = _Pool(setting, Terms(states, tuple(terms)), base, C, region, clock)
        whole = [pool.extended(pool.base, [terms.index(t) for t in f]) for f in families]
        short_list = [*pool.forward_path(), *(rows for rows in whole if len(rows) <= pool.most)]
        best = min(dict.fromkeys(short_list), key=pool.cost)
    return [*base.terms.items, *(readable(str(terms[i]), states) for i in best[len(base) :])]


def _monomials(base: Lifting, region: Region) -> list[list[str]]:
    """Return those up to degree 2 and up to degree 3, or only squares if there are many states."""
    states, extent = base.states, region.limits(base.states)
    degrees = [d for d in (2, 3) if math.comb(len(states) + d, d) <= _MAX_MONOMIALS]
    squares = [monomials(2, states=s).expand(states, base.origin, extent)[-1] for s in states]
    return [monomials(d).expand(states, base.origin, extent) for d in degrees] or [squares]


class _Pool:
    """Every candidate's values and successors on the region. A dictionary is a tuple of rows."""

    def __init__(
        self, setting: Setting, terms: Terms, base: Lifting, C: Array, region: Region, clock: Clock
    ) -> None:
        plant, count, n = setting.plant, len(terms.items), len(base)
        points = region.spread(plant.signals, _POINTS)
        x, u = np.split(points, [len(plant.states)])
        offset = np.zeros(count) if setting.x_op is None else terms(base.origin[:, None])[:, 0]
        phi = Lifting(terms, np.nan_to_num(offset, posinf=0, neginf=0), base.recovery, base.origin)
        with np.errstate(all="ignore"):
            self.z, self.successors = phi(x), successor(plant, phi, setting.probes)(points)
            self.usable = np.isfinite(offset + (self.z**2 + self.successors**2).sum(axis=1))
        if not self.usable[:n].all():
            needed = Opaque(lambda _: self.successors[:n], (n, 1), tuple(range(len(points))))
            finite_values(needed, "The lifted plant", plant.signals, points)
        self.v, self.base, self.clock = u - setting.u_op[:, None], tuple(range(n)), clock
        self.most = min(n + _MAX_ADDED, np.unique(x, axis=1).shape[1] // 2)
        ranges = np.ptp(C @ self.z[:n], axis=1)
        self.C = C / np.where(ranges > 0, ranges, np.inf)[:, None]

        self.horizon = Horizon.of(_STEPS, None, np.eye(n))
        tangent = setting.tangent()
        A = tangent.A if tangent else self.tube(self.base).least_squares()[:, :n]
        if not plant.dt:
            self.horizon = Horizon.of(_STEPS, natural_span(A) / _STEPS, A)
        self.limit = growth_limit(A, bool(plant.dt))

    def tube(self, rows: tuple[int, ...]) -> SampledTube:
        C = np.pad(self.C, [(0, 0), (0, len(rows) - len(self.base))])
        regressors = np.vstack([self.z[list(rows)], self.v])
        return SampledTube(regressors, self.successors[list(rows)], C, self.horizon)

    def extended(self, rows: tuple[int, ...], more: Sequence[int]) -> tuple[int, ...]:
        """Append each of `more` that is finite and new."""
        for row in more:
            if len(rows) <= self.most and row in self._new(rows):
                rows += (row,)
        return rows

    def forward_path(self) -> Iterator[tuple[int, ...]]:
        """Yield ever larger dictionaries, each with the term that suits least squares best."""
        yield (rows := self.base)
        while len(rows) < self.most and (options := [(*rows, row) for row in self._new(rows)]):
            self.clock.show(f"{len(rows)} so far")
            yield (rows := min(options, key=self._fitted_width))

    def cost(self, rows: tuple[int, ...]) -> float:
        """Return the widest tube after a brief descent, and the price of the observables."""
        descent, n = self._descent(rows), len(self.base)
        fitted = descent.tube.least_squares()
        # On an unstable plant, least squares can be far behind the best model of the base alone.
        padded = fitted.copy()
        padded[:n] = np.insert(self._base_model, [n] * (len(rows) - n), 0.0, axis=1)
        starts = (descent.within_limit(model) for model in (fitted, padded))
        width = descent.widest(descent.narrowed(min(starts, key=descent.widest), *_DESCENT))
        return max(width, NO_ERROR) * _PRICE ** len(rows)

    @cached_property
    def _base_model(self) -> Array:
        descent = self._descent(self.base)
        return descent.narrowed(descent.tube.least_squares(), *_DESCENT)

    def _descent(self, rows: tuple[int, ...]) -> TubeDescent:
        return TubeDescent(self.tube(rows), np.ones(len(rows), bool), self.limit, self.clock)

    def _new(self, rows: tuple[int, ...]) -> list[int]:
        known, options = self.z[list(rows)], np.flatnonzero(self.usable)
        basis, z = whitening(known) @ known, self.z[options]
        outside = z - z @ basis.T @ basis / z.shape[1]
        new = np.linalg.norm(outside, axis=1) > _NEW * np.linalg.norm(z, axis=1)
        return options[new & (np.ptp(z, axis=1) > 0)].tolist()

    def _fitted_width(self, rows: tuple[int, ...]) -> float:
        """Count every output a little, or a term that helps all but the widest would not show."""
        tube = self.tube(rows)
        tubes = tube.scan(tube.least_squares())[0]
        return float(tubes.max() + tubes.mean())
