"""The paper's LMIs in NumPy alone: find their X without a solver, and check any X.

For D = B(p) - B̂, the Schur complement turns both sets of LMIs into D Dᵀ ≺ S(X, γ): every D must
lie in an ellipsoid. With Y = γX and the columns ordered (output, state), S is the lower right
Schur complement of

    [ γ²I - C Y Cᵀ    C Y Aᵀ     ]          [ γ²I     C Y          ]
    [ A Y Cᵀ          Y - A Y Aᵀ ]    or    [ Y Cᵀ    -A Y - Y Aᵀ  ]

for the ℓ2 gain in discrete or continuous time. For generalised H2 the off-diagonal blocks go, and
the first block is γ²I - C Y Cᵀ in both.
"""

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import SolverError
from pykoopctl.linear.channel import Channel
from pykoopctl.linear.matrices import square_root
from pykoopctl.linear.modes import Modes


def whitening(
    modes: Modes, p: str, X: Array, gamma: float, *, caution: float = 1.0
) -> Array | None:
    """Return M such that the LMIs hold wherever ‖M (B - B̂)‖ ≤ 1, or None if they hold nowhere.

    The blocks must be positive definite by a margin of `caution` times their round-off.
    """
    channel, left = modes.channel, modes.left
    A, C, (k, n) = channel.A, channel.C, left.shape
    if not k:
        return np.zeros((1, n)) if gamma >= 0 else None
    if not (gamma > 0 and np.allclose(X, X.T, rtol=1e-12, atol=0) and np.all(np.diag(X) >= 0)):
        return None
    Y = gamma * left @ X @ left.T
    decay = Y - A @ Y @ A.T if channel.discrete else -A @ Y - Y @ A.T
    output = gamma**2 * np.eye(len(C))
    coupling = np.zeros_like(C)
    if p == "inf":
        coupling = C @ Y @ A.T if channel.discrete else C @ Y
    if p == "gh2" or channel.discrete:
        output = output - C @ Y @ C.T
    block = np.block([[output, coupling], [coupling.T, decay]])
    margin = caution * _round_off(channel, np.abs(left) @ np.sqrt(gamma * np.diag(X)), gamma)
    try:
        np.linalg.cholesky(Y)
        factor = np.linalg.cholesky(block - np.diag(margin))[len(C) :, len(C) :]
    except np.linalg.LinAlgError:
        return None
    return linalg.solve_triangular(factor, left, lower=True) if channel.stable else None


def _round_off(channel: Channel, sizes: Array, gamma: float) -> Array:
    """Return the round-off along the block's diagonal, for |Y| within outer(sizes, sizes)."""
    moved = np.abs(channel.A) @ sizes
    state = sizes**2 + moved**2 if channel.discrete else 2 * sizes * moved
    diagonal = np.concatenate([gamma**2 + (np.abs(channel.C) @ sizes) ** 2, state])
    return 4 * len(diagonal) * np.finfo(float).eps * diagonal


def storage(
    modes: Modes, p: str, core: Array, rest: Array, slack: float
) -> tuple[Array, float, Array]:
    """Return X, γ and their whitening, for all D = core·a + rest·b with ‖a‖ ≤ 1 and ‖b‖ ≤ 1.

    Strict LMIs need an ellipsoid with some thickness in every direction. That may add the share
    `slack` to γ², or more where floating point demands it.
    """
    channel, n = modes.channel, len(modes.right)
    if not len(channel.A):
        return np.zeros((n, n)), 0.0, np.zeros((1, n))
    main, minor = channel.gain(p, core), channel.gain(p, rest)
    while slack < 1:
        # (a + b)(a + b)ᵀ ⪯ (1 + η) a aᵀ + (1 + 1/η) b bᵀ, and η = minor/main costs the least.
        eta = max(minor / main if main else 1.0, slack)
        Q = (
            (1 + eta) * core @ core.T + (1 + 1 / eta) * rest @ rest.T
            if rest.any()
            else core @ core.T
        )
        Q = _thickened(channel, p, Q, slack * max(main, minor) ** 2)
        gamma = channel.gain(p, square_root(Q)) * (1 + slack / 4)
        if (Y := _least_solution(channel, p, Q, gamma)) is not None:
            X = modes.right @ Y @ modes.right.T / gamma
            X = (X + X.T) / 2
            M = whitening(modes, p, X, gamma, caution=2)
            if M is not None and np.linalg.norm(M @ modes.right @ core, 2) <= 1 + 10 * slack:
                return X, gamma, M
        slack *= 10
    raise SolverError(
        "No bound could be confirmed in floating point: A is too close to unstable, or the "
        "observables too close to dependent. Use fewer observables, or pass discount=."
    )


def _thickened(channel: Channel, p: str, Q: Array, cost: float) -> Array:
    """Add a diagonal to Q that raises the squared gain by about `cost`, evenly over the states."""
    seen = np.diag(channel.observability())
    padding = np.divide(1.0, seen, out=np.zeros_like(seen), where=seen > 0)
    padding *= cost / (channel.gain(p, np.diag(np.sqrt(padding))) ** 2 or 1.0)
    rate = 1.0 if channel.discrete else np.abs(np.linalg.eigvals(channel.A)).max()
    natural = rate * np.diag(channel.reachability(Q))
    padding = np.where(natural > 0, np.minimum(padding, natural), padding)
    padding = np.where(padding > 0, padding, np.where(natural > 0, natural, 1e-6))
    for _ in range(3):
        sizes = np.sqrt(np.diag(channel.reachability(Q + np.diag(padding))))
        padding = np.maximum(padding, 32 * _round_off(channel, sizes, 0.0)[len(channel.C) :])
    return Q + np.diag(padding)


def _least_solution(channel: Channel, p: str, Q: Array, gamma: float) -> Array | None:
    """Return the Y with S = Q: a Lyapunov equation for generalised H2, a Riccati one for ℓ2."""
    if p == "gh2":
        return channel.reachability(Q)
    sizes = channel.natural_sizes(Q)
    scaled, units = channel.scaled(sizes), np.outer(sizes, sizes)
    solve = linalg.solve_discrete_are if channel.discrete else linalg.solve_continuous_are
    Q = (Q + Q.T) / 2 / units
    try:
        with np.errstate(all="ignore"):
            Y = solve(scaled.A.T, scaled.C.T / gamma, Q, -np.eye(len(scaled.C)), balanced=False)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return Y * units
