import itertools
from types import SimpleNamespace

import pytest

from pykoopctl import progress
from pykoopctl.loops.basins.flow import loop_map


@pytest.fixture(autouse=True, scope="module")
def _ticking_clock():
    """Let a second pass at each look at the clock, so that a time limit is an amount of work."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count().__next__))
        patch.setattr(loop_map, "_BATCH", 512)
        yield
