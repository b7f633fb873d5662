import itertools
from types import SimpleNamespace

import pytest

import pykoopctl as kc
from pykoopctl import progress
from pykoopctl.loops.basins.flow import loop_map
from tests.plants import PAPER_GRID


@pytest.fixture(scope="session")
def paper():
    return kc.gallery.paper()


@pytest.fixture(scope="session")
def paper_lpv(paper):
    return paper.lift()


@pytest.fixture(scope="session")
def paper_grid():
    return kc.grid(PAPER_GRID)


@pytest.fixture
def paper_model(paper, paper_lpv):
    return kc.l2_optimal(paper_lpv, paper.region)


@pytest.fixture(scope="module")
def ticking_clock():
    """Let a second pass at each look at the clock, so that a time limit is an amount of work."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(progress, "time", SimpleNamespace(monotonic=itertools.count().__next__))
        patch.setattr(progress, "_DELAY", float("inf"))  # A progress bar would look at it too.
        patch.setattr(loop_map, "_BATCH", 512)
        yield
