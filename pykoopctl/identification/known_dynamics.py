"""The input matrix that fits data best, for an LPV model's own A and frame."""

from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import Record, chunks, record_for, require_timebase
from pykoopctl.identification.regression.least_squares import (
    LeastSquares,
    compressed,
    dependent_columns,
)
from pykoopctl.identification.regression.one_step_error import Regression
from pykoopctl.identification.regression.regressors import Regressors
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV


def fit_input_matrix(lpv: KoopmanLPV, data: Any) -> tuple[Array, Array]:
    """Return the least-squares B̂, and the mean of v vᵀ (inputs, inputs) for v = u - u_op.

    Samples of a continuous-time response hold no derivatives, so there B̂ v is fitted to the
    model's own B(x, u) v at the data's points.
    """
    frame, m = frame_of(lpv), lpv.ninputs
    record = record_for(frame, lpv.D, data)
    require_timebase(record, lpv.dt)
    samples = record.samples(ahead=1)
    V = compressed(record.u[:, k] - frame.u_op[:, None] for k in chunks(samples))
    if idle := dependent_columns(V):
        raise InputError(
            f"The data do not determine B: {frame.inputs[idle[0]]} stays at rest in them, or is a "
            "combination of other inputs. Use data in which each input varies on its own."
        )
    if record.dt and not lpv.dt:
        R = compressed(_forcing(lpv, record, k) for k in chunks(samples))
        return LeastSquares().weights(R[:, :m], R[:, m:]), V.T @ V
    return Regression.of(Regressors(record, frame), LeastSquares(), lpv.A).weights(lpv.A)[
        :, -m:
    ], V.T @ V


def _forcing(lpv: KoopmanLPV, record: Record, k: np.ndarray) -> Array:
    """Return v stacked on B(x, u) v."""
    v = record.u[:, k] - frame_of(lpv).u_op[:, None]
    return np.vstack([v, np.einsum("ijk,jk->ik", lpv.B(record.state(k), record.u[:, k]), v)])
