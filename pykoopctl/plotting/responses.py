"""python-control's responses, with names that its plots draw as text."""

import copy
from typing import Any

import control as ct

from pykoopctl.plotting.axes import literal


class Response(ct.TimeResponseData):
    """A `control.TimeResponseData` whose plot does not typeset its names."""

    def plot(self, *args: Any, **options: Any) -> ct.ControlPlot:
        """Plot as `control.time_response_plot` does."""
        return ct.time_response_plot(_escaped(self), *args, **options)


class Responses(ct.TimeResponseList):
    """A `control.TimeResponseList` whose plot does not typeset its names."""

    def plot(self, *args: Any, **options: Any) -> ct.ControlPlot:
        """Plot every response on the same axes."""
        return ct.TimeResponseList(map(_escaped, self)).plot(*args, **options)


def _escaped(response: ct.TimeResponseData) -> ct.TimeResponseData:
    shown = copy.copy(response)
    for member in "input_labels", "output_labels", "trace_labels":
        if labels := getattr(response, member):
            setattr(shown, member, [literal(label) for label in labels])
    for member in "sysname", "title":
        if text := getattr(response, member):
            setattr(shown, member, literal(text))
    return shown
