"""Studies from TOML files, in the format of docs/formats.md."""

import codecs
import math
import re
import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.files.paths import as_path, read_file
from pykoopctl.lifting.lift import lift
from pykoopctl.models.dictionaries import fourier, monomials, rbf
from pykoopctl.models.discretisation import sample
from pykoopctl.models.plant import plant
from pykoopctl.models.regions import Region, as_region, box, grid
from pykoopctl.study.definition import Experiment, Study
from pykoopctl.study.measured import READING, data_study

MAX_BYTES = 1_000_000
_MAX_AXIS = 1_000_000

Section = dict[str, Any]

_SHARED = ("observables", "region", "synthesis", "tube", "control")
_FROM_EQUATIONS = (
    *_SHARED,
    "inputs",
    "dt",
    "sample",
    "tolerance",
    "equations",
    "outputs",
    "params",
    "operating_point",
    "simulation",
)
_SYNTHESIS = (
    "method",
    "resolution",
    "vertices",
    "outputs",
    "discount",
    "slack",
    "solver",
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
    "scheduling",
    "operating_point",
)
_TUBE = ("steps", "dt", "time_limit")
_CONTROL = ("Q", "R", "starts", "input_bounds", "dt", "params", "time_limit", "plot")
_ASKED = {"tube": _TUBE, "control": _CONTROL}
#: Where each option goes that a message may offer; the first table that has it counts.
PLANT_TABLES = {"synthesis": _SYNTHESIS, "": _FROM_EQUATIONS} | _ASKED
DATA_TABLES = {"synthesis": _SYNTHESIS, "data": READING, "fit": _FIT} | _ASKED
_DICTIONARIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "monomials": (monomials, ("states",)),
    "rbf": (rbf, ("states", "width")),
    "fourier": (fourier, ("states", "period")),
}


def read_study(path: Path) -> Study:
    """Read a file that holds either equations or the name of a data file."""
    document = _document(path)
    asked = {key: _table(document, key, _ASKED[key]) for key in _ASKED if key in document}
    study = _study(path, document)
    return replace(
        study,
        tube=asked.get("tube"),
        control=asked.get("control"),
        asks_for_models="synthesis" in document or "tube" in document,
    )


def _study(path: Path, document: Section) -> Study:
    observables = _observables(document.get("observables"))
    synthesis = _table(document, "synthesis", _SYNTHESIS)
    region = _region(_table(document, "region")) if "region" in document else None
    if "data" in document:
        checks.known_names(
            document, (*_SHARED, "data", "fit", "operating_point"), "a file with [data]"
        )
        source = _table(document, "data", ("path", *READING))
        _require(source, ("path", "inputs", "outputs"), "[data]")
        file = path.parent / as_path(source.pop("path"))
        return data_study(path.stem, file, source, observables, _fit(document), region, synthesis)

    checks.known_names(document, _FROM_EQUATIONS, "the file")
    _require(document, ("inputs", "dt", "equations", "region"), "the file")
    system = plant(
        _table(document, "equations"),
        inputs=document["inputs"],
        dt=document["dt"],
        outputs=_table(document, "outputs") or None,
        params=_table(document, "params"),
        name=re.sub(r"\W", "_", path.stem),
    )
    region = as_region(region, system.state_labels + system.input_labels)
    rest = _table(document, "operating_point") or None
    if "sample" in document:
        accuracy = {key: document[key] for key in document.keys() & {"tolerance"}}
        period = checks.positive(document["sample"], "sample")
        system = sample(system, period, region=region, **accuracy)
    elif "tolerance" in document:
        raise InputError("tolerance is that of sampling the plant. Add sample, or leave it out.")
    lpv = lift(system, observables, region=region, operating_point=rest)
    experiment = Experiment(**_table(document, "simulation", ("steps", "dt", "x0", "amplitude")))
    return Study(path.stem, lpv, region, synthesis, experiment, plant=system)


def holds_data(path: str) -> bool:
    """Tell whether the file names a data file; False if it cannot be read."""
    try:
        return "data" in _document(as_path(path))
    except InputError:
        return False


def _fit(document: Section) -> Section:
    """Return the options of `fit_lpv`. The operating point may stand where equations have it."""
    fit = _table(document, "fit", _FIT)
    if "operating_point" in document:
        if "operating_point" in fit:
            raise InputError("operating_point is both a table and under [fit]. Keep one.")
        fit["operating_point"] = _table(document, "operating_point")
    return fit | {"scheduling": _observables(fit.get("scheduling"))}


def _document(path: Path) -> Section:
    content = read_file(path, MAX_BYTES)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(
            "\n".join(content.decode("utf-16" if wide else "utf-8-sig").splitlines())
        )
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it again in that encoding.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Check that line's quotes and characters."
        ) from None


def _table(document: Section, key: str, allowed: Sequence[str] | None = None) -> Section:
    table = document.get(key, {})
    if not isinstance(table, dict):
        raise InputError(f"{key} must be a table: write [{key}], and then one entry on each line.")
    if allowed is not None:
        checks.known_names(table, allowed, f"[{key}]")
    for plain in ("sample", "observables") if allowed is None else ():
        if plain in table and not _is_signal(plain, document):
            raise InputError(f"{plain} is under [{key}], but must stand above the first [table].")
    return dict(table)


def _is_signal(name: str, document: Section) -> bool:
    """Tell whether the file's equations use this word themselves."""
    equations = document.get("equations")
    texts = list(equations.values()) if isinstance(equations, dict) else []
    return any(isinstance(text, str) and re.search(rf"\b{name}\b", text) for text in texts)


def _require(table: Section, keys: Sequence[str], where: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise InputError(
            f"{checks.listing(missing)} is missing from {where}. Plain keys must stand above the "
            "first [table]; see pykoopctl --help for an example."
        )


def _observables(entries: Any) -> list[Any] | None:
    if entries is None:
        return None
    return [
        _dictionary(e) if isinstance(e, dict) else e
        for e in (entries if isinstance(entries, list) else [entries])
    ]


def _dictionary(entry: Section) -> Any:
    kinds = [key for key in entry if key in _DICTIONARIES]
    if len(kinds) != 1:
        raise InputError(
            f"A dictionary names one of {checks.listing(_DICTIONARIES)}, as in "
            f"{{ monomials = 3 }}, but this one has {checks.listing(entry)}."
        )
    (make, allowed), options = _DICTIONARIES[kinds[0]], dict(entry)
    size = options.pop(kinds[0])
    checks.known_names(options, allowed, f"the {kinds[0]} dictionary")
    return make(size, **options)


def _region(table: Section) -> Region:
    stepped = [name for name, value in table.items() if isinstance(value, dict)]
    if not stepped:
        return box(table)
    if others := [name for name in table if name not in stepped]:
        raise InputError(
            f"In [region], {checks.listing(stepped)} has a step and {checks.listing(others)} has "
            "none. Give every signal [lower, upper], or every signal { from, to, step }."
        )
    return grid({name: _axis(name, value) for name, value in table.items()})


def _axis(name: str, table: Section) -> Array:
    first, last, step = checks.vector(table, ("from", "to", "step"), f"the range of {name}")
    count = (float(last) - float(first)) / checks.positive(float(step), f"The step of {name}")
    if not 0 <= count <= _MAX_AXIS:
        problem = "is reversed" if count < 0 else f"has more than {_MAX_AXIS:,} points"
        raise InputError(f"The range of {name} {problem}. Check its from, to and step.")
    return first + step * np.arange(math.floor(count + 1e-9) + 1)
