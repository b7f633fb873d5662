"""Studies of measured data."""

from pathlib import Path
from typing import Any

from pykoopctl.files.data import read_data
from pykoopctl.identification.edmd import edmd
from pykoopctl.identification.extent import data_region
from pykoopctl.identification.fit_lpv import fit_lpv
from pykoopctl.models.regions import Region
from pykoopctl.study.definition import Study

#: The options of `read_data`.
READING = ("inputs", "outputs", "dt", "time", "split", "decimal", "sheet")


def data_study(
    name: str,
    path: Path,
    reading: dict[str, Any],
    observables: Any,
    fit: dict[str, Any],
    region: Region | None,
    synthesis: dict[str, Any],
) -> Study:
    """Fit an LPV model that stands in for the plant, and EDMD as its rival."""
    data = read_data(path, **reading)
    # The bounds need a stable A, and a mode slower than the whole record cannot be identified.
    samples = sum(len(episode.t) for episode in (data if isinstance(data, list) else [data]))
    fit = {"max_radius": 1 - 1 / samples} | fit
    lpv = fit_lpv(data, observables, **fit)
    region = data_region(data, model=lpv) if region is None else region
    return Study(
        name, lpv, region, synthesis, rivals={"EDMD": edmd(data, observables, **fit)}, data=data
    )
