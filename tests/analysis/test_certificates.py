import copy
import json
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy.io import loadmat

import pykoopctl as kc
from pykoopctl.analysis.certificates import model_with_tube
from pykoopctl.progress import Clock

REGION = kc.box(x=(-1, 1), u=(-1, 1))


def certified(equation, a, dt=True, steps=3, region=REGION):
    plant = equation if callable(equation) else kc.plant({"x": equation}, inputs=["u"], dt=dt)
    lpv = kc.lift(plant, ["x"], region=REGION)
    step = None if dt else 0.5
    A, B_hat = np.array([[a]]), np.array([[1.0]])
    return lpv, model_with_tube(lpv, A, B_hat, region, steps, step, None, Clock(""))


@pytest.mark.parametrize("a", [0.0, 0.5, 1.0, -1.5])
def test_the_tube_is_the_geometric_sum_for_any_pole(a):
    certificate = certified(f"{a}*x + 0.1*x**3 + u", a)[1].certificate
    exact = 0.1 * np.cumsum([0, 1, abs(a), a * a])
    assert np.all(certificate.tube >= exact)
    np.testing.assert_allclose(certificate.tube[0], exact, rtol=0.01)
    assert certificate.gamma == pytest.approx(exact[-1] / 2, rel=0.01)
    assert certificate.proven
    assert certificate.verify()


def test_the_tube_in_continuous_time():
    certificate = certified("x + 0.1*x**3 + u", 1.0, dt=0)[1].certificate
    exact = 0.1 * np.expm1(0.5 * np.arange(4))
    np.testing.assert_allclose(certificate.tube[0], exact, rtol=0.01)
    assert certificate.verify()
    assert not replace(certificate, dt=0.6).verify()


def test_a_tampered_tube_fails_and_an_edited_model_is_void():
    model = certified("0.5*x + 0.1*sin(3*x) + u", 0.6)[1]
    certificate = model.certificate
    for change in (
        {"tube": certificate.tube * [1, 1, 0.98, 1]},
        {"tube": certificate.tube * np.nan},
        {"tube": certificate.tube[0]},
        {"gamma": certificate.gamma * 0.99},
        {"B_hat": certificate.B_hat + 0.1},
        {"region": kc.box(x=(-3, 3), u=(-1, 1))},
    ):
        assert not replace(certificate, **change).verify(), change
    model.A[0, 0] = 0.7
    assert not (certificate.verify() or model.certificate.proven)
    assert "Void" in str(model.certificate)


def test_a_tube_verifies_when_the_second_search_ends_elsewhere():
    certificate = certified("0.5*x + 0.1*sin(3*x) + u", 0.5)[1].certificate
    exact = 0.1 * np.array([[0, 1, 1.5, 1.75]])
    assert replace(certificate, tube=exact * 1.0005).verify()
    assert not replace(certificate, tube=exact * 0.9995).verify()


@pytest.mark.parametrize("dt", [True, 0])
def test_a_tube_is_copied_saved_and_loaded(dt, tmp_path):
    model = certified("1.2*x + 0.1*sin(x) + u", 1.25, dt)[1]
    kc.save(model, tmp_path / "model.json")
    copies = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    for other in (*copies, kc.load(tmp_path / "model.json")):
        np.testing.assert_array_equal(other.certificate.tube, model.certificate.tube)
        assert str(other.certificate) == str(model.certificate)
        assert other.certificate.verify()
    kc.save(model, tmp_path / "model.mat")
    np.testing.assert_array_equal(loadmat(tmp_path / "model.mat")["tube"], model.certificate.tube)

    record = json.loads((tmp_path / "model.json").read_text())
    del record["checksum"]
    record["certificate"]["tube"][0][-1] /= 2
    (tmp_path / "model.json").write_text(json.dumps(record))
    with pytest.warns(kc.KoopmanWarning, match="void"):
        assert not kc.load(tmp_path / "model.json").certificate.proven


def test_a_tube_says_what_it_does_not_prove():
    def update(t, x, u, params):
        return 0.5 * x + np.interp(x, [-1, 0, 1], [0.1, 0, 0.1]) + u

    plant = ct.nlsys(update, None, states=["x"], inputs=["u"], outputs=["x"], dt=True)
    assert not certified(plant, 0.5)[1].certificate.proven
    grid = kc.grid(x=[-1, 1], u=[0, 1])
    assert certified("0.5*x + x**3 + u", 0.5, region=grid)[1].certificate.method == "grid"


def test_others_cope_with_a_tube():
    lpv, model = certified("0.5*x + 0.1*x**3 + u", 0.5)
    assert kc.compare(lpv, {"a": model}, REGION)["a"]["l2"] == pytest.approx(0, abs=1e-9)
    kc.mpc(model, 1, 1, 3, tighten=kc.error_system(lpv, model, REGION)).compute([0.1])


def test_refusals():
    with pytest.raises(kc.KoopmanError, match="x has no range"):
        certified("0.5*x + x**3 + u", 0.5, region=kc.box(x=(0, 0), u=(-1, 1)))
    with pytest.raises(kc.KoopmanError, match="overflows"):
        certified("0.5*x + x**3 + u", 1e200)
