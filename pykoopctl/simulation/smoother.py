"""The most likely state at the end of a window of samples, for many windows at once.

For x⁺ = f(x, u) + w and y = h(x, u) + e, the states over a window minimise

    ‖x₀ - mean‖²/covariance + Σ ‖w‖²/Q + Σ ‖e‖²/R.

A Gauss-Newton step on that sum is one Kalman smoother along the last trajectory (Bell, "The
iterated Kalman smoother as a Gauss-Newton method", 1994). All states are unknowns, as in multiple
shooting, so an unstable plant needs no special care.

The error of a fit is part sensor noise, which averages out, and part error in the dynamics, which
lasts. Only their sum is known, so several splits are tried, and the likeliest is kept.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.models.provenance import Provenance
from pykoopctl.symbolic.calculus import degree
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Program

#: A split is a row of three factors: on R, on Q and on the prior's covariance. With a factor of 1,
#: one step of Q moves the outputs by the fit's whole error. The last two are for data unlike the
#: fit's: far from its states, and noisier too.
SPLITS = np.array(
    [
        [1.0, 1e-2, 1.0],
        [1.0, 1e-4, 1.0],
        [0.3, 1.0, 1.0],
        [1e-2, 1e-2, 1.0],
        [1e-2, 0.3, 1.0],
        [1.0, 1e-2, 1e3],
        [1e2, 1.0, 1e2],
    ]
)
_PASSES = 16
_PAIRS_OF_STARTS = 4
#: A covariance filter loses its digits if the noise is a smaller share of the outputs' spread.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Windows:
    """Arrays (samples, windows, signals). `doubt` is the variance of inputs that are guessed."""

    y: Array
    u: Array
    doubt: Array

    def __getitem__(self, key: tuple[slice, slice | np.ndarray]) -> "Windows":
        return Windows(self.y[key], self.u[key], self.doubt[key])


@dataclass(frozen=True, eq=False)
class _Pass:
    """One filter and smoother. `cost` is -2 log likelihood, and `defect` the same measure of
    how far the linearisation is off along `smoothed`.
    """

    filtered: Array
    smoothed: Array
    cost: Array
    defect: Array


@dataclass(frozen=True, eq=False)
class Smoother:
    """`model` maps [x; u] to [x⁺; y], and `typical` is an input at which to judge its scales."""

    model: Evaluator
    prior: Provenance
    typical: Array
    splits: Array

    def states(self, windows: Windows, length: int) -> Array:
        """Return the states (samples - length + 1, windows, states) from sample `length` - 1 on.

        That one is fitted to the samples up to it, and a filter carries it through the others.
        """
        head, count = windows[:length, :], windows.y.shape[1]
        with np.errstate(all="ignore"):
            along = self._starts[None, :1].repeat(count, axis=1)
            if not self._is_linear:
                starts = np.tile(self._starts, (count, 1))[None]
                along, _ = self._best(head, starts, self.splits[[0] * len(self._starts)])
            along, splits = self._best(head, along.repeat(len(self.splits), axis=1), self.splits)
            if length == len(windows.y):
                return along[-1:]
            return np.vstack([along[-1:], self._pass(windows, along, splits).filtered[length:]])

    def _best(self, windows: Windows, along: Array, splits: Array) -> tuple[Array, Array]:
        """Try each window with each of `splits`; return its likeliest trajectory and split."""
        count, tries = windows.y.shape[1], len(splits)
        windows, splits = windows[:, np.arange(count).repeat(tries)], np.tile(splits, (count, 1))
        best = np.full((len(windows.y), *along.shape[1:]), np.nan)
        least, todo = np.full(count * tries, np.inf), np.arange(count * tries)
        for number in range(_PASSES):
            result = self._pass(windows[:, todo], along, splits[todo])
            better = (score := result.cost + result.defect) < least[todo]
            best[:, todo[better]], least[todo[better]] = result.smoothed[:, better], score[better]
            if self._is_linear or not (going := result.defect > 1e-3).any():
                break
            # Whole steps can leap to and fro across a kink for ever.
            share = np.where(better, 1.0, 0.5)[:, None]
            along = along + share * (result.smoothed - along) if number else result.smoothed
            along, todo = along[:, going], todo[going]
        chosen = np.arange(count) * tries + least.reshape(count, tries).argmin(axis=1)
        return best[:, chosen], splits[chosen]

    def _pass(self, windows: Windows, along: Array, splits: Array) -> _Pass:
        """Linearise along the given states and, where they end, at the filter's own."""
        (samples, count, p), n = windows.y.shape, len(self.prior.mean)
        noise, share = self._noise
        R, Q = splits[:, :1] * noise**2, splits[:, 1, None, None] * share**2 * self._covariance
        x, P = np.tile(self.prior.mean, (count, 1)), splits[:, 2, None, None] * self._covariance
        cost, filtered, steps = np.zeros(count), [], []
        given = self._linearised(along, windows.u[: len(along)])
        for k, (y, u, doubt) in enumerate(zip(windows.y, windows.u, windows.doubt, strict=True)):
            at = along[k] if k < len(along) else x
            values, J = (part[k] for part in given) if k < len(along) else self._linearised(x, u)
            predicted, updates = (x, P), []
            for i in range(p):
                c, d = J[:, n + i, :n], J[:, n + i, n:]
                error = y[:, i] - values[:, n + i] - np.vecdot(c, x - at)
                error = unwrapped(error, self.prior.periods[i])
                r, Pc = R[:, i] + np.vecdot(d**2, doubt), _times(P, c)
                s = np.vecdot(c, Pc) + r
                gain = Pc / s[:, None]
                rest = np.eye(n) - gain[:, :, None] * c[:, None]
                x = x + gain * error[:, None]
                P = rest @ P @ rest.mT + r[:, None, None] * gain[:, :, None] * gain[:, None]
                cost += error**2 / s + np.log(s)
                updates.append((c * (error / s)[:, None], rest))
            filtered.append(x)
            steps.append((at, values, J[..., :n], predicted, updates))
            A, B = J[:, :n, :n], J[:, :n, n:]
            x = values[:, :n] + _times(A, x - at)
            P = A @ P @ A.mT + Q + (B * doubt[:, None]) @ B.mT

        # The smoother in Bryson and Frazier's form, which inverts no covariance.
        smoothed, linear = np.empty((samples, count, n)), np.empty((samples, count, n + p))
        adjoint = np.zeros((count, n))
        for k, (at, values, J, (x, P), updates) in reversed(list(enumerate(steps))):
            adjoint = _times(J[:, :n].mT, adjoint)
            for pull, rest in reversed(updates):
                adjoint = pull + _times(rest.mT, adjoint)
            smoothed[k] = x + _times(P, adjoint) if k < samples - 1 else filtered[k]
            linear[k] = values + _times(J, smoothed[k] - at)
        variances = np.hstack([Q.diagonal(axis1=1, axis2=2), R])
        defect = ((self._values(smoothed, windows.u) - linear) ** 2 / variances).sum(axis=(0, 2))
        return _Pass(np.array(filtered), smoothed, cost, defect)

    def _values(self, x: Array, u: Array) -> Array:
        points = np.concatenate([x, u], axis=-1).reshape(-1, self.model.arity).T
        return self.model.function(points).T.reshape(*x.shape[:-1], -1)

    def _linearised(self, x: Array, u: Array) -> tuple[Array, Array]:
        points = np.concatenate([x, u], axis=-1).reshape(-1, self.model.arity).T
        values, J = self.model(points).T, self.model.jacobians(points)
        return values.reshape(*x.shape[:-1], -1), J.reshape(*x.shape[:-1], *J.shape[1:])

    @cached_property
    def _is_linear(self) -> bool:
        program = self.model.function
        return isinstance(program, Program) and degree(program, range(self.model.arity)) <= 1

    @cached_property
    def _covariance(self) -> Array:
        """The prior's, with some room in the directions that the data never took."""
        variances = np.diag(self.prior.covariance)
        sizes = np.where(variances > 0, variances, np.maximum(self.prior.mean**2, 1e-6))
        return self.prior.covariance + 1e-6 * np.diag(sizes)

    @cached_property
    def _starts(self) -> Array:
        """The mean, and opposite points around it, since an output may not tell x from -x."""
        draws = np.random.default_rng(0).normal(size=(_PAIRS_OF_STARTS, len(self.prior.mean)))
        steps = draws @ np.linalg.cholesky(self._covariance).T
        return self.prior.mean + np.vstack([0 * steps[0], steps, -steps])

    @cached_property
    def _noise(self) -> tuple[Array, float]:
        """The error of each output, and the share of their spread that these errors are."""
        n, inputs = len(self.prior.mean), np.tile(self.typical, (len(self._starts), 1))
        C = self._linearised(self._starts, inputs)[1][:, n:, :n]
        spread = np.sqrt(np.vecdot(C @ self._covariance, C).mean(axis=0))
        noise = np.maximum(self.prior.noise, _LEAST_NOISE * spread)
        noise = np.where(noise > 0, noise, 1.0)
        shares = noise[spread > 0] / spread[spread > 0]
        return noise, min(1.0, np.exp(np.log(shares).mean())) if len(shares) else 1.0


def unwrapped(difference: Array, periods: Array | float) -> Array:
    """Take whole turns off a difference of angles. A period of zero stands for no angle."""
    return difference - periods * np.round(difference / np.where(periods, periods, np.inf))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.vecdot(matrices, vectors[:, None])
