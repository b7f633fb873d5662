"""A linear system without its input matrix, in either time base, and its plain norms."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import slycot
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import SolverError
from pykoopctl.linear.matrices import powers_of_two

#: A mode that decays more slowly than this, relative to A, cannot be told from a marginal one.
_MARGIN = 1e-10
_ILL_CONDITIONED = (
    "The system's norm cannot be computed in floating point: A is too ill-conditioned or too near "
    "to unstable. Use other states or fewer observables, or pass discount=."
)


@dataclass(frozen=True, eq=False)
class Channel:
    """e⁺ = A e + w, ε = C e, where e⁺ is the next value or the derivative."""

    A: Array
    C: Array
    discrete: bool

    def decays(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Tell which of A's eigenvalues are safely stable."""
        if self.discrete:
            return np.abs(eigenvalues) < 1 - _MARGIN
        return eigenvalues.real < -_MARGIN * np.abs(np.linalg.eigvals(self.A)).max(initial=0)

    @property
    def stable(self) -> bool:
        return bool(self.decays(np.linalg.eigvals(self.A)).all())

    @property
    def observed(self) -> np.ndarray:
        """For each state, whether the patterns of A and C let it affect an output."""
        return np.any(paths(self.A)[self.C.any(axis=0)], axis=0)

    def transformed(self, left: Array, right: Array) -> "Channel":
        """Return the channel of the state ``left @ e``, where ``left @ right`` is the identity."""
        return replace(self, A=left @ self.A @ right, C=self.C @ right)

    def scaled(self, sizes: Array) -> "Channel":
        """Return the channel of the state e / sizes."""
        return replace(self, A=self.A * sizes / sizes[:, None], C=self.C * sizes)

    @cached_property
    def _triangular(self) -> tuple["Channel", Array, Array]:
        """The same channel with A triangular where it must be, and the maps to and from its state.

        Powers of a far from normal A, such as a companion matrix, lose all accuracy unless it is
        triangular. But mixing states loses the small entries of a Gramian, so it is done only
        then, and only among states that affect each other.
        """
        linked = paths(self.A)
        left, right, blocks = np.eye(len(linked)), np.eye(len(linked)), []
        for members in np.unique(linked & linked.T, axis=0):
            block = np.ix_(members, members)
            if members.sum() > 1 and _powers_cancel(self.A[block], self.discrete):
                balanced, (sizes, _) = linalg.matrix_balance(
                    self.A[block], permute=False, separate=True
                )
                T, Z = linalg.schur(balanced)
                left[block], right[block] = Z.T / sizes, sizes[:, None] * Z
                blocks.append((block, T))
        channel = self.transformed(left, right)
        for block, T in blocks:
            channel.A[block] = T
        return channel, left, right

    def triangular(self) -> tuple["Channel", Array]:
        """Return the channel in coordinates that are safe for powers of A, and the map to them."""
        return self._triangular[:2]

    def reachability(self, Q: Array) -> Array:
        """Return the Gramian X of a stable channel: X = A X Aᵀ + Q, or A X + X Aᵀ + Q = 0."""
        inner, left, right = self._triangular
        return _symmetric(right @ _gramian(inner.A, left @ Q @ left.T, self.discrete) @ right.T)

    def observability(self) -> Array:
        inner, left, _ = self._triangular
        return _symmetric(left.T @ _gramian(inner.A.T, inner.C.T @ inner.C, self.discrete) @ left)

    def natural_sizes(self, Q: Array) -> Array:
        """Return powers of two that scale the states, driven with covariance Q, to about one."""
        reached, seen = np.diag(self.reachability(Q)), np.diag(self.observability())
        # A state that is not reached takes its scale from its effect on the output.
        effect = np.max(reached * seen, initial=0) or 1.0
        fallback = np.divide(1e-12 * effect, seen, out=np.ones_like(seen), where=seen > 0)
        return powers_of_two(np.sqrt(np.where(reached > 0, reached, fallback)))

    def gain(self, p: str, B: Array, D: Array | None = None) -> float:
        """Return the H∞ ("inf") or generalised H2 ("gh2") norm of a stable (A, B, C, D)."""
        D = np.zeros((len(self.C), B.shape[1])) if D is None else D
        if not (B.any() and self.C.any()):
            static = float(np.linalg.norm(D, 2)) if D.any() else 0.0
            return static if p == "inf" or self.discrete or not static else np.inf
        inner, left = self.triangular()
        B = left @ B
        if p == "gh2":
            if D.any() and not self.discrete:
                return np.inf
            peak = inner.C @ _gramian(inner.A, B @ B.T, self.discrete) @ inner.C.T + D @ D.T
            return float(np.sqrt(max(np.linalg.eigvalsh(peak)[-1], 0.0)))
        sizes = inner.natural_sizes(B @ B.T)
        scaled, B = inner.scaled(sizes), B / sizes[:, None]
        inputs, outputs = np.abs(B).max(), np.abs(scaled.C).max()
        (n, m), base = B.shape, "D" if self.discrete else "C"
        system = scaled.A, np.eye(n), B / inputs, scaled.C / outputs, D / inputs / outputs
        for tolerance in (1e-11, 1e-8, 1e-5):  # Round-off can keep it from reaching the first.
            with contextlib.suppress(ArithmeticError):
                peak, _ = slycot.ab13dd(base, "I", "S", "D", n, m, len(D), *system, tolerance)
                return float(peak * inputs * outputs)
        raise SolverError(_ILL_CONDITIONED)


