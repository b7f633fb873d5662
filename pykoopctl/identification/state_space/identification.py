"""The result of `identify`, and its account of what was tried."""

import math
from dataclasses import dataclass

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.display import Table, Tabular
from pykoopctl.identification.state_space.fitting.cross_validation import FOLDS
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit, overall
from pykoopctl.identification.state_space.fitting.normal_equations import residuals
from pykoopctl.identification.state_space.fitting.static_terms import StaticTerm
from pykoopctl.identification.state_space.preparation import Prepared
from pykoopctl.identification.state_space.structure.horizons import POOR
from pykoopctl.identification.state_space.structure.model_choice import Choice
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import Box
from pykoopctl.plotting.time_series import plot_validation
from pykoopctl.typing import Axes

#: An error this many times as large as all but a twentieth of them is not noise.
_GLITCH = 8


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Tabular):
    """The result of `identify`. Printed, it shows what was tried, and why the winners won.

    Attributes
    ----------
    lti : KoopmanStateSpace
        The best linear model, about its equilibrium nearest to the data's mean. Its states are
        its own, and need not be those of `plant`.
    plant : control.NonlinearIOSystem
        The best model of all, with equations, as if ``kc.plant`` had made it.
    region : box
        The range of the plant's states and inputs over the data.
    nonlinear : bool
        False if no nonlinear model validated better, so that `plant` is `lti` with its offsets.
    horizon : int or None
        The length of the runs that were fitted, in samples, or None for whole episodes. Pass it
        to `validate`, since no model can follow an unstable plant for much longer.
    """

    lti: KoopmanStateSpace
    plant: ct.NonlinearIOSystem
    region: Box
    nonlinear: bool
    horizon: int | None
    _account: "Account"

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot each output with the plant's simulation, on the data that it was fitted to."""
        data, fit = self._account.data, self._account.choice.best
        y, error = fit.runs.y, residuals(fit.system, fit.runs, fit.x)
        measured, simulated = (
            v * data.y_spread[:, None] + data.y_mean[:, None] for v in (y, y - error)
        )
        t = fit.runs.samples * float(data.record.dt)
        scores = [f"RMSE {e:.4g}" for e in fit.errors * data.y_spread]
        runs = [(t, measured, simulated)]
        return plot_validation(runs, data.record.measured, scores, "Fitted simulation", ax)

    def _table(self) -> Table:
        return self._account.table()


