"""Pairs of a state and its successor, which need not come from one trajectory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError
from pykoopctl.typing import Values


@dataclass(frozen=True, eq=False, repr=False)
class Snapshots:
    """States, inputs and successors, each as (signals, snapshots). `snapshots` makes one."""

    x: Array
    u: Array
    x_next: Array
    dt: Timebase
    states: tuple[str, ...] | None
    inputs: tuple[str, ...] | None

    def __len__(self) -> int:
        return self.x.shape[1]

    def __repr__(self) -> str:
        return (
            f"<{len(self):,} snapshots of {len(self.x)} states and {len(self.u)} inputs, "
            f"dt={self.dt}>"
        )


def snapshots(
    x: Values,
    u: Values | None,
    x_next: Values,
    *,
    dt: bool | float,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
) -> Snapshots:
    """Collect states, inputs and the states that follow them, as data for a fit.

    Parameters
    ----------
    x : array (states, snapshots), or a dict of rows by name
    u : array (inputs, snapshots), a dict of rows by name, or None
    x_next : array (states, snapshots), or a dict of rows by name
        The state one sample later or, with ``dt=0``, its derivative.
    dt : float or True
        0 for continuous time; True or the sampling time for discrete time.
    states, inputs : list of str, optional
        The names. Without any, expressions call the states x1, x2, ... or x[0], x[1], ...

    Examples
    --------
    >>> x, u = np.random.default_rng(0).normal(size=(2, 50))
    >>> kc.snapshots(x, u, 0.5 * x + u, dt=True)
    <50 snapshots of 1 states and 1 inputs, dt=True>
    """
    dt = checks.timebase(dt)
    x, state_names = _rows(x, _names(states, "states"), "x")
    x_next, state_names = _rows(x_next, state_names, "x_next")
    u, input_names = _rows(x[:0] if u is None else u, _names(inputs, "inputs"), "u")
    if not x.size:
        raise InputError("x is empty. Pass an array of shape (states, snapshots).")
    if x_next.shape != x.shape:
        raise InputError(
            f"x has shape {x.shape} and x_next has {x_next.shape}. Both must be (states, "
            "snapshots); from one trajectory, pass x[:, :-1] and x[:, 1:]."
        )
    if not u.size:
        u = x[:0]
    if u.shape[1] == x.shape[1] + 1:
        raise InputError(
            f"u has {u.shape[1]} samples for {x.shape[1]} snapshots. The last input of a "
            "trajectory acts on no recorded state: pass u[..., :-1]."
        )
    if u.shape[1] != x.shape[1] or (len(x) > x.shape[1] and state_names is None):
        raise InputError(
            f"x has shape {x.shape} and u has {u.shape}. They need a row for each signal and a "
            "column for each of many snapshots; transpose them if they are the other way round."
        )
    return Snapshots(x, u, x_next, dt, state_names, input_names)


def _names(names: Any, what: str) -> tuple[str, ...] | None:
    if names is None:
        return None
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple) or not all(isinstance(n, str) and n for n in listed):
        raise InputError(f"{what} must be a list of names, not {names!r}.")
    return tuple(listed)


def _rows(
    value: Any, names: tuple[str, ...] | None, what: str
) -> tuple[Array, tuple[str, ...] | None]:
    """Return (signals, snapshots), and the names if they are known."""
    if isinstance(value, Mapping):
        names = names or _names(list(value), f"The keys of {what}") or ()
        checks.require_names(value, names, what)
        value = [value[name] for name in names]
    rows = np.atleast_2d(checks.real_array(value, what))
    if rows.ndim > 2 or (names is not None and len(names) != len(rows) * bool(rows.size)):
        each = "each signal" if names is None else f"each of {checks.listing(names)}"
        raise InputError(
            f"{what} has shape {rows.shape}, but needs a row for {each} and a column for each "
            "snapshot. Transpose it if it is the other way round."
        )
    return rows, names
