"""A plant's outputs as y = C z + D (u - u_op) + y_op."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.lifting.decomposition import decompose
from pykoopctl.lifting.successor import at_input
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.observables import FunctionTerm, Lifting, Term, Terms
from pykoopctl.symbolic.algebra import as_text, to_sympy
from pykoopctl.symbolic.parser import written
from pykoopctl.symbolic.program import Map, Program


@dataclass(frozen=True, eq=False)
class Readout:
    """The output equation, which holds in the rows that are `closed`."""

    C: Array
    D: Array
    y_op: Array
    closed: np.ndarray


def readout(plant: Dynamics, observables: Lifting, u_op: Array, probes: Array) -> Readout:
    """Write the plant's outputs in the observables, the inputs and a constant."""
    n, m, phi = len(plant.states), len(u_op), observables.program
    h = plant.output
    if isinstance(h, Program) and all(h.steps[i].op == "arg" for i in h.outputs) and h.axes[-1] < n:
        rows = [int(h.steps[i].number) for i in h.outputs]
        C, y_op = observables.recovery[rows], observables.origin[rows]
        return Readout(C, np.zeros((len(rows), m)), y_op, np.ones(len(rows), bool))

    ones = int(not observables.terms.constant.any())

    def values(points: Array) -> Array:
        constant = np.ones((ones, points.shape[1]))
        return np.vstack([observables(points[:n]), points[n:] - u_op[:, None], constant])

    basis: Map = values
    if phi is not None:
        basis = Program.record(lambda p: [*phi.run(p[:n]), *(p[n:] - u_op), *[1.0] * ones], n + m)
    found = decompose(h, basis, plant.signals, np.concatenate([observables.origin, u_op]), probes)
    C, D, constant = np.split(found.weights, [len(observables), len(observables) + m], axis=1)
    return Readout(C, D, constant.sum(axis=1), found.closed)


def output_term(plant: Dynamics, row: int, u_op: Array, centre: Array, probes: Array) -> Term:
    """Return one output, at the resting input, as an observable. `probes` are states."""
    h = at_input(plant.output, len(plant.states), u_op)
    program = h.select([row]) if isinstance(h, Program) else None
    if program and (expressions := to_sympy(program, plant.states)):
        # SymPy multiplies 3.2*(x + 0.1) out, and its round-off hides that the two are one function.
        tidy = Terms(plant.states, (text := str(as_text(expressions[0])),)).program
        if tidy and decompose(program, tidy, plant.states, centre, probes).closed.all():
            return text
    if program and (exact := written(program, plant.states)):
        return exact
    return FunctionTerm(plant.outputs[row], h, row, program, takes_batches=True)
