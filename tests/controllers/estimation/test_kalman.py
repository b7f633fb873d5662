import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from pykoopctl.errors import InputError

CART = kc.plant({"p": "p + v", "v": "v + u"}, inputs=["u"], dt=True)
NOISES = {"process_noise": 0.01, "sensor_noise": 0.1}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1.0, 1e3]))
def test_the_steady_filter_is_that_of_dlqe_in_any_units(seed, spread):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(4, 4)) / 2, rng.normal(size=(4, 2)), rng.normal(size=(2, 4))
    A[:, 0] = 0.0
    W, V = np.cov(rng.normal(size=(4, 9))), np.cov(rng.normal(size=(2, 9)))
    L, P, _ = ct.dlqe(A, np.eye(4), C, (W + W.T) / 2, (V + V.T) / 2)
    T = spread ** np.array([[-1], [0], [1], [0.5]])
    model = ct.ss(T * A / T.T, T * B, C / T.T, 0, dt=0.1)
    estimator = kc.kalman(model, process_noise=T * W * T.T, sensor_noise=V)
    np.testing.assert_allclose(estimator.L / T, L, atol=1e-7)
    np.testing.assert_allclose(estimator.P / T / T.T, P, atol=1e-7)

    (y, u), x, expected = rng.normal(size=(2, 2, 10)), np.zeros(4), []
    for k in range(10):
        expected.append(x + P @ C.T @ np.linalg.solve(C @ P @ C.T + V, y[:, k] - C @ x))
        x = A @ x + B @ u[:, k] + L @ (y[:, k] - C @ x)
    np.testing.assert_allclose(estimator.filter(y, u) / T, np.transpose(expected), atol=1e-6)


def test_the_extended_filter_is_the_textbook_one():
    equations = {"a": "a + 0.1*b", "b": "b - 0.3*sin(a) + 0.1*u*cos(a)"}
    plant = kc.plant(equations, inputs=["u"], dt=True, outputs={"y": "sin(a) + 0.2*b"})
    W, V = np.diag([1e-3, 1e-2]), np.array([[0.02, 0.01], [0.01, 0.05]])
    estimator = kc.kalman(plant, process_noise=W, sensor_noise=V, measured=["y", "b"])
    _, P, _ = ct.dlqe([[1, 0.1], [-0.3, 1]], np.eye(2), [[1, 0.2], [0, 1]], W, V)
    rng, x, expected = np.random.default_rng(0), np.zeros(2), []
    y, u = rng.normal(0.4, 0.3, (2, 20)), rng.normal(size=20)
    for k in range(20):
        C = np.array([[np.cos(x[0]), 0.2], [0, 1]])
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
        expected.append(x := x + gain @ (y[:, k] - [np.sin(x[0]) + 0.2 * x[1], x[1]]))
        A = np.array([[1, 0.1], [-0.3 * np.cos(x[0]) - 0.1 * u[k] * np.sin(x[0]), 1]])
        x, P = plant.dynamics(0, x, [u[k]]), A @ (P - gain @ C @ P) @ A.T + W
    np.testing.assert_allclose(estimator.filter(y, u), np.transpose(expected), atol=1e-10)


def test_all_kinds_of_model_agree_on_an_affine_plant_in_continuous_time():
    plant = kc.plant({"a": "b - 3", "b": "5 - a - b + u"}, inputs=["u"], dt=0)
    rest, options = ([4, 3], [2]), {**NOISES, "measured": "a", "dt": 0.1}
    lpv = kc.lift(plant, ["a", "b"], operating_point=rest)
    with_a_constant = kc.lift(plant, ["a", "b", "1"], operating_point=rest).frozen(*rest)
    y, u = np.random.default_rng(0).normal([[4], [2]], size=(2, 15))
    first = kc.kalman(plant, operating_point=rest, **options).filter(y, u)
    for model in lpv, lpv.frozen(*rest), with_a_constant:
        np.testing.assert_allclose(kc.kalman(model, **options).filter(y, u), first, atol=1e-4)


@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("build", [lambda plant: plant, kc.lift, kc.linearize])
def test_a_hidden_mode_is_named(build, dt):
    cart = CART if dt else kc.plant({"p": "v", "v": "u"}, inputs=["u"], dt=0)
    with pytest.raises(InputError, match=f"from v: the mode of p, with the eigenvalue {int(dt)},"):
        kc.kalman(build(cart), measured="v", **NOISES)


def test_a_hidden_mode_that_decays_is_left_to_the_model():
    model = ct.ss(np.diag([0.5, 1.1]), [[1], [1]], [[0, 1]], 0, dt=True)
    assert kc.kalman(model, **NOISES).L[0] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor_noise": 0}, "sensor_noise must be positive definite.*variance"),
        ({"process_noise": [[1, 2], [2, 1]]}, "process_noise must be positive semidefinite"),
        ({"process_noise": 0}, "process_noise must be positive"),
        ({"process_noise": {"p": 1}}, "leaves out a mode that does not decay"),
        ({"process_noise": [1, 2, 3]}, "process_noise must be a number, 2 diagonal"),
        ({"measured": "q"}, "Unknown name 'q' in measured"),
        ({"measured": []}, "at least one"),
        ({"dt": -1}, "dt must be a positive"),
    ],
)
@pytest.mark.parametrize("model", [CART, kc.linearize(CART)])
def test_bad_arguments(model, options, message):
    with pytest.raises(InputError, match=message):
        kc.kalman(model, **NOISES | options)


def test_an_estimate_that_leaves_the_domain_is_refused():
    plant = kc.plant({"h": "h - 0.1*sqrt(h) + u"}, inputs=["u"], dt=True)
    estimator = kc.kalman(plant, operating_point=([1], [0.1]), **NOISES)
    with pytest.raises(InputError, match="By sample 2, the estimate has left"):
        estimator.filter([1, -50, 1], [0.1] * 3)
