"""Notice that a model file was edited after it was written."""

import hashlib
import json
from typing import Any

import numpy as np

from pykoopctl.files.models.writing import Entries, plain

#: Entries that no claim rests on, and that may be edited.
_FREE = ("format", "version", "name", "labels", "checksum")


def checksum(record: Entries) -> str:
    """Return a SHA-256 of the values, however a JSON tool has ordered, spaced or spelt them."""

    def number(text: str) -> float:
        return float(text) + 0.0  # Minus zero is zero.

    text = json.dumps({k: v for k, v in record.items() if k not in _FREE}, default=plain)
    values = json.loads(text, parse_int=number, parse_float=number)
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def is_edited(record: Entries) -> bool:
    """Tell whether a well-formed record has changed. With no checksum, only C can show it."""
    if "checksum" in record:
        return bool(record["checksum"] != checksum(record))
    if not (certificate := record.get("certificate")):
        return False
    rows = dict(zip(record["states"], record["recovery"], strict=True))
    rows |= zip(record["outputs"], record["C"], strict=True)
    pairs = zip(certificate["outputs"], certificate["C"], strict=True)
    return not all(_is_weighted_row(label, row, rows) for label, row in pairs)


def _is_weighted_row(label: str, row: Any, rows: dict[str, Any]) -> bool:
    """The label is a name, or ``weight*name`` with six digits of the weight."""
    weight, _, name = ("1", "", label) if label in rows else label.partition("*")
    try:
        return np.allclose(row, float(weight) * np.array(rows[name]), rtol=1e-5, atol=0)
    except (KeyError, ValueError):
        return False
