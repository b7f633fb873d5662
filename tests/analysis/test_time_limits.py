"""A time limit covers all of a call and costs only tightness. Work is counted here, not timed."""

import numpy as np
import pytest
from cvxopt import misc

import pykoopctl as kc
from pykoopctl.enclosures.branch_and_bound import BoxSearch
from pykoopctl.progress import Clock

UNIT = kc.box(x=(-1, 1), u=(-1, 1))
DATA = kc.snapshots([[0, 0]], [[1, -1]], [[0, 0]], dt=True)


def scalar(equation):
    return kc.lift(kc.plant({"x": equation}, inputs="u", dt=True), ["x"], region=UNIT)


@pytest.fixture
def steps(monkeypatch):
    """Grows by one with each step of the solver."""
    taken, update = [], misc.update_scaling
    monkeypatch.setattr(misc, "update_scaling", lambda *args: taken.append(update(*args)))
    return taken


@pytest.fixture
def searches(monkeypatch):
    """For each search of a box, whether it knew that time was up."""
    found, maximise = [], BoxSearch.maximise

    def spy(*args):
        found.append(next(arg for arg in args if isinstance(arg, Clock)).expired)
        return maximise(*args)

    monkeypatch.setattr(BoxSearch, "maximise", spy)
    return found


def test_every_column_of_a_comparison_is_hurried_and_valid(steps, searches):
    lpv, models = scalar("0.9*x + 0.02*sin(3*x) + cos(2*x)*u"), {"a": [[0.3]], "b": [[1.0]]}
    searches.clear()
    hurried = kc.compare(lpv, models, UNIT, steps=5000, time_limit=1e-9)
    assert not steps
    assert all(searches)
    assert 0 < len(searches) <= 8 * len(models)
    assert "Time ran out" in str(hurried)
    calm = kc.compare(lpv, models, UNIT, steps=300)
    assert "Time ran out" not in str(calm)
    for name in models:
        assert list(hurried[name]) == ["l2", "gh2", "amplitude", "peak", "tube"]
        for column, bound in calm[name].items():
            assert bound / 1.02 <= hurried[name][column] <= 2 * bound


@pytest.mark.filterwarnings("ignore:.*could not be bounded tightly")
@pytest.mark.parametrize("method", ["auto", "polytope", "lfr"])
def test_no_method_solves_once_time_is_up(steps, searches, method):
    lpv = scalar("0.5*x + 0.1*x**3 + x**2*u")
    searches.clear()
    certificate = kc.l2_optimal(lpv, UNIT, method=method, time_limit=1e-9).certificate
    assert not steps
    assert searches
    assert all(searches)
    assert certificate.verify()
    least = 0.5 / (1 - lpv.A[0, 0])
    assert least <= certificate.gamma <= 1.001 * least * (1 + certificate.gap)


@pytest.mark.parametrize("last", [1, 5, 9, 12])
def test_a_solve_under_way_is_stopped(monkeypatch, paper_lpv, paper_grid, steps, last):
    monkeypatch.setattr(Clock, "elapsed", property(lambda _: len(steps)))
    certificate = kc.l2_optimal(paper_lpv, paper_grid, time_limit=last).certificate
    assert len(steps) == last
    assert certificate.verify()
    assert 22.8026 <= certificate.gamma <= 22.8027 * min(1 + certificate.gap, 1.5)


def test_a_tradeoff_out_of_time_says_so_and_keeps_to_its_slacks(steps):
    grid = kc.grid(x=[0, 1], u=[0])
    with pytest.warns(kc.KoopmanWarning, match="more slack or time"):
        front = kc.tradeoff(scalar("0.5*x + x**2*u"), grid, DATA, slack=[0, 0.3], time_limit=1e-9)
    assert not steps
    assert np.all(front.gamma <= (1 + front.slack) * front.gamma[0])
    assert all(model.certificate.verify() for model in front.models)
