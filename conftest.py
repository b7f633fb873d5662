"""Settings shared by the tests and the examples in docstrings."""

import dataclasses
import os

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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Let a failure be reported from a worker, which can send only the exact built-in types.

    PICOS's repr, for one, is a subclass of str, and in a traceback it would end the whole run.
    """
    report = yield
    report.longrepr = _with_plain_text(report.longrepr)
    return report


def _with_plain_text(part):
    if isinstance(part, str):
        return str.__str__(part)
    if type(part) in (list, tuple):
        return type(part)(map(_with_plain_text, part))
    if dataclasses.is_dataclass(part):
        vars(part).update({name: _with_plain_text(value) for name, value in vars(part).items()})
    return part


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
