"""A plant as a map from one sample to the next, with its input held."""

import contextlib
from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points
from pykoopctl.models.discretisation import MAX_SUBSTEPS, HeldFlow, choose_substeps, runge_kutta
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Map, Program


def sampled_update(plant: Dynamics, dt: Timebase, rest: Array, region: Region | None) -> Map:
    """Return the next state as a function of [x; u]: a `Program`, if the plant has a formula."""
    if plant.dt:
        return plant.update
    held = HeldFlow(plant.update, len(plant.states), dt, _substeps(plant, dt, rest, region))
    if isinstance(rate := plant.update, Program):
        try:
            written_out = Program.record(
                lambda p: runge_kutta(
                    lambda x: np.array(rate.run([*x, *p[held.states :]]), dtype=object),
                    np.array(p[: held.states], dtype=object),
                    dt,
                    held.substeps,
                ),
                len(rest),
            )
            return replace(written_out, looped=held)
        except NoFormulaError:
            pass
    return held


def _substeps(plant: Dynamics, dt: float, rest: Array, region: Region | None) -> int:
    """Choose Runge-Kutta steps on the lifting's region or, if it has none, around `rest`."""
    if region is not None:
        places = [region.spread(plant.signals, 128)]
    else:  # A temperature in kelvin may stray by a per cent of its value, and a speed by all of it.
        away = probe_points(rest, None, 128) - rest[:, None]
        places = [rest[:, None] + away / shrink for shrink in (3, 30, 300)]
    for points in places:
        with contextlib.suppress(InputError):
            return choose_substeps(plant, points, dt, 1e-5)[0]
    raise InputError(
        f"{MAX_SUBSTEPS} integration steps a sample do not follow the model: it is stiff, not "
        f"smooth, or diverges within dt={dt:g}. Use a shorter dt, or lift on a smaller region."
    )
