"""The time limit and the progress bar of a long computation."""

import math
import sys
import time
from typing import Any, Self

_DELAY = 2.0


class Clock:
    """Knows when time is up, and shows the gap once the work has taken two seconds.

    The bar appears only on a terminal or in a notebook. `effort` scales the budget of each search.
    """

    def __init__(self, task: str, time_limit: float | None = None, effort: float = 1.0) -> None:
        self.task, self.start = task, time.monotonic()
        self.limit = math.inf if time_limit is None else time_limit
        self.effort = effort
        self._bar: Any = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    @property
    def remaining(self) -> float:
        return self.limit - self.elapsed

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def show(self, stage: str, gap: float = math.inf) -> None:
        """Report one more step, and how far this stage may still be from its goal."""
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if self.elapsed < _DELAY or not watched:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self.task, leave=False, bar_format="{desc}: step {n}{postfix}")
        self._bar.update()
        distance = f", gap {max(gap, 0):.2%}" if gap < 100 else ""
        self._bar.set_postfix_str(f"{stage}{distance}, {self.elapsed:.0f} s")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
