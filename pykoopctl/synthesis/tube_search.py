"""The models that `tube_optimal` proves: its starts, and where a descent leads from them."""

from functools import cached_property

import numpy as np

from pykoopctl.analysis.certificates import output_ranges
from pykoopctl.certification.error_system import ErrorSystem
from pykoopctl.checks import Array
from pykoopctl.lifting.state_matrix import growth_limit
from pykoopctl.linear.horizon import Horizon
from pykoopctl.linear.sampled_tube import SampledTube
from pykoopctl.linear.tube_descent import NO_ERROR, TubeDescent
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Opaque, finite_values

_POINTS, _FUNCTION_POINTS = 8192, 2048
#: The rounds and iterations of a descent: for B̂ alone, for each start, and for the best of them.
_CONVEX, _HEAT, _FINAL = ((4, 6, 7, 9), 25), ((4, 4, 5, 6), 25), ((6, 6, 6, 7, 7, 8, 9), 60)
#: What a descent may leave of a convex problem, and what a rule with few nodes may miss.
_SLACK = 0.02


class TubeSearch:
    """Finds matrices [A B̂] for the plant, region and outputs of an error system with B̂ = 0."""

    def __init__(self, error: ErrorSystem, steps: int, dt: float | None, clock: Clock) -> None:
        self.A, self.frame, w = error.A, error.aligned.frame, error.forcing()
        C, signals = error.C / output_ranges(error)[:, None], self.frame.signals
        count = _FUNCTION_POINTS if isinstance(w, Opaque) else _POINTS
        points = error.region.spread(signals, count)
        forcing = finite_values(w, "The model's error", signals, points)[:, 0]
        x, u = np.split(points, [len(self.frame.states)])
        z, self.moving = self.frame.observables.lift(x), ~self.frame.observables.terms.constant
        tangent = self.frame.tangent
        self.plant_A = tangent.A if tangent else self.A[np.ix_(self.moving, self.moving)]
        regressors = np.vstack([z, u - self.frame.u_op[:, None]])
        horizon = Horizon.of(steps, dt, self.plant_A)
        self.tube = SampledTube(regressors, forcing + self.A @ z, C, horizon)
        limit = growth_limit(self.plant_A, horizon.discrete)
        # Half of any time limit is kept for the proofs.
        self.descent = TubeDescent(self.tube, self.moving, limit, clock, time_share=0.5)

    def candidates(self) -> list[Array]:
        """Return the descent's result and the models that it must beat, the likeliest first."""
        known = [self.own_A, *self._linearisation]
        if min(exact := [self.descent.widest(model) for model in known]) <= NO_ERROR:
            return [known[int(np.argmin(exact))]]
        starts = [*known, self._least_squares, self._forgetful]
        leader = min((self.descent.narrowed(s, *_HEAT) for s in starts), key=self.descent.widest)
        return sorted([*known, self.descent.narrowed(leader, *_FINAL)], key=self.descent.widest)

    def may_beat(self, model: Array, share: float) -> bool:
        """Tell from its samples whether a model is worth a proof, beside one with this tube."""
        if model is self.own_A:  # It is no rival, only a refuge from a proof that came out loose.
            return self.descent.widest(model) * (1 + _SLACK) < share
        return self.descent.widest(model) * (1 - _SLACK * (not self.tube.horizon.exact)) < share

    def rules_out_own_A(self, share: float) -> bool:
        """Tell whether no B̂ with the lifting's own A, such as H2's, gives as narrow a tube.

        That problem is convex, so `own_A` settles it, unless the descent has stalled. A tube
        that beats every start shows that it has not.
        """
        starts = self.own_A, *self._linearisation
        return share <= max((1 - _SLACK) * min(map(self.tube.widest, starts)), NO_ERROR)

    @cached_property
    def own_A(self) -> Array:
        """The lifting's A, with the B̂ that suits it best."""
        n, tube = len(self.A), self.tube
        left = tube.successors - self.A @ tube.regressors[:n]
        B_hat = SampledTube(tube.regressors[n:], left, tube.C, tube.horizon).least_squares()
        return self.descent.narrowed(np.hstack([self.A, B_hat]), *_CONVEX, fixed_A=True)

    @property
    def _least_squares(self) -> Array:
        return self._with_constants(self.tube.least_squares())

    @property
    def _forgetful(self) -> Array:
        """The model that returns to rest at once, whose tube is finite for any plant."""
        model, horizon = np.zeros_like(self.own_A), self.tube.horizon
        if not horizon.discrete:
            speed = np.abs(np.linalg.eigvals(self.plant_A)).max()
            np.fill_diagonal(model, -(speed or 1 / horizon.length))
        return self._with_constants(model)

    @cached_property
    def _linearisation(self) -> list[Array]:
        """The Jacobian's model, if there is one, on observables whose other parts die out."""
        if (tangent := self.frame.tangent) is None:
            return []
        recovery, rest = self.frame.observables.recovery, self._forgetful
        change = np.hstack([tangent.A @ recovery, tangent.B]) - recovery @ rest
        return [self._with_constants(rest + np.linalg.pinv(recovery * self.moving) @ change)]

    def _with_constants(self, model: Array) -> Array:
        """Give each constant observable its exact row."""
        exact = np.pad(self.A, [(0, 0), (0, len(self.frame.inputs))])
        return np.where(self.moving[:, None], model, exact)