def time_constant(poles: np.ndarray) -> float:
    """Return the longest time constant of some continuous-time poles, integrators aside."""
    rates = np.abs(poles)
    return float(1 / rates[rates > 1e-9 * rates.max()].min(initial=rates.max() or 1.0))


def _powers_cancel(A: Array, discrete: bool) -> bool:
    """Tell whether the transition matrix grows large on the way, whatever the states' units."""
    rates = np.abs(np.linalg.eigvals(A))
    power = A if discrete else linalg.expm(A / (rates.max() or 1.0))
    for _ in range(64):
        size = np.abs(np.linalg.eigvals(np.abs(power))).max()
        if not 0.1 < size < 30:
            return bool(size >= 30)
        power = power @ power
    return False


def _gramian(A: Array, Q: Array, discrete: bool) -> Array:
    """Sum the series Σ Aʲ Q Aʲᵀ by doubling.

    Unlike a Sylvester solver, this keeps zeros exact and is blind to the units of the states.
    """
    if not len(A):
        return Q
    if not discrete:  # The Cayley transform, about the middle of the spectrum.
        rates = np.abs(np.linalg.eigvals(A))
        rate = np.sqrt(rates.min() * rates.max())
        balanced, (sizes, _) = linalg.matrix_balance(A, permute=False, separate=True)
        inverse = np.linalg.inv(rate * np.eye(len(A)) - balanced) * sizes[:, None] / sizes
        inverse *= paths(A)
        A, Q = 2 * rate * inverse - np.eye(len(A)), 2 * rate * inverse @ Q @ inverse.T
    X = Q
    with np.errstate(all="ignore"):
        for _ in range(64):
            more = A @ X @ A.T
            X, A = X + more, A @ A
            if np.isfinite(X).all() and np.all(np.diag(more) <= 1e-18 * np.abs(np.diag(X))):
                return _symmetric(X)
    raise SolverError(_ILL_CONDITIONED)


def _symmetric(X: Array) -> Array:
    """Remove a Gramian's asymmetry, and any diagonal that round-off made negative."""
    X = (X + X.T) / 2
    np.fill_diagonal(X, np.abs(np.diag(X)))
    return X


def paths(A: Array) -> np.ndarray:
    """Tell, for each (i, j), whether the pattern of A lets state j affect state i."""
    linked = (A != 0) | np.eye(len(A), dtype=bool)
    for _ in range(len(A).bit_length()):
        linked = linked.astype(np.float32) @ linked.astype(np.float32) > 0
    return linked
