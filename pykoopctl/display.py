"""Tables as plain text and as HTML, with users' text escaped."""

from collections.abc import Callable, Sequence
from html import escape
from typing import TYPE_CHECKING

from pykoopctl.checks import known_names

if TYPE_CHECKING:
    import pandas as pd

Rows = Sequence[Sequence[str]]
#: A header, rows and notes.
Table = tuple[list[str], list[list[str]], list[str]]


def text_table(header: Sequence[str], rows: Rows, notes: Sequence[str] = ()) -> str:
    """Lay out a table with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in (header, *rows)
    ]
    return "\n".join([*lines, *notes])


def html_table(header: Sequence[str], rows: Rows, notes: Sequence[str] = ()) -> str:
    """Lay out the same table for a notebook."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    foot = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # The classes keep MathJax from typesetting a name that holds dollar signs.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{foot}</div>"
    )


class Tabular:
    """A result that shows as the header, rows and notes that its `_table` gives."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        return [self._table()]

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return "".join(html_table(*table) for table in self._tables())


def as_text(result: Tabular, worded: Callable[[str], str] = str) -> str:
    """Lay out a result's tables, with each note passed through `worded`."""
    tables = result._tables()
    return "\n\n".join(text_table(top, rows, [*map(worded, notes)]) for top, rows, notes in tables)


class NamedRows(Tabular):
    """A table of numbers, of which ``table[name]`` is one row as a dict."""

    _rows: dict[str, dict[str, float]]

    def __getitem__(self, name: str) -> dict[str, float]:
        known_names([name], list(self._rows), "the comparison")
        return dict(self._rows[name])

    def to_pandas(self) -> "pd.DataFrame":
        """Return the rows as a DataFrame."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._rows, orient="index")
