"""The study of a log by `identify`: its models and their scores, and then bounds or control."""

import contextlib
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.display import as_text
from pykoopctl.errors import InputError, KoopmanError, warn
from pykoopctl.identification.data.episodes import episodes_of
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.identify import identify
from pykoopctl.identification.spectral_radius import radius
from pykoopctl.identification.state_space.identification import Identification
from pykoopctl.lifting.lift import lift
from pykoopctl.lifting.linearize import linearize
from pykoopctl.models.regions import Region, box
from pykoopctl.simulation.history import History
from pykoopctl.simulation.simulator import simulator_of
from pykoopctl.simulation.validation import Validation
from pykoopctl.study.data.holdout import Holdout
from pykoopctl.study.data.scores import (
    horizon_for,
    print_scores,
    score_figures,
    scores_of,
)
from pykoopctl.study.data.tracking import design_tracker, tracked
from pykoopctl.study.definition import Section, Study
from pykoopctl.study.report import bounded_models
from pykoopctl.study.results import Results, paragraph

#: The models of a shorter log are fitted to all of it.
_AMPLE = 1000
#: One error is clearly larger than another from this ratio on.
_CLEARLY = 1.1
_LINEAR = (
    "The plant is linear, so the LTI model and the optimal ones are the plant itself, and every "
    "bound relative to it is zero. Only the scores say how far it is from the data."
)
_BASELINE = (
    "EDMD is for comparison: a least-squares fit of one step, with the outputs as its state."
)
_REFITTED = (
    "They were identified for this table alone: a log this short cannot spare a quarter, so the "
    "models above are fitted to all of it."
)
_OPTIMAL = (
    "LPV is the lifted plant, without any residual. The optimal models are linear, and guard "
    "against the whole box, even corners that the data never visit."
)


@dataclass(frozen=True, eq=False)
class IdentifiedStudy:
    """`ranges` replace those of the fit's region. The other fields are as in `Study`."""

    name: str
    holdout: Holdout
    fit: Identification
    #: Another holdout, with its own fit, if `holdout` itself keeps nothing back.
    refitted: tuple[Holdout, Identification] | None = None
    ranges: Section = field(default_factory=dict)
    operating_point: Section | None = None
    synthesis: Section = field(default_factory=dict)
    tube: Section | None = None
    control: Section | None = None
    asks_for_models: bool = False


def run_identified(study: IdentifiedStudy, results: Results) -> None:
    record, fit = study.holdout.record, study.fit
    print(
        f"{study.name}: {study.holdout.samples:,} samples, {record.dt:.6g} apart, from "
        f"{checks.listing(record.inputs)} to {checks.listing(record.measured)}\n",
        flush=True,
    )
    print(as_text(fit, lambda note: paragraph(results.reword(note, "identify"))), end="\n\n")

    models = {"plant": fit.plant, "LTI": fit.lti} | _baseline(study.holdout)
    results.save(models)
    holdout = _with_scoring(study.holdout, fit)
    scores = scores_of(models, holdout)
    print_scores(scores, holdout, results, _BASELINE * ("EDMD" in scores))
    _warn_if_beaten(scores, holdout, fit)
    results.draw(score_figures(scores, holdout))
    if study.refitted:
        part, other = study.refitted
        part = _with_scoring(part, other)
        scores = scores_of({"plant": other.plant, "LTI": other.lti} | _baseline(part), part)
        print_scores(scores, part, results, _REFITTED)
        _warn_if_beaten(scores, part, other)
        if "plant" in scores:
            title = "A plant identified without the log's last part, on that part"
            results.draw([("held-out.png", title, scores["plant"].plot)])

    if not record.inputs:
        warn("The log has no inputs, so there are no bounds on their effect, and no controller.")
        return
    region = _region(fit, study.ranges)
    if study.control is None or study.asks_for_models:
        _bound(study, region, holdout, results)
    if study.control is not None:
        design_tracker(fit, region, holdout.record, study.control, study.operating_point, results)


