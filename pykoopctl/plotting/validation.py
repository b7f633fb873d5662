"""Measured outputs beside their predictions."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl.plotting.axes import finished, legend, literal, panels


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
