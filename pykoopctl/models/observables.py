"""The map from a plant's state to the lifted state, and back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.read_only import ReadOnlyArrays
from pykoopctl.symbolic.fields import Opaque, can_pickle
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.parser import parse
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.tracing import DIFFERS, Traced, agree, trace


@dataclass(frozen=True)
class FunctionTerm:
    """An observable that is one value of a Python function of the state."""

    label: str
    function: Callable[[Any], Any]
    index: int = 0
    program: Program | None = None
    takes_batches: bool = False
    #: Why it has no program.
    obstacle: str = field(default="", compare=False)

    @staticmethod
    def of(function: Callable[[Any], Any], name: str, probes: Array) -> list["FunctionTerm"]:
        """Return a term for each value of `function`, examined at `probes` (states, points)."""
        try:
            with np.errstate(all="ignore"):
                values = np.array([np.ravel(function(x)) for x in probes.T.copy()], dtype=float).T
        except Exception as error:
            raise InputError(
                f"The observable {name} must take the state vector and return a number, but "
                f"fails with {type(error).__name__}: {error}"
            ) from error
        program, obstacle = None, DIFFERS
        try:
            if agree((traced := trace(function, len(probes)))(probes), values):
                program, obstacle = traced, ""
        except NoFormulaError as error:
            obstacle = str(error)
        try:
            with np.errstate(all="ignore"):
                batches = agree(np.reshape(function(probes.copy()), values.shape), values)
        except Exception:  # It is written for one point at a time.
            batches = False
        return [
            FunctionTerm(
                name if len(values) == 1 else f"{name}[{i}]",
                function,
                i,
                program.select([i]) if program else None,
                batches,
                obstacle and f"the observable {name} has no formula, since {obstacle}",
            )
            for i in range(len(values))
        ]

    def __call__(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            if self.takes_batches:
                return np.reshape(self.function(x.copy()), (-1, x.shape[1]))[self.index]
            return np.array([np.ravel(self.function(point))[self.index] for point in x.T.copy()])

    def __str__(self) -> str:
        return self.label


#: An expression in the states, or a Python function of them.
Term = str | FunctionTerm


@dataclass(frozen=True, eq=False)
class Terms:
    """Some functions Φ of the states, evaluated together."""

    states: tuple[str, ...]
    items: tuple[Term, ...]

    @cached_property
    def _formulas(self) -> tuple[Program, list[int]]:
        """The program of the terms with a formula (zero for the rest), and the rest's indices."""
        rest = [i for i, t in enumerate(self.items) if not isinstance(t, str) and not t.program]

        def evaluate(x: list[Any]) -> Iterator[Any]:
            names = dict(zip(self.states, x, strict=True))
            for term in self.items:
                if isinstance(term, str):
                    yield parse(term, names)
                else:
                    yield term.program.run(x)[0] if term.program else 0.0

        try:
            return Program.record(evaluate, len(self.states)), rest
        except NoFormulaError as error:
            raise InputError(f"The observables cannot be used: {error}.") from None

    @property
    def program(self) -> Program | None:
        """The formula of Φ, if every term has one."""
        program, rest = self._formulas
        return None if rest else program

    @property
    def traced(self) -> tuple[Traced, ...]:
        """The terms whose formulas come from Python functions."""
        return tuple(
            Traced.of(term.label, term.program, replace(term, takes_batches=False))
            for term in self.items
            if not isinstance(term, str) and term.program and not isinstance(term.function, Program)
        )

    @property
    def obstacles(self) -> tuple[str, ...]:
        """Why some Python functions have no formula."""
        reasons = (term.obstacle for term in self.items if not isinstance(term, str))
        return tuple(dict.fromkeys(filter(None, reasons)))

    @cached_property
    def constant(self) -> np.ndarray:
        """For each term, whether it is a constant."""
        program, rest = self._formulas
        return np.array(
            [
                not program.dependence[step] and i not in rest
                for i, step in enumerate(program.outputs)
            ]
        )

    def __call__(self, x: Array) -> Array:
        """Map (states, points) to (terms, points). Undefined values come back as NaN or inf."""
        program, rest = self._formulas
        values = program(x)
        for i in rest:
            term = self.items[i]
            assert isinstance(term, FunctionTerm)
            values[i] = term(x)
        return values


@dataclass(frozen=True, eq=False, repr=False)
class Lifting(ReadOnlyArrays, Sequence[str]):
    """The lifting z = Φ(x) - offset, and its left inverse x = recovery·z + origin.

    As a sequence, it holds the text of each observable.
    """

    terms: Terms
    offset: Array
    recovery: Array
    origin: Array

    @property
    def states(self) -> tuple[str, ...]:
        return self.terms.states

    @cached_property
    def program(self) -> Program | None:
        """The formula of z, if there is one."""
        program = self.terms.program
        if program is None:
            return None
        return Program.record(
            lambda x: (z - shift for z, shift in zip(program.run(x), self.offset, strict=True)),
            program.arity,
        )

    def __call__(self, x: Array) -> Array:
        """Map (states, points) to (observables, points), unchecked."""
        return self.terms(x) - self.offset[:, None]

    def lift(self, x: Any) -> Array:
        """Lift a user's state (states,) or batch (states, points), refusing undefined values."""
        points, single = checks.batch(x, self.states, "The state")
        z = self(points)
        if not np.isfinite(z).all():
            row, column = np.argwhere(~np.isfinite(z))[0]
            raise InputError(
                f"The observable {self[row]} is not finite at "
                f"{checks.describe_point(self.states, points[:, column])}. Keep the state where "
                "it is defined, or choose other observables."
            )
        return z[:, 0] if single else z

    def recover(self, z: Array) -> Array:
        """Map (observables, points) back to (states, points)."""
        return self.recovery @ z + self.origin[:, None]

    def picklable(self) -> "Lifting":
        """Return this lifting, less any Python functions if they do not pickle."""
        if can_pickle(self):
            return self
        gone = Opaque(None, (1, 1), ())
        items = (t if isinstance(t, str) else replace(t, function=gone) for t in self.terms.items)
        return replace(self, terms=Terms(self.states, tuple(items)))

    def same_as(self, other: "Lifting") -> bool:
        """Tell whether both give the same lifted state."""
        return (
            self.states == other.states
            and self.terms.items == other.terms.items
            and np.array_equal(self.offset, other.offset)
        )

    def __len__(self) -> int:
        return len(self.terms.items)

    def __getitem__(self, index: Any) -> Any:
        return [str(term) for term in self.terms.items][index]

    def __iter__(self) -> Iterator[str]:
        return map(str, self.terms.items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self))
