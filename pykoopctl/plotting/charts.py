"""Pictures of bounds: as bars, over frequency, in the set of input matrices, and against fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array
from pykoopctl.plotting.axes import finished, legend, literal, panels


def plot_bars(names: Sequence[str], columns: Mapping[str, Array], ax: Any) -> ct.ControlPlot:
    """Draw a panel for each column, with a bar for each name that the column reaches."""
    axes = panels(ax, 1, len(columns), share_x=False)
    places, colours = np.arange(len(names)), [f"C{i}" for i in range(len(names))]
    for one, (title, values) in zip(axes, columns.items(), strict=True):
        lengths = np.where(np.isfinite(values), values, 0.0)
        bars = one.barh(places[: len(values)], lengths, color=colours)
        figures = [f"{v:.4g}" if np.isfinite(v) else "no bound" for v in values]
        one.bar_label(bars, figures, padding=3)
        one.set_yticks(places, [literal(name) * (one is axes[0]) for name in names])
        room = 2.1 if any("e" in figure for figure in figures) else 1.55
        one.set(
            xlabel=title, ylim=(len(names) - 0.4, -0.6), xlim=(0, room * max(one.get_xlim()[1], 0))
        )
        one.grid(False)
    return finished(axes)


def plot_gains(
    frequencies: Array, gains: Mapping[str, Array], bounds: Sequence[float], unit: str, ax: Any
) -> ct.ControlPlot:
    """Draw a panel for each name, with its curves (curves, frequencies) under its bound."""
    axes = panels(ax, len(gains))
    for i, (one, (name, curves)) in enumerate(zip(axes, gains.items(), strict=True)):
        one.semilogx(frequencies, curves.T, color=f"C{i}", alpha=0.35, linewidth=0.8)
        if np.isfinite(bounds[i]):
            one.axhline(bounds[i], color="black", linestyle="--", label="certified ℓ2 gain γ")
        else:
            one.set_title("No ℓ2 bound: a mode does not decay", loc="right", fontsize="small")
        one.set(ylabel=f"{literal(name)}\nerror gain", xlim=(frequencies[0], frequencies[-1]))
    top = max(one.get_ylim()[1] for one in axes)
    for one in axes:
        one.set_ylim(0, 1.05 * top)
    axes[0].plot([], [], color="gray", linewidth=0.8, label="error systems with B frozen")
    axes[-1].set_xlabel(f"Frequency ({unit})")
    legend(axes)
    return finished(axes)


def plot_cloud(
    cloud: Array, marks: Mapping[str, Array], labels: Sequence[str], ax: Any
) -> ct.ControlPlot:
    """Draw points (2, points) in grey, and a marker for each named point (2,)."""
    (one,) = panels(ax, 1)
    if ax is None:
        one.figure.set_size_inches(7, 4.6)  # type: ignore[union-attr]
    one.plot(*cloud, ".", color="0.75", markersize=3, label="B(x, u) on the region")
    for i, (name, point) in enumerate(marks.items()):
        style = {"color": f"C{i}", "markersize": 9, "markeredgecolor": "black"}
        one.plot(*point, "osD^vP"[i % 6], label=literal(name), **style)  # type: ignore[arg-type]
    one.set(xlabel=literal(labels[0]), ylabel=literal(labels[1]))
    legend([one])
    return finished([one])


def plot_front(gamma: Array, misfit: Array, slack: Array, ax: Any) -> ct.ControlPlot:
    """Draw misfit against bound, with the slack beside each distinct point."""
    (one,) = panels(ax, 1)
    one.plot(gamma, misfit, "o-")
    _, first = np.unique(gamma, return_index=True)
    for i in first:
        one.annotate(
            f"{slack[i]:g}", (gamma[i], misfit[i]), xytext=(5, 5), textcoords="offset points"
        )
    one.margins(0.08, 0.15)
    one.set(
        xlabel="Certified bound γ, with the slack at each point", ylabel="Misfit to the data (RMS)"
    )
    return finished([one])
