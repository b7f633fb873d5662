"""The bounds of several models side by side: the paper's Table 1."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.error_system import ErrorSystem, Parts, error_system, parts_of
from pykoopctl.analysis.norms import amplitude_gain, contraction, input_gain
from pykoopctl.analysis.pictures import frozen_gains, input_matrices
from pykoopctl.analysis.simulation import Simulation, simulate
from pykoopctl.analysis.tube import MAX_STEPS, tube
from pykoopctl.display import html_table, text_table
from pykoopctl.errors import InputError
from pykoopctl.lmi.channel import time_constant
from pykoopctl.models.certificate import settles
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.regions import Box, Region
from pykoopctl.models.sweep import Sweep
from pykoopctl.plotting.bounds import plot_bars
from pykoopctl.progress import Clock

_TITLES = {
    "l2": "l2 gain",
    "gh2": "gen. H2",
    "amplitude": "amplitude",
    "peak": "peak to peak",
    "tube": "tube",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The error bounds of several models, from `compare`. It prints as a table.

    ``comparison[name]`` is a dict of one model's bounds, and inf stands for no bound.
    """

    _bounds: dict[str, dict[str, float]]
    _errors: dict[str, ErrorSystem] = field(repr=False)
    _horizon: str
    _hurried: bool

    def __getitem__(self, name: str) -> dict[str, float]:
        checks.known_names([name], list(self._bounds), "the comparison")
        return dict(self._bounds[name])

    def to_pandas(self) -> Any:
        """Return a DataFrame with a row for each model.

        If any model has a residual, the column "input_share_only" marks the rows whose gains do
        not bound the whole error.
        """
        import pandas as pd

        table = pd.DataFrame.from_dict(self._bounds, orient="index")
        partial = [not error.exact for error in self._errors.values()]
        return table.assign(input_share_only=partial) if any(partial) else table

    def simulate(self, timepts: Any, inputs: Any, x0: Any) -> Simulation:
        """Run the plant and every model; the arguments are those of `predict`."""
        return simulate(self._errors, timepts, inputs, x0)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Plot the table as bars, with a panel for each kind of bound."""
        rows = self._bounds.values()
        columns = {_TITLES[key]: np.array([row[key] for row in rows]) for key in self._columns}
        return plot_bars([self._label(name) for name in self._bounds], columns, ax)

    def plot_input_matrix(self, *, ax: Any = None) -> ct.ControlPlot:
        """Plot the set of B(x, u) in its two most varying entries, with each model's B̂ in it."""
        return input_matrices(self._errors, ax)

    def plot_frequency_response(self, *, ax: Any = None) -> ct.ControlPlot:
        """Plot, for each model, the gains of its frozen error systems under its ℓ2 bound."""
        errors = {self._label(name): error for name, error in self._errors.items()}
        return frozen_gains(errors, [row["l2"] for row in self._bounds.values()], ax)

    def _label(self, name: str) -> str:
        return name if self._errors[name].exact else f"{name}\n(gains: input's share)"

    @property
    def _columns(self) -> list[str]:
        return list(next(iter(self._bounds.values())))

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        first = parts_of(next(iter(self._errors.values())))
        missing = dict.fromkeys(_TITLES, "unstable") | {"tube": "overflow"}
        missing["amplitude"] = "n/a: sigma(A) >= 1" if first.subject.discrete else "n/a: mu(A) >= 0"
        rows = [
            [name + " *" * (not self._errors[name].exact)]
            + [_number(value) if np.isfinite(value) else missing[key] for key, value in row.items()]
            for name, row in self._bounds.items()
        ]
        notes = [f"Bounds per unit input, while the plant stays in {first.region}."]
        if not isinstance(first.region, Box):
            notes.append("Nothing is proven between those points.")
        elif not all(parts_of(error).sweep().proven for error in self._errors.values()):
            notes.append("They are sampled, not proven: the plant is a Python function.")
        if first.subject.caveat:
            notes.append(f"They are relative to {first.subject.caveat}.")
        if first.discount is not None:
            notes.append(f"Except in the tube, signals are weighted by {first.discount:g}**t.")
        if not all(error.exact for error in self._errors.values()):
            notes.append("* This model has a residual, so its gains are only the input's share.")
        if any(np.isinf(row["amplitude"]) for row in self._bounds.values()):
            notes.append(
                "n/a: the paper's amplitude bound needs an A that contracts; see the peak."
            )
        if "tube" in self._columns:
            notes.append(f"The tube bounds the whole error in the worst output, {self._horizon}.")
        if self._hurried:
            notes.append("Time ran out. Every bound is valid, but later ones may be far looser.")
        return ["model", *(_TITLES[key] for key in self._columns)], rows, notes

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def _number(value: float) -> str:
    return f"{value:.4f}" if 0.1 <= value < 1e4 else f"{value:.4g}"