@dataclass(frozen=True, eq=False)
class Account:
    """Puts a choice into words. `hurried` says that the time limit ended the search."""

    data: Prepared
    choice: Choice
    hurried: bool
    #: Why no nonlinear terms were tried, or nothing.
    kept_linear: str
    horizon_given: bool

    def table(self) -> Table:
        choice, outputs = self.choice, self.data.record.measured
        header = ["Model", "Order", "Dead time", *(f"Error in {name}" for name in outputs), ""]
        rows = [
            [
                _describe(fit),
                str(fit.system.order),
                ", ".join(map(str, fit.runs.dead_time)) or "-",
                *(f"{error:.4g}" for error in fit.validation_errors * self.data.y_spread),
                ", ".join(
                    n for n, w in zip(("lti", "plant"), choice.winners, strict=True) if w is fit
                ),
            ]
            for fit in self._shown()
        ]
        return header, rows, [*self._method(), *self._reasons(), *self.data.notes, *self.doubts()]

    def _shown(self) -> list[ShootingFit]:
        """Return the best linear fit of each order, the nonlinear records, and the winners."""
        tried = self.choice.tried
        linear = [fit for fit in sorted(tried, key=lambda fit: -fit.merit) if not fit.system.terms]
        by_order = {fit.system.order: fit for fit in linear}
        records: list[ShootingFit] = []
        for fit in tried:
            if fit.system.terms and (not records or fit.merit < records[-1].merit):
                records.append(fit)
        shown = dict.fromkeys([*by_order.values(), *records[-8:], *self.choice.winners])
        return sorted(shown, key=lambda fit: math.inf if fit.system.terms else fit.system.order)

    def _method(self) -> list[str]:
        choice, searched = self.choice, len(self.choice.winners[1].runs)
        whole = math.isinf(choice.horizon)
        runs = "a free run" if whole else f"runs of {choice.horizon:.0f} samples"
        notes = [
            f"Errors are the RMS of {runs}, cross-validated in {FOLDS} folds. Of the "
            f"{len(choice.tried)} models that were compared, the table shows the leading ones."
        ]
        if searched < (final := len(choice.best.runs)):
            notes.append(f"The search used {searched:,} samples, and the last fit {final:,}.")
        if not whole and not self.horizon_given:
            notes.append(
                "The plant is unstable or sensitive, so no model can follow it for long. Validate "
                "with horizon=."
            )
        if self.hurried:
            notes.append("The time limit cut the search short. With more, it may find better.")
        return notes

    def _reasons(self) -> list[str]:
        linear, best = self.choice.winners
        direct = "with" if linear.system.feedthrough else "without"
        notes = [
            f"lti: order {linear.system.order}, {direct} feedthrough. No other linear model that "
            "was tried validates better by enough to pay for its parameters."
        ]
        rivals = [fit for fit in self.choice.tried if fit.system.terms]
        if best is not linear:
            ratio = overall(linear.validation_errors) / overall(best.validation_errors)
            return [
                *notes,
                f"plant: nonlinear, since the linear error is {ratio:.3g} times as large.",
            ]
        if rivals:
            return [
                *notes,
                "plant: the linear model, since no nonlinear one validates clearly better.",
            ]
        return [*notes, f"plant: the linear model, since {self.kept_linear or 'time ran out'}."]

    def doubts(self) -> list[str]:
        """What deserves a warning."""
        errors = np.minimum(self.choice.winners[1].validation_errors, 10)
        poor = [
            f"{error:.0%} of the spread of {name}"
            for name, error in zip(self.data.record.measured, errors, strict=True)
            if error > POOR
        ]
        cause = (
            "Allow a longer time_limit=."
            if self.hurried
            else "The data may be mostly noise, or an input or a disturbance may be missing from "
            "them. Look at its plot()."
        )
        advice = f"The fit is poor: its error is {checks.listing(poor)}. {cause}"
        horizon = self.choice.other_horizon
        torn = horizon is not None and math.isinf(self.choice.horizon)
        drift = (
            "The plant may be slightly unstable, or integrate a disturbance. These models follow "
            f"whole episodes best; for a controller, pass horizon={horizon} to fit short runs."
        )
        return self.data.doubts + (self._glitches() or [advice] * bool(poor)) + [drift] * torn

    def _glitches(self) -> list[str]:
        """Name the lone samples that hold most of an output's error, and so steer the fit."""
        fit, found = self.choice.best, []
        errors = np.abs(residuals(fit.system, fit.runs, fit.x))
        for name, row in zip(self.data.record.measured, errors, strict=True):
            far = row > max(_GLITCH * np.quantile(row, 0.95), POOR)
            if np.sum(row[far] ** 2) > np.sum(row[~far] ** 2):
                found.append(
                    f"Most of the error in {name} lies in {far.sum():,} of its samples, above all "
                    f"in {self.data.place(fit.runs.samples[row.argmax()])}. If those are glitches, "
                    "they have spoilt the fit: mend them, or split the log there with cut()."
                )
        return found


def _describe(fit: ShootingFit) -> str:
    if terms := fit.system.terms:
        return "; ".join(map(_describe_term, terms))
    return "linear, with feedthrough" if fit.system.feedthrough else "linear"


def _describe_term(term: StaticTerm) -> str:
    counts = {shape: term.shapes.count(shape) for shape in term.shapes if shape != "line"}
    text = " + ".join(shape if n == 1 else f"{n} {shape}s" for shape, n in counts.items())
    if len(counts) > 2:
        text = f"curve of {len(term.shapes)} parts"
    text = (f"product with {text}" if text else "product") if term.is_product else text
    return f"{text} of {' and '.join(term.reads)}" + " in y" * (term.drives == "y")
