"""Gains that the data do not determine, and instability that an option hides."""

import re

import control as ct
import numpy as np
import pytest
from scipy import signal

import pykoopctl as kc
from tests.identification.data import closed_loop, filtered, measured, step_test

pytestmark = pytest.mark.filterwarnings("error")
fits = pytest.mark.parametrize("fit", [kc.edmd, kc.fit_lpv])
Y, U = filtered([0, 1], [1, -0.5])
REST = {"y": 20, "u": 0}


@fits
@pytest.mark.parametrize("options", [{"ridge": 1e-6}, {"rank": 1}, {"ridge": 1e-6, "refine": 5}])
@pytest.mark.parametrize("delays", [0, 2])
@pytest.mark.parametrize(
    ("data", "names"),
    [
        (step_test(), "u"),
        (measured(Y, [U, 0 * U + 3]), "u2"),
        (measured(Y, [U, 1e6 * U]), "u1.* u2"),
        (closed_loop(dither=0, disturbance=0.1), "u"),
    ],
    ids=["step test", "one constant", "two together", "pure feedback"],
)
def test_a_gain_that_is_made_up_is_named(fit, options, delays, data, names):
    with pytest.raises(kc.KoopmanError, match="do not determine"):
        fit(data, delays=delays)
    with pytest.warns(kc.KoopmanWarning) as caught:
        fit(data, delays=delays, **options)
    assert caught[0].filename == __file__
    texts = " ".join(str(warning.message) for warning in caught)
    assert re.search(f"gain from {names}: such an input is constant", texts)


@fits
def test_the_refusal_of_a_step_test_names_the_operating_point(fit):
    with pytest.raises(kc.KoopmanError, match="operating_point=") as refusal:
        fit(step_test())
    assert "ridge" not in str(refusal.value)


@pytest.mark.parametrize("options", [{}, {"ridge": 1e-12}, {"refine": 20}])
@pytest.mark.parametrize(("before", "rest"), [(0, REST), (10, REST), (10, None)])
def test_a_step_test_from_a_known_rest_gives_its_gain(options, before, rest):
    data = step_test(before)
    assert ct.dcgain(kc.edmd(data, operating_point=rest, **options)) == pytest.approx(0.5)
    with pytest.warns(kc.KoopmanWarning, match="B is taken to be constant"):
        lpv = kc.fit_lpv(data, operating_point=rest, **options)
    assert lpv.B([30], [40]) / (1 - lpv.A) == pytest.approx(0.5)


def test_noise_before_a_step_is_not_taken_for_dynamics():
    data = step_test(before=100)
    noisy = measured(data.y + 0.02 * np.random.default_rng(0).normal(size=400), data.u)
    with pytest.warns(kc.KoopmanWarning, match="B is taken to be constant"):
        assert kc.fit_lpv(noisy).A[0, 0] == pytest.approx(np.exp(-1 / 60), abs=1e-3)


def test_a_constant_input_does_not_show_how_b_varies():
    with pytest.warns(kc.KoopmanWarning, match="confused with A"):
        kc.fit_lpv(step_test(), operating_point=REST, scheduling=["y"], ridge=1e-9)


@pytest.mark.parametrize("digits", [3, 6, 9])
@pytest.mark.parametrize("seed", range(3))
def test_rounding_in_a_log_is_no_excitation(digits, seed):
    run = closed_loop(pole=0.9, gain=np.pi, dither=0, disturbance=0.1, seed=seed)
    with pytest.warns(kc.KoopmanWarning) as caught:
        kc.edmd(measured(run.y.round(digits), run.u.round(digits)))
    assert "gain from u: such an input nearly follows" in str(caught[0].message)


def test_a_faint_dither_is_enough_where_the_noise_is_fainter():
    run = closed_loop(pole=0.9, dither=1e-6, start=1)
    np.testing.assert_allclose(kc.edmd(measured(run.y[:, 1:], run.u[:, 1:])).B, 0.1, rtol=1e-5)


def test_a_rank_that_drops_the_input_warns():
    with pytest.warns(kc.KoopmanWarning, match="gain from u: ridge= or rank= discards"):
        model = kc.edmd(measured([Y, 2 * Y], U), rank=1)
    assert abs(model.B[0, 0]) < 0.2


@fits
@pytest.mark.parametrize("options", [{}, {"ridge": 1e-6}])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_good_data_raise_no_alarm(fit, options, noise):
    rng = np.random.default_rng(1)
    smooth = signal.lfilter(*signal.butter(3, 0.05), rng.normal(size=2000))
    for u in smooth, rng.normal(size=2000):
        y = signal.lfilter([0, 0.05], [1, -0.95], u) + noise * u.std() * rng.normal(size=2000)
        idle = rng.normal(size=2000)  # Its gain is zero, and the data say so.
        fit(measured(y, [1e-5 * u, idle]), delays=3, max_radius=0.999, **options)


@fits
def test_a_ridge_that_hides_an_unstable_plant_warns(fit):
    with pytest.warns(kc.KoopmanWarning, match="data show an unstable plant"):
        model = fit(closed_loop(pole=1.01, gain=1), ridge=0.05)
    assert model.A[0, 0] < 1


def test_a_refinement_that_is_held_stable_warns_and_its_way_out_works():
    run = closed_loop(pole=1.02, gain=0.5)
    noisy = measured(run.y + 0.1 * np.random.default_rng(5).normal(size=1000), run.u)
    with pytest.warns(kc.KoopmanWarning, match="kept the fitted A stable"):
        assert kc.edmd(noisy, refine=40).A[0, 0] < 1
    with pytest.warns(kc.KoopmanWarning, match="is unstable"):
        assert kc.edmd(noisy, refine=40, max_radius=2).A[0, 0] == pytest.approx(1.02, abs=0.01)
