"""The region that data cover."""

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import chunks, read_record, record_for
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.provenance import is_whole_fit
from pykoopctl.models.regions import Box, box
from pykoopctl.typing import Data


def data_region(
    data: Data,
    *,
    delays: int = 0,
    model: KoopmanLPV | KoopmanStateSpace | None = None,
    margin: float = 0.0,
) -> Box:
    """Return the smallest box that holds every state and input in the data.

    Parameters
    ----------
    data : TimeResponseData, DataFrame, list of them, or snapshots
    delays : int
        As for `edmd`: the box then names the delayed signals too.
    model : KoopmanLPV or KoopmanStateSpace, optional
        Take the names, the delays and any feedthrough from this model. The results of `identify`
        have states of their own, and so come with their region.
    margin : float
        Widen each range at both ends by this share of its length.

    Examples
    --------
    >>> data = ct.TimeResponseData([0, 1, 2], [0.0, 1.0, 4.0], inputs=[1.0, 3.0, 2.0],
    ...                            output_labels="y", input_labels="u")
    >>> kc.data_region(data, delays=1)
    <the box y in [1, 4], y_lag1 in [0, 1], u_lag1 in [1, 3], u in [2, 3]>
    """
    margin = checks.positive(margin, "margin", or_zero=True)
    if model is None:
        record = read_record(data, delays)
    elif _is_identified(model):
        raise InputError(
            "This model comes from identify(), so its states are not in the data. The box that "
            "its data cover is fit.region, which a saved plant keeps as plant.region."
        )
    elif not isinstance(model, KoopmanLPV | KoopmanStateSpace):
        raise InputError(f"model must be a Koopman model, not a {type(model).__name__}.")
    elif delays not in (0, frame_of(model).delays):
        raise InputError(f"The model has delays={frame_of(model).delays}. Leave delays out.")
    else:
        record = record_for(frame_of(model), model.D, data)
    names = record.states + record.inputs
    lower, upper = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    for k in chunks(record.samples()):
        points = np.vstack([record.state(k), record.u[:, k]])
        lower, upper = np.minimum(lower, points.min(axis=1)), np.maximum(upper, points.max(axis=1))
    extra = margin * (upper - lower)
    return box(dict(zip(names, np.column_stack([lower - extra, upper + extra]), strict=True)))


def _is_identified(model: object) -> bool:
    """Tell the result of `identify`, its plant, and every model that was made from that."""
    if isinstance(model, KoopmanLPV | KoopmanStateSpace):
        return frame_of(model).provenance is not None
    if isinstance(model, ct.NonlinearIOSystem):
        return provenance_of(model) is not None
    return is_whole_fit(model)
