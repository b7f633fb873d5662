import itertools
import math

import control as ct
import numpy as np
import pytest
from scipy import optimize

import pykoopctl as kc
from pykoopctl import gallery
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.errors import InfeasibleError, InputError
from pykoopctl.loops.performance import compare_controllers


def rollout(plant, x0, u):
    x = [np.array(x0, dtype=float)]
    for v in np.reshape(u, (-1, plant.ninputs)):
        x.append(plant.dynamics(0, x[-1], v))
    return np.array(x[1:])


def test_cost_from_35_states_is_near_the_nonlinear_optimum(paper):
    starts = np.transpose([*itertools.product(np.linspace(-1.5, 1.5, 7), np.linspace(-2, 2, 5))])
    controllers = {"LPV": mpc(paper.lpv, 15, 1, 1, input_bounds=(-1.6, 2.1))}
    table = compare_controllers(paper.plant, controllers, np.arange(30), starts, 1, 1)
    assert 6.05 < table["LPV"]["cost"] <= 6.18


def test_inexact_model_with_bounds_against_scipy(pendulum):
    x0, steps = [0.9, 0.0], 8

    def states(u):
        return rollout(pendulum.plant, x0, u)

    best = optimize.minimize(
        lambda u: np.sum(states(u) ** 2 * [10, 0.1]) + 0.1 * u @ u,
        np.zeros(steps),
        bounds=[(-4, 4)] * steps,
        constraints={"type": "ineq", "fun": lambda u: states(u)[:, 1] + 1.5},
        tol=1e-11,
    )
    bounds = {"input_bounds": (-4, 4), "state_bounds": {"omega": (-1.5, None)}}
    Q = [10, 0.1]
    plan = mpc(pendulum.lpv, steps, Q, 0.1, terminal_cost=Q, iterations=30, **bounds).plan(x0)
    assert not pendulum.lpv.exact
    assert plan.x[1].min() == pytest.approx(-1.5)
    np.testing.assert_allclose(plan.u[0, :-1], best.x, atol=5e-3)
    np.testing.assert_allclose(plan.x.T[1:], states(plan.u[0, :-1]), atol=1e-12)


def test_weight_on_observables(paper):
    def cost(u):
        x = rollout(paper.plant, [1, 1], u)
        return np.sum(x**2) + 5 * np.sum(x[:, 0] ** 4) + u @ u

    plan = mpc(paper.lpv, 4, [1, 1, 5], 1, terminal_cost=[1, 1, 5], iterations=50).plan([1, 1])
    np.testing.assert_allclose(plan.u[0, :-1], optimize.minimize(cost, np.zeros(4)).x, atol=2e-3)


@pytest.mark.parametrize("soft", [None, 50.0])
def test_on_a_linear_plant_it_is_the_linear_controller(soft):
    plant = kc.plant({"a": "1.1*a + b + v", "b": "u - v"}, inputs=["u", "v"], dt=True)
    lpv = kc.lift(plant)
    options = {"rate_bounds": (-0.3, 0.3), "state_bounds": (-0.2, 3), "soft": soft, "track": "a"}
    one, other = (mpc(m, 6, 1, 1, **options) for m in (lpv, lpv.frozen([0, 0], [0, 0])))
    x = [2.0, 0.0]
    for _ in range(6):
        u = one.compute(x, 0.5)
        np.testing.assert_allclose(u, other.compute(x, 0.5), atol=1e-7)
        assert one.violation == pytest.approx(other.violation, abs=1e-7)
        x = plant.dynamics(0, x, u)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_plant_with_no_formula(dt):
    def update(t, x, u, params):
        return [-0.5 * math.sin(x[0]) + math.cos(x[0]) * math.tanh(u[0])]

    plants = (
        ct.nlsys(update, states=["x"], inputs=["u"], dt=dt),
        kc.plant({"x": "-0.5*sin(x) + cos(x)*tanh(u)"}, inputs=["u"], dt=dt),
    )
    region = kc.box(x=(-1, 1), u=(-1, 1))
    opaque, formula = (mpc(kc.lift(p, ["x"], region=region), 5, 1, 0.1, dt=0.1) for p in plants)
    np.testing.assert_allclose(opaque.compute([0.8]), formula.compute([0.8]), atol=1e-6)


def test_continuous_model_predicts_the_continuous_plant(simulate):
    example = gallery.pendulum(dt=0)
    controller = mpc(example.lift(), 5, 1, 0.1, dt=0.1)
    predicted = controller.plan([0.8, 0]).x[:, 1]
    reached = simulate(example.plant, controller, 2, [0.8, 0]).x[:2, 1]
    np.testing.assert_allclose(predicted, reached, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The plant is unstable at its operating point")
def test_stabilises_an_unstable_plant(simulate):
    example = gallery.van_der_pol()
    controller = mpc(example.lift(), 10, 1, 0.1, input_bounds=(-1, 1))
    assert np.abs(simulate(example.plant, controller, 120, [2, 0]).x[:2, -1]).max() < 1e-2


def test_fitted_model(paper):
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-2, 2, (2, 200)), rng.uniform(-1, 1, (1, 200))
    following = np.array([0.7 * x[0] + u[0], 0.7 * x[1] + x[0] ** 2 * (u[0] - 0.5)])
    data = kc.snapshots(x, u, following, dt=True)
    fitted = mpc(kc.fit_lpv(data, ["x1", "x2", "x1**2"]), 8, 1, 1)
    assert fitted.compute([1, 1]) == pytest.approx(
        mpc(paper.lpv, 8, 1, 1).compute([1, 1]), abs=1e-3
    )


def test_infeasible_tangent_is_not_an_infeasible_problem():
    lpv = kc.lift(kc.plant({"x": "0.9*x + u + 5*u**3"}, inputs=["u"], dt=True))
    options = {"input_bounds": (-0.5, 0.5), "state_bounds": (1, None)}
    assert mpc(lpv, 3, 1, 1, iterations=1, **options).plan([0.0]).x[0, 1:].min() >= 1
    controller = mpc(lpv, 3, 1, 1, **options)
    np.testing.assert_allclose(controller.plan([0.0]).x[0, 1:], 1, atol=1e-3)
    with pytest.raises(InfeasibleError, match="keep x within"):
        controller.compute([-1.0])


def test_refusals(tanks):
    controller = mpc(tanks.lpv, 5, 1, 1, track="h2")
    with pytest.raises(InputError, match="No steady state"):
        controller.compute([1, 1], -1)
    with pytest.raises(InputError, match="prediction is not finite"):
        controller.compute([-1, 1])
