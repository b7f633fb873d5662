"""The models that a study compares."""

import warnings
from typing import Any

from pykoopctl.errors import KoopmanError, KoopmanWarning, UnstableError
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


def models_of(study: Study) -> dict[str, Any]:
    """Return the optimal models, and then their rivals."""
    lpv, rivals, data = study.lpv, dict(study.rivals), study.data
    if data is None:
        data = training_data(study, signals(study))
        rivals = {"EDMD": edmd_model(lpv, data), **rivals}
        if not study.rivals and (jacobian := linearisation(study)) is not None:
            rivals["Jacobian"] = jacobian
        warn_if_falsely_stable(rivals["EDMD"], study)
    by_gain = _by_gain(study, data)
    # With method = "grid", all models are judged on the grid that the box was turned into.
    region = next((m.certificate.region for m in by_gain.values() if m.certificate), study.region)
    return _by_tube(study, region) | by_gain | rivals


def _by_gain(study: Study, data: Any) -> dict[str, KoopmanStateSpace]:
    """An unstable plant has no such model, which will do if a tube is what the study asks for."""
    options = study.synthesis | ({"data": data} if study.synthesis.get("slack") else {})
    try:
        return {
            "l2-optimal": l2_optimal(study.lpv, study.region, **options),
            "H2-optimal": h2_optimal(study.lpv, study.region, **options),
        }
    except UnstableError:
        if study.tube is None:
            raise
    _warn("A is not stable, so there is no l2- or H2-optimal model. For those, pass discount=.")
    return {}


def _by_tube(study: Study, region: Region) -> dict[str, KoopmanStateSpace]:
    """Unless the study asks for this model, it goes on without."""
    if not study.seeks_tube:
        return {}
    shared: dict[str, Any] = {key: study.synthesis.get(key) for key in ("outputs", "time_limit")}
    shared["time_limit"] = shared["time_limit"] or _SECONDS
    options = shared | (study.tube or {})
    try:
        return {"tube-optimal": tube_optimal(study.lpv, region, **options)}
    except KoopmanError as error:
        if study.tube is not None:
            raise
        _warn(f"There is no tube-optimal model. {error}")
    return {}


def _warn(message: str) -> None:
    warnings.warn(message, KoopmanWarning, stacklevel=1)
