"""Signals over time: trajectories, errors under their bounds, closed loops and predictions."""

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
    ceilings: Array,
    exit_time: float | None,
    ax: Any,
) -> ct.ControlPlot:
    """Draw each error's running maximum under its dashed bound, on a logarithmic scale.

    Below its panel's floor, an error is round-off. Above its ceiling, which the last panels may
    lack, a bound says nothing.
    """
    axes = panels(ax, len(labels), height=2.5)
    for row, (one, floor) in enumerate(zip(axes, floors, strict=True)):
        sizes = np.array([rows[row] for rows in errors.values()])
        levels = np.array([bounds[name][row] for name in errors])
        for i, (name, size, level) in enumerate(zip(errors, sizes, levels, strict=True)):
            # Later lines are thinner, so that those which coincide all show.
            style: dict[str, Any] = {"color": f"C{i}", "lw": 2.4 - 1.3 * (i + 1) / len(sizes)}
            one.plot(t, np.maximum.accumulate(size), label=literal(name), **style)
            one.plot(t, np.where(level < 1e100, level, np.nan), "--", **style)
            one.plot(t, size, color=f"C{i}", linewidth=0.6, alpha=0.25, zorder=1)
        if max(sizes.max(), levels.max()) <= floor:
            one.text(0.5, 0.5, "zero, to round-off", ha="center", transform=one.transAxes)
            one.set(ylim=(-0.03, 1), yticks=[0])
            continue
        ceiling = ceilings[row] if row < len(ceilings) else 0.0
        bottom, top = _decades(sizes, levels, floor, ceiling)
        one.set_ylim(bottom, top)
        one.set_yscale("log", nonpositive="mask")
        if bottom < ceiling < top:
            one.axhspan(ceiling, top, color="C3", alpha=0.07, lw=0, label="wider than the region")
    axes[0].plot([], [], color="gray", label="largest error so far")
    axes[0].plot([], [], "--", color="gray", label="bound")
    return _labelled(axes, labels, t, exit_time)


def _decades(sizes: Array, levels: Array, floor: float, ceiling: float) -> tuple[float, float]:
    """Return limits that hold every error and every bound, until that grows out of all use."""
    ends = np.append(sizes.max(axis=1), levels[:, -1])
    ends = ends[(ends > floor) & (ends < 1e100)]
    least, first = ends.min(initial=np.inf), levels[:, 1].min()
    highest = min(levels.max(), 1e3 * max(sizes.max(), ceiling, min(first, 1e100), floor))
    top = 2 * max(highest, sizes.max())
    return min(least, top) / 30, top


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


def plot_validation(
    runs: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    outputs: Sequence[str],
    scores: Sequence[str],
    method: str,
    ax: Any,
) -> ct.ControlPlot:
    """Draw runs of (time, measured, predicted) one after another, in a panel for each output.

    A prediction that is shorter than its time has diverged, and the place is marked.
    """
    axes, end = panels(ax, len(outputs)), None
    for time, measured, predicted in runs:
        t = time if end is None else time - time[0] + end
        count = predicted.shape[1]
        for one, y, y_hat in zip(axes, measured, predicted, strict=True):
            one.plot(t, y, color="0.6", linewidth=2, label="Measured")
            one.plot(t[:count], y_hat, color="C0", linewidth=1, label=method)
            if count < len(t):
                one.axvline(t[count], color="C3", linestyle="--", label="Diverged")
            if end is not None:
                one.axvline(end, color="0.3", linewidth=0.8, linestyle=":", label="New episode")
        end = t[-1]
    everything = np.hstack([measured for _, measured, _ in runs])
    for one, name, score, y in zip(axes, outputs, scores, everything, strict=True):
        if span := np.ptp(y):  # A wild prediction must not flatten the measurements.
            low, high = one.get_ylim()
            one.set_ylim(max(low, y.min() - span), min(high, y.max() + span))
        one.set_ylabel(literal(name))
        one.set_title(score, loc="right", fontsize="small")
    axes[-1].set_xlabel("Time")
    legend(axes)
    return finished(axes)
