"""Save and load models."""

import io
import json
import os
import warnings
from pathlib import Path

import numpy as np

from pykoopctl.certification.verification import can_verify
from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.files.models.checksum import checksum, is_edited
from pykoopctl.files.models.reading import from_record
from pykoopctl.files.models.writing import Entries, Model, plain, to_record
from pykoopctl.files.paths import as_path, read_file, write_file
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace, without_bound

FORMAT = "pykoopctl-model"
VERSION = 2
MAX_BYTES = 256 * 2**20


def save(model: KoopmanStateSpace | KoopmanLPV, path: str | os.PathLike[str]) -> None:
    """Write a model to a JSON file or, if the name ends in ``.mat``, export it for MATLAB.

    JSON holds the matrices exactly, with the observables, labels, operating point and
    certificate. The file is replaced in one step, so a failure leaves any older one whole.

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
    if not isinstance(model, KoopmanStateSpace | KoopmanLPV):
        raise InputError(
            f"save(model, path) takes a Koopman model first, not a {type(model).__name__}."
        )
    path, record = as_path(path), to_record(model)
    if path.suffix.lower() == ".mat":
        write_file(path, _matlab(model, record))
        return
    # Version 2 only adds tubes. Whatever has none is written so that older releases open it.
    version = VERSION if "tube" in (record.get("certificate") or {}) else 1
    entries = {"format": FORMAT, "version": version} | record | {"checksum": checksum(record)}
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


def load(path: str | os.PathLike[str]) -> KoopmanStateSpace | KoopmanLPV:
    """Read a model that `save` wrote as JSON. No code in the file is ever run.

    A certificate is checked again. If it fails, or the file was edited, a warning says so and the
    certificate is void.
    """
    path = as_path(path)
    record = _read(path)
    try:
        model, edited = from_record(record), is_edited(record)
    except (KeyError, TypeError, ValueError, IndexError, OverflowError) as error:
        cause = f"the entry {error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged: {str(cause).rstrip('.')}. Save the model again."
        ) from None
    if isinstance(model, KoopmanLPV):
        if not edited:
            return model
        warnings.warn(
            f"{path} was edited, so its model is no longer known to be the plant. It is taken as "
            "fitted: not exact, and with bounds that are relative to it. Lift the plant again.",
            KoopmanWarning,
            stacklevel=2,
        )
        return from_record(record | {"fitted": True, "tangent": None})
    certificate = model.certificate
    if certificate and (edited or (can_verify(certificate) and not certificate.verify())):
        warnings.warn(
            f"The certificate in {path} does not hold for its model, so it is void. The file may "
            "have been edited; call certify() again.",
            KoopmanWarning,
            stacklevel=2,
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


def _matlab(model: Model, record: Entries) -> bytes:
    from scipy.io import savemat

    if isinstance(model, KoopmanLPV):
        raise InputError("Only an LTI model can be exported to .mat. Save an LPV model as .json.")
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
