"""Settings shared by the tests and the examples in docstrings."""

import os

# Small matrices are faster on one thread, and the tests already run one process a core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import settings

import pykoopctl as kc

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _namespace_and_figures(doctest_namespace):
    doctest_namespace.update(ct=ct, kc=kc, np=np)
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def measured_data():
    """The folder of public benchmark data, which is not part of the project."""
    beside = Path(__file__).parent.parent / "shared" / "data"
    folder = Path(os.environ.get("PYKOOPCTL_DATA", beside))
    if not folder.is_dir():
        pytest.skip("the measured data sets are absent; set PYKOOPCTL_DATA to their folder")
    return folder
