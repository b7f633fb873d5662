"""The models that a study compares."""

from typing import Any

from pykoopctl.errors import KoopmanError, UnstableError, warn
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import Region
from pykoopctl.study.definition import Study
from pykoopctl.study.experiments import (
    edmd_model,
    linearisation,
    signals,
    training_data,
    warn_if_falsely_stable,
)
from pykoopctl.synthesis.optimal import h2_optimal, l2_optimal
from pykoopctl.synthesis.tube_optimal import tube_optimal

#: For a tube-optimal model that the study sets no limit for.
_SECONDS = 60.0
#: For each synthesis and table on a fit, whose bounds are not worth a long wait.
_SECONDS_FOR_FIT = 10.0


def time_limit_of(study: Study) -> float | None:
    return study.synthesis.get("time_limit", None if study.holdout is None else _SECONDS_FOR_FIT)


def models_of(study: Study) -> dict[str, Any]:
    """Return the optimal models, and then their rivals."""
    lpv, rivals = study.lpv, dict(study.rivals)
    data = study.holdout.train if study.holdout else training_data(study, signals(study))
    if study.holdout is None:
        rivals = {"EDMD": edmd_model(lpv, data), **rivals}
        if not study.rivals and (jacobian := linearisation(study)) is not None:
            rivals["Jacobian"] = jacobian
        warn_if_falsely_stable(rivals["EDMD"], study)
    by_gain = _by_gain(study, data)
    # With method = "grid", all models are judged on the grid that the box was turned into.
    region = next((m.certificate.region for m in by_gain.values() if m.certificate), study.region)
    return _by_tube(study, region) | by_gain | rivals


def _by_gain(study: Study, data: Any) -> dict[str, KoopmanStateSpace]:
    """A study goes on without these models if it asks for a tube, or only for a fit."""
    options = study.synthesis | ({"data": data} if study.synthesis.get("slack") else {})
    options["time_limit"] = time_limit_of(study)
    models = {}
    try:
        models["l2-optimal"] = l2_optimal(study.lpv, study.region, **options)
        models["H2-optimal"] = h2_optimal(study.lpv, study.region, **options)
    except UnstableError:
        if study.tube is None and study.needs_bounds:
            raise
        warn("A is not stable, so there is no l2- or H2-optimal model. For those, pass discount=.")
    except KoopmanError as error:
        if study.needs_bounds:
            raise
        warn(f"There is no {'H2' if models else 'l2- or H2'}-optimal model. {error}")
    return models


def _by_tube(study: Study, region: Region) -> dict[str, KoopmanStateSpace]:
    """Unless the study asks for this model, it goes on without."""
    if not study.seeks_tube:
        return {}
    shared: dict[str, Any] = {
        "outputs": study.synthesis.get("outputs"),
        "time_limit": time_limit_of(study) or _SECONDS,
    }
    options = shared | (study.tube or {})
    try:
        return {"tube-optimal": tube_optimal(study.lpv, region, **options)}
    except KoopmanError as error:
        if study.tube is not None:
            raise
        warn(f"There is no tube-optimal model. {error}")
    return {}
