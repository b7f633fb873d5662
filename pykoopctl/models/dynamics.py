"""Any python-control plant as a pair of functions on batches of points."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError, warn
from pykoopctl.models.provenance import refuse_whole_fit
from pykoopctl.symbolic.operations import NoFormulaError, TooLongError
from pykoopctl.symbolic.program import Map, Program
from pykoopctl.symbolic.tracing import DIFFERS, Traced, agree, trace

_OTHER_TIMES = (0.37, 1.0, 61.3, 1e6 + 0.7)


@dataclass(frozen=True)
class Dynamics:
    """x⁺ = update(x, u), or its derivative, and y = output(x, u), with x stacked above u.

    `traced` holds those of the two whose formulas come from Python functions, and `obstacles`
    says of the others why they have none.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    dt: Timebase
    update: Map
    output: Map
    traced: tuple[Traced, ...] = ()
    obstacles: tuple[str, ...] = ()

    @staticmethod
    def checked(plant: Any) -> ct.NonlinearIOSystem:
        """Return `plant` if it is a system that can be lifted."""
        refuse_whole_fit(plant, "fit.plant")
        if not isinstance(plant, ct.NonlinearIOSystem):
            raise InputError(
                f"The plant must come from plant() or control.nlsys(), but is a "
                f"{type(plant).__name__}. For measured data, use edmd() or fit_lpv()."
            )
        checks.timebase(plant.dt)
        if not plant.nstates or plant.ninputs is None:
            raise InputError("The plant must say what its states= and inputs= are.")
        signals = [*plant.state_labels, *plant.input_labels]
        if len(set(signals)) < plant.nstates + plant.ninputs:
            raise InputError(f"The plant's signals need distinct names, not {signals}.")
        return plant

    @staticmethod
    def of(plant: ct.NonlinearIOSystem, probes: Array) -> "Dynamics":
        return Dynamics.unexamined(plant).examined(probes)

    @staticmethod
    def unexamined(plant: ct.NonlinearIOSystem) -> "Dynamics":
        """Take a plant as it is, in which only equations become formulas."""
        states, inputs = tuple(plant.state_labels), tuple(plant.input_labels)
        signals, params = states + inputs, dict(plant.params)
        update = _Pointwise(plant.updfcn, params, signals, len(states), len(states), "update")
        if isinstance(plant, ct.InterconnectedSystem):
            with np.errstate(all="ignore"), contextlib.suppress(Exception):
                # Whatever comes of the call, it first hands the params to the plant's parts.
                plant.dynamics(0, np.zeros(len(states)), np.zeros(len(inputs)))
        if plant.outfcn is None:
            same = Program.record(lambda p: p[: len(states)], len(signals))
            named = plant.output_labels not in ([], [f"y[{i}]" for i in range(len(states))])
            outputs = tuple(plant.output_labels) if named else states
            if len(outputs) != len(states):
                raise InputError("A plant with no output function has one output for each state.")
            return Dynamics(states, inputs, outputs, plant.dt, update.direct(), same)
        if not plant.noutputs:
            raise InputError("The plant has an output function, so it must name its outputs=.")
        output = replace(update, function=plant.outfcn, size=plant.noutputs, role="output")
        outputs = tuple(plant.output_labels)
        return Dynamics(states, inputs, outputs, plant.dt, update.direct(), output.direct())

    def examined(self, probes: Array) -> "Dynamics":
        """Try the plant at `probes` (signals, points), and find its formulas if it has any."""
        plant = self
        for role, function in ("update", self.update), ("output", self.output):
            values = function(probes)
            if not np.isfinite(values).all(axis=0).any():
                raise InputError(
                    f"The plant's {role} function is NaN or infinite at every point tried, such "
                    f"as {checks.describe_point(self.signals, probes[:, 0])}. Check it, and say "
                    "where it is defined with region= or operating_point=."
                )
            if isinstance(function, _Pointwise):
                try:
                    formula = function.formula(probes, values)
                except NoFormulaError as error:
                    plant = plant._without_formula(role, error)
                else:
                    plant = plant._with(
                        role, formula, (*plant.traced, Traced.of(role, formula, function))
                    )
        return plant

    def _with(self, role: str, function: Any, traced: tuple[Traced, ...]) -> "Dynamics":
        return replace(self, **{role: function}, traced=traced)

    def _without_formula(self, role: str, reason: object) -> "Dynamics":
        obstacle = f"the plant's {role} function has no formula, since {reason}"
        return replace(self, obstacles=(*self.obstacles, obstacle))

    def trusted_at(self, points: Array) -> tuple["Dynamics", Array | None]:
        """Go back to each Python function that its formula misses at any of `points`.

        Also return such a point, if there is one.
        """
        plant, missed = self, None
        for part in self.traced:
            if (point := part.mismatch(points)) is not None:
                others = tuple(other for other in plant.traced if other is not part)
                plant, missed = plant._with(part.name, part.original.function, others), point
                plant = plant._without_formula(part.name, DIFFERS)
        return plant, missed

    @property
    def signals(self) -> tuple[str, ...]:
        return self.states + self.inputs


