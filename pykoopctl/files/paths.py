"""Paths from users: whatever is wrong with one ends in a refusal that names it."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

from pykoopctl.errors import InputError


def as_path(value: object) -> Path:
    """Check that the system can take this path, and expand a leading ``~`` that names a home."""
    try:
        text = os.fspath(value) if isinstance(value, os.PathLike) else value
    except TypeError:
        text = value
    if not isinstance(text, str):
        raise InputError(f"path must be a file name, not a {type(text).__name__}.")
    with contextlib.suppress(UnicodeError):
        if text and b"\0" not in os.fsencode(text):
            return Path(os.path.expanduser(text))
    raise InputError(f"{text[:60]!a} cannot be the path of a file or folder. Check the name.")


@contextlib.contextmanager
def refusing(action: str, path: Path, advice: str = "Check the path.") -> Iterator[None]:
    """Turn the system's failure to do `action` to `path` into a refusal."""
    try:
        yield
    except OSError as error:
        name = str(path) if len(str(path)) <= 250 else f"{str(path)[:100]}...{str(path)[-100:]}"
        raise InputError(f"Cannot {action} {name}: {error.strerror or error}. {advice}") from None


def read_file(path: Path, most: int) -> bytes:
    """Return the content of a regular file of at most `most` bytes."""
    with refusing("read", path):
        if _regular(path).st_size > most:
            raise InputError(
                f"{path} is larger than the limit of {most:,} bytes. Keep only what you need in it."
            )
        return path.read_bytes()


def write_file(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves any older one whole."""
    with refusing("write", path, "Nothing was changed."):
        target = Path(os.path.realpath(path))  # Write through a link, not over it.
        mode = None
        with contextlib.suppress(FileNotFoundError):
            mode = _regular(target).st_mode
        if mode is not None and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
        try:
            with temporary.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if mode is not None:
                temporary.chmod(mode)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def _regular(path: Path) -> os.stat_result:
    """Return a file's status. A pipe or a device might never end, and must not be replaced."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a directory" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise OSError(f"it is {kind}, not a regular file")
    return status
