"""A slice through a set of starts."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.colors import ListedColormap

from pykoopctl.checks import Array
from pykoopctl.plotting.axes import finished, legend, literal, panels

#: These differ in lightness too, so that they survive colour blindness and grey print.
_COLOURS = {"proven": "#3f8fc5", "undecided": "#ffffff", "fails in simulation": "#f3c59b"}


def plot_slice(
    proven: np.ndarray,
    failing: np.ndarray,
    ends: Array,
    limit: Array | None,
    marks: Mapping[str, Array],
    labels: Sequence[str],
    through: str,
    ax: Any,
) -> ct.ControlPlot:
    """Draw two masks of pixels (rows, columns) that fill the box `ends` (2, one or two axes)."""
    (one,) = panels(ax, 1)
    flat = len(labels) == 1
    if ax is None:
        one.figure.set_size_inches(7, 2.2 if flat else 5.6)  # type: ignore[union-attr]
    (left, right), (bottom, top) = ends[:, 0], (-1, 1) if flat else ends[:, 1]
    one.set_facecolor(_COLOURS["undecided"])
    for name, mask in ("fails in simulation", failing), ("proven", proven):
        one.imshow(
            np.ma.masked_equal(mask, False),
            ListedColormap([_COLOURS[name]]),
            aspect="auto",
            interpolation="nearest",
            origin="lower",
            extent=(left, right, bottom, top),
        )
    for name, colour in _COLOURS.items():
        one.fill([], [], facecolor=colour, edgecolor="0.5", label=name)
    if limit is not None:
        x, y = limit[:, 0], np.zeros(2) if flat else limit[:, 1]
        if np.all(np.ptp(limit, axis=0) < np.ptp(ends, axis=0) / 100):
            one.plot(x.mean(), y.mean(), "ko", markersize=4, label="where runs end")
        else:
            one.plot(x[[0, 1, 1, 0, 0]], y[[0, 0, 1, 1, 0]], "k", label="where runs end")
    for name, point in marks.items():
        one.plot(point[0], 0 if flat else point[1], "X", color="#a03000", label=name)
    one.set(xlim=(left, right), ylim=(bottom, top))
    one.set_xlabel(literal(labels[0] + (through and f"   (at {through})")))
    one.set_ylabel("" if flat else literal(labels[1]))
    one.yaxis.set_visible(not flat)
    legend([one])
    return finished([one])
