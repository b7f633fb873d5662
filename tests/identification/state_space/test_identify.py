"""identify finds simulated rigs, and is judged on logs that it has not seen."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import pykoopctl as kc
from tests.identification.data import filtered, measured, step_test
from tests.identification.rigs import RIGS


def excess(model, rig):
    """Return the error on a new log, as a multiple of the noise."""
    score = kc.validate(model, rig.log(99, 600), initial=100, horizon=rig.horizon)
    return np.max(score.rmse / rig.noise)


def test_a_linear_plant_stays_linear():
    fit = kc.identify(RIGS["Linear, with a zero"].log(samples=500))
    assert not fit.nonlinear
    assert "plant: the linear model, since no nonlinear one validates" in str(fit)
    np.testing.assert_allclose(np.poly(fit.lti.poles()), [1, -1.5, 0.7], atol=0.01)
    np.testing.assert_allclose(fit.lti.zeros(), [-0.5], atol=0.05)
    assert not fit.lti.D.any()


@pytest.mark.parametrize(
    ("name", "states", "most"),
    [
        ("Dead time of 35 samples", 36, 1.1),
        ("Sampled 300 times too fast", 2, 1.1),
        ("Sharp resonance", 2, 1.1),
        ("Integrator", 2, 1.3),
        ("Unstable, in closed loop", 2, 2.5),
    ],
)
def test_linear_rigs(name, states, most):
    fit = kc.identify(RIGS[name].log(), nonlinear=False)
    assert fit.lti.nstates == states
    assert excess(fit.lti, RIGS[name]) < most


def test_an_unstable_pole_is_found_in_closed_loop():
    fit = kc.identify(RIGS["Unstable, in closed loop"].log(1, 600), nonlinear=False)
    assert np.log(fit.lti.poles().real.max()) / 0.05 == pytest.approx(np.sqrt(4.01) - 0.1, rel=0.05)
    assert "Validate with horizon=" in str(fit)
    assert 10 <= fit.horizon <= 100


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("Saturating actuator", None),
        ("Bilinear heater", 1),
        ("Hardening spring", 2),
        ("Rotor with a wrapped angle", 2),
    ],
)
def test_nonlinear_rigs(name, order):
    rig = RIGS[name]
    fit = kc.identify(rig.log(samples=600), order=order)
    assert fit.nonlinear
    assert excess(fit.plant, rig) < 1.5 < excess(fit.lti, rig)


def test_a_nonlinearity_does_not_hide_the_dead_time_from_the_linear_model():
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 15)
    y = signal.lfilter([0] * 6 + [0.03], [1, -1.65, 0.68], np.abs(u) + u)
    fit = kc.identify(measured(y + 0.01 * np.sin(np.arange(600) ** 2), u), order=2)
    assert fit.lti.nstates > 2
    assert not ct.impulse_response(fit.lti, np.arange(3)).outputs.any()


def test_many_signals_get_their_order():
    rng = np.random.default_rng(0)
    A, (B, C), u = (
        np.diag(np.linspace(-0.8, 0.9, 6)),
        rng.normal(size=(2, 6, 4)),
        rng.normal(size=(4, 400)),
    )
    true = ct.ss(A, B, C.T, 0, 1)
    y = ct.forced_response(true, inputs=u).outputs + 0.05 * rng.normal(size=u.shape)
    fit = kc.identify(measured(y, u), nonlinear=False, dead_time=0)
    assert fit.lti.nstates == 6
    assert abs(fit.lti(1j) - true(1j)).max() < 0.05


def test_each_input_has_its_own_dead_time():
    (first, u1), (second, u2) = (
        filtered([0, 1], [1, -0.8], noise=0.05),
        filtered([0] * 7 + [1], [1, -0.8], seed=1),
    )
    fit = kc.identify(measured(first + second, [u1, u2]), nonlinear=False)
    assert fit.lti.nstates == 7
    assert fit.plant.state_labels[-1] == "u2_lag6"


def test_episodes_start_from_states_of_their_own():
    y, u = filtered([0, 1], [1, -0.95], 600, noise=0.05)
    parts = [measured(y[a:b], u[a:b]) for a, b in [(300, 600), (0, 2), (100, 112), (150, 290)]]
    np.testing.assert_allclose(kc.identify(parts, nonlinear=False).lti.poles(), [0.95], atol=2e-3)


@pytest.mark.parametrize(("before", "options"), [(20, {}), (0, {"input_before": [0]})])
def test_a_step_test(before, options):
    fit = kc.identify(step_test(before), **options)
    assert fit.lti.dcgain() == pytest.approx(0.5, rel=1e-3)
    assert "one step cannot show a nonlinearity" in str(fit)


def test_a_log_with_no_input():
    k = np.arange(200)
    fit = kc.identify(measured(3 + 0.98**k * np.sin(k / 5)))
    np.testing.assert_allclose(
        np.poly(fit.lti.poles()), [1, -1.96 * np.cos(0.2), 0.98**2], atol=1e-5
    )


@settings(max_examples=8)
@given(st.floats(-0.9, 0.97), st.integers(-9, 9), st.integers(-9, 9), st.floats(-1e3, 1e3))
def test_units_and_offsets_do_not_matter(pole, y_power, u_power, offset):
    y, u = filtered([0.5, 1], [1, -pole], 150)
    y_unit, u_unit = 10.0**y_power, 10.0**u_power
    fit = kc.identify(measured(y_unit * (y + offset), u_unit * (u - offset)), order=1)
    assert fit.lti(1j) * u_unit / y_unit == pytest.approx((0.5j + 1) / (1j - pole), rel=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_round_off_does_not_change_the_finding(seed):
    log = RIGS["Saturating actuator"].log(samples=300)
    y = log.outputs * (1 + 1e-14 * np.random.default_rng(seed).normal(size=300))
    plant = kc.identify(measured(y, log.inputs), order=1, dead_time=0).plant
    for u in -0.9, 0.2, 0.9:
        assert plant.dynamics(0, [0.5], [u]) == pytest.approx(
            0.45 + 0.2 * np.clip(u, -0.5, 0.6), abs=0.01
        )


@pytest.mark.parametrize(("name", "states"), [("Curved sensor", 2), ("Four tanks, two pumps", 2)])
def test_the_formula_simulates_as_the_fit_did(name, states):
    log = RIGS[name].log(samples=160)
    fit = kc.identify(log, order=states, dead_time=2)
    drawn = np.array([ax.lines[1].get_ydata() for ax in fit.plot().axes.flat])
    scored = kc.validate(fit.plant, log, initial=100).runs[0].predicted
    assert np.abs(drawn[:, -50:] - scored[:, -50:]).max() < 3 * max(RIGS[name].noise)
    assert fit.region.values[log.input_labels[0]] == pytest.approx(
        np.quantile(np.atleast_2d(log.inputs)[0], [0, 1]), abs=0.3
    )


def test_a_time_limit_still_gives_a_model(ticking_clock):
    with pytest.warns(kc.KoopmanWarning, match="poor.*longer time_limit="):
        fit = kc.identify(RIGS["Hardening spring"].log(samples=400), time_limit=3)
    assert "The time limit cut the search short" in str(fit)
    assert np.isfinite(fit.lti.A).all()
