"""Batches of sub-boxes, with what branch and bound knows of each."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.rounding import midpoint

#: The most pieces that an integral is cut into.
MAX_PIECES = 256


@dataclass(frozen=True)
class Boxes:
    """Sub-boxes, along the last axis of every field."""

    lower: Array
    upper: Array
    pieces: np.ndarray
    bound: Array  # (maps, boxes)
    floor: Array  # The part of the bound that is round-off, which no splitting removes.
    blame: Array
    culprit: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> "Boxes":
        return Boxes(*(getattr(self, f.name)[..., index] for f in fields(self)))

    def __len__(self) -> int:
        return len(self.pieces)

    @staticmethod
    def joined(parts: Sequence["Boxes"]) -> "Boxes":
        columns = ([getattr(part, f.name) for part in parts] for f in fields(Boxes))
        return Boxes(*(np.concatenate(column, axis=-1) for column in columns))

    def split(self, target: int, straight: Sequence[int] = ()) -> "Boxes":
        """Halve the boxes along their most blamed axes, until there are about `target`.

        Along a `straight` axis, two faces stand for the box.
        """
        boxes = self
        while True:
            can = boxes.blame.max(axis=0) > 0
            if not can.any():
                return boxes
            first, second = boxes[can], boxes[can]
            axis, each = first.blame.argmax(axis=0), np.arange(len(first))
            first.blame[axis, each] /= 4
            second.blame[axis, each] /= 4
            refine = axis == len(self.lower)
            first.pieces[refine] *= 4  # Few distinct counts, since each is a batch of its own.
            first.blame[-1, refine] /= 4
            first.blame[-1, first.pieces >= MAX_PIECES] = 0
            cut = axis[~refine], each[~refine]
            low, high, faces = first.lower[cut], first.upper[cut], np.isin(cut[0], straight)
            middle = midpoint(low, high)
            first.upper[cut], second.lower[cut] = np.where(faces, [low, high], middle)
            first.blame[cut] *= ~faces
            second.blame[cut] *= ~faces
            boxes = Boxes.joined([boxes[~can], first, second[~refine]])
            if 2 * boxes.pieces.sum() > target:
                return boxes
