"""States that the data do not hold, against the true run behind the data."""

import math

import control as ct
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pykoopctl as kc
from pykoopctl.errors import InputError
from tests.identification.data import filtered, measured
from tests.stand_ins import log_of, logged, marked

SPRING = {"x1": "0.9*x1 + 0.3*x2", "x2": "-0.3*x1 + 0.9*x2 - 0.1*tanh(2*x1) + 0.3*u"}
LATE = {"x1": "0.9*x1 + 0.2*x2", "x2": "0.8*x2 + u_lag2", "u_lag1": "u", "u_lag2": "u_lag1"}
CASES = {
    "spring": (SPRING, {"y": "x1"}, [1.0, -1.0]),
    "rectified": (SPRING, {"y": "sqrt(x1**2 + 1e-4)"}, [-1.5, 0.5]),
    "feedthrough": (SPRING, {"y": "x1 + 0.2*x2**3 + u", "w": "x2*u"}, [0.5, 1.0]),
    "far integrator": ({"y": "y + 0.1*x2", "x2": "0.9*x2 + 0.1*u"}, {"y": "y"}, [80.0, 1.0]),
    "dead time": (LATE, {"y": "x1"}, [1.0, -1.0, 2.0, -2.0]),
}


@pytest.mark.parametrize("initial", [5, None, 50])
@pytest.mark.parametrize("case", CASES)
def test_a_true_plant_is_followed_from_its_outputs_alone(case, initial):
    equations, outputs, x0 = CASES[case]
    plant = marked(equations, outputs)
    initial = 6 if (case, initial) == ("dead time", 5) else initial
    assert kc.validate(plant, logged(plant, x0)[0], initial=initial).rmse.max() < 1e-4


def test_an_identified_plant_never_reads_the_states_of_the_data():
    plant = marked(SPRING, {"y": "x1"})
    log, run = logged(plant, [1.0, -1.0])
    other = ct.TimeResponseData(log.t, log.y, 7 - run.x, log.u, state_labels=["x1", "x2"])
    assert kc.validate(plant, other, initial=3).rmse[0] < 1e-4


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_any_model_is_started_from_outputs_whatever_its_units(scale):
    equations = {"a": f"0.9*a + {scale}*b", "b": "0.7*b + u"}
    plant = kc.plant(equations, inputs="u", outputs={"y": "2*a"}, dt=1.0)
    log, run = logged(plant, [3 * scale, -2.0])
    lpv = kc.lift(plant)
    for model in plant, lpv, lpv.frozen([0, 0], [0]):
        assert kc.validate(model, log, initial=5).rmse[0] < 1e-4 * scale
        assert kc.validate(model, run).rmse[0] < 1e-12 * scale


def test_continuous_time_models_are_started_from_outputs_too():
    plant = kc.plant({"a": "b", "b": "u - a - 0.2*b"}, inputs="u", outputs={"y": "a"}, dt=0)
    t, lpv = np.arange(30) / 4, kc.lift(plant)
    run = ct.forced_response(ct.ss([[0, 1], [-1, -0.2]], [0, 1], [1, 0], 0), t, t % 1, [1, 2])
    for model in plant, lpv.frozen([0, 0], 0):
        assert kc.validate(model, measured(run.y, run.u, dt=0.25), initial=4).rmse[0] < 1e-4
        assert_allclose(kc.predict(model, t, 0.0, measured([3.0], [0.0])).y[0, 0], 3, rtol=1e-3)


def test_an_output_is_not_taken_for_the_state_that_it_measures():
    plant = kc.plant({"x": "0.95*x + u"}, inputs="u", outputs={"y": "2*x"}, dt=1.0)
    assert kc.validate(kc.lift(plant), logged(plant, [5.0])[0]).rmse[0] < 1e-4


def test_sensor_noise_is_averaged_and_a_lasting_error_is_followed():
    plant = marked({"y": "y + u"}, {"y": "y"}, spread=10.0, noise=0.5)
    errors = []
    for seed in range(10):
        log, run = logged(plant, [1.0], 50, noise=0.5, seed=seed)
        errors.append(kc.predict(plant, [0, 1], 0.0, log).y[0, 0] - run.y[0, -1])
    assert np.sqrt(np.mean(np.square(errors))) < 0.15
    drifting = log_of(plant, 0.05 * np.arange(50.0)[None], np.zeros((1, 50)))
    assert abs(kc.predict(plant, [0, 1], 0.0, drifting).y[0, 0] - 2.45) < 0.1


def balanced(samples):
    """Return an upright pendulum and a noisy log of it under feedback."""
    equations = {"a": "a + 0.1*w", "w": "w + 0.1*(9*sin(a) + u)"}
    plant, rng = marked(equations, {"y": "a"}, spread=0.5, noise=1e-3), np.random.default_rng(0)
    x, y, u = np.array([0.5, 0.0]), [], []
    for _ in range(samples):
        y.append(x[0] + 1e-3 * rng.normal())
        u.append(-20 * x[0] - 6 * x[1] + 5 * rng.normal())
        x = plant.dynamics(0, x, u[-1:])
    return plant, log_of(plant, np.array([y]), np.array([u]))


