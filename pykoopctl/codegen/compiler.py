"""The system's C compiler: from sources to a loaded library."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from functools import lru_cache
from pathlib import Path

from pykoopctl.errors import KoopmanError

_FLAGS = "-std=c99", "-O3", "-fno-math-errno", "-fPIC", "-shared"
#: The library never leaves this machine. Not every compiler knows these, so they are only tried.
_TUNING = "-march=native", "-ffp-contract=fast"
_HOW_TO_GET_ONE = (
    "Install GCC or Clang: `apt install gcc libc6-dev` on Debian or Ubuntu, `xcode-select "
    "--install` on macOS, MinGW-w64 on Windows. If yours has another name, set CC to it. The "
    "controller works as it is without one, and so does export()."
)


def find_compiler() -> list[str] | None:
    """Return the command that ``CC`` names, or else the first usual one that is installed."""
    for command in [chosen] if (chosen := _words("CC")) else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    return None


def load(sources: tuple[tuple[str, str], ...]) -> ctypes.CDLL:
    """Compile the first of some (name, text) pairs, which may include the others, and load it."""
    if (compiler := find_compiler()) is None:
        missing = f"CC={os.environ['CC']!r} is not" if _words("CC") else "none is"
        raise KoopmanError(
            f"compile() needs a C compiler, and {missing} on the PATH. {_HOW_TO_GET_ONE}"
        )
    try:
        return _built((*compiler, *_FLAGS, *_TUNING, *_words("CFLAGS")), sources)
    except KoopmanError:
        return _built((*compiler, *_FLAGS, *_words("CFLAGS")), sources)


@lru_cache(maxsize=32)
def _built(command: tuple[str, ...], sources: tuple[tuple[str, str], ...]) -> ctypes.CDLL:
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            folder = Path(scratch)
            for name, text in sources:
                (folder / name).write_text(text, encoding="utf-8")
            library = folder / ("step.dll" if os.name == "nt" else "step.so")
            run = subprocess.run(
                [*command, folder / sources[0][0], "-o", library, "-lm"],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
            )
            if run.returncode:
                said = run.stderr.strip()[:1000] or f"exit status {run.returncode}"
                raise KoopmanError(f"The C compiler {command[0]} failed: {said}\n{_HOW_TO_GET_ONE}")
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise KoopmanError(
            f"The controller could not be built and loaded: {error}. Check that CC compiles for "
            "this machine, and that TMPDIR names a folder where programs may be written and run."
        ) from None


def _words(variable: str) -> list[str]:
    try:
        return shlex.split(os.environ.get(variable, ""), posix=os.name != "nt")
    except ValueError as error:
        raise KoopmanError(f"The environment's {variable} cannot be read: {error}.") from None
