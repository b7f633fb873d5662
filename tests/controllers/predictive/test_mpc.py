import control as ct
import numpy as np
import pytest
from control import optimal
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import pykoopctl as kc
from pykoopctl.controllers.feedback.lqr import lqr
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.errors import InfeasibleError, InputError

INTEGRATOR = ct.ss([[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), 0, 0.1)


def test_same_inputs_as_control_optimal(paper):
    model, steps = paper.lpv.frozen([1, 0], [0.5]), 8
    Q, x = np.diag([1.0, 1, 0]), [1.5, -2]
    bounds = optimal.input_range_constraint(model, [-0.25], [0.3])
    states = optimal.state_range_constraint(model, [-9, -2.6, -9], [9, 9, 9])
    theirs = optimal.solve_optimal_trajectory(
        model,
        np.arange(steps + 1),
        model.lift(x),
        optimal.quadratic_cost(model, Q, 1),
        [bounds, states],
        terminal_cost=optimal.quadratic_cost(model, 3 * Q, None),
        minimize_options={"ftol": 1e-10},
        print_summary=False,
    )
    ours = mpc(model, steps, Q, 1, input_bounds=bounds, state_bounds=states, terminal_cost=3)
    plan = ours.plan(x)
    assert (plan.u.min(), plan.x[1].min()) == pytest.approx((-0.25, -2.6))
    np.testing.assert_allclose(plan.u[0, :-1], theirs.inputs.ravel()[:-1], atol=1e-3)
    np.testing.assert_allclose(plan.x, theirs.states[:2], atol=1e-3)


@given(st.integers(0, 10_000), st.sampled_from([None, 30.0]))
def test_random_problems_against_scipy(seed, soft):
    rng, steps = np.random.default_rng(seed), 4
    A, B, x0 = 0.6 * rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=3)
    A[:, 2] *= seed % 2  # A pole at zero.
    last = rng.uniform(-0.3, 0.3, 2)

    def states(u):
        x = [x0]
        for v in u.reshape(steps, 2):
            x.append(A @ x[-1] + B @ v)
        return np.array(x[1:])

    ceiling = states(np.tile(last, steps))[:, 0].max() + 0.01 - (soft is not None)

    def cost(u):
        excess = np.maximum(states(u)[:, 0] - ceiling, 0)
        return np.sum(states(u) ** 2) + 0.1 * u @ u + (soft or 0) * excess @ excess

    def room(u):
        rates = np.diff(np.vstack([last, u.reshape(steps, 2)]), axis=0).ravel()
        return np.r_[0.2 - rates, 0.3 + rates, [] if soft else ceiling - states(u)[:, 0]]

    size = cost(np.tile(last, steps))
    best = optimize.minimize(
        lambda u: cost(u) / size,
        np.tile(last, steps),
        bounds=[(-0.5, 0.4)] * 2 * steps,
        constraints={"type": "ineq", "fun": room},
        tol=1e-13,
    )
    controller = mpc(
        ct.ss(A, B, np.eye(3), 0, True),
        steps,
        1,
        0.1,
        input_bounds=(-0.5, 0.4),
        rate_bounds=(-0.3, 0.2),
        state_bounds={"x[0]": (None, ceiling)},
        soft=soft,
        terminal_cost=1,
    )
    controller.reset(last_input=last)
    np.testing.assert_allclose(controller.plan(x0).u.T[:-1].ravel(), best.x, atol=1e-3)
    controller.compute(x0)
    excess = max(states(best.x)[:, 0].max() - ceiling, 0)
    assert controller.violation == pytest.approx(excess, abs=1e-3)


@pytest.mark.parametrize("horizon", [1, 7, 200])
def test_without_bounds_it_is_lqr_even_if_very_unstable(horizon):
    plant = kc.plant({"a": "3*a + b + 1", "b": "2*b + u"}, inputs=["u"], dt=True)
    model = kc.lift(plant, ["a", "b", "1"]).frozen([0, 0], [0])
    expected = -lqr(model, 1, 1)[0] @ [0.3, -1, 1]
    np.testing.assert_allclose(mpc(model, horizon, 1, 1).compute([0.3, -1]), expected)


