"""Limits on data files, checked before a parser can claim the memory."""

import io
import itertools
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pykoopctl.errors import InputError

MOST_BYTES = 256_000_000
MOST_VALUES = 20_000_000
MOST_ROWS = 5_000_000
MOST_COLUMNS = 16_384
MOST_ARRAYS = 100_000
LONGEST_LINE = 1_000_000

# Codes of the MAT format: types of elements, and classes of arrays.
_MAT_MATRIX, _MAT_COMPRESSED = 14, 15
_MAT_NUMBERS = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_MAT_CONTAINERS, _MAT_SPARSE, _MAT_PLAIN = range(1, 4), 5, range(4, 16)


def require_within(count: int, limit: int, what: str) -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise InputError(
            f"The file is past the limit of {limit:,} {what}. Save the part that you need."
        )


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Turn a parser's failure into a refusal; damaged files raise errors of every class."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The file is damaged, cut short or no {kind} file ({str(error)[:100]}). Save it again."
        ) from error


def zip_members(content: bytes) -> list[str]:
    """Return the names in a zip file, having measured what it unpacks to."""
    require_within(content.count(b"PK\x01\x02"), MOST_ARRAYS, "parts")
    with parsing("xlsx or NPZ"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        require_within(sum(member.file_size for member in members), MOST_BYTES, "unpacked bytes")
        total = 0
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unusual compression")
            # A declared size can be false, and zipfile unpacks before it cuts to that size.
            member.file_size = 2 * MOST_BYTES
            with archive.open(member) as stream:
                while chunk := stream.read(1 << 20):
                    total += len(chunk)
                    require_within(total, MOST_BYTES, "unpacked bytes")
        return archive.namelist()


def check_mat(content: bytes) -> None:
    """Measure a level-5 MAT file: SciPy trusts its headers, and crashes on some false ones."""
    order = "<" if content[126:128] == b"IM" else ">"
    pending = [memoryview(content)[128:]]
    unpacked = arrays = 0
    while pending:
        for kind, body in _mat_elements(pending.pop(), order):
            if kind == _MAT_COMPRESSED:
                inner = zlib.decompressobj().decompress(body, MOST_BYTES - unpacked + 1)
                unpacked += len(inner)
                require_within(unpacked, MOST_BYTES, "unpacked bytes")
                pending.append(memoryview(inner))
            elif kind == _MAT_MATRIX and len(body):
                arrays += 1
                require_within(arrays, MOST_ARRAYS, "arrays")
                _check_mat_array(body, order)
                pending.append(body)


def _mat_elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, start)
        start += 8
        if kind >> 16:  # up to four bytes of data lie within the tag
            yield kind & 0xFFFF, data[start - 4 : start]
        elif not kind or start + size > len(data):
            raise ValueError("a variable is incomplete")
        else:
            yield kind, data[start : start + size]
            start += size if kind == _MAT_COMPRESSED else size + -size % 8


def _check_mat_array(body: memoryview, order: str) -> None:
    """Refuse an array that does not hold what its flags and its shape declare."""
    parts = list(itertools.islice(_mat_elements(body, order), 8))
    (flags,) = struct.unpack_from(order + "I", parts[0][1])
    family, imaginary = flags & 0xFF, bool(flags & 0x800)
    if family in _MAT_CONTAINERS:
        shape = np.frombuffer(parts[1][1][:128], order + "i4").tolist()
        if math.prod(shape) > len(body):
            raise ValueError("a variable is smaller than its declared shape")
    elif family in _MAT_PLAIN:
        needed = (6 if family == _MAT_SPARSE else 4) + imaginary
        if len(parts) < needed or any(kind not in _MAT_NUMBERS for kind, _ in parts):
            raise ValueError("a variable lacks its numbers")
