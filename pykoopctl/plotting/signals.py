"""Signals over time: trajectories, and errors under their bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array
from pykoopctl.plotting.axes import DASHES, finished, legend, literal, panels


def plot_trajectories(
    t: Array,
    truth: Mapping[str, Array],
    others: Mapping[str, Array],
    labels: Sequence[str],
    exit_time: float | None,
    ax: Any,
) -> ct.ControlPlot:
    """Draw a panel for each label. Arrays are (labels, times); `others` may have fewer rows."""
    axes = panels(ax, len(labels))
    for name, rows in truth.items():
        for one, row in zip(axes, rows, strict=True):
            one.plot(t, row, color="black", linewidth=1.6, label=literal(name))
    for i, (name, rows) in enumerate(others.items()):
        for one, row in zip(axes, rows, strict=False):
            one.plot(t, row, ls=DASHES[i % 4], color=f"C{i}", linewidth=1.8, label=literal(name))
    return _labelled(axes, labels, t, exit_time)


def plot_errors(
    t: Array,
    errors: Mapping[str, Array],
    bounds: Mapping[str, Array],
    labels: Sequence[str],
    floors: Array,
    exit_time: float | None,
    ax: Any,
) -> ct.ControlPlot:
    """Draw each error as a solid line under its dashed bound, leaving out infinite bounds.

    Below its panel's floor, an error is round-off and is not magnified.
    """
    axes = panels(ax, len(labels))
    for i, (name, rows) in enumerate(errors.items()):
        for one, error, bound in zip(axes, rows, bounds[name], strict=True):
            one.plot(t, error, color=f"C{i}", linewidth=1.3, label=literal(name))
            one.plot(
                t, np.where(np.isfinite(bound), bound, np.nan), "--", color=f"C{i}", linewidth=1
            )
    axes[0].plot([], [], "--", color="gray", linewidth=1, label="bound")
    for row, (one, floor) in enumerate(zip(axes, floors, strict=True)):
        # Keep the errors readable under a bound that grows without limit.
        largest = max(rows[row].max() for rows in errors.values())
        top = min(one.get_ylim()[1], 30 * largest)
        if largest <= floor:
            one.text(0.5, 0.5, "zero, to round-off", ha="center", transform=one.transAxes)
            one.set_yticks([0])
            top = 1.0
        one.set_ylim(-0.03 * top, top)
    return _labelled(axes, labels, t, exit_time)


def _labelled(
    axes: list[Any], labels: Sequence[str], t: Array, exit_time: float | None
) -> ct.ControlPlot:
    for one, label in zip(axes, labels, strict=True):
        one.set_ylabel(literal(label))
        one.set_xlim(t[0], t[-1])
        if exit_time is not None:
            one.axvspan(exit_time, t[-1], color="gray", alpha=0.12, linewidth=0)
            one.axvline(exit_time, color="gray", linestyle=":", label="plant leaves the region")
    axes[-1].set_xlabel("Time")
    legend(axes)
    return finished(axes)
