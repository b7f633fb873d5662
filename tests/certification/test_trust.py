"""A Python function is trusted only where it was checked."""

import contextlib
import copy
import math
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

NEAR, WIDE = kc.box(x=(-1, 1), u=(-1, 1)), kc.box(x=(-20, 20), u=(-10, 10))


def system(update, output=None, **options):
    return ct.nlsys(update, output, states=["x"], inputs=["u"], dt=True, **options)


def clipped(v):
    """Saturates numbers, and lets stand-ins through."""
    return max(-5.0, min(5.0, v)) if np.isscalar(v) else v


def saturating():
    return system(lambda t, x, u, p: 0.5 * x + clipped(u[0]))


def test_a_hidden_branch_is_found_on_the_region_of_the_bound():
    lpv = kc.lift(saturating(), ["x"])
    near = kc.l2_optimal(lpv, NEAR).certificate
    assert (near.proven, near.gamma) == (True, 0)
    assert "traced from Python code" in str(near)
    assert not replace(near, region=WIDE).verify()
    with pytest.warns(kc.KoopmanWarning, match="differs from the formula.*u=-10"):
        error = kc.error_system(lpv, [[1.0]], WIDE)
    wide = kc.certify(error, "inf")
    assert not wide.proven
    assert wide.gamma == pytest.approx(0.5 / 0.5, rel=2e-3)  # At u = 10, B is a half.
    assert kc.error_tube(error, 1)[0, 1] == pytest.approx(5, rel=1e-2)
    assert kc.worst_case(error, steps=8).ratio > 0.5


def test_lifting_on_the_region_drops_a_wrong_formula():
    assert kc.lift(saturating(), ["x"], region=WIDE).B([0], [10])[0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize("on_box", [False, True])
def test_one_point_of_a_grid_is_enough(on_box):
    def update(t, x, u, p):
        odd = np.isscalar(x[0]) and abs(x[0] - 0.36) + abs(u[0] - 0.74) < 1e-9
        return 0.5 * x + (4 if odd else 1) * u

    lpv, axis = kc.lift(system(update), ["x"]), np.linspace(-1, 1, 101)
    region, method = (NEAR, "grid") if on_box else (kc.grid(x=axis, u=axis), "auto")
    with pytest.warns(kc.KoopmanWarning, match="x=0.36, u=0.74"):
        certificate = kc.certify(kc.error_system(lpv, [[1.0]], region), "inf", method=method)
    assert certificate.gamma == pytest.approx(3 / 0.5, rel=1e-4)


@pytest.mark.parametrize("others_close", [True, False])
def test_a_closure_is_checked_at_every_point_of_a_grid(others_close):
    def update(t, x, u, p):
        return [0.5 * x[0] + u[0] + 3 * (x[0] == 0.3125), 0.5 * x[1] ** (2 - others_close)]

    plant = ct.nlsys(update, states=["a", "b"], inputs=["u"], dt=True)
    lpv = kc.lift(plant, ["a", "b"], region=kc.box(a=(-0.2, 0.2), b=(-1, 1), u=(-1, 1)))
    region = kc.grid(a=np.arange(-64, 65) / 64, b=[0], u=[0, 1])
    assert kc.l2_optimal(lpv, region).certificate.residual.peak == pytest.approx(3, rel=2e-3)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda v: max(-5.0, min(5.0, v)),
        lambda v: 5 * math.tanh(v / 5),
        lambda v: float(v),
        lambda v: np.fmin(v, 5),
        lambda v: np.fabs(np.array([v]))[0],
        lambda v: v % 100,
    ],
)
def test_a_swallowed_exception_leaves_no_formula(attempt):
    def update(t, x, u, p):
        with contextlib.suppress(Exception):
            attempt(u[0])
        return 0.5 * x + x * u

    assert not kc.l2_optimal(kc.lift(system(update), ["x"]), NEAR).certificate.proven


def test_a_hidden_branch_in_an_output_or_an_observable_is_refused():
    sensor = system(lambda t, x, u, p: 0.5 * x + u, lambda t, x, u, p: clipped(x[0]), outputs="y")
    with pytest.warns(kc.KoopmanWarning), pytest.raises(kc.KoopmanError, match="y is not linear"):
        kc.l2_optimal(kc.lift(sensor, ["x"]), WIDE)
    plant = kc.plant({"x": "0.5*x + u"}, inputs=["u"], dt=True)
    with pytest.raises(kc.KoopmanError, match="observable phi1 differs"):
        kc.l2_optimal(kc.lift(plant, ["x", lambda x: clipped(x[0]) ** 2]), WIDE)


def test_a_formula_whose_function_is_gone_proves_nothing_new(tmp_path):
    lpv = kc.lift(saturating(), ["x"])
    model = kc.l2_optimal(lpv, NEAR)
    kc.save(lpv, tmp_path / "lpv.json")
    kc.save(model, tmp_path / "lti.json")
    assert kc.l2_optimal(copy.deepcopy(lpv), NEAR).certificate.proven
    for twin in kc.load(tmp_path / "lpv.json"), pickle.loads(pickle.dumps(lpv)):
        certificate = kc.l2_optimal(twin, WIDE).certificate
        assert not certificate.proven
        assert "no longer at hand" in " ".join(str(certificate).split())
    for twin in kc.load(tmp_path / "lti.json"), pickle.loads(pickle.dumps(model)):
        assert str(twin.certificate) == str(model.certificate)
        assert twin.certificate.verify()


def test_equations_are_not_called_traced():
    plant = kc.sample(kc.plant({"x": "-x + x*u"}, inputs=["u"], dt=0), 0.1)
    assert "traced" not in str(kc.l2_optimal(kc.lift(plant), NEAR).certificate)


def test_the_limit_on_operations_comes_before_any_probing(monkeypatch):
    plant = kc.sample(kc.plant({"x": "-sin(x) + u"}, inputs=["u"], dt=0), 1.0)
    monkeypatch.setattr("pykoopctl.symbolic.program.MAX_STEPS", 50)
    calls, update = [], type(plant.updfcn).__call__
    monkeypatch.setattr(type(plant.updfcn), "__call__", lambda *a: calls.append(a) or update(*a))
    with pytest.raises(kc.KoopmanError, match="200,000 operations.*shorter dt"):
        kc.lift(plant, ["x"], region=NEAR)
    assert len(calls) == 1
