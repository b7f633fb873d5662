"""The forms in which users give an operating point."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dictionaries import Extent


def pinned_inputs(limits: Extent | None, inputs: int) -> np.ndarray:
    """Tell which inputs, the last of the signals, are held at one value while another varies."""
    if limits is None or not inputs:
        return np.zeros(inputs, bool)
    held = (limits[0] == limits[1])[-inputs:]
    return held & ~held.all()


def read_operating_point(
    value: Any, states: Sequence[str], inputs: Sequence[str], whole: Sequence[str] = ()
) -> tuple[Array, Array]:
    """Return x and u from an `OperatingPoint`, a pair (x, u), or a dict by signal name.

    x has a value for each of `states` or, if it was given so, for each of `whole`.
    """
    if isinstance(value, ct.OperatingPoint):
        value = value.states, value.inputs
    if isinstance(value, Mapping):
        point = checks.vector(dict(value), [*states, *inputs], "the operating point")
        return point[: len(states)], point[len(states) :]
    if not isinstance(value, tuple | list) or len(value) != 2 or value[0] is None:
        raise InputError(
            "operating_point must be a pair (x, u), a dict by signal name, or a successful result "
            "of control.find_operating_point."
        )
    x = checks.real_array(value[0], "The operating point's state")
    return (
        checks.vector(x, whole if x.size == len(whole) else states, "The operating point's state"),
        checks.vector(value[1], inputs, "The operating point's input"),
    )
