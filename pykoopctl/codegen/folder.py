"""Sources written to a folder: all or none, and never over anyone else's work."""

import contextlib
import hashlib
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

from pykoopctl.errors import InputError
from pykoopctl.files.paths import refusing, write_file

_SEAL = b"/* Written by pykoopctl, which replaces this file only while it is unedited: %s */\n"


def write_sources(folder: Path, sources: Mapping[str, str]) -> list[Path]:
    """Write each source under its name, and return the paths."""
    paths = [folder / name for name in sources]
    with refusing("write to", folder, "Nothing was changed."), contextlib.ExitStack() as undo:
        for path in paths:
            _require_own(path)
        for parent in [*reversed(folder.parents), folder]:
            if not parent.is_dir():
                parent.mkdir()
                undo.callback(parent.rmdir)
        stage = Path(tempfile.mkdtemp(prefix=".", dir=folder))
        undo.callback(shutil.rmtree, stage)
        for name, text in sources.items():
            write_file(stage / name, _sealed(text.encode()))
        for path in paths:
            if path.exists():
                older = shutil.copy2(path, stage / f"{path.name}.older")
                undo.callback(os.replace, older, path)
            else:
                undo.callback(path.unlink, missing_ok=True)
        for path in paths:  # A full disk can stop neither these renamings nor their undoing.
            os.replace(stage / path.name, path)
        undo.pop_all()
    shutil.rmtree(stage, ignore_errors=True)
    return paths


def _sealed(body: bytes) -> bytes:
    return _SEAL % hashlib.sha256(body).hexdigest()[:16].encode() + body


def _require_own(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if path.is_file() and not path.is_symlink():
        content = path.read_bytes().replace(b"\r\n", b"\n")  # Git may have changed the line ends.
        if content == _sealed(content.partition(b"\n")[2]):
            return
    raise InputError(
        f"{path} was not written by export(), or has been edited since, so nothing was changed. "
        "Move it away, choose another folder, or give the controller another name=."
    )
