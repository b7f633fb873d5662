"""The hand-written C in ``runtime/``, of which a controller gets only what it uses."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import resources

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
#: A function is known by its name and the bracket after it, and so never taken for a variable.
_WORD = re.compile(r"[A-Za-z_]\w*\(?")


@cache
def runtime(name: str) -> str:
    """Return the text of one file."""
    return (resources.files("pykoopctl.codegen") / "runtime" / name).read_text(encoding="utf-8")


def without_comments(text: str) -> str:
    return _COMMENT.sub("", text)


def reachable(sections: Sequence[str], roots: Iterable[str]) -> list[str]:
    """Return each section with only the definitions that `roots` need, as a linker would.

    Definitions are parted by blank lines. A comment on its own heads its section, and goes with it.
    """
    parted = [re.split(r"\n\n(?=\S)", section.strip()) for section in sections]
    code = {part: without_comments(part).strip() for parts in parted for part in parts}
    owners = {name: part for part, text in code.items() for name in _defined(text)}
    kept, todo = set(), list(roots)
    while todo:
        if (part := owners.pop(todo.pop(), None)) is not None:
            kept.add(part)
            todo += set(_WORD.findall(code[part]))
    return [
        "\n\n".join(part for part in parts if part in kept or not code[part])
        for parts in parted
        if kept.intersection(parts)
    ]


def _defined(code: str) -> list[str]:
    if code.startswith("enum"):
        return re.findall(r"(\w+) =", code)
    if code.startswith("typedef struct"):
        return re.findall(r"(\w+);\Z", code)
    first = re.search(r"\w+\(|\w+(?=\[| =)", code)
    return [first[0]] if first else []
