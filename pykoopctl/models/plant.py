"""Plants from equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.models.provenance import Provenance
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.algebra import as_text
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.parser import parse
from pykoopctl.symbolic.program import Program
from pykoopctl.typing import Expression


def plant(
    equations: Mapping[str, Expression],
    *,
    inputs: Sequence[str] | str,
    dt: bool | float,
    outputs: Mapping[str, Expression] | None = None,
    params: Mapping[str, float] | None = None,
    name: str | None = None,
) -> ct.NonlinearIOSystem:
    """Build a nonlinear plant from its equations.

    Parameters
    ----------
    equations : dict
        For each state, its next value (discrete time) or its derivative (continuous time), as a
        string or a SymPy expression. ``^`` means ``**``.
    inputs : list of str
        The names of the inputs.
    dt : float or True
        0 for continuous time; True or the sampling time for discrete time.
    outputs : dict, optional
        An expression for each output. By default, the outputs are the states.
    params : dict, optional
        Named constants. As for any `control.nlsys`, a simulation can override them.
    name : str, optional
        The system's name.

    Returns
    -------
    control.NonlinearIOSystem

    Examples
    --------
    >>> plant = kc.plant({"x": "a*x + x^2*u"}, inputs=["u"], dt=True, params={"a": 0.5})
    >>> plant.dynamics(0, [2.0], [1.0])
    array([5.])
    """
    if not isinstance(equations, Mapping) or not equations:
        raise InputError('equations must be a dict by state, such as {"x": "0.5*x + u"}.')
    if outputs is not None and not (isinstance(outputs, Mapping) and outputs):
        raise InputError('outputs must be a dict of expressions, such as {"y": "2*x"}.')
    if not isinstance(params, Mapping | None):
        raise InputError('params must be a dict of numbers, such as {"a": 0.5}.')
    if not isinstance(inputs, str | list | tuple):
        raise InputError('inputs must be a list of names, such as ["u"].')
    states = [_name(state) for state in equations]
    inputs = [_name(label) for label in ([inputs] if isinstance(inputs, str) else inputs)]
    values = {
        _name(key): float(checks.vector(value, [key], f"The parameter {key}")[0])
        for key, value in (params or {}).items()
    }
    names = [*states, *inputs, *values]
    if repeated := sorted({label for label in names if names.count(label) > 1}):
        raise InputError(
            f"{checks.listing(repeated)} names more than one state, input or parameter. Rename one."
        )
    update = _compiled(equations, names, tuple(values))
    return ct.NonlinearIOSystem(
        update,
        outputs and _compiled(outputs, names, tuple(values)),
        states=states,
        inputs=inputs,
        outputs=[_name(label) for label in outputs or states],
        dt=checks.timebase(dt),
        params=values,
        name=checks.system_name(name),
    )


def identified(
    system: ct.NonlinearIOSystem, provenance: Provenance, region: Region | None = None
) -> ct.NonlinearIOSystem:
    """Mark a system that `plant` made as fitted to data that cover `region`, and return it."""
    system.updfcn, system.region = replace(system.updfcn, provenance=provenance), region
    return system


def provenance_of(system: ct.NonlinearIOSystem) -> Provenance | None:
    """Return what an identified plant remembers of its data, and None for any other."""
    return getattr(system.updfcn, "provenance", None)


def _name(label: Any) -> str:
    text = label if isinstance(label, str) else getattr(label, "name", None)
    if not isinstance(text, str) or not text.strip() or text[0] == "-" or set(text) & set(".`"):
        raise InputError(
            f"{label!r} cannot name a signal: use text with no dot, backtick or leading minus."
        )
    return text


def _compiled(
    equations: Mapping[str, Any], names: list[str], parameters: tuple[str, ...]
) -> "WrittenEquations":
    texts = []
    for state, equation in equations.items():
        if (text := as_text(equation)) is None:
            raise InputError(
                f"The equation of {state} must be a string or a SymPy expression, not "
                f"{type(equation).__name__}. For a Python function, use control.nlsys."
            )
        texts.append(text)

    def evaluate(arguments: list[Any]) -> list[Any]:
        return [parse(text, dict(zip(names, arguments, strict=True))) for text in texts]

    try:
        program = Program.record(evaluate, len(names))
    except NoFormulaError as error:
        raise InputError(f"The equations cannot be used: {error}.") from None
    return WrittenEquations(program, parameters, tuple(texts), tuple(names))


@dataclass(frozen=True, repr=False)
class WrittenEquations:
    """An update or output function, in python-control's form, that runs a program."""

    program: Program
    parameters: tuple[str, ...]
    texts: tuple[str, ...]
    #: What the texts call the states, the inputs and the parameters.
    names: tuple[str, ...]
    provenance: Provenance | None = None
    #: On stand-ins it does just what it does on numbers, so its trace needs no comparison.
    is_formula: ClassVar[bool] = True

    def __repr__(self) -> str:
        return str(list(self.texts))

    def __call__(self, t: float, x: Any, u: Any, params: Mapping[str, float]) -> np.ndarray:
        arguments = np.concatenate([np.ravel(x), np.ravel(u), [params[p] for p in self.parameters]])
        return np.array(self.program.run(arguments))