def compare(
    lpv: KoopmanLPV,
    models: Mapping[str, Any],
    region: Region,
    *,
    outputs: Any = None,
    discount: float | None = None,
    steps: int = 20,
    dt: float | None = None,
    time_limit: float | None = None,
) -> Comparison:
    """Bound the error of several models of one plant, in every norm.

    The columns are "l2", "gh2", "amplitude" (the paper's γ_amp per unit input) and "peak". Where
    those do not bound some model's whole error, because it has a residual or is not stable, a
    column "tube" gives the largest `error_tube` after `steps` steps.

    Parameters
    ----------
    lpv : KoopmanLPV
    models : dict
        By name, anything that `error_system` takes as its model.
    region, outputs, discount
        As for `error_system`. A discount weighs every column but the tube.
    steps : int
    dt : float, optional
        In continuous time, the length of a step. By default, the tube spans the slowest time
        constant.
    time_limit : float, optional
        Seconds after which the remaining bounds are found in haste: valid, but looser.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> table = kc.compare(lpv, {"centred": [[1]], "off": [[0]]}, kc.grid(x=[-1, 1], u=[0]))
    >>> print(table)
    model    l2 gain  gen. H2  amplitude  peak to peak
    centred   2.0000   1.1547     2.0000        2.0000
    off       4.0000   2.3094     4.0000        4.0000
    ...
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError('models must be a dict by name, such as {"l2": model}.')
    steps = checks.integer(steps, "steps", least=1, most=MAX_STEPS)
    time_limit = None if time_limit is None else checks.positive(time_limit, "time_limit")
    # A table takes many searches, and needs fewer digits than a certificate.
    with Clock("Comparing", time_limit, effort=0.25) as clock:
        errors = {
            str(name): error_system(lpv, model, region, outputs=outputs, discount=discount)
            for name, model in models.items()
        }
        bounds, search = {}, None
        for (name, error), model in zip(errors.items(), models.values(), strict=True):
            parts = parts_of(error)
            if search is None or search.field is not parts.subject.B:
                search = parts.sweep()
            bounds[name] = _gains(parts, search, model, clock)
        if not lpv.dt and dt is None:
            dt = time_constant(np.linalg.eigvals(lpv.A)) / steps
        if any(not error.exact or np.isinf(bounds[name]["l2"]) for name, error in errors.items()):
            clock.effort = 1.0  # The column is to agree with error_tube.
            for name, error in errors.items():
                bounds[name]["tube"] = float(tube(parts_of(error), steps, dt, clock).max())
        hurried = clock.expired
    horizon = f"for {steps} steps" if dt is None else f"to time {steps * dt:.4g}"
    return Comparison(bounds, errors, horizon, hurried)


def _gains(parts: Parts, search: Sweep, model: Any, clock: Clock) -> dict[str, float]:
    known = getattr(model, "certificate", None)

    def gain(p: str) -> float:
        claim = parts.subject, parts.region, parts.discount, p
        return (
            known.gamma if known and settles(known, *claim) else input_gain(parts, search, p, clock)
        )

    return {
        "l2": gain("inf"),
        "gh2": gain("gh2"),
        "amplitude": amplitude_gain(parts, search, clock) if contraction(parts)[0] > 0 else np.inf,
        "peak": input_gain(parts, search, "peak", clock),
    }