@pytest.mark.parametrize(("x_unit", "u_unit", "cost"), [(1e-7, 1e6, 1), (1e6, 1e-8, 1e-12)])
def test_units_do_not_matter(x_unit, u_unit, cost):
    def plan(a, b, c):
        model = ct.ss(INTEGRATOR.A, INTEGRATOR.B * a / b, np.eye(2), 0, 0.1)
        bounds = {"input_bounds": (-b, b), "state_bounds": {"x[1]": (-0.5 * a, None)}}
        controller = mpc(model, 20, c / a**2, 0.1 * c / b**2, track="x[0]", **bounds)
        return controller.plan([3 * a, 0], a).u / b

    np.testing.assert_allclose(plan(x_unit, u_unit, cost), plan(1, 1, 1), atol=1e-7)


def test_bounds_and_constraint_objects_are_physical(tanks):
    plant, x = tanks.plant, [0.9, 0.6]
    forms = [
        {"input_bounds": (0.03, 0.055), "state_bounds": (None, [1.1, np.inf])},
        {"input_bounds": {"q": (0.03, 0.055)}, "state_bounds": {"h1": (None, 1.1)}},
        {
            "input_bounds": optimal.input_range_constraint(tanks.model, 0.03, 0.055),
            "state_bounds": [optimal.state_poly_constraint(plant, [[2, 0]], [2.2])],
        },
        {
            "input_bounds": optimize.LinearConstraint([0, 0, -1], -0.055, -0.03),
            "state_bounds": optimal.state_poly_constraint(tanks.model, np.eye(5)[0], 1.1),
        },
    ]
    plans = [mpc(tanks.model, 10, {"h2": 1}, 1, **form).plan(x) for form in forms]
    assert plans[0].u.max() == pytest.approx(0.055)
    assert plans[0].x[0].max() == pytest.approx(1.1)
    for plan in plans[1:]:
        np.testing.assert_allclose(plan.u, plans[0].u, atol=1e-9)


@given(st.floats(0.001, 0.039), st.floats(0.041, 0.5))
def test_input_bounds_hold_to_the_last_bit(tanks, lower, upper):
    controller = mpc(tanks.model, 2, 1, 1e-3, input_bounds=(lower, upper))
    assert lower <= controller.compute([1.8, 1.8])[0] <= controller.compute([0, 0])[0] <= upper


def test_a_mixed_constraint_joins_state_and_input_of_one_sample():
    mixed = optimize.LinearConstraint([0, 1, 1], -0.5, 0.5)
    plan = mpc(INTEGRATOR, 10, 1, 0.01, state_bounds=mixed).plan([5, 0.2])
    np.testing.assert_allclose((plan.x[1] + plan.u[0])[:-1], -0.5)


def test_rates_hold_in_closed_loop(tanks, simulate):
    controller = mpc(tanks.model, 10, 1, 1, rate_bounds=(-0.001, 0.002))
    rates = np.diff(simulate(tanks.plant, controller, 40, [0.6, 0.6]).y[2], prepend=0.04)
    assert (rates.min(), rates.max()) == pytest.approx((-0.001, 0.002))


@pytest.mark.parametrize("kind", ["model", "lpv"])
def test_offset_free_on_the_tanks_with_a_wrong_outlet(tanks, simulate, kind):
    def offset(**options):
        model = getattr(tanks, kind)
        controller = mpc(model, 8, {"h2": 1}, 50, input_bounds=(0.02, 0.06), track="h2", **options)
        return abs(simulate(tanks.plant, controller, 100, [1, 1], 1.4, {"k": 0.045}).y[1, -1] - 1.4)

    assert offset() > 0.01
    assert offset(offset_free=True) < 1e-6


def test_offset_free_on_the_reactor(reactor, simulate):
    def offset(**options):
        controller = mpc(reactor.model, 15, {"T": 1}, 0.1, input_bounds=(280, 298), **options)
        return abs(
            simulate(reactor.plant, controller, 300, reactor.rest.states, 318).y[1, -1] - 318
        )

    assert offset(track="T") > 0.01
    assert offset(track="T", offset_free=0.5) < 1e-6


