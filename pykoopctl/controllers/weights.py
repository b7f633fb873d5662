"""Weights of a quadratic cost, and covariances, from any of the forms that users give."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.signals import Signals
from pykoopctl.errors import InputError
from pykoopctl.linear.matrices import diagonal_sizes

_ROUND_OFF = 1e-8
#: Directions with less than this share of a weight are round-off.
NOISE = 1e-14


def covariance(value: Any, names: Sequence[str], what: str, *, definite: bool = False) -> Array:
    """Read a covariance, in any of the forms of a weight."""
    W = weight(value, names, what, definite=definite, noun="variance")
    if not W.any():
        raise InputError(f"{what} must be positive for at least one of {checks.listing(names)}.")
    return W


def weight(
    value: Any, names: Sequence[str], what: str, *, definite: bool = False, noun: str = "weight"
) -> Array:
    """Return a symmetric matrix from a number, a diagonal, a matrix or a dict by name."""
    if isinstance(value, Mapping):
        checks.known_names(value, names, what)
        value = checks.vector([value.get(name, 0.0) for name in names], names, what)
    W, n = checks.real_array(value, what), len(names)
    if W.shape not in ((), (n,), (n, n)):
        raise InputError(
            f"{what} must be a number, {n} diagonal entries or a {n}×{n} matrix, for "
            f"{checks.listing(names)}, but has shape {W.shape}."
        )
    W = W if W.ndim == 2 else np.eye(n) * W
    sizes = diagonal_sizes(np.abs(W), NOISE) + 1e-150
    unit = W / np.outer(sizes, sizes)
    if np.abs(unit - unit.T).max() > _ROUND_OFF:
        raise InputError(f"{what} must be symmetric; pass ({what} + {what}.T) / 2 if you mean it.")
    W = (W + W.T) / 2
    if definite and (np.diag(W).min() <= 0 or np.linalg.eigvalsh(unit)[0] <= NOISE):
        raise InputError(
            f"{what} must be positive definite: give each of {checks.listing(names)} a {noun} "
            "above zero."
        )
    if np.linalg.eigvalsh(unit)[0] < -_ROUND_OFF:
        raise InputError(
            f"{what} must be positive semidefinite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(W)[0]:.3g}. Make no {noun} negative."
        )
    return W


def state_weight(value: Any, signals: Signals, what: str) -> Array:
    """Return the weight on z, from one on named signals, the plant's states or the observables."""
    phi = signals.frame.observables
    if isinstance(value, Mapping):
        names = signals.names(list(value), what)
    else:
        size = checks.real_array(value, what).shape[:1]
        names = signals.measured
        if size not in ((), (len(names),)):
            if size == (len(phi),):
                return weight(value, list(phi), what)
            if len(phi) != len(names):
                raise InputError(
                    f"{what} must weigh the {len(names)} signals {checks.listing(names)} or all "
                    f"{len(phi)} observables, but has {size[0]} rows."
                )
    rows, _ = signals.select(names)
    return rows.T @ weight(value, names, what) @ rows
