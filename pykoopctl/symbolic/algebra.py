"""The bridge to SymPy: its expressions in, and programs out for display and identities."""

import numbers
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.symbolic.parser import quoted
from pykoopctl.symbolic.program import Program

#: Written out as a tree, a longer formula is of no use to a reader or to simplification.
_MAX_TREE = 400


def as_text(value: Any) -> str | None:
    """Return a string, a number or a SymPy expression as text to parse; None for anything else."""
    if isinstance(value, str):
        return value.strip()
    if "sympy" in sys.modules and isinstance(value, sys.modules["sympy"].Expr):
        try:
            return str(_printer().doprint(value))
        except RecursionError:
            raise InputError("A SymPy expression is nested too deeply. Flatten it.") from None
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return str(value)
    return None


def _printer() -> Any:
    from sympy.printing.str import StrPrinter

    class Printer(StrPrinter):
        def _print_Symbol(self, symbol: Any) -> str:
            return quoted(symbol.name)

        def _print_Float(self, number: Any) -> str:
            return repr(float(number))

        def _print_Exp1(self, _: Any) -> str:
            return "exp(1)"

        def _print_ImaginaryUnit(self, _: Any) -> str:
            raise InputError("A SymPy expression holds the imaginary unit; signals are real.")

        def _print_Abs(self, call: Any) -> str:
            return f"abs({self.stringify(call.args, ', ')})"

        def _print_LatticeOp(self, call: Any) -> str:
            return f"{type(call).__name__.lower()}({self.stringify(call.args, ', ')})"

    return Printer()


def to_sympy(program: Program, names: Sequence[str]) -> list[Any] | None:
    """Return the outputs as SymPy expressions, or None if one is too long to write out."""
    sizes: list[int] = []
    for step in program.steps:
        sizes.append(1 + sum(sizes[parent] for parent in step.parents))
    if max(sizes, default=0) > _MAX_TREE:
        return None

    import sympy

    special = {"add": sympy.Add, "mul": sympy.Mul, "max": sympy.Max, "step": sympy.Heaviside}
    values: list[Any] = []
    for op, parents, number in program.steps:
        operands = [values[parent] for parent in parents]
        if op == "arg":
            values.append(sympy.Symbol(names[int(number)], real=True))
        elif op == "const":
            values.append(sympy.Integer(number) if number % 1 == 0 else sympy.Float(number))
        elif op == "pow":
            values.append(operands[0] ** sympy.Rational(str(number)))
        else:
            function = special.get(op) or getattr(sympy, op.replace("arc", "a"))
            values.append(function(*operands))
    return [values[i] for i in program.outputs]


def rounded(expression: Any, digits: int = 6) -> Any:
    """Shorten the floating-point numbers in a SymPy expression, for display."""
    import sympy

    shorter = {
        value: float(f"{float(value):.{digits}g}") for value in expression.atoms(sympy.Float)
    }
    return expression.xreplace(
        {
            old: sympy.Integer(new) if new % 1 == 0 else sympy.Float(new)
            for old, new in shorter.items()
        }
    )


def describe_step(program: Program, index: int, names: Sequence[str]) -> str:
    """Write one step of a program for a message."""
    step = replace(program, outputs=(index,)).select([0])
    if expressions := to_sympy(step, names):
        return str(rounded(expressions[0]))
    op, _, exponent = program.steps[index]
    inside = "an expression in " + ", ".join(names[i] for i in step.axes)
    return f"({inside})**{exponent:g}" if op == "pow" else f"{op}({inside})"


def undefined_term(program: Program, point: Array, names: Sequence[str]) -> str:
    """Write the first step that is not finite at `point`; any further argument is λ = 1."""
    extra = program.arity - len(point)
    every_step = replace(program, outputs=tuple(range(len(program.steps))))
    finite = np.isfinite(every_step(np.append(point, np.ones(extra))[:, None])[:, 0])
    return "" if finite.all() else describe_step(program, int(finite.argmin()), [*names, "λ"])


def identical(program: Program) -> bool:
    """Tell whether SymPy can show that a program's two outputs are the same function.

    Both are expanded over a common denominator, and must agree in every coefficient.
    """
    sides = to_sympy(program, [f"x{i}" for i in range(program.arity)])
    if sides is None or len(program.steps) > 60:
        return False

    import sympy

    numbers_inside = (
        n for side in sides for f in side.atoms(sympy.Function) for n in f.atoms(sympy.Integer)
    )
    exponents = (power.exp for side in sides for power in side.atoms(sympy.Pow))
    if any(abs(number) > 8 for number in (*numbers_inside, *exponents)):
        return False  # Expanding would take minutes.
    (a, b), (c, d) = (
        sympy.together(sympy.expand(side, trig=True)).as_numer_denom() for side in sides
    )
    left, right = (sympy.expand(side).evalf().as_coefficients_dict() for side in (a * d, c * b))
    return left.keys() == right.keys() and all(
        abs(left[term] - right[term]) <= 1e-11 * abs(left[term]) for term in left
    )
