"""The trade-off between the worst-case bound and the fit to data."""

from dataclasses import dataclass, field

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.certification.coverings import Options
from pykoopctl.checks import Array
from pykoopctl.display import Tabular
from pykoopctl.errors import InputError
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.plotting.charts import plot_front
from pykoopctl.progress import Clock
from pykoopctl.synthesis.data_fit import DataFit
from pykoopctl.synthesis.optimal import certifier_for, model_of
from pykoopctl.typing import Axes, Data, Numbers, Outputs, RegionLike


@dataclass(frozen=True, eq=False, repr=False)
class Tradeoff(Tabular):
    """Models along the trade-off, from `tradeoff`.

    Attributes
    ----------
    slack, gamma, misfit : array (models,)
        The misfit is the RMS output error that a model adds to that of the least-squares B̂, under
        white inputs as strong as the data's. Any discount weighs both it and gamma.
    models : list of KoopmanStateSpace
    """

    slack: Array
    gamma: Array
    misfit: Array
    models: list[KoopmanStateSpace] = field(repr=False)

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot the misfit against the bound."""
        return plot_front(self.gamma, self.misfit, self.slack, ax)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        rows = zip(self.slack, self.gamma, self.misfit, strict=True)
        cells = [[f"{value:.6g}" for value in row] for row in rows]
        claim = self.models[0].certificate
        caveat = claim._subject.caveat if claim else ""
        notes = [f"The bounds are relative to {caveat}."] if caveat else []
        return ["slack", "gamma", "misfit"], cells, notes


def tradeoff(
    lpv: KoopmanLPV,
    region: RegionLike,
    data: Data,
    *,
    p: str = "inf",
    slack: Numbers = (0, 0.05, 0.1, 0.2, 0.3, 0.5, 1),
    outputs: Outputs | None = None,
    discount: float | None = None,
    time_limit: float | None = None,
) -> Tradeoff:
    """Return the models that `l2_optimal` or `h2_optimal` gives for `data` at several slacks.

    Parameters
    ----------
    lpv, region, data, outputs, discount, time_limit
        As for `l2_optimal`. The time is for all models together.
    p : {"inf", "gh2"}
        The norm that is bounded.
    slack : list of float

    Examples
    --------
    >>> plant = kc.plant({"x": "0.5*x + x**2*u"}, inputs=["u"], dt=True)
    >>> data = kc.snapshots([[0.0, 0.0]], [[1.0, -1.0]], [[0.0, 0.0]], dt=True)
    >>> front = kc.tradeoff(kc.lift(plant), kc.grid(x=[0, 1], u=[0]), data, slack=[0, 0.5, 2])
    >>> front.gamma.round(2)
    array([1. , 1.5, 2. ])
    """
    p, slacks = checks.choice(p, ("inf", "gh2"), "p"), np.unique(checks.real_array(slack, "slack"))
    if not len(slacks) or slacks[0] < 0:
        raise InputError("slack must be a list of numbers, none of them negative.")
    options = Options(time_limit=time_limit)
    with Clock("Tracing the trade-off", time_limit) as clock:
        fit = DataFit(lpv, data, certifier_for(lpv, region, p, options, outputs, discount, clock))
        certificates = [fit.within(value) for value in slacks]
    gamma, misfit = np.array([(c.gamma, fit.misfit(c.B_hat)) for c in certificates]).T
    return Tradeoff(slacks, gamma, misfit, [model_of(lpv, c) for c in certificates])
