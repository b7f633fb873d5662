"""Names, text and numbers as C, so that none of them can become code."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

WIDTH = 100
_LONGEST_NAME, _LONGEST_TEXT = 40, 80


def identifier(name: str) -> str:
    """Return a run of ASCII letters, digits and single inner underscores; it may be empty."""
    plain = unicodedata.normalize("NFKD", name[: 4 * _LONGEST_NAME])
    spelt = re.sub("[Α-ω]", lambda greek: f"_{_greek_name(greek[0])}_", plain)
    return "_".join(re.findall("[A-Za-z0-9]+", spelt))[:_LONGEST_NAME].rstrip("_")


def _greek_name(letter: str) -> str:
    return unicodedata.name(letter, "").rpartition(" ")[2].lower()


def constants(prefix: str, names: Iterable[str]) -> list[str]:
    """Return a distinct constant in capitals for each name."""
    found: list[str] = []
    for index, name in enumerate(names):
        constant = f"{prefix}_{identifier(name) or index}".upper()
        while constant in found:
            constant += f"_{index}"
        found.append(constant)
    return found


def harmless(text: str) -> str:
    """Return text for one line of a comment, with no end of a comment, splice or trigraph."""
    text = text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
    text = "".join(c if c.isprintable() and c != "\\" else "?" for c in text)
    return re.sub(r"\*(?=/)|/(?=\*)|\?(?=\?)", r"\g<0> ", text)


def comment(text: str) -> str:
    """Return the package's own `text` as a comment. A user's must be made `harmless` first."""
    lines = textwrap.wrap(text, WIDTH - 6, break_long_words=False, break_on_hyphens=False)
    return "/* " + "\n * ".join(lines) + " */"


def literal(value: float) -> str:
    """Return the shortest text that reads back as this very double."""
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "-INFINITY" if value < 0 else "INFINITY"


def table(name: str, values: ArrayLike, meaning: str) -> str:
    """Return a flat constant array, in which each row of `values` starts a line."""
    given = np.asarray(values)
    whole = given.dtype.kind in "bi"
    start = f"{comment(meaning)}\nstatic const {'int' if whole else 'double'} {name}"
    if not given.size:
        return f"{start}[1] = {{0}}; /* There are none, but C has no empty arrays. */"
    start += f"[{' * '.join(map(str, given.shape))}] = {{"
    rows = [
        ", ".join(str(int(value)) if whole else literal(value) for value in row)
        for row in given.reshape(-1, given.shape[-1]).tolist()
    ]
    if len(rows) == 1 and len(start.rpartition("\n")[2] + rows[0]) <= WIDTH - 2:
        return f"{start}{rows[0]}}};"
    return "\n    ".join([start, *(line for row in rows for line in _wrapped(row))]) + "\n};"


def array(name: str, values: Sequence[str]) -> list[str]:
    """Return the lines that declare a local array of these expressions."""
    start, listed = f"const double {name}[] = {{", ", ".join(values)
    if len(start + listed) <= WIDTH - 6:
        return [f"{start}{listed}}};"]
    return [start, *(f"    {line}" for line in _wrapped(listed)), "};"]


def definition(head: str, parameters: Sequence[str], body: Sequence[str], meaning: str) -> str:
    """Return a function. Parameters that its body does not use are marked so."""
    words = set(re.findall(r"\w+", "\n".join(body)))
    names = [re.split(r"\W", parameter)[-1] for parameter in parameters]
    unused = [f"(void){name};" for name in names if name not in words]
    signature = "\n    ".join(_wrapped(f"{head}({', '.join(parameters)})")).removesuffix(",")
    lines = "".join(f"    {line}\n" if line else "\n" for line in [*unused, *body])
    return f"{comment(meaning)}\n{signature}\n{{\n{lines}}}"


def _wrapped(listed: str) -> list[str]:
    """Break a list into lines, each of which ends in a comma."""
    return re.findall(r"(\S.{0,90},|\S.*?,)(?: |$)", listed + ",")
