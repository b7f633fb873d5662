"""Programs in Arb's ball arithmetic, which has no overflow and shares no code with ours."""

import operator

import numpy as np
from flint import arb, ctx

#: Enough bits to add any two doubles exactly.
ctx.prec = 2200

_OPERATIONS = {
    "add": operator.add,
    "mul": operator.mul,
    "max": arb.max,
    "arctan": arb.atan,
    "arcsin": arb.asin,
    "sign": arb.sgn,
    **{name: getattr(arb, name) for name in ("sin", "cos", "exp", "log", "tanh", "sinh", "cosh")},
}


def balls(array):
    return np.frompyfunc(lambda x: arb(float(x)), 1, 1)(array)


def steps_at(program, point):
    """Return a ball around every step. Comparisons of balls are true only if certain."""
    values = []
    for op, parents, number in program.steps:
        operands = [values[i] for i in parents]
        if not parents:
            values.append(arb(float(point[int(number)] if op == "arg" else number)))
        elif op == "pow":
            values.append(operands[0] ** (arb(number) if number % 1 else int(number)))
        else:
            values.append(_OPERATIONS[op](*operands))
    return values


def matrix_at(formula, point):
    values = steps_at(formula.program, point)
    outputs = np.array([values[i] for i in formula.program.outputs], dtype=object)
    return (outputs if formula.mix is None else balls(formula.mix) @ outputs).reshape(formula.shape)


def norm_from_below(matrix):
    """Return ‖F v‖/‖v‖ for the leading singular vector v, as far as doubles can find it."""
    largest = max((abs(x).mid() for x in matrix.flat), default=arb(0))
    if not (all(x.is_finite() for x in matrix.flat) and largest > 0):
        return arb(0)
    v = balls(np.linalg.svd((matrix / largest).astype(float))[2][0])
    image = matrix @ v
    return (image @ image / (v @ v)).sqrt()
