"""The equations of a lifting, in LaTeX for notebooks."""

import re
import unicodedata
from collections.abc import Sequence

from pykoopctl.checks import Array, Timebase
from pykoopctl.models.frame import Frame
from pykoopctl.symbolic.algebra import rounded, to_sympy
from pykoopctl.symbolic.fields import Field, Formula
from pykoopctl.symbolic.program import Program

_MOST_ROWS = 12
_LONGEST_ENTRY = 120
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega"
)
#: The blocks of Unicode whose symbols KaTeX may refuse in text.
_MATHEMATICAL = range(0x2030, 0x2C00)
#: Spellings that KaTeX and MathJax both read.
_SPELLED = {character: "\\" + character for character in "_$#%&{} "} | {
    "\\": r"{\backslash}",
    "<": r"{\lt}",
    ">": r"{\gt}",
    "~": r"{\sim}",
    "^": r"{\hat{\ }}",
}


def lifting_latex(frame: Frame, A: Array, B: Field, dt: Timebase, kind: str) -> str:
    """Write z⁺ = A z + B(x, u) u, spelling out the parts that are small enough to read."""
    n, m = B.shape
    matrix, gain, state = "A", "B(x, u)", r"\Phi(x)"
    if n <= _MOST_ROWS:
        matrix = _matrix([f"{value:.4g}" for value in A.ravel()], n)
        labels = [_name(label) for label in frame.observables]
        state = _matrix(_entries(frame.observables.program, frame.states) or labels, 1)
        if isinstance(B, Formula) and (entries := _entries(B.entries(), frame.signals)):
            gain = _matrix(entries, m)
    inputs = [
        _name(name) + (f" {-value:+.6g}" if value else "")
        for name, value in zip(frame.inputs, frame.u_op, strict=True)
    ]
    forced = f" + {gain} {_matrix(inputs, 1)}" if m else ""
    rest = " + r(x)" if kind.startswith("inexact") else ""
    left = "z^+" if dt else r"\dot z"
    return rf"$${left} = {matrix} z{forced}{rest}, \quad z = {state} \quad \text{{({kind})}}$$"


def _matrix(entries: Sequence[str], columns: int) -> str:
    rows = [" & ".join(entries[i : i + columns]) for i in range(0, len(entries), columns)]
    return r"\begin{bmatrix} " + r" \\ ".join(rows) + r" \end{bmatrix}"


def _entries(program: Program | None, names: Sequence[str]) -> list[str] | None:
    if program is None or (expressions := to_sympy(program, names)) is None:
        return None
    import sympy

    entries = []
    for expression in expressions:
        if sympy.count_ops(expression) < 30 and all(p.exp < 6 for p in expression.atoms(sympy.Pow)):
            expression = min(expression, sympy.expand(expression), key=sympy.count_ops)
        symbols = {symbol: _name(symbol.name) for symbol in expression.free_symbols}
        entries.append(sympy.latex(rounded(expression, 4), symbol_names=symbols))
    return entries if all(len(entry) <= _LONGEST_ENTRY for entry in entries) else None


def _name(name: str) -> str:
    """Typeset a letter, or a Greek letter's name, with its index; any other name stays text."""
    if not (plain := re.fullmatch(r"([A-Za-z]+)([0-9]*)", name)):
        return r"\mathrm{" + "".join(map(_character, unicodedata.normalize("NFC", name))) + "}"
    stem, index = plain.groups()
    if len(stem) > 1:
        stem = "\\" + stem if _GREEK.fullmatch(stem) else rf"\mathrm{{{stem}}}"
    return f"{stem}_{{{index}}}" if index else stem


def _character(character: str) -> str:
    if character in _SPELLED:
        return _SPELLED[character]
    if character.isascii() and character.isalnum():
        return character
    if not character.isprintable() or unicodedata.category(character).startswith("M"):
        return rf"\text{{[U+{ord(character):04X}]}}"
    if ord(character) in _MATHEMATICAL:
        return f"{{{character}}}"
    return rf"\text{{{character}}}"
