import copy

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers import stability
from pykoopctl.errors import InputError

NOISES = {"process_noise": 0.01, "sensor_noise": 0.1}
LEVELS = {"measured": ["h1", "h2"], "sensor_noise": 0.05**2}
CART = kc.plant({"p": "p + v", "v": "0.9*v + u + sin(w)"}, inputs=["w", "u"], dt=True)
FOUR_TANKS = kc.plant(
    {
        "h1": "(3.145*(sqrt(h3) - sqrt(h1)) + 2.331*v1 - leak*sqrt(h1))/28",
        "h2": "(2.525*(sqrt(h4) - sqrt(h2)) + 2.01*v2)/32",
        "h3": "(1.34*v2 - 3.145*sqrt(h3))/28",
        "h4": "(0.999*v1 - 2.525*sqrt(h4))/32",
    },
    inputs=["v1", "v2"],
    outputs={"h1": "h1", "h2": "h2"},
    params={"leak": 0},
    dt=0,
)


@pytest.fixture(scope="module")
def four_tanks():
    levels = dict.fromkeys(["h1", "h2"], (8, 17)) | dict.fromkeys(["h3", "h4"], (0.6, 3))
    region = levels | {"v1": (2, 4), "v2": (2, 4)}
    plant = kc.sample(FOUR_TANKS, 5, region=region, tolerance=1e-4)
    model = kc.linearize(plant, operating_point={"v1": 3, "v2": 3})
    lpv = kc.lift(plant, plant.state_labels, operating_point=model.operating_point, region=region)
    return {"plant": plant, "lti": model, "lpv": lpv}


@pytest.mark.parametrize(
    ("law", "filtered"), [("lti", "lti"), ("lti", "plant"), ("lpv", "lpv"), ("integral", "lti")]
)
def test_four_tanks_have_no_offset_under_noise_and_a_leak(four_tanks, law, filtered):
    estimator = kc.kalman(four_tanks[filtered], process_noise=1e-3, **LEVELS)
    options = {"estimator": estimator, "track": ["h1", "h2"], "input_bounds": (0, 6)}
    model, Q = four_tanks["lti"], {"h1": 1, "h2": 1}
    if law == "integral":
        K, _, _ = kc.lqr(model, Q, 1, integral={"h1": 0.03, "h2": 0.03})
        controller = kc.state_feedback(model, K, **options)
    else:
        controller = kc.mpc(four_tanks[law], 6, Q, 1, offset_free=True, warm_start=True, **options)
    loop = kc.closed_loop(four_tanks["plant"], controller, sensor_noise=True)
    assert loop.input_labels == ["h1_ref", "h2_ref", "h1_noise", "h2_noise"]
    inputs = np.random.default_rng(0).normal(
        [[13], [12], [0], [0]], [[0], [0], [0.05], [0.05]], (4, 100)
    )
    start = np.append(model.operating_point.states, np.zeros(controller.nstates))
    run = ct.input_output_response(loop, np.arange(100) * 5, inputs, start, params={"leak": 0.4})
    errors = run.outputs[:2, 50:] - [[13], [12]]
    assert np.abs(errors.mean(axis=1)).max() < 0.02
    assert 0.002 < errors.std(axis=1).max() < 0.1


@pytest.mark.parametrize("offset_free", [False, True])
def test_only_offset_free_makes_up_for_the_leak(four_tanks, offset_free, simulate):
    model = four_tanks["lti"]
    estimator = kc.kalman(model, process_noise=1e-2, **LEVELS)
    options = {"estimator": estimator, "track": ["h1", "h2"], "offset_free": offset_free}
    controller, start = kc.mpc(model, 6, 1, 0.1, **options), model.operating_point.states
    run = simulate(four_tanks["plant"], controller, 150, start, [13, 12], {"leak": 0.4})
    error = np.abs(run.outputs[:2, -1] - [13, 12]).max()
    assert error < 1e-4 if offset_free else error > 0.1


def designs(estimator):
    model, lpv = kc.linearize(CART), kc.lift(CART)
    options = {"estimator": estimator, "disturbances": "w", "track": "p"}
    return [
        kc.state_feedback(model, [0.2, 0.6], **options),
        kc.state_feedback(model, [0.3, 0.8, 0.03], input_bounds=(-0.5, 0.5), **options),
        kc.mpc(model, 4, 1, 1, offset_free=True, move_weight=2, moves=2, **options),
        kc.mpc(lpv, 4, 1, 1, offset_free=0.5, move_weight=2, **options),
    ]


@pytest.mark.parametrize("filtered", [CART, kc.linearize(CART)])
def test_feedback_acts_on_the_estimate_and_has_a_program(filtered):
    estimator = kc.kalman(filtered, measured="p", **NOISES)
    plain, integrating, *_ = designs(estimator)
    y, r, w = np.random.default_rng(0).normal(size=(3, 12))
    u = np.ravel([plain.compute(y[k], r[k], disturbance=w[k]) for k in range(12)])
    p, v = estimator.filter(y, [w, u])
    np.testing.assert_allclose(u, -0.2 * (p - r) - 0.6 * v - w, atol=1e-9)
    np.testing.assert_allclose(plain.estimate[0], p[-1] + v[-1])

    program, memory = integrating._program(), np.zeros(integrating.nstates)
    for signals in zip(y, r, w, strict=True):
        u, *memory = program(np.append(signals, memory)[:, None])[:, 0]
        assert u == pytest.approx(integrating.compute(*signals[:2], disturbance=signals[2])[0])


