"""A linear system without its input matrix, in either time base, and its plain norms."""

from dataclasses import dataclass, replace

import numpy as np
import slycot
from scipy import linalg

from pykoopctl.checks import Array

#: A mode that decays more slowly than this, relative to A, cannot be told from a marginal one.
_MARGIN = 1e-10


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

    def transformed(self, left: Array, right: Array) -> "Channel":
        """Return the channel of the state ``left @ e``, where ``left @ right`` is the identity."""
        return replace(self, A=left @ self.A @ right, C=self.C @ right)

    def scaled(self, sizes: Array) -> "Channel":
        """Return the channel of the state e / sizes."""
        return replace(self, A=self.A * sizes / sizes[:, None], C=self.C * sizes)

    def reachability(self, Q: Array) -> Array:
        """Return the Gramian X of a stable channel: X = A X Aᵀ + Q, or A X + X Aᵀ + Q = 0."""
        return _gramian(self.A, Q, self.discrete)

    def observability(self) -> Array:
        return _gramian(self.A.T, self.C.T @ self.C, self.discrete)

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
        if p == "gh2":
            if D.any() and not self.discrete:
                return np.inf
            peak = self.C @ self.reachability(B @ B.T) @ self.C.T + D @ D.T
            return float(np.sqrt(max(np.linalg.eigvalsh(peak)[-1], 0.0)))
        sizes = self.natural_sizes(B @ B.T)
        scaled, B = self.scaled(sizes), B / sizes[:, None]
        inputs, outputs = np.abs(B).max(), np.abs(scaled.C).max()
        (n, m), base = B.shape, "D" if self.discrete else "C"
        system = scaled.A, np.eye(n), B / inputs, scaled.C / outputs, D / inputs / outputs
        peak, _ = slycot.ab13dd(base, "I", "S", "D", n, m, len(D), *system, 1e-11)
        return float(peak * inputs * outputs)


def time_constant(poles: np.ndarray) -> float:
    """Return the longest time constant of some continuous-time poles, integrators aside."""
    rates = np.abs(poles)
    return float(1 / rates[rates > 1e-9 * rates.max()].min(initial=rates.max() or 1.0))


def powers_of_two(sizes: Array) -> Array:
    """Round positive sizes so that scaling by them is exact; zeros become one."""
    return np.exp2(np.rint(np.log2(np.where(sizes > 0, sizes, 1.0))))


def row_triangle(M: Array) -> Array:
    """Return the triangular R with RᵀR = MᵀM."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def square_root(Q: Array) -> Array:
    """Return F with F Fᵀ = Q, for a semidefinite Q whose rows may differ widely in scale."""
    sizes = np.sqrt(np.maximum(np.diag(Q), 0.0))
    safe = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(Q / safe / safe[:, None])
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def _gramian(A: Array, Q: Array, discrete: bool) -> Array:
    """Sum the series Σ Aʲ Q Aʲᵀ by doubling.

    Unlike a Schur method, this keeps zeros exact and is blind to the units of the states.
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
    for _ in range(64):
        more = A @ X @ A.T
        X, A = X + more, A @ A
        if np.all(np.diag(more) <= 1e-18 * np.abs(np.diag(X))):
            break
    return (X + X.T) / 2


def paths(A: Array) -> np.ndarray:
    """Tell, for each (i, j), whether the pattern of A lets state j affect state i."""
    linked = (A != 0) | np.eye(len(A), dtype=bool)
    for _ in range(len(A).bit_length()):
        linked = linked.astype(np.float32) @ linked.astype(np.float32) > 0
    return linked
