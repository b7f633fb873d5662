"""Bounds on inputs, their rates and the states, as rows of linear inequalities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.signals import Signals
from pykoopctl.errors import InputError


class Inequality(NamedTuple):
    """lower ≤ state·z + input·v ≤ upper, in deviations; for a `rate`, v is the input's change."""

    label: str
    state: Array
    input: Array
    lower: float
    upper: float
    rate: bool = False


@dataclass(frozen=True, eq=False)
class Limits:
    """Rows, with their bounds (steps, rows) at each step of the horizon.

    At step k, a row on the states alone bounds z(k + 1), and any other row z(k) and v(k).
    """

    labels: list[str]
    state: Array
    input: Array
    rate: np.ndarray
    lower: Array
    upper: Array

    @staticmethod
    def of(rows: Sequence[Inequality], signals: Signals, horizon: int) -> "Limits":
        frame = signals.frame
        return Limits(
            [row.label for row in rows],
            np.reshape([row.state for row in rows], (-1, len(frame.observables))),
            np.reshape([row.input for row in rows], (-1, len(frame.inputs))),
            np.array([row.rate for row in rows], dtype=bool),
            np.tile([row.lower for row in rows], (horizon, 1)),
            np.tile([row.upper for row in rows], (horizon, 1)),
        )

    @cached_property
    def on_states(self) -> np.ndarray:
        return np.count_nonzero(self.state, axis=1) > 0

    @cached_property
    def sizes(self) -> Array:
        """For each row, the size that tolerances are relative to."""
        ends = np.abs([self.lower[0], self.upper[0]])
        sizes = np.where(np.isfinite(ends), ends, 0.0).max(axis=0)
        return np.where(sizes > 0, sizes, 1.0)

    def held_after(self, moves: int) -> "Limits":
        """Return the limits without those that only repeat themselves once the inputs are held."""
        repeats = np.outer(np.arange(len(self.lower)) >= moves, ~self.on_states)
        lower, upper = np.where(repeats, -np.inf, self.lower), np.where(repeats, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper)

    def values(self, Z: Array, V: Array, last_input: Array) -> Array:
        """Map Z (steps + 1, observables, ·) and V (steps, inputs, ·) to (steps, rows, ·)."""
        states, mixed = self.state @ Z, self.input.any(axis=1, keepdims=True)
        before = np.concatenate([last_input[None], V[:-1]])
        inputs = self.input @ V - (self.input * self.rate[:, None]) @ before
        return np.where(mixed, states[:-1], states[1:]) + inputs

    def excess(self, values: Array) -> Array:
        """Return how far `values` (steps, rows) lie outside their bounds."""
        return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)

    @cached_property
    def input_range(self) -> tuple[Array, Array]:
        """The bounds on v that the rows on one input alone set."""
        lower, upper = np.outer([-np.inf, np.inf], np.ones(self.input.shape[1]))
        alone = (np.count_nonzero(self.input, axis=1) == 1) & ~self.on_states & ~self.rate
        for i, j in np.argwhere((self.input != 0) & alone[:, None]):
            low, high = np.sort(np.array([self.lower[0, i], self.upper[0, i]]) / self.input[i, j])
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        return lower, upper


def intervals(value: Any, names: Sequence[str], what: str) -> tuple[Array, Array]:
    """Read (lower, upper), or a dict of such pairs by name; None means no bound."""
    if isinstance(value, Mapping):
        checks.known_names(value, names, what)
        pairs = [intervals(value.get(name), [name], f"{what}[{name!r}]") for name in names]
        lower, upper = np.reshape(pairs, (-1, 2)).T
        return lower, upper
    value = value.tolist() if isinstance(value, np.ndarray) else value
    value = (None, None) if value is None else value
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(
            f"{what} must be (lower, upper), or a dict of such pairs by name, for "
            f"{checks.listing(names)}."
        )
    lower, upper = _end(value[0], -np.inf, names, what), _end(value[1], np.inf, names, what)
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = empty.argmax()
        raise InputError(
            f"{what} leaves {names[i]} no value: it must lie in [{lower[i]:g}, {upper[i]:g}]. The "
            "order is (all lower bounds, all upper bounds)."
        )
    return lower, upper


