"""A linear system without its input matrix, in either time base, and its plain norms."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import slycot
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import SolverError
from pykoopctl.linear.frequency_sweep import swept_peak
from pykoopctl.linear.matrices import powers_of_two

#: A mode that decays more slowly than this cannot be told from a marginal one. It is a rate per
#: sample or unit of time, or relative to the fastest pole if that makes it less.
_MARGIN = 1e-10
#: Round-off scatters a repeated marginal eigenvalue, so modes this near to one go with it.
_CLUSTER = 1e-6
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

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A's eigenvalues, and which of them are safely stable and clear of the others."""
        poles = np.linalg.eigvals(self.A)
        if self.discrete:
            decays, near = np.abs(poles) < 1 - _MARGIN, np.full(len(poles), _CLUSTER)
        else:
            fastest, blur = np.abs(poles).max(initial=0), np.zeros(len(poles))
            if fastest > 1 and poles.real.max() >= -_MARGIN * fastest:
                poles, blur = _poles_with_round_off(self.A)
            # A fast mode casts doubt on a slow one only as far as its round-off reaches.
            margin, near = (
                np.minimum(share * fastest, np.maximum(share, blur))
                for share in (_MARGIN, _CLUSTER)
            )
            decays = poles.real < -margin
        apart = np.abs(poles[:, None] - poles[~decays]) > near[~decays]
        return poles, decays & apart.all(axis=1)

    @property
    def stable(self) -> bool:
        return bool(self.spectrum()[1].all())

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
        left, right, blocks = np.eye(len(self.A)), np.eye(len(self.A)), []
        for block in _coupled_blocks(self.A):
            if len(self.A[block]) > 1 and _powers_cancel(self.A[block], self.discrete):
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
                swept = swept_peak(scaled.A, B, scaled.C, D, self.discrete)
                return max(float(peak * inputs * outputs), swept)
        raise SolverError(_ILL_CONDITIONED)


def time_constant(poles: np.ndarray) -> float:
    """Return the longest time constant of some continuous-time poles, integrators aside."""
    rates = np.abs(poles)
    return float(1 / rates[rates > 1e-9 * rates.max()].min(initial=rates.max() or 1.0))


def _coupled_blocks(A: Array) -> list[tuple[np.ndarray, ...]]:
    """Return an index into A for each group of states that all affect each other."""
    linked = paths(A)
    return [np.ix_(members, members) for members in np.unique(linked & linked.T, axis=0)]


def _poles_with_round_off(A: Array) -> tuple[np.ndarray, Array]:
    """Return the eigenvalues, and how far round-off in its own block of A may have moved each."""
    poles, blur = [], []
    for block in _coupled_blocks(A):
        balanced = linalg.matrix_balance(A[block], permute=False)[0]
        values, left, right = linalg.eig(balanced, left=True)
        overlap = np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), 1e-16)
        poles.append(values)
        blur.append(1e-14 * np.linalg.norm(balanced, 1) / overlap)
    return np.concatenate(poles), np.concatenate(blur)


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
