"""What the readers of data files are asked for, what they return, and how names are matched."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError

Key = str | int
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Request:
    """The columns wanted for each role (inputs, outputs, time, dt), and how to read them."""

    keys: dict[str, list[Key]]
    decimal: str | None
    sheet: Key | None

    @property
    def names(self) -> list[str]:
        """The keys that are names."""
        return [key for keys in self.keys.values() for key in keys if isinstance(key, str)]

    @property
    def column_names(self) -> list[str]:
        """The names that must be in the header: that of `dt` may be a setting above it."""
        return [name for name in self.names if name not in self.keys["dt"]]

    def asking(self, **keys: list[Key]) -> "Request":
        """Return the request with other keys for these roles."""
        return replace(self, keys=self.keys | keys)


class Column(NamedTuple):
    """One signal, with NaN where a value is missing."""

    label: str
    values: Array


@dataclass(frozen=True)
class Log:
    """The columns found for each role, with the places that their samples have in the file."""

    columns: dict[str, list[Column]]
    names: list[str]
    rows: NDArray[Any]
    unit: str = "row"
    episode: int | None = None
    #: The rows that hold a header or a message in place of a sample.
    restarts: Sequence[int] = ()
    #: What the user is to be warned of.
    notes: Sequence[str] = ()

    def place(self, sample: int) -> str:
        """Say where a sample is, counting from 1 as editors and MATLAB do."""
        within = "" if self.episode is None else f" of episode {self.episode}"
        return f"{self.unit} {self.rows[sample]}{within}"

    def having(self, **columns: list[Column]) -> "Log":
        """Return the log with other columns for these roles."""
        return replace(self, columns=self.columns | columns)


def fold(name: str) -> str:
    """Return a name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold())


def without_unit(name: str) -> str:
    """Return a folded name without a last part in brackets."""
    return re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", fold(name))


def matches(key: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that fit `key` most closely."""
    tests: list[Callable[[str], bool]] = [
        lambda name: name == key.strip(),
        lambda name: fold(name) == fold(key),
        lambda name: without_unit(name) == fold(key),
        lambda name: fold(name).endswith("." + fold(key)),
    ]
    for test in tests:
        if found := [index for index, name in enumerate(names) if test(name)]:
            return found
    return []


def locate(key: Key, names: Sequence[str], what: str = "column") -> int:
    """Return the position of the one name that `key` stands for."""
    if isinstance(key, int):
        if not -len(names) <= key < len(names):
            raise InputError(f"There is no {what} {key}: positions run from 0 to {len(names) - 1}.")
        return key % len(names)
    found = matches(key, names)
    if len(found) > 1:
        choices = checks.listing(f"{names[index]!r} (position {index})" for index in found)
        raise InputError(f"{key!r} could be any of {choices}. Give an exact name or a position.")
    if found:
        return found[0]
    if not any(names):
        raise InputError(
            f"There is no {what} {key!r}: no row names each column of the data. "
            f"Give positions, from 0 to {len(names) - 1}."
        )
    choices = checks.suggestion(key, [name[:60] for name in names if name])
    raise InputError(f"There is no {what} {key!r}. {choices}")


def refuse_repeats(chosen: Sequence[str]) -> None:
    """Refuse a column that was chosen more than once."""
    seen = set()
    for name in chosen:
        if name in seen:
            raise InputError(f"{name} is chosen twice. Give each column one role.")
        seen.add(name)