@dataclass(frozen=True)
class _Pointwise:
    """One of a plant's functions, called point by point."""

    function: Callable[..., Any]
    params: Mapping[str, Any]
    signals: tuple[str, ...]
    states: int
    size: int
    role: str

    @property
    def is_formula(self) -> bool:
        return getattr(self.function, "is_formula", False) is True

    def __call__(self, points: Array, t: float = 0.0) -> Array:
        values = np.empty((points.shape[1], self.size))
        with np.errstate(all="ignore"):
            for i, point in enumerate(points.T.copy()):
                values[i] = self._checked(t, point)
        return values.T

    def _raw(self, t: Any, point: np.ndarray) -> Any:
        return self.function(t, point[: self.states], point[self.states :], self.params)

    def _checked(self, t: float, point: Array) -> Any:
        try:
            value = np.asarray(self._raw(t, point))
            if value.dtype.kind not in "fiub":
                value = np.where(np.imag(value) == 0, np.real(value), np.nan).astype(float)
        except Exception as error:
            if isinstance(error, ArithmeticError) or "math domain" in str(error):
                return np.nan
            raise InputError(
                f"The plant's {self.role} function fails at "
                f"{checks.describe_point(self.signals, point)}: {type(error).__name__}: {error}. "
                "It must take (t, x, u, params) and return numbers; region= says where it is tried."
            ) from error
        if value.size != self.size:
            raise InputError(
                f"The plant's {self.role} function returns {value.size} values, but must return "
                f"{self.size}: one for each {'state' if self.role == 'update' else 'output'}."
            )
        return value.ravel()

    def direct(self) -> Map:
        """Return the program of equations, which needs no comparison; or else the function."""
        if self.is_formula:
            with contextlib.suppress(NoFormulaError):
                return replace(self._traced(), arity=len(self.signals))
        return self

    def formula(self, probes: Array, values: Array) -> Program:
        """Return the formula that gives its `values` at `probes`, or raise `NoFormulaError`."""
        defined = np.flatnonzero(np.isfinite(values).all(axis=0))
        some = defined[:: max(1, len(defined) // 6)]
        if all(agree(self(probes[:, some], t), values[:, some]) for t in _OTHER_TIMES):
            timed = self._traced()
            if not agree(timed(np.vstack([probes, np.zeros(probes.shape[1])])), values):
                raise NoFormulaError(DIFFERS)
            if len(probes) not in timed.axes:
                return replace(timed, arity=len(probes))
        raise InputError(
            f"The plant's {self.role} function depends on time, or on something besides its "
            "states and inputs. Make what varies a state or an input."
        )

    def _traced(self) -> Program:
        """Return the formula in the signals and, last, the time."""
        try:
            program = trace(lambda p: self._raw(p[-1], p[:-1]), len(self.signals) + 1)
        except TooLongError as error:
            if self.is_formula:
                raise InputError(f"The plant cannot be used: {error}.") from None
            warn(f"The plant's {self.role} function will only be sampled, which is slow: {error}.")
            raise
        held: Any = self.function
        if hasattr(held, "held_flow"):
            rate = replace(self, function=held.rate)._traced()
            flow = held.held_flow(replace(rate, arity=len(self.signals)), self.states)
            program = replace(program, looped=flow)
        return program
