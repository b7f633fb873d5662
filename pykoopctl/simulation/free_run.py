"""Predictions along recorded inputs: free, re-lifted, or restarted from the measurements."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.data.records import Record, chunks
from pykoopctl.linear.recursion import lti_states
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.simulation.prediction import nonlinear_states

#: A linear run is simulated in pieces of this many samples, which bounds its memory.
_PIECE = 32_768


@dataclass(frozen=True)
class Predictor:
    """Predicts the outputs after sample `first` of a record, up to but without sample `end`.

    Where a prediction overflows, it and all that follow are not finite.
    """

    model: KoopmanStateSpace | KoopmanLPV
    record: Record
    relift: bool

    def free_run(self, first: int, end: int) -> Array:
        y = np.full((self.model.noutputs, end - first - 1), np.nan)
        z = self._lifted(np.array([first]))[:, 0]
        for start in range(first, end - 1, _PIECE):
            k = np.arange(start, min(start + _PIECE + 1, end))
            states = self._states(z, self.record.u[:, k])
            y[:, k[:-1] - first] = self._outputs(states, k)[:, 1:]
            if not np.isfinite(z := states[:, -1]).all():
                break
        return y

    def ahead(self, first: int, end: int, horizon: int) -> Array:
        """Predict each sample from the state `horizon` samples before it, or else from `first`."""
        parts = [self.free_run(first, min(first + horizon + 1, end))]
        for k in chunks(np.arange(first + 1, max(end - horizon, 0))):
            z = self._lifted(k)
            for step in range(horizon):
                z = self._step(z, self.record.u[:, k + step])
            parts.append(self._outputs(z, k + horizon))
        return np.hstack(parts)

    def _lifted(self, k: np.ndarray) -> Array:
        return self.model.observables.lift(self.record.state(k))

    def _outputs(self, z: Array, k: np.ndarray) -> Array:
        frame = frame_of(self.model)
        v = self.record.u[:, k] - frame.u_op[:, None]
        return self.model.C @ z + self.model.D @ v + frame.y_op[:, None]

    def _step(self, z: Array, u: Array) -> Array:
        model, phi = self.model, self.model.observables
        v = u - frame_of(model).u_op[:, None]
        if isinstance(model, KoopmanLPV):
            B = internals_of(model).B(np.vstack([phi.recover(z), u]))
            z = model.A @ z + np.einsum("ijk,jk->ik", B, v)
        else:
            z = model.A @ z + model.B @ v
        return phi(phi.recover(z)) if self.relift else z

    def _states(self, z0: Array, u: Array) -> Array:
        model, t = self.model, np.arange(u.shape[1], dtype=float) * self.record.dt
        if isinstance(model, KoopmanStateSpace) and not self.relift:
            return lti_states(model.A, model.B, model.dt, t, u - frame_of(model).u_op[:, None], z0)
        if not model.dt:
            return nonlinear_states(model, t, u, z0)
        z = np.full((len(z0), len(t)), np.nan)
        z[:, 0] = z0
        for k in range(len(t) - 1):
            z[:, k + 1 : k + 2] = self._step(z[:, k : k + 1], u[:, k : k + 1])
            if k % 64 == 0 and not np.isfinite(z[:, k + 1]).all():
                break
        return z
