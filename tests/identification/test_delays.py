"""Input-output data: delays, offsets and feedthrough, against known filters."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykoopctl as kc
from tests.identification.data import excited, filtered, measured

POLES = [1, -1.2, 0.5]
CIRCLE = np.exp(1j * np.linspace(0, 3, 7))


@pytest.mark.parametrize("delays", [1, 2, 6])
@pytest.mark.parametrize("direct", [0, 0.7])
def test_a_filter_with_offsets_is_recovered(delays, direct):
    numerator = np.polyadd([0, 1, 0.4], direct * np.array(POLES))
    y, u = filtered(numerator, POLES)
    model = kc.edmd(measured(y + 300, u - 20), delays=delays, feedthrough=bool(direct))
    true, point = ct.tf(numerator, POLES, 1), model.operating_point
    assert_allclose(model(CIRCLE), true(CIRCLE), rtol=1e-8)
    assert_allclose(point.outputs - 300, true.dcgain() * (point.inputs + 20), atol=1e-8)
    assert model.nstates == 2 * delays + 1


@given(st.integers(0, 1000))
def test_two_inputs_and_two_outputs_with_feedthrough(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    true = ct.ss(A, *(rng.normal(size=shape) for shape in [(4, 2), (2, 4), (2, 2)]), True)
    run = excited(true, seed=seed)
    model = kc.edmd(measured(run.y, run.u), delays=1, feedthrough=True)
    assert_allclose(model(CIRCLE), true(CIRCLE), atol=1e-6)


def test_the_state_is_outputs_then_inputs_newest_first():
    rng = np.random.default_rng(0)
    y, u = rng.normal(size=(2, 2, 200))
    model = kc.edmd(measured(y, u), delays=2)
    lags = ["y1_lag1", "y2_lag1", "y1_lag2", "y2_lag2", "u1_lag1", "u2_lag1", "u1_lag2", "u2_lag2"]
    assert model.observables == ["y1", "y2", *lags]
    x = [np.concatenate([*y.T[[k, k - 1, k - 2]], *u.T[[k - 1, k - 2]]]) for k in (5, 6)]
    assert_allclose(kc.predict(model, [0, 1], u[:, 5:7], x[0]).x[2:, 1], x[1][2:], atol=1e-12)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.1}, {"max_radius": 0.4}, {"refine": 10}])
def test_shift_rows_are_exact(options):
    data = measured(*filtered([0.5, 1], POLES, noise=0.1))
    observables = ["y", "y_lag1", "u_lag1", "y**3", "y_lag1**3"]
    model = kc.edmd(data, observables, delays=1, **options)
    assert_array_equal(np.hstack([model.A, model.B])[[1, 2, 4]], np.eye(6)[[0, 5, 3]])
    model = kc.edmd(data, delays=1, feedthrough=True, **options)
    assert_array_equal(np.hstack([model.A, model.B])[1], [1, 0, 0, model.D[0, 0]])


def test_feedthrough_beside_nonlinear_observables_is_found():
    u, w = np.random.default_rng(0).uniform(-1, 1, 300), np.zeros(300)
    u -= u.mean()
    for k in range(299):
        w[k + 1] = 0.6 * w[k] - 0.2 * w[k] ** 3 + u[k]
    data = measured(w + 0.5 * u, u)
    model = kc.edmd(data, ["y**3"], feedthrough=True)
    assert_allclose(model.D, 0.5)
    assert kc.validate(model, data, relift=True).rmse[0] < 1e-9


def test_offsets_equal_least_squares_with_a_constant():
    y, u = filtered([0, 1], [1, -0.9], noise=0.3)
    a, b, c = np.linalg.lstsq(np.array([y + 5, u, 1 + 0 * u]).T[:-1], y[1:] + 5)[0]
    for observables in None, ["y", "1"]:
        model = kc.edmd(measured(y + 5, u), observables)
        assert_allclose(kc.predict(model, [0, 1], 2.0, [3.0]).y[0], [3, 3 * a + 2 * b + c])


def test_a_drift_without_equilibrium_gets_a_constant_observable():
    y, u = filtered([0, 1], [1, -1])
    data = measured(y + 0.1 * np.arange(len(y)), u)
    model = kc.edmd(data)
    assert model.observables == ["y", "1"]
    assert kc.validate(model, data).rmse[0] < 1e-9


def test_a_model_s_observables_bring_their_delays_and_operating_point():
    y, u = filtered([0, 1], POLES, noise=0.1)
    data = measured(y + 9, u + 3)
    first = kc.edmd(data, ["y**2"], delays=2)
    again = kc.edmd(data, first.observables)
    assert_allclose(np.hstack([again.A, again.B]), np.hstack([first.A, first.B]), atol=1e-8)


def test_a_known_operating_point_stands_for_the_whole_state():
    y, u = filtered([0, 1], POLES)
    model = kc.edmd(measured(y + 9, u + 3), delays=1, operating_point={"y": 9, "u": 3})
    assert_array_equal(model.operating_point.states, [9, 9, 3])
    assert_allclose(model(CIRCLE), ct.tf([1, 0], POLES, 1)(CIRCLE))


@pytest.mark.parametrize(
    ("label", "term"), [(None, "y_lag1[0]**2"), ("Level (cm)", "`Level (cm)_lag1`**2")]
)
def test_delayed_signals_can_be_named_in_expressions(label, term):
    y, u = filtered([0, 1], POLES, noise=0.1)
    data = ct.TimeResponseData(np.arange(len(y)), y, inputs=u, output_labels=label)
    model = kc.edmd(data, [term], delays=1, offsets=False)
    assert_array_equal(model.lift([1, 2, 3]), [1, 2, 3, 4])


def test_outputs_alone_give_an_autoregression():
    k = np.arange(60)
    model = kc.edmd(measured(4 + 0.95**k * np.cos(0.5 * k)), delays=1)
    assert_allclose(np.sort_complex(model.poles()), 0.95 * np.exp([-0.5j, 0.5j]))
    assert_allclose(model.operating_point.outputs, 4)
