import copy

import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers.predictive import gauss_newton, shooting
from pykoopctl.errors import InfeasibleError

UPRIGHT = kc.plant(
    {"a": "a + 0.05*w", "w": "w + 0.98*sin(a) + 1.33*u - 0.13*w"}, inputs=["u"], dt=0.05
)
BOUNDS = {"input_bounds": (-0.75, 0.75)}


@pytest.fixture(scope="module")
def lpv():
    return kc.lift(UPRIGHT, ["a", "w"], region={"a": (-1, 1), "w": (-1, 1), "u": (-1, 1)})


def run(controller, kick=0.0, steps=30):
    x, cost, inputs = np.array([0.8, 0.5]), 0.0, []
    for k in range(steps):
        inputs.append(u := controller.compute(x))
        cost, x = cost + x @ x + u @ u, UPRIGHT.dynamics(0, x, u) + np.array([kick * (k == 12), 0])
    return cost, np.ravel(inputs)


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({}, 0.8),
        ({"state_bounds": {"w": (-1, None)}}, 0.8),
        # The last plan, one sample on, is then no longer the best, and takes a second step too.
        ({"rate_bounds": (-0.5, 0.5), "move_weight": 1, "moves": 6}, 1.1),
    ],
)
def test_it_costs_the_same_in_fewer_steps_even_after_a_kick(lpv, options, share, monkeypatch):
    calls, linearised = [], shooting.Shooting.linearised
    monkeypatch.setattr(
        shooting.Shooting, "linearised", lambda *a: calls.append(1) or linearised(*a)
    )
    cold, _ = run(kc.mpc(lpv, 10, 1, 1, **BOUNDS, **options), kick=-0.9)
    before = len(calls)
    warm, _ = run(kc.mpc(lpv, 10, 1, 1, warm_start=True, **BOUNDS, **options), kick=-0.9)
    assert warm == pytest.approx(cold, rel=1e-3)
    assert len(calls) - before < share * before


def test_the_plan_is_part_of_the_memory(lpv, simulate):
    controller = kc.mpc(lpv, 10, 1, 1, warm_start=True, **BOUNDS)
    _, inputs = run(controller, steps=8)
    twin = copy.deepcopy(controller)
    np.testing.assert_array_equal(simulate(UPRIGHT, controller, 8, [0.8, 0.5]).y[-1], inputs)
    controller.plan([-1, 0])
    assert controller.compute([0.3, 0]) == twin.compute([0.3, 0])
    controller.reset()
    np.testing.assert_array_equal(run(controller, steps=8)[1], inputs)


def test_a_warm_start_that_fails_gives_way_to_a_cold_one(lpv, monkeypatch):
    failures, optimised = [InfeasibleError("injected")], gauss_newton.GaussNewtonPlanner._optimised

    def failing(*arguments):
        if failures:
            raise failures.pop()
        return optimised(*arguments)

    expected = kc.mpc(lpv, 10, 1, 1).compute([0.2, 0])
    monkeypatch.setattr(gauss_newton.GaussNewtonPlanner, "_optimised", failing)
    found = kc.mpc(lpv, 10, 1, 1, warm_start=True).compute([0.2, 0])
    assert found == pytest.approx(expected, rel=1e-3) and not failures


def test_the_shortcuts_change_no_input(lpv, monkeypatch):
    options = {"warm_start": True, "move_weight": 0.5, "state_bounds": (-3, 3), **BOUNDS}
    _, quick = run(kc.mpc(lpv, 10, 1, 1, **options), steps=20)
    monkeypatch.setattr(gauss_newton, "pinned_solution", lambda *_: None)
    monkeypatch.setattr(shooting, "_DENSE", 0)
    monkeypatch.setattr(shooting, "_CHUNK", 7)
    np.testing.assert_allclose(run(kc.mpc(lpv, 10, 1, 1, **options), steps=20)[1], quick, atol=1e-9)
    assert quick.min() == -0.75
