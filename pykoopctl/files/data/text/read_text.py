"""A text file, read as what it turns out to be: an instrument's export, or a plain table."""

from pykoopctl.files.data import limits
from pykoopctl.files.data.columns import Log, Request
from pykoopctl.files.data.text.decoding import as_utf8, count_of
from pykoopctl.files.data.text.labview import is_labview, read_labview
from pykoopctl.files.data.text.oscilloscopes import read_oscilloscope
from pykoopctl.files.data.text.serial_logs import read_lines


def read_text(content: bytes, request: Request) -> Log:
    """Read the columns that `request` asks for."""
    content = as_utf8(content, request.names)
    limits.require_within(count_of("\n", content), limits.MOST_ROWS, "rows")
    if is_labview(content):
        return read_labview(content, request)
    return read_oscilloscope(content, request) or read_lines(content, request)
