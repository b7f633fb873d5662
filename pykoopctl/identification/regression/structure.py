"""The rows of [A B] that no data are needed for: constants, and the shifts of delays."""

from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.data.records import Record
from pykoopctl.models.frame import Frame

_PROBES = 64


def exact_rows(record: Record, frame: Frame) -> tuple[np.ndarray, Array]:
    """Return which observables evolve by construction, and [A B] with only their rows filled."""
    phi = frame.observables
    rows = np.eye(len(phi), len(phi) + len(frame.inputs)) * phi.terms.constant[:, None]
    exact = phi.terms.constant.copy()
    if not record.delays:
        return exact, rows * bool(record.dt)

    # What holds for signals that are pure noise holds by construction.
    rng = np.random.default_rng(0)
    y, u = (
        rng.uniform(s.min(axis=1), s.max(axis=1), (record.delays + _PROBES + 1, len(s))).T
        for s in (record.y, record.u)
    )
    noise, k = replace(record, y=y, u=u), record.delays + np.arange(_PROBES)
    now = np.vstack([phi(noise.state(k)), u[:, k] - frame.u_op[:, None]])
    then = phi(noise.state(k + 1))
    defined = np.isfinite(np.vstack([now, then])).all(axis=0)
    if defined.sum() < 4:
        return exact, rows
    candidates = np.vstack([np.eye(len(now)), _state_rows(record, frame)])
    values, then = candidates @ now[:, defined], then[:, defined]
    for i in np.flatnonzero(~exact):
        gaps = np.abs(values - then[i]).max(axis=1)
        if gaps.min() < 1e-10 * np.ptp(then[i]):
            exact[i], rows[i] = True, candidates[gaps.argmin()]
    return exact, rows


def _state_rows(record: Record, frame: Frame) -> Array:
    """Return the outputs and the delayed signals, as weights on the observables and inputs."""
    direct = np.pad(record.D, [(0, len(frame.states) - len(record.D)), (0, 0)])
    return np.hstack([frame.observables.recovery, direct])