@pytest.mark.parametrize("initial", [5, 50])
def test_an_unstable_plant_is_scored_over_a_horizon(initial):
    plant, log = balanced(500)
    assert 1e-3 < kc.validate(plant, log, initial=initial, horizon=5).rmse[0] < 5e-3


def test_a_prediction_over_a_horizon_never_sees_later_outputs():
    plant, log = balanced(300)
    edited = log_of(plant, log.y + 0.1 * (log.t >= 230), log.u)
    first, second = (kc.validate(plant, d, initial=10, horizon=3).runs[0] for d in (log, edited))
    differs = np.abs(first.predicted - second.predicted)[0] > 1e-9
    assert first.time[differs.argmax()] == 233


@pytest.mark.parametrize("horizon", [None, 4])
def test_an_angle_is_compared_up_to_whole_turns(horizon):
    equations = {"a": "a + w", "w": "0.9*w + 0.1 + 0.02*u - 0.02*sin(a)"}
    plant = marked(equations, {"a": "a"}, spread=3.0, period=2 * np.pi)
    run = logged(plant, [3.0, 1.0])[1]
    log = log_of(plant, np.angle(np.exp(1j * run.y)), run.u)
    assert kc.validate(plant, log, horizon=horizon).rmse[0] < 1e-4


def test_each_episode_holds_its_own_first_input():
    plant = marked(LATE, {"y": "x1"})
    steps = [np.r_[level, level, np.ones(30)] for level in (3.0, -2.0)]
    logs = [logged(plant, [1, 1, u[0], u[0]], u=u)[0] for u in steps]
    assert kc.validate(plant, logs, initial=2).rmse[0] < 1e-4


def test_the_last_sample_of_the_past_is_the_first_of_the_prediction():
    plant = marked(LATE, {"y": "x1 + 0.5*u"})
    log, run = logged(plant, [1.0, -1.0, 0.0, 0.0], 60)
    past = log_of(plant, log.y[:, :30], log.u[:, :30])
    assert_allclose(kc.predict(plant, log.t[29:], log.u[:, 29:], past).x, run.x[:, 29:], atol=1e-4)
    changed = kc.predict(plant, [0, 1], log.u[0, 29] + 2, past)
    assert_allclose(changed.y[0, 0], run.y[0, 29] + 1, atol=1e-4)


@pytest.mark.parametrize("count", [3, 30])
def test_a_model_with_delays_and_feedthrough_goes_on_from_the_past(count):
    y, u = filtered([0.7, 1, 0.3], [1, -1.2, 0.5], 80)
    model = kc.edmd(measured(y, u), delays=2, feedthrough=True, ridge=1e-14)
    past = measured(y[40 - count : 40], u[40 - count : 40])
    assert_allclose(kc.predict(model, np.arange(41), u[39:], past).y[0], y[39:], atol=1e-5)


def test_one_sample_is_enough_for_a_measured_state():
    plant = kc.plant({"y": "0.5*y + u"}, inputs="u", dt=0.1)
    assert_allclose(kc.predict(plant, [0, 0.1], 1.0, measured([4.0], [0.0])).y, [[4, 3]])


def test_a_plant_needs_neither_a_formula_nor_an_input():
    def update(t, x, u, params):
        return [0.9 * x[0] + 0.3 * x[1], 0.9 * x[1] - 0.3 * math.sin(x[0])]

    plant = ct.nlsys(update, lambda t, x, u, params: x[0], states=2, inputs=0, outputs="y", dt=1.0)
    run = ct.input_output_response(plant, np.arange(40), 0, [1, 1])
    assert kc.validate(plant, measured(run.y)).rmse[0] < 1e-4


def test_a_data_frame_serves_as_the_data_and_as_the_past():
    plant = kc.plant(SPRING, inputs="u", outputs={"y": "x1"}, dt=1.0)
    log, run = logged(plant, [1.0, -1.0], 40)
    table = pd.DataFrame({"u": log.u[0], "y": log.y[0], "y2": 9.0})
    assert kc.validate(plant, table).rmse[0] < 1e-4
    assert_allclose(kc.predict(plant, [0, 1], 0.0, table).x[:, 0], run.x[:, -1], atol=1e-4)


def test_refusals():
    plant = marked(SPRING, {"y": "x1"})
    log = logged(plant, [1.0, 0.0], 30)[0]
    flow = kc.plant({"a": "b", "b": "u - a - 1e6*b"}, inputs="u", outputs={"y": "a"}, dt=0)
    for model, past, cause in [
        (plant, [log, log], "2 episodes"),
        (plant, measured(log.y, log.u, dt=2.0), "dt=1.0 and the data have dt=2"),
        (plant, measured(log.y), "inputs must be u"),
        (flow, log, "too stiff"),
        (kc.edmd(log, delays=1), measured([1.0], [1.0]), "last 2 samples"),
        (ct.ss(0.5, 1, 1, 0, 1.0), log, "not a StateSpace"),
    ]:
        with pytest.raises(InputError, match=cause):
            kc.predict(model, [0, 1], 0.0, past)
