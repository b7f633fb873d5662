"""What TOML studies of equations and of data share: tables, observables and regions."""

import codecs
import math
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.files.paths import read_file
from pykoopctl.models.dictionaries import fourier, monomials, rbf
from pykoopctl.models.regions import Region, box, grid
from pykoopctl.study.definition import Section

MAX_BYTES = 1_000_000
_MAX_AXIS = 1_000_000

SYNTHESIS = (
    "method",
    "resolution",
    "vertices",
    "outputs",
    "discount",
    "slack",
    "solver",
    "time_limit",
)
TUBE = ("steps", "dt", "time_limit")
CONTROL = ("Q", "R", "starts", "input_bounds", "dt", "params", "time_limit", "plot")
_DICTIONARIES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "monomials": (monomials, ("states",)),
    "rbf": (rbf, ("states", "width")),
    "fourier": (fourier, ("states", "period")),
}


def read_document(path: Path) -> Section:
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


def table_of(document: Section, key: str, allowed: Sequence[str] | None = None) -> Section:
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


def require_keys(table: Section, keys: Sequence[str], where: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise InputError(
            f"{checks.listing(missing)} is missing from {where}. Plain keys must stand above the "
            "first [table]; see pykoopctl --help for an example."
        )


def requests(document: Section, control: Sequence[str]) -> Section:
    """Return what a study is asked for, as its fields. `control` holds the keys of [control]."""
    keys = {"tube": TUBE, "control": control}
    return {
        **{key: table_of(document, key, keys[key]) for key in keys if key in document},
        "synthesis": table_of(document, "synthesis", SYNTHESIS),
        "asks_for_models": "synthesis" in document or "tube" in document,
    }


def read_observables(entries: Any) -> list[Any] | None:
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


def read_region(table: Section) -> Region:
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
