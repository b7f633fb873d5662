"""Formulas that are smooth piece by piece, with the choice of piece made an argument."""

from collections.abc import Sequence

from pykoopctl.symbolic.program import Program, Step


def jumps_of(program: Program) -> list[int]:
    """Return the steps whose values jump."""
    return [i for i, step in enumerate(program.steps) if step.op in ("sign", "step")]


def values_of(program: Program, steps: Sequence[int]) -> Program:
    """Return the program of some steps."""
    return Program(program.arity, program.steps, tuple(steps)).select(range(len(steps)))


def as_arguments(program: Program, steps: Sequence[int]) -> Program:
    """Return the program that takes the values of some steps as further arguments."""
    changed = list(program.steps)
    for number, i in enumerate(steps, program.arity):
        changed[i] = Step("arg", (), number)
    whole = Program(program.arity + len(steps), tuple(changed), program.outputs)
    return whole.select(range(len(program.outputs)))
