"""The steady state of a linear model that meets a reference."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError

_RANK = 1e-10


class Target(NamedTuple):
    """The steady state [z; v] is ``state @ z_now + drift @ d + reference @ r``."""

    state: Array
    drift: Array
    reference: Array


def steady_state(
    F: Array, B: Array, H: Array, J: Array, roots: tuple[Array, Array] | None = None
) -> Target:
    """Solve F z + B v + d = 0 with H z + J v = r, where F is A, or A - I in discrete time.

    If there are more references than inputs, their error is least; if fewer, v is least. `roots`
    are those of the weights on z and on v; without them, all references and all inputs count
    alike. Whatever the model conserves, such as a constant observable, keeps its value.
    """
    n, m = B.shape
    on_z, on_v = roots or (H, np.eye(m))
    free, from_state, from_drift, units = _equilibria(F, B)
    seen = np.hstack([H, J]) * units
    if len(H) <= m:
        W = np.diag(1 / _nonzero(np.linalg.norm(seen, axis=1)))
    else:
        W = on_z @ np.linalg.pinv(H)
        W = W / (np.linalg.norm(W @ seen) or 1.0)
    aim = free @ linalg.pinv(W @ seen @ free, atol=_RANK) @ W
    spare = free - aim @ seen @ free
    effort = np.hstack([np.zeros((m, n)), on_v * units[n:]])
    effort /= np.linalg.norm(effort)
    least = np.eye(n + m) - spare @ linalg.pinv(effort @ spare, atol=_RANK) @ effort
    least = units[:, None] * least
    correct = least - least @ aim @ seen
    return Target(correct @ from_state, correct @ from_drift, least @ aim)


def require_reachable(F: Array, B: Array, H: Array, J: Array, names: Sequence[str]) -> None:
    """Refuse signals H z + J v that constant inputs cannot hold at independent values."""
    reached = np.hstack([H, J]) @ steady_state(F, B, H, J).reference
    if np.trace(reached) < len(H) - 0.5:  # The trace of a projection is its rank.
        raise InputError(
            f"The model's {B.shape[1]} input(s) cannot hold {checks.listing(names)} at any "
            "constant value asked for. Choose fewer signals, or others."
        )


def _equilibria(F: Array, B: Array) -> tuple[Array, Array, Array, Array]:
    """Return [z; v] / units as a free part, a part from z_now and a part from d; and the units."""
    M = np.hstack([F, B])
    M[np.abs(M).max(axis=1) < 1e-15 * np.abs(M).max()] = 0.0
    rows = 1 / _nonzero(np.abs(M).max(axis=1))
    units = 1 / _nonzero(np.abs(rows[:, None] * M).max(axis=0))
    U, s, _ = np.linalg.svd(rows[:, None] * M * units, full_matrices=False)
    moving, conserved = U[:, s > _RANK].T * rows, U[:, s <= _RANK].T * rows
    conserved = conserved / np.linalg.norm(conserved * units[: len(F)], axis=1, keepdims=True)
    equations = np.vstack([moving @ M, conserved @ np.eye(*M.shape)]) * units
    inverse = linalg.pinv(equations, atol=_RANK / 10)
    from_drift, from_state = np.split(inverse, [len(moving)], axis=1)
    free = linalg.null_space(equations, rcond=_RANK / 10)
    return free, from_state @ conserved, -from_drift @ moving, units


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
