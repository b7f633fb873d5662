"""Previews, measured disturbances, move weights and moves, against the problem written out."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import pykoopctl as kc
from pykoopctl.errors import InfeasibleError, InputError

A = np.array([[1.05, 0.2, 0], [0, 0.7, 0.3], [0.1, 0, 0]])
B, E = np.array([[0.1, 0], [0.5, 0.2], [0, 1]]), np.array([0.3, 0, -0.4])
X_OP, U_OP, W_OP = np.array([1.0, -2, 30]), np.array([0.5, 4]), 7.0
Q, R, S, P = np.diag([2, 1, 0.5]), np.diag([0.1, 0.3]), np.diag([0.7, 0.2]), np.diag([5, 4, 3])
N = 6


@pytest.fixture(scope="module")
def lpv():
    def update(t, x, u, params):
        return X_OP + A @ (x - X_OP) + B @ (u[[0, 2]] - U_OP) + E * (u[1] - W_OP)

    plant = ct.nlsys(update, states=["a", "b", "c"], inputs=["u1", "w", "u2"], dt=True)
    return kc.lift(plant, ["a", "b", "c"], operating_point=(X_OP, [0.5, W_OP, 4]))


def frozen(lpv):
    return lpv.frozen(X_OP, lpv.operating_point.inputs)


def plain_qp(x0, last, r, w, moves, bound):
    """In deviations, as bounded least squares in the free inputs."""
    r, w = (np.pad(M, ((0, 0), (0, N + 1)), mode="edge") for M in (r, w))
    at_rest = np.block([[A - np.eye(3), B], [np.eye(2, 5)]])
    steady = np.linalg.solve(at_rest, np.vstack([-np.outer(E, w[0, : N + 1]), r[:, : N + 1]]))

    def residuals(free):
        x, before, terms = x0, last, []
        for k in range(N):
            u = free.reshape(-1, 2)[min(k, moves - 1)]
            terms += [R**0.5 @ (u - steady[3:, k]), S**0.5 @ (u - before)]
            x, before = A @ x + B @ u + E * w[0, k], u
            terms.append((Q if k < N - 1 else P) ** 0.5 @ (x - steady[:3, k + 1]))
        return np.concatenate(terms)

    zero = residuals(np.zeros(2 * moves))
    J = np.transpose([residuals(unit) - zero for unit in np.eye(2 * moves)])
    best = optimize.lsq_linear(J, -zero, (-bound, bound), method="bvls", tol=1e-14).x
    return best.reshape(-1, 2)[np.minimum(np.arange(N), moves - 1)].T


@pytest.mark.parametrize("kind", ["lti", "lpv", "warm"])
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, N), st.integers(1, N + 3), st.integers(1, N + 3))
def test_the_plan_is_that_of_a_plain_qp(lpv, kind, seed, moves, references, disturbances):
    rng = np.random.default_rng(seed)
    controller = kc.mpc(
        frozen(lpv) if kind == "lti" else lpv,
        *(N, Q, R),
        terminal_cost=P,
        input_bounds=(U_OP - 0.6, U_OP + 0.6),
        track=["a", "b"],
        disturbances="w",
        move_weight=S,
        moves=moves,
        warm_start=kind == "warm",
    )
    controller.reset(last_input=(last := rng.normal(size=2) / 3) + U_OP)
    for x in rng.normal(size=(2, 3)):
        r, w = rng.normal(size=(2, references)) / 3, rng.normal(size=(1, disturbances))
        expected, given = plain_qp(x, last, r, w, moves, 0.6), (x + X_OP, r + X_OP[:2, None])
        plan = controller.plan(*given, disturbance=w + W_OP)
        np.testing.assert_allclose(plan.u[:, :-1] - U_OP[:, None], expected, atol=1e-7)
        np.testing.assert_allclose(
            plan.x[:, 1] - X_OP, A @ x + B @ expected[:, 0] + E * w[0, 0], atol=1e-7
        )
        last = controller.compute(*given, disturbance=w + W_OP) - U_OP
        np.testing.assert_allclose(last, expected[:, 0], atol=1e-7)


@pytest.mark.parametrize("on_input", [R, 0 * R])
def test_the_default_terminal_cost_makes_it_the_lqr_of_the_input_changes(lpv, on_input):
    joint = np.block([[A, B], [np.zeros((2, 3)), np.eye(2)]]), np.vstack([B, np.eye(2)])
    weights = np.diag([*np.diag(Q), *np.diag(on_input)]), on_input + S
    K, _, _ = ct.dlqr(*joint, *weights, np.vstack([np.zeros((3, 2)), on_input]))
    x, last = np.array([1, -1, 0.5]), np.array([0.3, -0.2])
    for model in lpv, frozen(lpv):
        controller = kc.mpc(model, 2, Q, on_input, move_weight=S, disturbances="w")
        controller.reset(last_input=last + U_OP)
        np.testing.assert_allclose(controller.compute(x + X_OP) - U_OP, last - K @ [*x, *last])


def test_a_measured_disturbance_is_fed_forward_in_a_loop(simulate):
    plant = kc.plant({"x": "0.8*x + u + 0.5*d + leak"}, inputs=["leak", "d", "u"], dt=True)
    model = kc.linearize(plant)[:, ["d", "u"]]
    for controller in (
        kc.mpc(model, 4, 1, 1, disturbances="d"),
        kc.state_feedback(model, 0.3, disturbances="d"),
    ):
        assert controller.input_labels == ["x", "d"]
        d = np.sin(np.arange(10))
        run = simulate(plant, controller, 10, [0], [0 * d, d])
        np.testing.assert_allclose(run.outputs, [0 * d, -0.5 * d], atol=1e-12)


def test_the_history_of_a_model_with_delays_holds_the_disturbance():
    plant = kc.plant({"y": "0.5*y + s", "s": "0.3*s + u + d"}, inputs=["d", "u"], dt=True)
    inputs = np.random.default_rng(0).normal(size=(2, 40))
    y = ct.input_output_response(plant, np.arange(40), inputs).y[0]
    data = ct.TimeResponseData(np.arange(40), y, None, inputs, input_labels=["d", "u"])
    controller, x = kc.mpc(kc.edmd(data, delays=1), 5, 1, 1, disturbances="d"), np.zeros(2)
    controller.reset(last_input=0)
    for d in 0, 1, -2, 0.5, 3:
        x = plant.dynamics(0, x, [d, *controller.compute(x[0], 0, disturbance=d)])
        np.testing.assert_allclose(x, 0, atol=1e-8)


def test_tightening_covers_a_disturbance_only_within_its_box():
    plant = kc.plant({"x": "0.5*x + u + (1 + 0.2*x)*d"}, inputs=["d", "u"], dt=True)
    lpv, box = kc.lift(plant), kc.box(x=(-1, 1), d=(-0.5, 0.5), u=(-2, 2))
    model = lpv.frozen([0], [0, 0])
    options = {"state_bounds": (None, 0.5), "track": "x", "disturbances": "d", "moves": 1}
    controller = kc.mpc(model, 3, 1, 0.01, tighten=kc.error_system(lpv, model, box), **options)
    for x, d in np.random.default_rng(0).uniform([-1, -0.5], [1, 0.5], (30, 2)):
        assert plant.dynamics(0, [x], [d, *controller.compute(x, 0.9, disturbance=d)]) <= 0.5
    with pytest.raises(InfeasibleError, match=r"d is outside \[-0.5, 0.5\]"):
        controller.compute(0, disturbance=0.6)


def test_forms_of_a_preview(lpv):
    controller = kc.mpc(frozen(lpv), N, Q, R, track=["a", "b"], disturbances="w")
    expected = controller.compute(X_OP, [[1, 2, 3], [-1, -1, -1]], disturbance=[[7, 8]])
    named = controller.compute(X_OP, {"b": -1, "a": [1, 2, 3]}, disturbance=[7, 8, 8])
    np.testing.assert_array_equal(named, expected)
    for wrong in np.ones((3, 2)), np.ones(3), np.ones((2, 0)), np.ones((2, 2, 2)):
        with pytest.raises(InputError, match=r"as a preview, the shape \(2, steps\)"):
            controller.compute(X_OP, wrong)
    with pytest.raises(InputError, match="name one in disturbances="):
        kc.mpc(frozen(lpv), N, Q, 1).compute(X_OP, disturbance=7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": N + 1}, "moves is 7, past the limit of 6"),
        ({"moves": 0}, "moves must be a whole number"),
        ({"move_weight": -1}, "move_weight must be positive semidefinite"),
        ({"R": 0, "move_weight": {"u1": 1}}, r"R \+ move_weight must be positive definite"),
        ({"disturbances": "a"}, "Unknown name 'a' in disturbances"),
        ({"disturbances": ["u1", "u2", "w"]}, "leave at least one to be driven"),
        ({"disturbances": "w", "input_bounds": {"w": (0, 1)}}, "Unknown name 'w'"),
        ({"warm_start": "yes"}, "warm_start must be True or False"),
    ],
)
def test_bad_options(lpv, options, message):
    with pytest.raises(InputError, match=message):
        kc.mpc(lpv, N, **{"Q": 1, "R": 1} | options)
