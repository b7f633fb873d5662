"""Recover the formula of a Python function, where it has one."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.program import Program


def trace(function: Callable[[np.ndarray], Any], points: Array, values: Array) -> Program | None:
    """Return the program of `function`, or None if there is none that gives the same values.

    `values` (outputs, points) is what the function returned at `points` (arguments, points).
    """

    def on_stand_ins(arguments: list[Any]) -> np.ndarray:
        return np.asarray(function(np.array(arguments, dtype=object)), dtype=object).ravel()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = Program.record(on_stand_ins, len(points))
    except Exception:  # A user's function can fail on stand-ins in any way at all.
        return None
    return program if agree(program(points), values) else None


def agree(first: Array, second: Array) -> bool:
    """Tell whether two (outputs, points) arrays are equal to round-off where `second` is finite."""
    if first.shape != second.shape:
        return False
    defined = np.isfinite(second).all(axis=0)
    if not defined.any():
        return False
    first, second = first[:, defined], second[:, defined]
    typical = np.median(np.abs(second), axis=1, keepdims=True)
    return bool(np.all(np.abs(first - second) <= 1e-9 * np.abs(second) + 1e-11 * typical))
