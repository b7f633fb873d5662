"""LPV models from data, their regions, and the certificates that follow."""

import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import pykoopctl as kc
from tests.identification.data import excited, filtered, measured
from tests.stand_ins import logged, marked

BILINEAR = kc.plant(
    {"a": "0.5*a + (1 + 0.2*b)*u - 0.1*a*w", "b": "0.3*a + w + 0.2*a*u"}, inputs=["u", "w"], dt=0.5
)


def first_square(x):
    return float(x[0]) ** 2


@pytest.mark.parametrize("observables", [None, ["1"], [first_square]])
def test_a_bilinear_plant_is_recovered(observables):
    lpv = pickle.loads(pickle.dumps(kc.fit_lpv(excited(BILINEAR), observables)))
    assert_allclose(lpv.B([2, 3], [0, 0])[:2], [[1.6, -0.2], [0.4, 1]], atol=1e-10)
    test = excited(BILINEAR, seed=1)
    assert_allclose(
        ct.input_output_response(lpv, test.t, test.u, lpv.lift(test.x[:, 0])).y, test.y, atol=1e-9
    )
    assert not lpv.exact


def test_products_of_two_inputs_may_repeat():
    scheduling = [kc.monomials(2, states=["a", "b"]), "u", "w"]
    lpv = kc.fit_lpv(excited(BILINEAR), scheduling=scheduling)
    assert kc.validate(lpv, excited(BILINEAR, seed=1)).rmse.max() < 1e-10


def test_the_paper_s_bound_comes_out_of_data_alone(paper, paper_grid):
    lpv = kc.fit_lpv(excited(paper.plant), ["x1**2"], scheduling=["x1", "x1**2", "u"])
    certificate = kc.l2_optimal(lpv, paper_grid).certificate
    assert certificate.gamma == pytest.approx(22.8026, abs=2e-4)
    assert "fitted model" in str(certificate)


def test_derivatives_give_a_continuous_time_model():
    x, u = np.random.default_rng(0).normal(size=(2, 30))
    lpv = kc.fit_lpv(kc.snapshots(x, u, -2 * x + (1 + 3 * x) * u, dt=0))
    assert_allclose([lpv.A[0, 0], lpv.B([1], [0])[0, 0], lpv.dt], [-2, 4, 0])


def test_input_output_data_with_offsets_lead_to_a_bound_that_holds():
    run = excited(BILINEAR)
    data = measured(run.y + 50, run.u + 7, dt=0.5)
    lpv = kc.fit_lpv(data)
    assert kc.validate(lpv, data).rmse.max() < 1e-9
    model = kc.l2_optimal(lpv, kc.data_region(data))
    error = kc.predict(model, data.t, data.u, data.y[:, 0]).y - data.y
    effort = np.linalg.norm(data.u - model.operating_point.inputs[:, None])
    assert model.certificate.verify()
    assert 0 < np.linalg.norm(error) <= model.certificate.gamma * effort


def test_the_region_is_the_extent_of_all_episodes():
    data = [measured([0, 1, 4], [1, 3, 2]), measured([-1, 2], [5, 0])]
    assert kc.data_region(data) == kc.box(y=(-1, 4), u=(0, 5))
    assert kc.data_region(data, margin=0.2) == kc.box(y=(-2, 5), u=(-1, 6))
    assert kc.data_region(data, delays=1) == kc.box(
        y=(1, 4), y_lag1=(-1, 1), u_lag1=(1, 5), u=(0, 3)
    )


@pytest.mark.parametrize(("dt", "top"), [(True, 9), (0, 1)])
def test_successors_count_in_the_region_but_derivatives_do_not(dt, top):
    assert kc.data_region(kc.snapshots([0, 1], [2, 3], [1, 9], dt=dt)) == kc.box(
        x1=(0, top), u=(2, 3)
    )


def test_the_region_of_a_model_with_feedthrough_is_in_its_own_state():
    y, u = filtered([2, 1], [1, -0.5])
    lpv = kc.fit_lpv(measured(y, u), feedthrough=True)
    state = y - 2 * (u - lpv.operating_point.inputs)
    assert_allclose(kc.data_region(measured(y, u), model=lpv).bounds["y"], [min(state), max(state)])


def test_outputs_are_not_taken_for_the_states_of_an_identified_model():
    plant = marked({"x1": "0.5*x1 + u"}, {"y": "20 + 3*x1"})
    log, lpv = logged(plant, [0.0], 20)[0], kc.lift(plant)
    for model in plant, lpv, lpv.frozen([0], [0]):
        with pytest.raises(kc.KoopmanError, match=r"states are not in the data.*fit\.region"):
            kc.data_region(log, model=model)


def oversampled(noise):
    """Return a slow linear plant's data, in which y and its delayed copies nearly agree."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 50), 20)
    y = signal.lfilter([0, 0.005, 0.005], [1, -1.9, 0.91], u)
    return measured(y + rng.normal(0, noise, 1000), u)


@pytest.mark.parametrize("delays", [2, 12])
def test_delays_do_not_inflate_the_bound(delays, tmp_path):
    data = oversampled(1e-3)
    lpv = kc.fit_lpv(data, delays=delays)
    bilinear = kc.fit_lpv(data, delays=delays, scheduling=list(lpv.observables.states))
    assert kc.validate(lpv, data).rmse == pytest.approx(kc.validate(bilinear, data).rmse)
    kc.save(lpv, tmp_path / "lpv.json")
    model = kc.l2_optimal(kc.load(tmp_path / "lpv.json"), kc.data_region(data, model=lpv))
    assert model.certificate.gamma < 0.1 * kc.norm(model, "inf")
    assert model.certificate.verify()


def test_a_held_b_can_be_bounded_by_lfr():
    lpv = kc.fit_lpv(data := oversampled(1e-3), delays=2)
    region = kc.data_region(data, model=lpv)
    lfr, auto = (kc.l2_optimal(lpv, region, method=m).certificate for m in ("lfr", "auto"))
    assert lfr.verify()
    assert auto.lower <= lfr.gamma < np.inf


def test_naming_the_observables_gives_the_plain_bilinear_model():
    data = oversampled(1e-3)
    lpv = kc.fit_lpv(data, delays=2, scheduling=list(kc.fit_lpv(data, delays=2).observables))
    near, far, farther = (lpv.B(size * np.eye(5)[0], [0.0]) for size in (0, 50, 100))
    assert_allclose(farther - far, far - near, atol=1e-12)
    assert abs(far - near)[0, 0] > 0.01


def test_an_exact_fit_with_delays_stays_bilinear_far_from_the_data():
    law = {"y": "1.6*y - 0.65*w + (0.05 + 0.1*(y - w))*u", "w": "y"}
    plant = kc.plant(law, inputs=["u"], dt=True)
    small, large = (excited(plant, size=size, x0=[0, 0]) for size in (0.1, 1))
    lpv = kc.fit_lpv(measured(small.x[0], small.u), delays=1)
    assert kc.validate(lpv, measured(large.x[0], large.u)).fit == pytest.approx(100)