def identified_study(
    name: str, holdout: Holdout, options: Section, **fields: Any
) -> IdentifiedStudy:
    """Run `identify` with these `options`, in which dead times may come as a list."""
    options, inputs = dict(options), holdout.record.inputs
    if isinstance(times := options.get("dead_time"), list):
        if len(times) not in (1, len(inputs)):
            raise InputError(
                f"There are {len(times)} dead times. Give one for all inputs, or one for each of "
                f"{checks.listing(inputs)}."
            )
        options["dead_time"] = dict(zip(inputs, times * len(inputs), strict=False))
    if "control" in fields:  # A mistake in it should not cost a whole fit.
        tracked(holdout.record, fields["control"])
    used = holdout if holdout.samples >= _AMPLE else holdout.with_all_fitted()
    fit, refitted = identify(used.train, **options), None
    if used is not holdout:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(KoopmanError):
            refitted = holdout, identify(holdout.train, **options)
    return IdentifiedStudy(name, used, fit, refitted, **fields)


def _baseline(holdout: Holdout) -> dict[str, Any]:
    """Return the simplest fit, for comparison. What it lacks is no news."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(KoopmanError):
        return {"EDMD": edmd(holdout.train)}
    return {}


def _warn_if_beaten(scores: dict[str, Validation], holdout: Holdout, fit: Identification) -> None:
    """Say so if a simpler model predicts clearly better than the plant."""
    spread = holdout.record.y.std(axis=1)
    errors = {name: np.linalg.norm(score.rmse / spread) for name, score in scores.items()}
    best = min(errors, key=errors.__getitem__, default="plant")
    if errors.get("plant", 0) > _CLEARLY * errors.get(best, 0) + 1e-6:
        advice = ", pass nonlinear=False," * fit.nonlinear
        warn(
            f"The simpler {best} model scores better than the plant, so do not rely on the plant, "
            f"or on what is relative to it. Record more{advice or ','} or pass another order=."
        )


def _with_scoring(holdout: Holdout, fit: Identification) -> Holdout:
    """Choose one horizon and one start for all models, so that their scores compare."""
    lengths = [len(episode.t) for episode in episodes_of(holdout.scored(1))]
    # In one long log, the samples that set the state can come from before the scored ones.
    data = holdout.log if holdout.held and len(lengths) == 1 else holdout.scored(1)
    initial = max(History.of(simulator_of(m, ""), data).usual_length for m in (fit.plant, fit.lti))
    horizon = None
    if fit.horizon:
        limits = fit.horizon, horizon_for(radius(fit.lti.A)) or math.inf, max(lengths) // 4
        horizon = max(1, int(min(limits)))
    return replace(holdout, initial=holdout.initial or initial, horizon=holdout.horizon or horizon)


def _region(fit: Identification, ranges: Section) -> Region:
    checks.known_names(ranges, list(fit.region.bounds), "[region]")
    return box(dict(fit.region.bounds) | ranges)


def _bound(study: IdentifiedStudy, region: Region, holdout: Holdout, results: Results) -> None:
    """Go on as for a plant's equations. A failure is an error only if bounds were asked for."""
    fit = study.fit
    try:
        lpv = lift(fit.plant, region=region, operating_point=study.operating_point)
        rivals = {}
        if fit.nonlinear and set(fit.plant.output_labels) <= set(fit.plant.state_labels):
            rivals["Jacobian"] = linearize(fit.plant, operating_point=lpv.operating_point)
    except KoopmanError as error:
        if study.asks_for_models or study.operating_point:
            raise
        warn(f"There are no bounds, since the plant could not be lifted. {error}")
        return
    lifted = Study(
        study.name,
        lpv,
        region,
        study.synthesis,
        rivals=rivals,
        plant=fit.plant,
        holdout=holdout,
        tube=study.tube,
        seeks_tube=fit.nonlinear or study.tube is not None,
        asks_for_models=study.asks_for_models,
    )
    size = f"The plant is lifted to {lpv.nstates} observable{'s' * (lpv.nstates > 1)}"
    size += ", exactly." if lpv.exact else ". What they miss is the residual."
    print(f"{size if fit.nonlinear else paragraph(_LINEAR)}\n", flush=True)
    models = {"LPV": lpv} | bounded_models(lifted, results, quietly=not fit.nonlinear)
    scores = scores_of(models, holdout)
    if fit.nonlinear:
        print_scores(scores, holdout, results, _OPTIMAL)
    results.draw(score_figures(scores, holdout))
