"""A local search for the A and B̂ whose sampled tube is least."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from pykoopctl.checks import Array
from pykoopctl.linear.modes import growth
from pykoopctl.linear.sampled_tube import SampledTube, whitening
from pykoopctl.linear.stabilising import stabilised
from pykoopctl.progress import Clock

#: A tube below this share of its range is round-off.
NO_ERROR = 1e-11
#: A descent starts on so many scattered points, and each round adds so many that matter most.
_FIRST_POINTS, _FRESH_POINTS = 256, 48
#: The weight of the effort to move an observable that the outputs hardly see.
_DAMPING = 1e-3


@dataclass(frozen=True, eq=False)
class TubeDescent:
    """Narrows `tube`, while the `growth` of A's poles stays below `limit`, if there is one.

    Only the rows that are `moving` change, and only their poles count: a constant has one at rest.
    """

    tube: SampledTube
    moving: np.ndarray
    limit: float | None
    clock: Clock
    #: The share of the clock's time limit that a descent may use.
    time_share: float = 1.0

    def narrowed(
        self, start: Array, rounds: Sequence[int], iterations: int, *, fixed_A: bool = False
    ) -> Array:
        """Return the best model that is met. A round with the number k uses 2**k-norms."""
        model = best = start if fixed_A else self.within_limit(start)
        tubes, nearness = self.tube.scan(model)
        least, active = tubes.max(), np.zeros(len(nearness), bool)
        active[:: max(1, len(active) // _FIRST_POINTS)] = True
        for doublings in rounds:
            if self._late or not NO_ERROR < tubes.max() < np.inf:
                break
            self.clock.show("narrowing the tube")
            active[np.argsort(np.where(active, 0, -nearness))[:_FRESH_POINTS]] = True
            active |= nearness == 1
            try:
                model = self._round(self.tube.at(active), model, doublings, iterations, fixed_A)
            except (np.linalg.LinAlgError, ValueError):
                break
            model = model if fixed_A else self.within_limit(model)
            tubes, nearness = self.tube.scan(model)
            if tubes.max() < least and (fixed_A or self.allows(model)):
                best, least = model, tubes.max()
        return best

    def widest(self, model: Array) -> float:
        """Return a model's widest tube, or inf if the model is not allowed."""
        return self.tube.widest(model) if self.allows(model) else np.inf

    def allows(self, model: Array) -> bool:
        """Tell whether A is finite and stable if it must be."""
        if not np.isfinite(model).all():
            return False
        poles, discrete = np.linalg.eigvals(model[self._block]), self.tube.horizon.discrete
        return self.limit is None or growth(poles, discrete).max() <= self.limit / 100

    def within_limit(self, model: Array) -> Array:
        """Return the model with its poles moved inside the limit, if they can be."""
        if self.limit is None:
            return model
        model, discrete, white = model.copy(), self.tube.horizon.discrete, self._white
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            A, identity = white @ model[self._block] @ self._spread, np.eye(len(white))
            moved = stabilised(A, np.ones(len(A)), identity, self.limit + discrete, discrete)
            model[self._block] += self._spread @ (moved - A) @ white
        return model

    @property
    def _late(self) -> bool:
        return self.clock.elapsed >= self.time_share * self.clock.limit

    @cached_property
    def _block(self) -> tuple[np.ndarray, ...]:
        return np.ix_(self.moving, self.moving)

    @cached_property
    def _white(self) -> Array:
        return whitening(self.tube.regressors[np.flatnonzero(self.moving)])

    @cached_property
    def _spread(self) -> Array:
        """The right inverse of `_white` that gives the observables back."""
        z = self.tube.regressors[np.flatnonzero(self.moving)]
        return z @ (self._white @ z).T / z.shape[1]

    def _round(
        self, tube: SampledTube, start: Array, doublings: int, iterations: int, fixed_A: bool
    ) -> Array:
        """Run L-BFGS on X in ``start + left @ X @ right``, in which no unit or scale shows."""
        left, right = self._row_scales(tube, start), self._column_scales(len(start) * fixed_A)
        shape = left.shape[1], len(right)

        def cost(X: Array) -> tuple[float, Array]:
            model = start + left @ X.reshape(shape) @ right
            value, gradient = tube.smoothed(model, doublings)
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return 1e3, np.zeros(X.size)  # Above any logarithm, so the line search backs off.
            if self.limit is not None and not fixed_A:
                excess, slope = self._excess(model[self._block], self.limit)
                value += 2**doublings * excess
                gradient[self._block] += 2**doublings * slope
            return value, (left.T @ gradient @ right.T).ravel()

        if not min(shape):
            return start
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 20, "ftol": 1e-7}
        X = np.zeros(shape).ravel()
        X = optimize.minimize(cost, X, jac=True, method="L-BFGS-B", options=options).x
        return start + left @ X.reshape(shape) @ right

    def _row_scales(self, tube: SampledTube, model: Array) -> Array:
        """Return the changes in w that each move the tube by about a tenth of itself."""
        horizon, spread = tube.horizon, np.zeros((len(model), len(self._white)))
        spread[self.moving] = self._spread
        rows = horizon.kernel(tube.C, model[:, : len(model)])[0] @ spread
        seen = np.einsum("j,jik,jil->kl", horizon.weights * horizon.length, rows, rows)
        squares, directions = np.linalg.eigh(seen)
        effects = np.sqrt(np.abs(squares) + _DAMPING * squares.max())
        return 0.1 * tube.widest(model) * spread @ directions / effects

    def _column_scales(self, first: int) -> Array:
        white = whitening(self.tube.regressors[first:])
        return np.pad(white, [(0, 0), (first, 0)])

    def _excess(self, A: Array, limit: float) -> tuple[float, Array]:
        """Return the squared growth beyond the limit over the horizon, and its gradient by A."""
        horizon = self.tube.horizon
        poles, vectors = np.linalg.eig(A)
        excess = np.maximum(growth(poles, horizon.discrete) - limit, 0) * horizon.length
        if not excess.any():
            return 0.0, np.zeros_like(A)
        outwards = np.exp(-1j * np.angle(poles)) if horizon.discrete else 1.0
        slope = (vectors * (2 * horizon.length * excess * outwards)) @ np.linalg.inv(vectors)
        return float(excess @ excess), slope.real.T
