"""Recover the formula of a Python function, and compare the two."""

import linecache
import textwrap
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.fields import Opaque
from pykoopctl.symbolic.operations import NoFormulaError, Scalars, TooLongError
from pykoopctl.symbolic.program import Program

_LIBRARIES = ("pykoopctl", "control", "numpy", "scipy")
#: Why a function has no formula although it could be traced.
DIFFERS = "it computes something else on stand-ins than on numbers"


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
    """Return what `function` computes on stand-ins, or raise `NoFormulaError` with the line.

    It may compute something else on numbers, so the result holds only where it is compared.
    """

    def on_stand_ins(arguments: list[Any]) -> np.ndarray:
        result = function(np.array(arguments, dtype=object).view(Scalars))
        return np.asarray(result, dtype=object).ravel()

    try:
        return Program.record(on_stand_ins, arity)
    except TooLongError:
        raise
    except NoFormulaError as error:
        raise NoFormulaError(f"{error}{_line_of(error)}") from error
    except Exception as error:  # A user's function can fail on stand-ins in any way at all.
        cause = error.__cause__ or error.__context__  # NumPy may have reworded a refusal.
        reason = (
            cause
            if isinstance(cause, NoFormulaError)
            else f"it fails on stand-ins with {type(error).__name__}"
        )
        raise NoFormulaError(f"{reason}{_line_of(error)}") from error


def _line_of(error: Exception) -> str:
    """Name the last line of the user's own code that led to `error`."""
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            file = frame.f_code.co_filename
            text = textwrap.shorten(linecache.getline(file, number), 100, placeholder=" ...")
            return f", in line {number} of {Path(file).name}" + (text and f": `{text}`")
    return ""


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
