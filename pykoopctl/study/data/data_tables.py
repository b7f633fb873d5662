"""From the tables of a TOML file with [data], or the flags that stand for them, to a study."""

from pathlib import Path

from pykoopctl import checks
from pykoopctl.errors import InputError, warn
from pykoopctl.study.data.delay_study import delay_study
from pykoopctl.study.data.holdout import Holdout
from pykoopctl.study.data.identified_study import IdentifiedStudy, identified_study
from pykoopctl.study.data.tracking import TRACKING
from pykoopctl.study.definition import Section, Study
from pykoopctl.study.toml_values import (
    CONTROL,
    SYNTHESIS,
    TUBE,
    read_observables,
    read_region,
    requests,
    require_keys,
    table_of,
)

_READING = ("inputs", "outputs", "dt", "time", "split", "fill", "decimal", "sheet", "decimate")
_VALIDATION = ("test", "hold_out", "horizon", "initial", "inputs", "outputs")
_IDENTIFY = (
    "order",
    "dead_time",
    "feedthrough",
    "nonlinear",
    "horizon",
    "input_before",
    "time_limit",
)
_FIT = (
    "delays",
    "feedthrough",
    "offsets",
    "ridge",
    "rank",
    "max_radius",
    "refine",
    "relift",
    "scheduling",
    "operating_point",
)
_SHARED = {"synthesis": SYNTHESIS, "data": _READING, "validation": _VALIDATION, "tube": TUBE}
#: Where each option goes that a message may offer; the first table that has it counts.
DELAY_TABLES = _SHARED | {"fit": _FIT, "control": CONTROL}
IDENTIFIED_TABLES = _SHARED | {"identify": _IDENTIFY, "control": TRACKING}


def identifies(document: Section) -> bool:
    """Tell whether the plant is to be identified, and not fitted on given observables.

    A region, an operating point or a cover of B is given in the measured signals, as the state.
    """
    fitted = document.get("fit") or "observables" in document
    synthesis = document.get("synthesis")
    covered = isinstance(synthesis, dict) and synthesis.keys() & {"resolution", "vertices"}
    placed = covered or document.keys() & {"region", "operating_point"}
    return not fitted and ("identify" in document or not placed)


def data_study(
    name: str, folder: Path, document: Section, time_limit: float | None = None
) -> Study | IdentifiedStudy:
    """Read the data, from paths that start at `folder`, and fit them."""
    known = [*DELAY_TABLES, "identify", "observables", "region", "operating_point"]
    checks.known_names(document, known, "a file with [data]")
    if "identify" in document and not identifies(document):
        raise InputError(
            "Some options are for identifying a plant, and others for a fit on observables and "
            "delays. Keep one kind; pykoopctl --help lists each."
        )
    source = table_of(document, "data", ("path", *_READING))
    require_keys(source, ("path", "inputs", "outputs"), "[data]")
    options, fit = table_of(document, "identify", _IDENTIFY), _fit(document)
    asked = requests(document, TRACKING if identifies(document) else CONTROL)
    ranges = table_of(document, "region")
    holdout = Holdout.read(folder, source, table_of(document, "validation", _VALIDATION))
    if identifies(document):
        options |= {} if time_limit is None else {"time_limit": time_limit}
        rest = fit.get("operating_point")
        try:
            return identified_study(
                name, holdout, options, ranges=ranges, operating_point=rest, **asked
            )
        except InputError as error:  # One step may still be fitted to a log that is too short.
            if "identify" in document or asked.get("control", {}).keys() - set(CONTROL):
                raise
            warn(f"No plant could be identified, so the outputs serve as the state. {error}")
    region = read_region(ranges) if "region" in document else None
    observables = read_observables(document.get("observables"))
    return delay_study(name, holdout, observables, fit, region, asked)


def _fit(document: Section) -> Section:
    """Return the options of `fit_lpv`. The operating point may stand where equations have it."""
    fit = table_of(document, "fit", _FIT)
    if "operating_point" in document:
        if "operating_point" in fit:
            raise InputError("operating_point is both a table and under [fit]. Keep one.")
        fit["operating_point"] = table_of(document, "operating_point")
    return fit | {"scheduling": read_observables(fit.get("scheduling"))}