def test_offset_free_with_spare_inputs_and_with_a_whole_state(motor, tanks, simulate):
    controller = mpc(motor.model, 10, {"w": 1}, 0.3, track="w", offset_free=True)
    assert simulate(motor.plant, controller, 200, [0.4, 1], 1.3).y[1, -1] == pytest.approx(1.3)
    controller, x = mpc(tanks.model, 10, 1, 50, offset_free=True), [1, 1]
    for _ in range(150):
        x = tanks.plant.dynamics(0, x, controller.compute(x, [1.5, 1.5]))
    np.testing.assert_allclose(x, 1.5, atol=1e-6)


def test_reference_with_a_constant_observable(simulate):
    plant = kc.plant({"x": "0.5*x + 2 + u"}, inputs=["u"], dt=True)
    controller = mpc(kc.lift(plant, ["x", "1"]).frozen([0], [0]), 5, 1, 1, track="x")
    np.testing.assert_allclose(simulate(plant, controller, 40, [0], 3.0).y[:, -1], [3, -0.5])


def test_continuous_model_is_held_between_samples():
    model = ct.ss([[0, 1], [-2, -0.1]], [[0], [1]], np.eye(2), 0)
    K = ct.dlqr(model.sample(0.2), np.eye(2), 1)[0]
    np.testing.assert_allclose(mpc(model, 5, 1, 1, dt=0.2).compute([1, 2]), -K @ [1, 2])


def test_infeasible_raises_and_leaves_no_trace():
    bounds = {"input_bounds": (-1, 1), "state_bounds": {"x[0]": (-1, 1)}}
    controller = mpc(INTEGRATOR, 20, 1, 0.1, **bounds)
    before = controller.compute([0.5, 0.9])
    with pytest.raises(InfeasibleError, match=r"infeasible at x\[0\]=0.5, x\[1\]=2: no inputs"):
        controller.compute([0.5, 2])
    with pytest.raises(InfeasibleError, match="1 step.* ahead, whatever the input"):
        controller.compute([2, 0])
    np.testing.assert_allclose(controller.compute([0.5, 0.9]), before)

    gentle = mpc(INTEGRATOR, 20, 1, 0.1, soft=1e6, **bounds)
    assert gentle.compute([0.5, 2]) == pytest.approx(-1)
    assert gentle.violation == pytest.approx(1.6)  # Full braking takes 2.1 of room.
    gentle.compute([0, 0])
    assert gentle.violation == 0


def test_unstabilisable_model_needs_a_terminal_cost():
    model = ct.ss(np.diag([1.5, 1]), [[0], [1]], np.eye(2), 0, True)
    with pytest.raises(InputError, match="not stabilisable.*terminal_cost="):
        mpc(model, 1, 1, 1)
    assert mpc(model, 1, 1, 1, terminal_cost=1).compute([1, 1]) == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "at least 1"),
        ({"horizon": 10**9}, "past the limit"),
        ({"model": "A"}, "must be a StateSpace"),
        ({"model": ct.ss(-1, 1, 1, 0)}, "needs dt="),
        ({"dt": 0.2}, "cannot run at dt=0.2"),
        ({"R": -1}, "positive definite"),
        ({"terminal_cost": np.eye(3)}, "terminal_cost must"),
        ({"input_bounds": (1, -1)}, "no value"),
        ({"input_bounds": 1}, r"must be \(lower, upper\)"),
        ({"input_bounds": np.array(1.0)}, r"must be \(lower, upper\)"),
        ({"input_bounds": (np.nan, 1)}, "Each end"),
        ({"state_bounds": ([0, 0, 0], 1)}, "Each end"),
        ({"state_bounds": {"z": (0, 1)}}, "Unknown name"),
        ({"state_bounds": optimize.LinearConstraint([1, 0], 0, 1)}, "fits neither"),
        ({"state_bounds": optimal.output_range_constraint(INTEGRATOR, [0, 0], [1, 1])}, "by name"),
        ({"rate_bounds": (0.1, 1)}, "stay constant"),
        ({"soft": 10}, "needs state_bounds"),
        ({"soft": True, "state_bounds": (-1, 1)}, "positive number"),
        ({"offset_free": 2}, "at most 1"),
        ({"iterations": 3}, "for a KoopmanLPV"),
        ({"track": "x[1]"}, "cannot hold"),
        ({"track": True}, "must name"),
        ({"name": "a.b"}, "without dots"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        mpc(**{"model": INTEGRATOR, "horizon": 5, "Q": 1, "R": 1} | options)
