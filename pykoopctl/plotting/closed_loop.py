"""Closed-loop runs of several controllers, against their bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array
from pykoopctl.plotting.axes import DASHES, finished, legend, literal, panels


def plot_runs(
    runs: Mapping[str, tuple[Array, Array]],
    labels: Sequence[str],
    states: int,
    bounds: Array,
    ax: Any,
) -> ct.ControlPlot:
    """Plot each run's times and signals: `states` rows as lines, and then the inputs as steps.

    `bounds` is (2, signals), and infinite where there is none.
    """
    axes = panels(ax, len(labels))
    for row, (one, label) in enumerate(zip(axes, labels, strict=True)):
        for i, (name, (t, signals)) in enumerate(runs.items()):
            style = "default" if row < states else "steps-post"
            one.plot(
                t, signals[row], drawstyle=style, ls=("-", *DASHES)[i % 5], label=literal(name)
            )
        for bound in bounds[np.isfinite(bounds[:, row]), row]:
            one.axhline(bound, color="black", linestyle=":", linewidth=1, label="bound")
        one.set_ylabel(literal(label))
    axes[-1].set_xlabel("Time")
    legend(axes)
    return finished(axes)
