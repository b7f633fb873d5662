"""Where the lines and cells of a block of text lie, found without a loop over its lines."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pykoopctl.files.data.text.splitting import ALIGNED
from pykoopctl.files.data.timing.timestamps import LONGEST_STAMP, Stamps

Offsets = NDArray[np.intp]

_NEWLINE, _SPACE, _QUOTE = b'\n "'
_SLICE = 1 << 17  # Masks of this size stay in the processor's cache.


@dataclass(frozen=True)
class CellOffsets:
    """The `edges` of all cells in order, and which of these are the `last` of their line."""

    codes: NDArray[np.uint8]
    edges: Offsets
    last: Offsets
    #: The number of cells in each line; 0 where it is in doubt.
    counts: Offsets
    #: Whether an edge is the start of a cell, as between blanks, and not its end.
    leading: bool

    def stamps(self, lines: Offsets, column: int) -> Stamps:
        """Return a column of some lines, which all have the same number of cells."""
        after = self.last[lines] - (self.counts[lines[0]] - 1 - column)
        starts = np.where(after > 0, self.edges[after - 1] + (not self.leading), 0)
        lengths = self.edges[after] - starts
        width = int(np.clip(lengths.max(), 1, LONGEST_STAMP))
        cells = sliding_window_view(np.r_[self.codes, np.zeros(width, np.uint8)], width)[starts]
        if lengths.min() < width:
            cells *= np.arange(width) < lengths[:, None]
        return cells.view(f"S{width}").ravel()


def find_cells(block: bytes, separator: str) -> CellOffsets | None:
    """Measure whole lines; None if a quoted cell runs past the end of its line."""
    codes = np.frombuffer(block, np.uint8)
    if separator.startswith(" "):
        return _between_blanks(codes, aligned=separator == ALIGNED)
    edges, newlines, quotes, has_quotes = [], [], 0, b'"' in block
    for start in range(0, len(codes), _SLICE):
        part = codes[start : start + _SLICE]
        marked = (part == ord(separator)) | (part == _NEWLINE)
        if has_quotes:
            quoted = _within_quotes(part == _QUOTE, quotes)
            if (quoted & (part == _NEWLINE)).any():
                return None
            marked, quotes = marked & ~quoted, int(quoted[-1])
        edges.append(found := np.flatnonzero(marked))
        newlines.append(part.take(found, mode="clip") == _NEWLINE)
        found += start
    last = np.flatnonzero(np.concatenate(newlines))
    return CellOffsets(codes, np.concatenate(edges), last, np.diff(last, prepend=-1), leading=False)


def _within_quotes(is_quote: NDArray[np.bool_], before: int) -> NDArray[np.bool_]:
    """Mark what follows an odd number of quotes: a running parity, taken 64 bits at a time."""
    bits = np.packbits(is_quote, bitorder="little")
    words = np.r_[bits, np.zeros(-len(bits) % 8, np.uint8)].view("<u8")
    words[0] ^= before
    for shift in 1, 2, 4, 8, 16, 32:
        words ^= words << shift
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)
    return np.unpackbits(words.view(np.uint8), count=len(is_quote), bitorder="little").view(bool)


def _between_blanks(codes: NDArray[np.uint8], *, aligned: bool) -> CellOffsets:
    filled = codes > _SPACE
    marked = filled.copy()
    marked[1:] &= ~filled[:-1]
    edges = np.flatnonzero(marked | (codes == _NEWLINE))
    last = np.flatnonzero(codes.take(edges) == _NEWLINE)
    counts = np.diff(last, prepend=-1) - 1
    # pandas would not cut such lines as `rows_of` does.
    doubtful = (codes == _QUOTE) | (codes < ord("\t")) | ((codes > ord("\r")) & (codes < _SPACE))
    if aligned:
        doubtful[1:-1] |= (codes[1:-1] == _SPACE) & filled[:-2] & filled[2:]
    counts[np.searchsorted(edges[last], np.flatnonzero(doubtful))] = 0
    return CellOffsets(codes, edges, last, counts, leading=True)
