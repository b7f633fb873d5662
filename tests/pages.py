"""Run the Python blocks of a Markdown page, and hold what they print to what the page quotes.

A page quotes in two ways. A comment after a one-line `print` that starts with values, as in
``# 0.78, True: why``, quotes the first values that it prints. An `output` block straight after a
Python block quotes the start of what that block prints, up to a line of three dots. A number with
a decimal point must be right to one unit of its last digit, and anything else exactly.
"""

import io
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^(?:\.\.\.|```))?", re.M | re.S)
_NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
_QUOTE = re.compile(rf"print\(.*\)  # ((?:[\[(]*(?:{_NUMBER}|True|False)[\]), ]*)+)")


def blocks(page):
    """Return each block's code, padded to its own line numbers, and its quoted output."""
    text = page.read_text(encoding="utf-8")
    return [
        ("\n" * text.count("\n", 0, found.start(1)) + found[1], found[2] or "")
        for found in _BLOCK.finditer(text)
    ]


def run(page):
    """Run a page in the current folder, and return its variables."""
    printed = []

    def record(*values, **options):
        print(*values, **options, file=(text := io.StringIO()))
        printed.append((sys._getframe(1).f_lineno, text.getvalue()))

    variables = {"__name__": "__main__", "print": record}
    lines = page.read_text(encoding="utf-8").split("\n")
    for code, output in blocks(page):
        printed.clear()
        exec(compile(code, page, "exec"), variables)  # noqa: S102
        quotes = [(output, "".join(text for _, text in printed))]
        quotes += [(q[1], text) for line, text in printed if (q := _QUOTE.search(lines[line - 1]))]
        for quote, text in quotes:
            assert starts_with(text, quote), f"{page.name} quotes {quote!r}, but prints {text!r}"
    return variables


def starts_with(printed, quote):
    words, quoted = (re.findall(rf"{_NUMBER}|\w+", text) for text in (printed, quote))
    return len(words) >= len(quoted) and all(map(_agrees, words, quoted))


def _agrees(word, quoted):
    if not (re.fullmatch(_NUMBER, word) and re.fullmatch(_NUMBER, quoted)):
        return word == quoted
    digits, _, exponent = quoted.partition("e")
    unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    return abs(float(word) - float(quoted)) <= unit
