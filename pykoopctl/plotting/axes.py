"""What all figures share: their axes, their result, and safe labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pykoopctl.errors import InputError

#: Line styles that let a curve show through one drawn over it.
DASHES: tuple[Any, ...] = ("--", "-.", ":", (0, (6, 2, 1, 2, 1, 2)))


def literal(text: str) -> str:
    """Escape a user's text, so that Matplotlib neither typesets it nor hides it from a legend."""
    return text.replace("$", r"\$").replace("_", "\u200b_", text.startswith("_"))


def panels(
    ax: Any, rows: int, columns: int = 1, *, share_x: bool = True, height: float = 1.9
) -> list[Axes]:
    """Return the axes that the user passed, or those of a new figure."""
    if ax is None:
        size = (max(7.0, 1.5 + 2.1 * columns), 1.4 + (2.6 if rows == 1 else height) * rows)
        _, ax = plt.subplots(rows, columns, sharex=share_x, figsize=size, layout="constrained")
    axes = list(np.ravel(ax))
    if len(axes) != rows * columns or not all(isinstance(one, Axes) for one in axes):
        raise InputError(f"ax must hold {rows * columns} Matplotlib axes, or be left out.")
    for one in axes:
        one.grid(True, alpha=0.3)
    return axes


def legend(axes: Sequence[Axes]) -> None:
    """Put one legend for all panels above the first, where it covers no data."""
    entries = {
        label: handle
        for one in axes
        for handle, label in zip(*one.get_legend_handles_labels(), strict=True)
    }
    axes[0].legend(
        entries.values(),
        entries.keys(),
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=4 if len(entries) == 4 and len("".join(entries)) < 60 else 3,
        frameon=False,
        fontsize="small",
    )


def finished(axes: Sequence[Axes]) -> ct.ControlPlot:
    """Return the panels as python-control's plot result."""
    lines = np.empty((len(axes), 1), dtype=object)
    for row, one in zip(lines, axes, strict=True):
        row[0] = list(one.lines)
    grid = np.array(axes, dtype=object).reshape(-1, 1)
    return ct.ControlPlot(lines, grid, axes[0].figure, legend=axes[0].get_legend())


def write_figure(plot: ct.ControlPlot, title: str, path: Path) -> None:
    """Give a figure its title, save it, and close it."""
    try:
        plot.figure.suptitle(literal(title))
        plot.figure.savefig(path, dpi=130)
    finally:
        plt.close(plot.figure)
