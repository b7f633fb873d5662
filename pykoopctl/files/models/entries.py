"""Checked reading of the entries that the files of models and of plants share."""

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.files.models.writing import Entries
from pykoopctl.models.provenance import Provenance
from pykoopctl.models.regions import Region, as_region, box, grid, points

_REGIONS = {"box": box, "grid": grid, "points": points}


def read_text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r:.30} should be text")
    return value


def read_texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list):
        raise TypeError(f"{values!r:.30} should be a list")
    return tuple(map(read_text, values))


def relabel(system: ct.NonlinearIOSystem, record: Entries) -> None:
    """Give a system the labels that it had, which need not be those that it was built with."""
    kinds = "inputs", "outputs", "states"
    system.update_names(**{kind: list(read_texts(record["labels"][kind])) for kind in kinds})


def read_region(record: Entries, signals: Sequence[str]) -> Region:
    return as_region(_REGIONS[record["kind"]](record["values"]), signals)


def read_provenance(
    record: Entries, states: Sequence[str], outputs: Sequence[str]
) -> Provenance | None:
    if (stored := record.get("provenance")) is None:
        return None
    covariance = checks.matrix(stored["covariance"], (len(states),) * 2, "covariance")
    noise, periods = (checks.vector(stored[key], outputs, key) for key in ("noise", "periods"))
    sizes = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    least = np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))[0]
    if min(*noise, *periods, least + 1e-7) < 0:
        raise ValueError("the covariance, a noise or a period is negative")
    return Provenance(checks.vector(stored["mean"], states, "mean"), covariance, noise, periods)