@pytest.mark.parametrize("filtered", [CART, kc.linearize(CART)])
def test_the_loop_that_is_checked_holds_the_filter(filtered, monkeypatch):
    loops = []
    monkeypatch.setattr(stability, "unstable_pole", lambda p, law: loops.append(law.around(p)))
    controllers = designs(kc.kalman(filtered, measured="p", **NOISES))
    for controller, checked in zip(controllers, loops, strict=True):
        loop = kc.closed_loop(CART, controller)
        rest = [float(label == "running") for label in loop.state_labels]
        kept = [not label.startswith(("running", "covariance")) for label in loop.state_labels]
        simulated = ct.linearize(loop, rest, [0, 0]).A[np.ix_(kept, kept)]
        np.testing.assert_allclose(np.poly(checked), np.poly(simulated), atol=1e-4)


def test_a_bad_measurement_leaves_the_memory_as_it_was():
    for controller in designs(kc.kalman(CART, measured="p", **NOISES)):
        controller.reset(estimate=[1, 0.5])
        np.testing.assert_array_equal(controller.estimate, [1, 0.5])
        controller.compute(1.1)
        twin = copy.deepcopy(controller)
        with pytest.raises(InputError, match="measurement must be finite"):
            controller.compute(np.nan)
        with pytest.raises(InputError, match="disturbance must be finite"):
            controller.compute(1.0, disturbance=np.inf)
        assert controller.compute(1.2) == twin.compute(1.2)


def test_a_model_with_delays_is_filtered_too(tanks, delay_model, simulate):
    estimator = kc.kalman(delay_model, process_noise=1e-4, sensor_noise=1e-4)
    controller = kc.mpc(delay_model, 10, 1, 50, track="h2", offset_free=True, estimator=estimator)
    controller.reset(estimate=[1, 1, 1, 0.04, 0.04])
    x = np.ones(2)
    for _ in range(80):
        x = tanks.plant.dynamics(0, x, controller.compute(x[1], 1.1))
    assert x[1] == pytest.approx(1.1, abs=1e-3)


def test_what_does_not_fit_is_refused_by_name(pendulum):
    model, flow = kc.linearize(CART), ct.ss(-1, 1, 1, 0)
    estimator = kc.kalman(model, measured="p", **NOISES)
    with pytest.raises(InputError, match="offset_free= cannot remove the offset of v"):
        kc.mpc(model, 3, 1, 1, estimator=estimator, offset_free=True, track=["p", "v"])
    with pytest.raises(InputError, match="Build both from the same plant"):
        kc.mpc(pendulum.model, 3, 1, 1, estimator=estimator)
    with pytest.raises(InputError, match="must come from kalman"):
        kc.mpc(model, 3, 1, 1, estimator=model)
    with pytest.raises(InputError, match="the controller needs dt="):
        kc.state_feedback(flow, 1, estimator=kc.kalman(flow, **NOISES))
    with pytest.raises(InputError, match="same sampling time"):
        kc.mpc(flow, 3, 1, 1, dt=0.1, estimator=kc.kalman(flow, dt=0.2, **NOISES))
    with pytest.raises(InputError, match="has no estimate"):
        kc.mpc(model, 3, 1, 1).reset(estimate=[0, 0])
    with pytest.raises(InputError, match="an independent disturbance for each of p, v"):
        deaf = kc.kalman(model, process_noise={"v": 1}, sensor_noise=1)
        kc.mpc(model, 3, 1, 1, estimator=deaf, offset_free=True)
    with pytest.raises(InputError, match="estimator= would void what tighten= promises"):
        error = kc.error_system(pendulum.lpv, pendulum.model, pendulum.region)
        kc.mpc(pendulum.model, 3, 1, 1, tighten=error, estimator=kc.kalman(pendulum.lpv, **NOISES))


def test_a_comparison_feeds_back_the_measurements():
    controllers = dict(zip("abcd", designs(kc.kalman(CART, measured="p", **NOISES)), strict=True))
    table = kc.compare_controllers(CART, controllers, np.arange(10), [1, 0], 1, 1)
    for name, controller in controllers.items():
        x, cost = np.array([1.0, 0]), 0
        for _ in range(10):
            u = controller.compute(x[0])[0]
            x, cost = CART.dynamics(0, x, [0, u]), cost + x @ x + u**2
        assert table[name]["cost"] == pytest.approx(cost)
    options = {"reference": [[0, 1]], "operating_point": ([1, 0], [0, 0])}
    with pytest.raises(InputError, match="reference= must be constant"):
        kc.compare_controllers(CART, controllers, np.arange(10), [1, 0], 1, 1, **options)
