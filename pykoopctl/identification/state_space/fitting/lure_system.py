"""A linear system with static nonlinearities in feedback, which is what `identify` fits."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.identification.spectral_radius import radius
from pykoopctl.identification.state_space.fitting.static_terms import StaticTerm


@dataclass(frozen=True, eq=False)
class LureSystem:
    """[x⁺; y] = G s + H w(s), with s = [x; u; 1] and one w for each of the `terms`.

    G is [[A, B, c], [C, D, d]]. Without `feedthrough`, D stays zero.
    """

    G: Array
    H: Array
    terms: tuple[StaticTerm, ...]
    order: int
    feedthrough: bool

    @staticmethod
    def linear(A: Array, C: Array, inputs: int, feedthrough: bool) -> "LureSystem":
        """Return a system with these dynamics, on which the inputs do not act yet."""
        G = np.hstack([np.vstack([A, C]), np.zeros((len(A) + len(C), inputs + 1))])
        return LureSystem(G, np.zeros((len(G), 0)), (), len(A), feedthrough)

    @property
    def A(self) -> Array:
        return self.G[: self.order, : self.order]

    @property
    def is_direct(self) -> bool:
        """Whether a term leads from the inputs straight to the outputs."""
        return any("u" in term.reads and "y" in term.drives for term in self.terms)

    def __call__(self, s: Array) -> Array:
        w = np.reshape([term(s) for term in self.terms], (len(self.terms), s.shape[1]))
        return self.G @ s + self.H @ w

    def linearised(self, s: Array) -> tuple[Array, Array]:
        """Return [x⁺; y], and its derivative in x as (samples, states + outputs, states)."""
        n, values = self.order, self.G @ s
        slopes, outer = [np.ones((1, s.shape[1]))], [self.G[:, :n]]
        for term, h in zip(self.terms, self.H.T, strict=True):
            w, in_forms, _ = term.linearised(s)
            values += h[:, None] * w
            slopes.append(in_forms)
            outer += [np.outer(h, form[:n]) for form in term.forms]
        M = np.vstack(slopes).T @ np.reshape(outer, (len(outer), -1))
        return values, M.reshape(-1, len(self.G), n)

    @property
    def parameters(self) -> Array:
        """[G H] row by row, and then each term's own."""
        own = [term.parameters for term in self.terms]
        return np.concatenate([np.hstack([self.G, self.H]).ravel(), *own])

    def with_parameters(self, values: Array) -> "LureSystem":
        ends = np.cumsum([self.G.size + self.H.size, *(t.parameters.size for t in self.terms)])
        joint, *own = np.split(values, ends[:-1])
        G, H = np.hsplit(joint.reshape(len(self.G), -1), [self.G.shape[1]])
        terms = tuple(t.with_parameters(v) for t, v in zip(self.terms, own, strict=True))
        return replace(self, G=G, H=H, terms=terms)

    @property
    def free(self) -> np.ndarray:
        """Which of the parameters are fitted."""
        n, G, H = self.order, np.ones(self.G.shape, bool), np.ones(self.H.shape, bool)
        G[n:, n:-1] = self.feedthrough
        for j, term in enumerate(self.terms):
            H[:n, j], H[n:, j] = "x" in term.drives, "y" in term.drives
        return np.concatenate([np.hstack([G, H]).ravel(), *(t.free(n) for t in self.terms)])

    @property
    def size(self) -> int:
        """The number of parameters, less those that only change the state's coordinates."""
        return int(self.free.sum()) - self.order * (self.order + 1) - len(self.terms)

    def with_term(self, term: StaticTerm) -> "LureSystem":
        """Add a term that does not act yet."""
        H = np.column_stack([self.H, np.zeros(len(self.H))])
        return replace(self, H=H, terms=(*self.terms, term))

    def with_replaced(self, index: int, term: StaticTerm) -> "LureSystem":
        return replace(self, terms=(*self.terms[:index], term, *self.terms[index + 1 :]))

    def without_term(self, index: int) -> "LureSystem":
        terms = self.terms[:index] + self.terms[index + 1 :]
        return replace(self, H=np.delete(self.H, index, axis=1), terms=terms)

    def substituted(self, old_signals: Array, new_rows: Array, shift: Array) -> "LureSystem":
        """Change coordinates: the old s is `old_signals` times the new, and the new [x⁺; y] is
        `new_rows` times the old, plus `shift`. States may be added or dropped.
        """
        G = new_rows @ self.G @ old_signals
        G[:, -1] += shift
        terms = tuple(replace(term, forms=term.forms @ old_signals) for term in self.terms)
        order = self.order + len(new_rows) - len(self.G)
        return replace(self, G=G, H=new_rows @ self.H, terms=terms, order=order)

    def in_states(self, T: Array, origin: Array) -> "LureSystem":
        """Return the system in the states T (x - origin)."""
        n, (rows, columns) = self.order, self.G.shape
        old_signals = linalg.block_diag(np.linalg.pinv(T), np.eye(columns - n))
        old_signals[:n, -1] = origin
        new_rows = linalg.block_diag(T, np.eye(rows - n))
        return self.substituted(old_signals, new_rows, -new_rows[:, :n] @ origin)

    def with_trends(self, s: Array | None) -> "LureSystem":
        """Move each term's best line over `s` into G; with no `s`, move all that G can hold."""
        G, terms = self.G.copy(), list(self.terms)
        for j, term in enumerate(self.terms):
            if term.is_product:
                continue
            line = -np.array(term.trend)
            if s is not None:
                line = np.linalg.lstsq(np.column_stack([term.forms[0] @ s, s[-1]]), term(s))[0]
            G += np.outer(self.H[:, j], line[0] * term.forms[0])
            G[:, -1] += self.H[:, j] * line[1]
            terms[j] = replace(term, trend=tuple(term.trend + line))
        return replace(self, G=G, terms=tuple(terms))


def signals(x: Array, u: Array) -> Array:
    """Return s = [x; u; 1]."""
    return np.vstack([x, u, np.ones(x.shape[1])])


def growth_of(A: Array) -> float:
    """Return the logarithm of the spectral radius."""
    return math.log(radius(A) + 1e-300)
