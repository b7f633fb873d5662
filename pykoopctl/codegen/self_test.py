"""A program that replays samples from Python through the exported C."""

import copy
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.codegen.generation.c_syntax import table
from pykoopctl.codegen.generation.header import input_bounds, resting_measurement
from pykoopctl.codegen.generation.library import runtime
from pykoopctl.codegen.generation.sources import Sources
from pykoopctl.controllers.controller import Controller
from pykoopctl.errors import InfeasibleError, KoopmanError

_OK, _BAD_SIGNAL, _INFEASIBLE = range(3)
_SAMPLES, _AHEAD, _TOLERANCE = 16, 2, 1e-6


class Sample(NamedTuple):
    """A measurement, and previews (signals, steps) that are as long as those of other samples."""

    measured: Array
    reference: Array
    disturbance: Array


def self_test(controller: Controller, found: Sources, samples: list[Sample]) -> str:
    """Return the C that checks these samples, given in turn after a reset."""
    twin, kept, statuses, inputs = copy.deepcopy(controller), [], [], []
    twin.__dict__.pop("_step", None)  # A compiled controller would only be compared with itself.
    twin.reset()
    for sample in samples:
        r, w = (preview if preview.size else None for preview in sample[1:])
        u, status = np.full(twin.noutputs, np.nan), _OK
        try:
            u = twin.compute(sample.measured, r, disturbance=w)
        except InfeasibleError:
            status = _INFEASIBLE
        except KoopmanError:
            if np.isfinite(sample.measured).all():
                continue  # It left the memory alone, so it may as well not have been.
            status = _BAD_SIGNAL
        kept.append(sample)
        statuses.append(status)
        inputs.append(u)
    widths = np.ptp(input_bounds(controller), axis=0)
    sizes = np.nan_to_num(np.abs(inputs)).max(axis=0)
    ranges = np.where(
        np.isfinite(widths) & (widths > 0), widths, np.maximum(sizes, 1e-6 * sizes.max())
    )
    measured, references, disturbances = (
        np.array([signal.T.ravel() for signal in signals]) for signals in zip(*kept, strict=True)
    )
    recording = [
        f"enum {{ RECORDED = {len(kept)}, AHEAD = {kept[0].reference.shape[1]} }};",
        table("measurements", measured, "What was measured at each sample."),
        table("references", references, "The references, AHEAD samples at a time."),
        table("disturbances", disturbances, "The disturbances, likewise."),
        table("statuses", statuses, "How Python answered."),
        table("inputs", inputs, "The inputs that it gave."),
        table("tolerances", _TOLERANCE * ranges, "A millionth of each input's range."),
    ]
    return found.filled(runtime("self_test.c"), recording="\n\n".join(recording))


def sweep(controller: Controller) -> list[Sample]:
    """Return signals that swing in towards the operating point, with one NaN among them."""
    frame, rng = controller._frame, np.random.default_rng(0)
    extent = frame.equations and frame.equations.extent
    reach = dict(zip(frame.states, (extent[1] - extent[0]) / 4, strict=True)) if extent else {}

    def swing(names: tuple[str, ...], rest: Array, share: float) -> Array:
        fallback = np.where(np.abs(rest) > 1e-9, 0.1 * np.abs(rest), 0.5)
        sizes = np.array([reach.get(*pair) for pair in zip(names, fallback, strict=True)])
        k, phases = np.arange(_SAMPLES + _AHEAD), rng.uniform(0, 2 * np.pi, (len(names), 1))
        return rest[:, None] + share * sizes[:, None] * 0.75**k * np.cos(0.5 * k + phases)

    y = swing(controller._measured, resting_measurement(controller), 1.0)
    r = swing(controller._tracked, controller._resting[:, 0], 0.3)[
        : None if controller._follows else 0
    ]
    w = swing(controller._signals.disturbances, controller._calm[:, 0], 0.3)
    y[0, _SAMPLES // 2] = np.nan
    return [Sample(y[:, k], r[:, k : k + _AHEAD], w[:, k : k + _AHEAD]) for k in range(_SAMPLES)]
