"""Predictions along recorded inputs: free, or restarted from the measurements."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.data.records import Record, chunks
from pykoopctl.simulation.simulator import Simulator

#: A run is simulated in pieces of this many samples, which bounds its memory.
_PIECE = 32_768


@dataclass(frozen=True)
class Predictor:
    """Predicts the outputs after sample `first` of a record, up to but without sample `end`.

    Where a prediction overflows, it and all that follow are not finite.
    """

    simulator: Simulator
    record: Record

    def free_run(self, x: Array, first: int, end: int) -> Array:
        """Start from the state `x` (states,) at `first`."""
        model, record = self.simulator, self.record
        y = np.full((len(model.frame.outputs), end - first - 1), np.nan)
        z = model.frame.observables(x[:, None])[:, 0]
        for start in range(first, end - 1, _PIECE):
            if not np.isfinite(z).all():
                break
            k = np.arange(start, min(start + _PIECE + 1, end))
            states = model.run(z, np.arange(len(k), dtype=float) * record.dt, record.u[:, k])
            y[:, k[:-1] - first], z = model.outputs(states, record.u[:, k])[:, 1:], states[:, -1]
        return y

    def ahead(self, x: Array, first: int, end: int, horizon: int) -> Array:
        """Predict each sample from the state `horizon` samples before it, or else from `first`.

        `x` (states, samples) holds the states from `first` on.
        """
        model, u = self.simulator, self.record.u
        parts = [self.free_run(x[:, 0], first, min(first + horizon + 1, end))]
        for k in chunks(np.arange(first + 1, max(end - horizon, 0))):
            z = model.frame.observables(x[:, k - first])
            for step in range(horizon):
                z = model.step(z, u[:, k + step])
            parts.append(model.outputs(z, u[:, k + horizon]))
        return np.hstack(parts)
