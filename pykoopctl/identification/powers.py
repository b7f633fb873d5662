"""Small whole powers as products: NumPy's power is many times slower on negative numbers."""

from pykoopctl.symbolic.program import Program, Step


def multiplied_out(program: Program) -> Program:
    """Return the same function, up to round-off, for evaluation on many points."""
    steps: list[Step] = []
    moved: list[int] = []
    for step in program.steps:
        parents = tuple(moved[parent] for parent in step.parents)
        if step.op == "pow" and step.number in range(3, 17):
            steps.append(Step("mul", parents * 2))
            for _ in range(int(step.number) - 2):
                steps.append(Step("mul", (*parents, len(steps) - 1)))
        else:
            steps.append(step._replace(parents=parents))
        moved.append(len(steps) - 1)
    return Program(program.arity, tuple(steps), tuple(moved[i] for i in program.outputs))
