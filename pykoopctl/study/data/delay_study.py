"""The study of a log by least squares, on its outputs and their delayed copies."""

import contextlib
import warnings
from dataclasses import replace
from typing import Any

from pykoopctl import checks
from pykoopctl.errors import InputError, KoopmanError, warn
from pykoopctl.identification.data.coverage import data_region
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.fit_lpv import fit_lpv, lpv_problem
from pykoopctl.identification.growth import shows_growth
from pykoopctl.identification.refinement import braking_distance
from pykoopctl.identification.spectral_radius import moving_block, radius, read_radius
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.regions import Region
from pykoopctl.study.data.holdout import Holdout
from pykoopctl.study.data.scores import horizon_for
from pykoopctl.study.definition import Section, Study

#: The options that take a fit away from least squares.
_ADJUSTING = ("max_radius", "refine", "relift")
#: On more observables, the search for the least tube is slow, and made only on request.
_MOST_FOR_TUBE = 12


def delay_study(
    name: str,
    holdout: Holdout,
    observables: Any,
    fit: Section,
    region: Region | None,
    asked: Section,
) -> Study:
    """Fit an LPV model that stands in for the plant, and EDMD as its rival.

    Unless the user holds data out, these see all of the log, and copies of them are scored on it.
    """
    used = holdout.with_all_fitted()
    given = asked["synthesis"].get("discount")
    lpv, rivals, discount, notes = _fits(used.train, observables, fit, given)
    horizon = holdout.horizon or horizon_for(radius(lpv.A[moving_block(frame_of(lpv))]))
    scoring: Section = {"horizon": horizon, "initial": holdout.initial or frame_of(lpv).delays + 1}
    refitted = None
    if used is not holdout:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(KoopmanError):
            copy, others, *_ = _fits(holdout.train, observables, fit, given)
            refitted = replace(holdout, **scoring), {"LPV": copy} | others
    return Study(
        name,
        lpv,
        data_region(used.train, model=lpv) if region is None else region,
        rivals=rivals,
        holdout=replace(used, **scoring),
        relifted=("LPV", "adjusted-fit") if fit.get("relift") else (),
        refitted=refitted,
        notes=notes,
        seeks_tube=lpv.nstates <= _MOST_FOR_TUBE or "tube" in asked,
        **asked | {"synthesis": asked["synthesis"] | {"discount": discount}},
    )


def _fits(
    data: Any, observables: Any, fit: Section, discount: Any
) -> tuple[KoopmanLPV, Section, Any, list[str]]:
    """Return the LPV model, its rivals, a discount under which it decays, and notes."""
    linear = _without(fit, "scheduling")
    rivals = {"EDMD": edmd(data, observables, **_without(linear, *_ADJUSTING))}
    try:
        lpv, discount, notes = _boundable_fit(data, observables, fit, discount)
    except InputError as error:
        if fit["scheduling"] is not None or not fit.get("delays"):
            raise
        lpv, discount, notes = _boundable_fit(data, observables, fit | {"scheduling": []}, discount)
        notes.append(f"B is taken to be constant, since one that varies cannot be fitted. {error}")
    for note in notes:
        warn(note)
    if used := [f"{key} = {fit[key]}" for key in ("ridge", "rank") if fit.get(key)]:
        notes.append(f"Every fit, EDMD too, is regularised by {checks.listing(used)}.")
    if used := [f"{key} = {fit[key]}" for key in ("max_radius", "refine") if key in fit]:
        rivals["adjusted-fit"] = edmd(data, observables, **linear)
        notes.append(f"The poles of LPV and adjusted-fit are subject to {checks.listing(used)}.")
    return lpv, rivals, discount, notes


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
            f"max_radius = {limit:.7g}. To keep them, pass a larger max_radius=."
        )
    elif limit and "refine" in fit and after > limit - braking_distance(limit, fit["refine"]):
        notes.append(
            f"refine was stopped at max_radius = {limit:.7g}, so the plant may be slower than the "
            "LPV fit, or unstable. To free its poles, pass a larger max_radius=."
        )
    if discount is None and after >= 1:
        discount = min(1 / after, slowest) / after
        notes.append(
            f"The LPV fit is unstable, with a spectral radius of {after:.7g}, so the bounds are "
            f"for signals weighted by {discount:.7g}**t. To set that weight, pass "
            "discount=. To move the poles, pass max_radius=."
        )
    return lpv, discount, notes


def _without(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in keys}
