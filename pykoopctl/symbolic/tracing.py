"""Recover the formula of a Python function, and compare the two."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.fields import Opaque
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Program


@dataclass(frozen=True)
class Traced:
    """A formula, and the Python function that it was traced from. `name` says which that is."""

    name: str
    formula: Program
    original: Opaque

    @staticmethod
    def of(name: str, formula: Program, function: Callable[[Array], Array] | None) -> "Traced":
        return Traced(name, formula, Opaque(function, (len(formula.outputs), 1), formula.axes))

    @property
    def lost(self) -> bool:
        """Whether the function was left behind, by a file or a pickle."""
        return self.original.function is None

    def mismatch(self, points: Array) -> Array | None:
        """Return the first of `points` (signals, points) at which the two differ, if any."""
        arguments = points[: self.formula.arity]
        if self.lost:
            return None
        wrong = differ(self.formula(arguments), self.original(arguments)[:, 0])
        return points[:, wrong.argmax()] if wrong.any() else None


def trace(function: Callable[[np.ndarray], Any], arity: int) -> Program:
    """Return what `function` computes on stand-ins, or raise `NoFormulaError`.

    It may compute something else on numbers, so the result holds only where it is compared.
    """

    def on_stand_ins(arguments: list[Any]) -> np.ndarray:
        return np.asarray(function(np.array(arguments, dtype=object)), dtype=object).ravel()

    try:
        return Program.record(on_stand_ins, arity)
    except NoFormulaError:
        raise
    except Exception as error:  # A user's function can fail on stand-ins in any way at all.
        raise NoFormulaError(f"it fails on stand-ins with {type(error).__name__}") from error


def differ(first: Array, second: Array) -> np.ndarray:
    """Tell at which points two (outputs, points) arrays differ by more than round-off."""
    defined = np.isfinite(second)
    sizes = np.abs(second, out=np.zeros_like(second), where=defined)
    typical = np.array([[np.median(row[row > 0]) if row.any() else 0.0] for row in sizes])
    with np.errstate(all="ignore"):
        near = np.abs(first - second) <= 1e-9 * sizes + 1e-11 * typical
    # Where one output is undefined, a function may have given up on them all.
    return np.where(defined.all(axis=0), ~near.all(axis=0), np.isfinite(first).all(axis=0))


def agree(first: Array, second: Array) -> bool:
    """Tell whether two (outputs, points) arrays are equal to round-off where `second` is finite."""
    defined = np.isfinite(second).all(axis=0)
    return (
        first.shape == second.shape
        and bool(defined.any())
        and not differ(first[:, defined], second[:, defined]).any()
    )