def _end(value: Any, unbounded: float, names: Sequence[str], what: str) -> Array:
    try:
        entries = np.array(value, dtype=object).ravel()
        end = np.array([unbounded if entry is None else entry for entry in entries], dtype=float)
    except (TypeError, ValueError):
        end = np.array([np.nan])
    if np.isnan(end).any() or len(end) not in (1, len(names)):
        raise InputError(
            f"Each end of {what} must be one number, or one for each of {checks.listing(names)}; "
            "None or inf means no bound."
        )
    return np.broadcast_to(end, len(names)).copy()


def deviations(lower: Array, upper: Array, rest: Array) -> tuple[Array, Array]:
    """Return bounds less `rest`, rounded so that adding `rest` again does not pass them."""
    low, high, wide = lower - rest, upper - rest, lower < upper
    return (
        np.where(wide & (low + rest < lower), np.nextafter(low, np.inf), low),
        np.where(wide & (high + rest > upper), np.nextafter(high, -np.inf), high),
    )


def read_rows(value: Any, signals: Signals, what: str) -> list[Inequality]:
    """Read the argument `what`: "input_bounds", "rate_bounds" or "state_bounds"."""
    frame, rate = signals.frame, what == "rate_bounds"
    if _is_constraint(value):
        value = [value]
    if isinstance(value, list | tuple) and value and all(map(_is_constraint, value)):
        rows = [row for one in value for row in _constraint_rows(one, signals, what)]
    else:
        if what == "state_bounds":
            names = list(signals.measured)
            if isinstance(value, Mapping):
                checks.known_names(value, list(signals.rows), what)
                names = [name for name in signals.rows if name in value]
            state, rest = signals.select(names)
            inputs = signals.feedthrough(names)
        else:
            names, rest = list(frame.inputs), frame.u_op * (not rate)
            state, inputs = np.zeros((len(names), len(frame.observables))), np.eye(len(names))
        lower, upper = intervals(value, names, what)
        labels = [f"the rate of {name}" if rate else name for name in names]
        rows = list(map(Inequality, labels, state, inputs, *deviations(lower, upper, rest)))
    if rate and any(row.state.any() or not row.lower <= 0 <= row.upper for row in rows):
        raise InputError("rate_bounds must bound inputs only, and allow them to stay constant.")
    return [row._replace(rate=rate) for row in rows if row.lower > -np.inf or row.upper < np.inf]


def _is_constraint(value: Any) -> bool:
    kinds = optimize.LinearConstraint, optimize.NonlinearConstraint
    described = isinstance(value, tuple) and len(value) == 4 and isinstance(value[0], type)
    return described or isinstance(value, kinds)


def _constraint_rows(constraint: Any, signals: Signals, what: str) -> list[Inequality]:
    """Read lower ≤ M [x; u] ≤ upper, or the same in the unshifted observables Φ(x) and u."""
    if isinstance(constraint, optimize.LinearConstraint):
        constraint = type(constraint), constraint.A, constraint.lb, constraint.ub
    if not isinstance(constraint, tuple) or constraint[0] is not optimize.LinearConstraint:
        raise InputError(
            f"{what} holds a nonlinear constraint, which a QP cannot. Bound an output by name, as "
            "in state_bounds={name: (lower, upper)}, or make the function an observable."
        )
    phi, u_op = signals.frame.observables, signals.frame.u_op
    M = np.atleast_2d(checks.real_array(constraint[1], f"The matrix in {what}"))
    on_x, on_u = M[:, : -len(u_op)], M[:, -len(u_op) :]
    if M.shape[1] == len(signals.measured) + len(u_op):
        state, rest = signals.select(signals.measured)
    elif M.shape[1] == len(phi) + len(u_op):
        state, rest = np.eye(len(phi)), phi.offset
    else:
        raise InputError(
            f"The constraint in {what} has {M.shape[1]} columns, which fits neither the plant nor "
            "the model. Build it from one of them."
        )
    labels = [f"row {i} of the constraint in {what}" for i in range(len(M))]
    lower, upper = intervals(constraint[2:], labels, what)
    rest = on_x @ rest + on_u @ u_op * (what != "rate_bounds")
    return list(map(Inequality, labels, on_x @ state, on_u, *deviations(lower, upper, rest)))
