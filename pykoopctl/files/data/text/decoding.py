"""The bytes of a text file, in any encoding, as UTF-8 whose lines end in LF or CR LF."""

import codecs
import re

import numpy as np

from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.columns import fold

_SLICE = 1 << 17
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 850, 936, 932, 949, 950)]
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def as_utf8(content: bytes, wanted: list[str]) -> bytes:
    """Return the text with each line ending in a line feed; `wanted` are names that it holds."""
    if not content.isascii() or b"\0" in content[:2000]:
        content = _decode(content, wanted).lstrip("\ufeff").encode(errors="replace")
    content = content.rstrip(b"\0\x1a")
    # A serial log may start with noise, so look further in.
    if re.search(b"[\x01-\x08].*[\x01-\x08]", memoryview(content)[len(content) // 2 :][:4096]):
        raise InputError("The file is not text, xlsx, MAT or NPZ. Unpack it, or export it as CSV.")
    if b"\x1b" in content:
        content = re.sub(rb"\x1b\[[\d;]*m", b"", content)  # a terminal's colours
    if b"\r" in content and _has_bare_return(content):
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def count_of(character: str, content: bytes) -> int:
    """Count a character, several times faster than `bytes.count`."""
    codes = np.frombuffer(content, np.uint8)
    parts = (codes[k : k + _SLICE] for k in range(0, len(codes), _SLICE))
    return sum(int(np.count_nonzero(part == ord(character))) for part in parts)


def _has_bare_return(content: bytes) -> bool:
    codes = np.frombuffer(content, np.uint8)
    parts = (codes[k : k + _SLICE + 1] for k in range(0, len(codes), _SLICE))
    return codes[-1] == 13 or any(((p[:-1] == 13) & (p[1:] != 10)).any() for p in parts)


def _decode(content: bytes, wanted: list[str]) -> str:
    for mark, encoding in _MARKED.items():
        if content.startswith(mark):
            with limits.parsing(encoding.upper()):
                return content.decode(encoding)
    start = content[:2000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return content.decode(encoding, "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        pass
    # Digits are alike in every code page, so the right one is that which spells the names.
    if foreign := [fold(name) for name in wanted if not name.isascii()]:
        for encoding in _CODE_PAGES:
            head = fold(content[:100_000].decode(encoding, "replace"))
            if all(name in head for name in foreign):
                return content.decode(encoding, "replace")
    return content.decode(errors="surrogateescape").translate(_STRAY_BYTES)
