"""The bounds of several models side by side: the paper's Table 1."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.frozen_systems import frozen_gains, input_matrices
from pykoopctl.analysis.norms import amplitude_gain, contraction, input_gain
from pykoopctl.analysis.trajectories import Simulation, simulate
from pykoopctl.analysis.tube import MAX_STEPS, tube
from pykoopctl.analysis.tube_table import TubeTable, grouped
from pykoopctl.analysis.verdict import default_step, exceeds_own_gain
from pykoopctl.certification.error_system import ErrorSystem, error_system
from pykoopctl.certification.sweep import Sweep
from pykoopctl.display import NamedRows, Table
from pykoopctl.errors import InputError
from pykoopctl.models.certificate import settles
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.regions import Box
from pykoopctl.plotting.charts import plot_bars
from pykoopctl.progress import Clock
from pykoopctl.typing import Axes, Numbers, Outputs, RegionLike, Values

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {
    "l2": "l2 gain",
    "gh2": "gen. H2",
    "amplitude": "amplitude",
    "peak": "peak to peak",
}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(NamedRows):
    """The error bounds of several models, from `compare`. It prints as a table.

    ``comparison[name]`` is a dict of one model's bounds, and inf stands for no bound.
    """

    _rows: dict[str, dict[str, float]]
    _errors: dict[str, ErrorSystem] = field(repr=False)
    _tubes: TubeTable | None
    _hurried: bool

    def to_pandas(self) -> "pd.DataFrame":
        """Return a DataFrame with a row for each model.

        If any model has a residual, the column "input_share_only" marks the rows whose gains do
        not bound the whole error.
        """
        table = super().to_pandas()
        partial = [not error.exact for error in self._errors.values()]
        return table.assign(input_share_only=partial) if any(partial) else table

    def simulate(self, timepts: Numbers, inputs: Numbers | None, x0: Values) -> Simulation:
        """Run the plant and every model; the arguments are those of `predict`."""
        return simulate(self._errors, timepts, inputs, x0)

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot the table as bars, with a panel for each kind of bound."""
        shares = self._tubes.shares if self._tubes else {}
        rivals, rows = [name for name in shares if name not in self._rows], self._rows.values()
        columns = {"widest tube,\n% of range": 100 * np.array([*shares.values()])} if shares else {}
        columns |= {_TITLES[key]: np.array([row[key] for row in rows]) for key in self._columns}
        names = [self._label(name) if self._columns else name for name in self._rows]
        return plot_bars(names + rivals, columns, ax)

    def plot_input_matrix(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot the set of B(x, u) in its two most varying entries, with each model's B̂ in it."""
        return input_matrices(self._errors, ax)

    def plot_frequency_response(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot, for each model, the gains of its frozen error systems under its ℓ2 bound."""
        errors = {self._label(name): error for name, error in self._errors.items()}
        return frozen_gains(errors, [row["l2"] for row in self._rows.values()], ax)

    def _label(self, name: str) -> str:
        return name if self._errors[name].exact else f"{name}\n(gains: input's share)"

    @property
    def _columns(self) -> list[str]:
        """The gains that at least one model has."""
        return [key for key in _TITLES if any(np.isfinite(row[key]) for row in self._rows.values())]

    def _tables(self) -> list[Table]:
        tables = [self._tubes.table()] if self._tubes else []
        if self._columns:
            tables.append(self._table())
        else:
            tables[0][2].append(
                "No gain is finite, since the error excites a mode that does not decay."
            )
        tables[-1][2].extend(self._scope())
        return tables

    def _table(self) -> Table:
        first, columns = next(iter(self._errors.values())), self._columns
        missing = dict.fromkeys(_TITLES, "unstable")
        missing["amplitude"] = "n/a: sigma(A) >= 1" if first.subject.discrete else "n/a: mu(A) >= 0"
        rows = [
            [name + " *" * (not self._errors[name].exact)]
            + [_number(row[key]) if np.isfinite(row[key]) else missing[key] for key in columns]
            for name, row in self._rows.items()
        ]
        notes = self._vacuous()
        if not all(error.exact for error in self._errors.values()):
            notes.append("* This model has a residual, so its gains are only the input's share.")
        if any(missing["amplitude"] in row for row in rows):
            notes.append(
                "n/a: the paper's amplitude bound needs an A that contracts; see the peak."
            )
        if first.discount is not None:
            notes.append(f"In the gains, signals are weighted by {first.discount:g}**t.")
        return ["model", *(_TITLES[key] for key in columns)], rows, notes

    def _vacuous(self) -> list[str]:
        """Say which gains are above the model's own."""
        found = {
            name: [
                _TITLES[key]
                for key, p in (("l2", "inf"), ("gh2", "gh2"))
                if exceeds_own_gain(self._rows[name][key], p, e.subject, e.B_hat, e.discount)
                is not None
            ]
            for name, e in self._errors.items()
        }
        return [
            f"For {who}, a bound says nothing, since it is above the model's own gain: {what}."
            for who, what in grouped(found)
        ]

    def _scope(self) -> list[str]:
        """Say where and how far all the bounds hold."""
        first = next(iter(self._errors.values()))
        gains = "Gains are per unit input. " * bool(self._columns)
        notes = [f"{gains}Bounds hold while the plant stays in {first.region}."]
        if not isinstance(first.region, Box):
            notes.append("Nothing is proven between those points.")
        elif any(error.subject.is_opaque for error in self._errors.values()):
            notes.append("They are sampled, not proven: the plant is a Python function.")
        if first.subject.caveat:
            notes.append(f"They are relative to {first.subject.caveat}.")
        if self._hurried:
            notes.append("Time ran out. Every bound is valid, but later ones may be far looser.")
        return notes


def _number(value: float) -> str:
    return f"{value:.4f}" if 0.1 <= value < 1e4 else f"{value:.4g}"


def compare(
    lpv: KoopmanLPV,
    models: Mapping[str, ct.StateSpace | Numbers],
    region: RegionLike,
    *,
    outputs: Outputs | None = None,
    discount: float | None = None,
    steps: int = 20,
    dt: float | None = None,
    time_limit: float | None = None,
) -> Comparison:
    """Bound the error of several models of one plant, in every norm.

    The columns are "l2", "gh2", "amplitude" (the paper's γ_amp per unit input) and "peak". Where
    those do not bound some model's whole error, because it has a residual or is not stable, a
    column "tube" gives the largest `error_tube` after `steps` steps. The printed table then leads
    with each output's tube, beside the linearisation's. It leaves out columns that hold no bound.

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
            if search is None or search.field is not error.subject.B:
                search = error.sweep()
            bounds[name] = _gains(error, search, model, clock)
        if not lpv.dt and dt is None:
            dt = default_step(lpv.A, steps)
        tubes = None
        if any(not error.exact or np.isinf(bounds[name]["l2"]) for name, error in errors.items()):
            clock.effort = 1.0  # The column is to agree with error_tube.
            widths = {name: tube(error, steps, dt, clock)[:, -1] for name, error in errors.items()}
            tubes = TubeTable(errors, widths, steps, dt, outputs, time_limit)
            for name, row in bounds.items():
                row["tube"] = float(widths[name].max())
        hurried = clock.expired
    return Comparison(bounds, errors, tubes, hurried)


def _gains(error: ErrorSystem, search: Sweep, model: Any, clock: Clock) -> dict[str, float]:
    known = getattr(model, "certificate", None)

    def gain(p: str) -> float:
        claim = error.subject, error.region, error.discount, p
        return (
            known.gamma if known and settles(known, *claim) else input_gain(error, search, p, clock)
        )

    return {
        "l2": gain("inf"),
        "gh2": gain("gh2"),
        "amplitude": amplitude_gain(error, search, clock) if contraction(error)[0] > 0 else np.inf,
        "peak": input_gain(error, search, "peak", clock),
    }
