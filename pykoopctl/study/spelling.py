"""Python's options and calls, as the command's flags and TOML keys."""

import re
import shlex
from collections.abc import Mapping, Sequence

from pykoopctl.advice import Offer, public_calls, reworded
from pykoopctl.study.flags import DATA_FLAGS, FLAGGED_TABLES, flag

_CALLS = {
    "box": ("box", " ([lower, upper] under [region])"),
    "grid": ("grid", " (from, to and step under [region])"),
    "error_tube": ("a [tube] table", ""),
    "identify": ("the command", ""),
    "linearize": ("the Jacobian model", ""),
}
_TABLE = re.compile(r" \[[a-z_]+\]")
#: Several tables have a dt or a horizon, so the call decides which one is meant.
_TABLE_OF_CALL = {
    "identify": "identify",
    "tube_optimal": "tube",
    "optimal_feedback": "control",
    "mpc": "control",
    "kalman": "control",
    "region_of_attraction": "control",
}
_SCORING = re.compile(r"\b(validate|score)\b", re.IGNORECASE)
_DICTIONARIES = ("monomials", "rbf", "fourier")


def for_the_command(
    message: str, call: str | None, tables: Mapping[str, Sequence[str]], *, from_toml: bool
) -> str:
    """Reword a message from `call` to offer only what a study with these `tables` can take."""
    own, from_data = _TABLE_OF_CALL.get(call or ""), "data" in tables
    tables = tables if own is None else {own: tables.get(own, ()), **tables}

    def spell(offer: Offer) -> tuple[str, str] | None:
        name, value = offer.name, {"True": "true", "False": "false"}.get(offer.value, offer.value)
        if offer.is_call:
            return _call(offer, from_data)
        if name == "time_limit":
            return f"--time-limit {value}".strip(), ""
        table = next((table for table, keys in tables.items() if name in keys), None)
        if name in tables.get("validation", ()) and _SCORING.search(offer.sentence):
            table = "validation"
        if from_data and not from_toml and (typed := _flag(table, name, value)):
            return typed, ""
        if name in ("region", "operating_point"):
            return f"[{name}]", ""
        key = f"{name} = {value}" if value else name
        if name in ("states", "width", "period"):
            return key, " (in a dictionary under observables)"
        return None if table is None else (key, table and f" (under [{table}])")

    text = reworded(message, spell)
    needs_file = not from_toml and _TABLE.search(text) and not _TABLE.search(message)
    return f"{text} Names in brackets are tables of a TOML file." if needs_file else text


def _call(offer: Offer, from_data: bool) -> tuple[str, str] | None:
    if offer.name == "plot":
        return "plot, plant.png", ""
    if offer.name not in public_calls() or offer.name == "save":
        return offer.text, ""  # A term of the user's formula, or MATLAB's own save.
    if offer.name in _DICTIONARIES:
        return f"{{ {offer.name} = {offer.value} }}" if offer.value else offer.name, ""
    if offer.name == "sample" and not from_data:
        return "sample", " (a key above the first [table])"
    return _CALLS.get(offer.name)


def _flag(table: str | None, name: str, value: str) -> str | None:
    if name == "nonlinear":
        return "--linear" if value == "false" else None
    if (table, name) == ("identify", "horizon"):
        name = "fit_horizon"
    if table not in FLAGGED_TABLES or name not in DATA_FLAGS:
        return None
    if (name, value) == ("dt", "true"):
        value = "1"
    if "action" in DATA_FLAGS[name]:
        return flag(f"no_{name}" if value == "false" else name)
    if value.startswith(("'", '"')):
        is_mark = name == "decimal"  # Bare, it would read as the sentence's own punctuation.
        return f"{flag(name)} {value if is_mark else shlex.quote(value[1:-1])}"
    if value == "[]":
        return f"{flag(name)} with no terms"
    return f"{flag(name)} {value}".strip() if re.fullmatch(r"[-+.\de]*", value) else None
