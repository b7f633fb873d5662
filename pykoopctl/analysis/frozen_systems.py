"""The numbers behind the pictures of error systems."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl.certification.error_system import ErrorSystem
from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import separated
from pykoopctl.models.frame import frame_of
from pykoopctl.plotting.charts import plot_cloud, plot_gains

_CURVES = 40
_FREQUENCIES = 300


def frozen_gains(
    errors: Mapping[str, ErrorSystem], bounds: Sequence[float], ax: Any
) -> ct.ControlPlot:
    """Plot the largest singular value of frozen error systems, the highest among them included."""
    first = next(iter(errors.values()))
    step = 1.0 if first.dt is True else first.dt
    poles = np.concatenate([np.linalg.eigvals(e.channel.A) for e in errors.values()])
    rates = np.abs(np.log(poles[poles != 0] + 0j) / step if step else poles)
    rates = rates[rates > 1e-9 * rates.max(initial=0)]
    highest = np.pi / step if step else 30 * rates.max(initial=1e-9)
    frequencies = np.geomspace(min(rates.min(initial=highest), highest) / 30, highest, _FREQUENCIES)
    points = np.exp(1j * frequencies * step) if step else 1j * frequencies
    gains = {name: _gains(error, points) for name, error in errors.items()}
    unit = "rad/sample" if first.dt is True else "rad per unit of time"
    return plot_gains(frequencies, gains, bounds, unit, ax)


def _gains(error: ErrorSystem, points: np.ndarray) -> Array:
    A, C = error.channel.A, error.channel.C
    resolvents = C @ np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
    D = error.sweep().values - error.B_hat[..., None]
    coarse = np.abs(np.tensordot(resolvents[::10], D, 1)) ** 2
    scores = coarse.sum(axis=(1, 2)).max(axis=0)
    flat = D.reshape(-1, D.shape[2])
    chosen = separated(flat / (np.ptp(flat, axis=1, keepdims=True) + 1e-300), scores, _CURVES, 0.15)
    return np.array([np.linalg.norm(resolvents @ D[..., i], 2, axis=(1, 2)) for i in chosen])


def input_matrices(errors: Mapping[str, ErrorSystem], ax: Any) -> ct.ControlPlot:
    """Plot the two entries of B that vary most, with the B̂ of each model on the same states."""
    lpv = next(iter(errors.values())).lpv
    frame = frame_of(lpv)
    same = {n: e for n, e in errors.items() if e.aligned.frame is frame}
    region = next(iter(errors.values())).region
    x, u = np.split(region.spread(frame.signals, 4096), [len(frame.states)])
    cloud = lpv.B(x, u).reshape(-1, x.shape[1])
    entries = np.sort(np.resize(np.argsort(-np.ptp(cloud, axis=1), kind="stable"), 2))
    terms = [term if len(term) <= 30 else f"{term[:29]}…" for term in frame.observables]
    labels = [f"B from {frame.inputs[i % len(u)]} to {terms[i // len(u)]}" for i in entries]
    marks = {name: error.B_hat.ravel()[entries] for name, error in same.items()}
    return plot_cloud(cloud[entries], marks, labels, ax)
