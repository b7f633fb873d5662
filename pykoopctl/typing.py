"""What the public functions take. Use these names to annotate your own code."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import control as ct
from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    import matplotlib.axes
    import sympy
    from scipy.optimize import LinearConstraint

    from pykoopctl.identification.data.snapshots import Snapshots
    from pykoopctl.models.dictionaries import Dictionary
    from pykoopctl.models.regions import Region


class _Array(Protocol):
    def __array__(self) -> Any: ...


class _DataFrame(Protocol):
    @property
    def columns(self) -> Any: ...
    @property
    def iloc(self) -> Any: ...


#: A number, a list, a list of rows or an array. Batches and signals are (signal, time).
Numbers = TypeAliasType("Numbers", float | _Array | Sequence[float | _Array | Sequence[float]])
#: A value, or a row of values, for each signal: in their order, or in a dict by name.
Values = TypeAliasType("Values", Numbers | Mapping[str, Numbers])
#: The name of a signal, or a list of them.
Names = TypeAliasType("Names", str | Sequence[str])
#: The matrix of a quadratic cost: a number, a diagonal, a matrix, or a dict by signal name.
Weight = TypeAliasType("Weight", Numbers | Mapping[str, float])
#: The outputs or states whose error counts, or a dict of their weights.
Outputs = TypeAliasType("Outputs", Names | Mapping[str, float])
_Ends = Sequence[Numbers | Sequence[float | None] | None] | _Array
#: (lower, upper), each a number or one for each signal, or a dict of pairs. None is no bound.
Bounds = TypeAliasType("Bounds", _Ends | Mapping[str, _Ends])
#: `Bounds`, or linear constraints from `control.optimal`, alone or in a list.
Constraints = TypeAliasType("Constraints", "Bounds | LinearConstraint | Sequence[LinearConstraint]")
#: From `box`, `grid` or `points`. A dict of (lower, upper) by name stands for a box.
RegionLike = TypeAliasType("RegionLike", "Region | Mapping[str, Numbers]")
#: An equilibrium: a `control.OperatingPoint`, a pair (x, u), or a dict by signal name.
OperatingPoint = TypeAliasType(
    "OperatingPoint", ct.OperatingPoint | Sequence[Numbers] | Mapping[str, float]
)
#: A formula in the signals' names, as text or in SymPy.
Expression = TypeAliasType("Expression", "str | float | sympy.Expr")
_Observable = TypeAliasType(
    "_Observable", "str | sympy.Expr | Callable[[Any], Numbers] | Dictionary"
)
#: An expression, a function of the state vector, a dictionary such as `monomials`, or a list.
Observables = TypeAliasType("Observables", _Observable | Sequence[_Observable])
_Log = TypeAliasType("_Log", ct.TimeResponseData | _DataFrame)
#: A response as from `read_data` or a simulation, a DataFrame, a list of them, or `snapshots`.
Data = TypeAliasType("Data", "_Log | Sequence[_Log] | Snapshots")
#: Where to draw: one Matplotlib axes for each panel.
Axes = TypeAliasType("Axes", "matplotlib.axes.Axes | Sequence[matplotlib.axes.Axes] | _Array")
