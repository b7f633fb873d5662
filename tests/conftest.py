import pytest

import pykoopctl as kc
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
