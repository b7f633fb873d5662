"""Save and load models and plants."""

import io
import json
import os
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from pykoopctl.certification.verification import can_verify
from pykoopctl.controllers.controller import Controller
from pykoopctl.errors import InputError, warn
from pykoopctl.files.models.checksum import checksum, is_edited
from pykoopctl.files.models.plant_file import plant_from_record, plant_record
from pykoopctl.files.models.reading import from_record
from pykoopctl.files.models.writing import Entries, plain, to_record
from pykoopctl.files.paths import as_path, read_file, write_file
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace, without_bound
from pykoopctl.models.provenance import is_whole_fit

FORMAT = "pykoopctl-model"
VERSION = 3
MAX_BYTES = 256 * 2**20


def save(model: ct.NonlinearIOSystem, path: str | os.PathLike[str]) -> None:
    """Write a model or a plant to a JSON file or, if the name ends in ``.mat``, export for MATLAB.

    Of a Koopman model, JSON holds the matrices exactly, with the observables, labels, operating
    point and certificate. Of a plant from `plant`, `sample` or `identify`, it holds the equations
    as text. What was fitted to data stays marked as such, and an identified plant keeps its
    ``region``. The file is replaced in one step, so a failure leaves any older one whole.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + x**2*u"}, inputs=["u"], dt=True))
    >>> model = kc.l2_optimal(lpv, kc.box(x=(-1, 1), u=(-1, 1)))
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     kc.save(model, f"{folder}/model.json")
    ...     kc.load(f"{folder}/model.json").certificate.gamma == model.certificate.gamma
    True
    """
    record, path = _record(model), as_path(path)
    if path.suffix.lower() == ".mat":
        write_file(path, _matlab(model, record))
        return
    entries = (
        {"format": FORMAT, "version": _version(record)} | record | {"checksum": checksum(record)}
    )
    lines = (
        f"  {json.dumps(k)}: {json.dumps(v, default=plain, allow_nan=False)}"
        for k, v in entries.items()
    )
    content = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    if len(content) > MAX_BYTES:
        raise InputError(
            f"The file would take {len(content):,} bytes, past the limit of {MAX_BYTES:,} for "
            "loading. Certify the model on fewer points, or on a box. Nothing was written."
        )
    write_file(path, content)


def _record(model: Any) -> Entries:
    if isinstance(model, KoopmanStateSpace | KoopmanLPV):
        return to_record(model)
    if isinstance(model, Controller):
        raise InputError(
            "A controller cannot be saved. Save its model and design it again, or use export()."
        )
    if isinstance(model, ct.NonlinearIOSystem) and not isinstance(model, ct.StateSpace):
        return plant_record(model)
    if is_whole_fit(model):
        raise InputError(
            "The result of identify() holds two models, and a file holds one. Save fit.plant, "
            "which keeps the region, or fit.lti."
        )
    raise InputError(
        f"save(model, path) takes a Koopman model or a plant first, not a {type(model).__name__}."
    )


def _version(record: Entries) -> int:
    """Return the oldest version whose readers take in all of the record."""
    if record["kind"] == "plant" or "provenance" in record:
        return 3
    return 2 if "tube" in (record.get("certificate") or {}) else 1


def load(path: str | os.PathLike[str]) -> KoopmanStateSpace | KoopmanLPV | ct.NonlinearIOSystem:
    """Read a model or a plant that `save` wrote as JSON. No code in the file is ever run.

    A certificate is checked again. If it fails, or the file was edited, a warning says so and the
    certificate is void.
    """
    path = as_path(path)
    record = _read(path)
    try:
        build = plant_from_record if record["kind"] == "plant" else from_record
        model, edited = build(record), is_edited(record)
    except (KeyError, TypeError, ValueError, IndexError, OverflowError) as error:
        cause = f"the entry {error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged: {str(cause).rstrip('.')}. Save the model again."
        ) from None
    if record["kind"] == "plant":
        if edited:
            warn(
                f"{path} was edited, so it may not be the plant that was saved. If the edit is "
                "meant, save the plant again."
            )
        return model
    if isinstance(model, KoopmanLPV):
        if not edited:
            return model
        warn(
            f"{path} was edited, so its model is no longer known to be the plant. It is taken as "
            "fitted: not exact, and with bounds that are relative to it. Lift the plant again."
        )
        return from_record(record | {"fitted": True, "tangent": None})
    certificate = model.certificate
    if certificate and (edited or (can_verify(certificate) and not certificate.verify())):
        warn(
            f"The certificate in {path} does not hold for its model, so it is void. The file may "
            "have been edited; call certify() again."
        )
        return without_bound(model)
    return model


def _read(path: Path) -> Entries:
    if path.suffix.lower() == ".mat":
        raise InputError(
            "A .mat file is an export for MATLAB. Save as .json to load a model again."
        )
    content = read_file(path, MAX_BYTES)
    try:
        record = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is truncated or not JSON ({error}). Save the model again."
        ) from None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a model that save() wrote. For data, use read_data().")
    if record.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {record.get('version')!r:.20}, and this release reads "
            f"versions 1 to {VERSION}. For a newer file, upgrade pykoopctl."
        )
    return record


def _matlab(model: ct.NonlinearIOSystem, record: Entries) -> bytes:
    from scipy.io import savemat

    if record["kind"] != "lti":
        raise InputError("Only an LTI model can be exported to .mat. Save any other as .json.")
    point = record["operating_point"]
    variables = {name: record[name] for name in ("A", "B", "C", "D", "offset", "recovery")}
    variables |= {
        "Ts": -1.0 if model.dt is True else float(model.dt),
        "delays": float(record["delays"]),
    }
    variables |= {"x_op": point["states"], "u_op": point["inputs"], "y_op": point["outputs"]}
    for name in ("states", "inputs", "outputs", "observables"):
        variables[name] = np.array(record[name], dtype=object)
    if certificate := record["certificate"]:
        names = ("tube",) if "tube" in certificate else ("gamma", "X")
        variables |= {name: certificate[name] for name in names}
        variables["certificate"] = str(model.certificate)
    buffer = io.BytesIO()
    savemat(buffer, variables, oned_as="column")
    return buffer.getvalue()
