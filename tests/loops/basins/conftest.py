import pytest


@pytest.fixture(autouse=True, scope="module")
def _limits_are_work(ticking_clock):
    pass
