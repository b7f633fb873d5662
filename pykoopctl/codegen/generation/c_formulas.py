"""The lifting and the models of a controller as C functions, with their slopes."""

from dataclasses import dataclass, field
from string import Template

import numpy as np

from pykoopctl import checks
from pykoopctl.codegen.generation.c_function import function
from pykoopctl.codegen.generation.c_syntax import literal, table
from pykoopctl.codegen.generation.library import runtime
from pykoopctl.errors import InputError
from pykoopctl.models.discretisation import HeldFlow
from pykoopctl.models.observables import Lifting
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Map, Program, Step

_SLOPES = "Its slopes, row by row. One that is undefined counts as 0."


def lifting_program(phi: Lifting) -> Program:
    """Return the formula of a lifting, or refuse it if any observable is a Python function.

    A function that has been traced is refused too: it was compared with its trace only here and
    there, and on a rig nobody would notice where the two part.
    """
    terms = [term for term in phi.terms.items if not isinstance(term, str)]
    functions = [term.label for term in terms if not isinstance(term.function, Program)]
    if functions or phi.program is None:
        raise InputError(
            f"Observables that are Python functions cannot become C: {checks.listing(functions)}. "
            f"Write each as an expression, such as 'sin({phi.states[0]})', and build the model "
            "again."
        )
    return phi.program


@dataclass
class CFormulas:
    """The definitions so far. A formula that the planner and the filter share is written once."""

    definitions: list[str] = field(default_factory=list)
    _names: dict[Program, str] = field(default_factory=dict)
    _differentiated: set[str] = field(default_factory=set)

    def add(self, name: str, formula: Map, meaning: str, *, slopes: bool) -> str:
        """Define ``name(x, y)`` and, with `slopes`, ``name_slopes``. Return the name to call."""
        if not isinstance(formula, Program):
            raise InputError(
                "The plant has no formula, so it cannot become C. Write it with plant(), or as a "
                "function with no branches that uses only arithmetic and NumPy's elementary "
                "functions; or design on an LTI model."
            )
        flow = formula.looped if isinstance(formula.looped, HeldFlow) else None
        if formula not in self._names:
            self._names[formula] = name
            values = {"y": len(formula.outputs)}
            self.definitions += (
                _integrated(name, flow) if flow else [function(name, formula, "x", values, meaning)]
            )
        name = self._names[formula]
        if slopes and not flow and name not in self._differentiated:
            self._differentiated.add(name)
            found = _slopes(formula)
            count = len(found.outputs)
            closing = f"zero_undefined({count}, slopes);"
            self.definitions.append(
                function(f"{name}_slopes", found, "x", {"slopes": count}, _SLOPES, closing)
            )
        return name


def _slopes(program: Program) -> Program:
    evaluator = Evaluator(program, program.arity)
    if not isinstance(evaluator.slopes.function, Program):
        jumps = any(step.op == "sign" for step in program.steps)
        raise InputError(
            "The C needs the model's exact slopes, and "
            + (
                "sign() has none. Use a steep tanh in its place."
                if jumps
                else "their formula is too long. Use fewer observables or a simpler model."
            )
        )
    return Program.record(
        lambda p: evaluator.jacobian(np.array(p, dtype=object)).flat, program.arity
    )


def _integrated(name: str, flow: HeldFlow) -> list[str]:
    """Return a loop of Runge-Kutta steps. Written out, their slopes would fill a small chip."""
    rate, n = flow.rate, flow.states
    assert isinstance(rate, Program)
    slopes = _slopes(rate)
    kept = [i for i, step in enumerate(slopes.outputs) if slopes.steps[step] != Step("const")]
    partials = slopes.select(kept)
    both = Program.record(lambda p: [*rate.run(p), *partials.run(p)], rate.arity)
    places = np.transpose(np.divmod(np.array(kept, dtype=int), rate.arity))
    loops = Template(runtime("runge_kutta.c")).substitute(
        name=name,
        arity=rate.arity,
        h=literal(flow.dt / flow.substeps),
        substeps=flow.substeps,
        nonzero=len(kept),
        room=max(len(kept), 1),
    )
    return [
        function(f"{name}_rate", rate, "x", {"rate": n}, "The state's derivative, from [x; u]."),
        function(
            f"{name}_partials",
            both,
            "x",
            {"rate": n, "partials": len(kept)},
            "The same, with those of its slopes that are not always 0.",
        ),
        table(f"{name}_places", places.ravel(), "The row and the column of each of those."),
        loops.strip(),
    ]
