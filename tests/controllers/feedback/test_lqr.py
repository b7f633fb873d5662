import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import pykoopctl as kc
from pykoopctl.controllers.feedback.lqr import lqr
from pykoopctl.errors import InputError


def long_horizon_gain(A, B, Q, R):
    S = np.zeros_like(Q)
    for _ in range(3000):
        K = np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
        S = Q + K.T @ R @ K + (A - B @ K).T @ S @ (A - B @ K)
    return K


@given(st.integers(0, 10_000), st.sampled_from([0, True]))
def test_agrees_with_python_control(seed, dt):
    rng = np.random.default_rng(seed)
    A, B, L = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), rng.normal(size=(4, 4))
    model, Q, R = ct.ss(A, B, np.eye(4), 0, dt), L @ L.T, np.array([[2, 0.5], [0.5, 1]])
    ours, theirs = lqr(model, Q, R), (ct.dlqr if dt else ct.lqr)(model, Q, R)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(np.poly(ours[2]), np.poly(theirs[2]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "Q",
    [[1, 2], np.diag([1, 2]), np.diag([1, 2, 0]), {"x2": 2, "x1": 1}, [[1, 1e-16], [-1e-16, 2]]],
)
def test_forms_of_the_weight(paper, Q):
    model = paper.lpv.frozen([1, 0], [0.5])
    expected = ct.dlqr(model.A, model.B, np.diag([1, 2, 0]), 3)[0]
    np.testing.assert_allclose(lqr(model, Q, {"u": 3})[0], expected, atol=1e-10)


def test_weights_follow_the_states_when_observables_are_reordered(paper):
    first = lqr(paper.lpv.frozen([1, 0], [0]), [1, 5], 1)[0]
    second = lqr(kc.lift(paper.plant, ["x1**2", "x2", "x1"]).frozen([1, 0], [0]), [1, 5], 1)[0]
    np.testing.assert_allclose(second, first[:, ::-1], atol=1e-10)


@pytest.mark.parametrize("noise", [0, 1e-16])
@pytest.mark.parametrize(
    "marginal", [[[1.0]], [[-1.0]], [[0.6, 0.8], [-0.8, 0.6]], [[1.0, 0], [0, 1.0]]]
)
@pytest.mark.parametrize("rotated", [False, True])
def test_unreachable_marginal_modes_get_the_long_horizon_gain(marginal, noise, rotated):
    rng, n = np.random.default_rng(1), 2 + len(marginal)
    A, B = linalg.block_diag([[1.2, 1], [0, 0]], marginal), np.zeros((n, 2))
    A[:2, 2:], B[:2] = rng.normal(size=(2, n - 2)), rng.normal(size=(2, 2))
    expected = long_horizon_gain(A, B, np.eye(n), np.eye(2))
    T = np.linalg.qr(rng.normal(size=(n, n)))[0] if rotated else np.eye(n)
    A, B = T @ A @ T.T + noise * rng.normal(size=A.shape), T @ B + noise
    K, S, _ = lqr(ct.ss(A, B, np.eye(n), 0, True), 1, 1)
    np.testing.assert_allclose(K @ T, expected, atol=1e-7)
    assert np.linalg.eigvalsh(S)[0] > -1e-9


def test_constant_in_continuous_time():
    model = kc.lift(kc.plant({"x": "3 + u"}, inputs=["u"], dt=0), ["x", "1"]).frozen([0], [0])
    np.testing.assert_allclose(lqr(model, 4, 1)[0], [[2, 3]])


def test_constant_of_a_fitted_model():
    x, u = np.random.default_rng(0).normal(size=(2, 200))
    model = kc.edmd(kc.snapshots(x, u, 0.5 * x + u + 2, dt=True), ["1"])
    A, B = np.array([[0.5, 2], [0, 1]]), np.array([[1.0], [0]])
    expected = long_horizon_gain(A, B, np.diag([1.0, 0]), np.eye(1))
    np.testing.assert_allclose(lqr(model, 1, 1)[0], expected, atol=1e-8)


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_units_do_not_matter(scale):
    A, B, T = np.array([[1, 0.1], [0, 1]]), np.array([[0], [0.1]]), np.diag([scale, 1 / scale])
    back = np.linalg.inv(T)
    K = lqr(ct.ss(T @ A @ back, T @ B / scale, back, 0, True), back**2, scale**-2)[0]
    np.testing.assert_allclose(K @ T / scale, ct.dlqr(A, B, np.eye(2), 1)[0], rtol=1e-6)


@pytest.mark.parametrize("dt", [0, True])
def test_integral_action_is_python_controls(dt):
    model = ct.ss([[0.5, 1], [-0.3, 0.1]], [[0], [1]], np.eye(2), 0, dt)
    design = ct.dlqr if dt else ct.lqr
    expected = design(model, np.diag([1, 1, 0.2]), 1, integral_action=np.array([[1.0, 0]]))[0]
    np.testing.assert_allclose(lqr(model, 1, 1, integral={"x[0]": 0.2})[0], expected)


@pytest.mark.parametrize(
    ("Q", "R", "integral", "message"),
    [
        (np.eye(4), 1, None, "2 signals x1, x2 or all 3 observables"),
        (np.ones((2, 3)), 1, None, "2×2 matrix"),
        ([1, -1], 1, None, "semidefinite"),
        ([[0, 1], [1, 0]], 1, None, "semidefinite"),
        ([[1, 1], [0, 1]], 1, None, "symmetric"),
        ([1, np.nan], 1, None, "finite"),
        ({"x3": 1}, 1, None, "Unknown name"),
        (1, 0, None, "positive definite"),
        (1, np.eye(2), None, "1×1 matrix"),
        (1, 1, ["x1"], "dict of weights"),
        (1, 1, {"x1": 0}, "positive definite"),
        (1, 1, {"x1": 1, "x2": 1}, "cannot hold x1, x2"),
    ],
)
def test_bad_weights(paper, Q, R, integral, message):
    with pytest.raises(InputError, match=message):
        lqr(paper.model, Q, R, integral=integral)


def test_models_without_a_regulator(paper):
    with pytest.raises(InputError, match=r"not stabilisable.*eigenvalue 1\.5"):
        lqr(ct.ss(np.diag([1.5, 2]), [[0], [1]], np.eye(2), 0, True), 1, 1)
    with pytest.raises(InputError, match="Q does not see"):
        lqr(ct.ss(np.diag([1, 0.5]), [[1], [1]], np.eye(2), 0, True), [0, 1], 1)
    with pytest.raises(InputError, match="frozen"):
        lqr(paper.lpv, 1, 1)
