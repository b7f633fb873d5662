"""Studies of measured data."""

import warnings
from pathlib import Path
from typing import Any

from pykoopctl import checks
from pykoopctl.errors import KoopmanWarning
from pykoopctl.files.data.read_data import read_data
from pykoopctl.identification.data.coverage import data_region
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.fit_lpv import fit_lpv, lpv_problem
from pykoopctl.identification.growth import shows_growth
from pykoopctl.identification.refinement import braking_distance
from pykoopctl.identification.spectral_radius import moving_block, radius, read_radius
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.regions import Region
from pykoopctl.study.definition import Study

#: The options of `read_data`.
READING = ("inputs", "outputs", "dt", "time", "split", "decimal", "sheet")
#: The options that take a fit away from least squares.
_ADJUSTING = ("max_radius", "refine")


def data_study(
    name: str,
    path: Path,
    reading: dict[str, Any],
    observables: Any,
    fit: dict[str, Any],
    region: Region | None,
    synthesis: dict[str, Any],
) -> Study:
    """Fit an LPV model that stands in for the plant, and EDMD as its rival."""
    data = read_data(path, **reading)
    lpv, discount, notes = _boundable_fit(data, observables, fit, synthesis.get("discount"))
    for note in notes:
        warnings.warn(note, KoopmanWarning, stacklevel=1)
    if used := [f"{key} = {fit[key]}" for key in ("ridge", "rank") if fit.get(key)]:
        notes.append(f"Every fit, EDMD too, is regularised by {checks.listing(used)}.")
    linear = _without(fit, "scheduling")
    rivals = {"EDMD": edmd(data, observables, **_without(linear, *_ADJUSTING))}
    if used := [f"{key} = {fit[key]}" for key in _ADJUSTING if key in fit]:
        rivals["adjusted-fit"] = edmd(data, observables, **linear)
        notes.append(f"The poles of LPV and adjusted-fit are subject to {checks.listing(used)}.")
    region = data_region(data, model=lpv) if region is None else region
    synthesis = synthesis | {"discount": discount}
    return Study(name, lpv, region, synthesis, rivals=rivals, data=data, notes=notes)


def _boundable_fit(
    data: Any, observables: Any, fit: dict[str, Any], discount: Any
) -> tuple[KoopmanLPV, Any, list[str]]:
    """Return a fit and a discount under which its A decays, and notes on what that took.

    An unstable plant keeps its poles. Otherwise, a mode that is slower than the whole record
    cannot be identified, and is moved to where it just can.
    """
    problem = lpv_problem(data, observables, **_without(fit, *_ADJUSTING))
    regressors, slowest = problem.regressors, 1 - 1 / problem.regressors.record.y.shape[1]
    before = radius(problem.weights()[:, regressors.lifted][moving_block(regressors.frame)])
    limit = read_radius(fit.get("max_radius"), regressors.record.dt)
    unstable = before > 1 and shows_growth(problem)
    if limit is None and discount is not None:
        limit = slowest / checks.positive(discount, "discount")
    elif limit is None and not unstable:
        limit = slowest
    lpv = fit_lpv(data, observables, max_radius=limit, **_without(fit, "max_radius"))
    after, notes = radius(lpv.A[moving_block(frame_of(lpv))]), []
    if limit is not None and before > limit:
        notes.append(
            f"The LPV fit {'was unstable, with' if before > 1 else 'had'} a spectral radius of "
            f"{before:.7g}. Its poles, which the optimal models share, were moved to within "
            f"max_radius = {limit:.7g}. To keep them, raise max_radius under [fit] in a TOML file."
        )
    elif limit and "refine" in fit and after > limit - braking_distance(limit, fit["refine"]):
        notes.append(
            f"refine was stopped at max_radius = {limit:.7g}, so the plant may be slower than the "
            "LPV fit, or unstable. To free its poles, raise max_radius under [fit]."
        )
    if discount is None and after >= 1:
        discount = min(1 / after, slowest) / after
        notes.append(
            f"The LPV fit is unstable, with a spectral radius of {after:.7g}, so the bounds are "
            f"for signals weighted by {discount:.7g}**t. In a TOML file, discount under "
            "[synthesis] sets that weight, and max_radius under [fit] moves the poles."
        )
    return lpv, discount, notes


def _without(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in keys}
