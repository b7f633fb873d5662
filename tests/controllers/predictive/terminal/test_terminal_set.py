import copy

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from pykoopctl.controllers.predictive.gauss_newton import GaussNewtonPlanner
from pykoopctl.errors import SolverError

EQUATIONS = {"a": "a + 0.2*b", "b": "b + 0.2*(g*sin(a - 1) + u - 2)"}
REGION = {"a": (0.5, 1.5), "b": (-0.6, 0.6), "u": (0.5, 3.5)}
BOUNDS = {"input_bounds": REGION["u"], "state_bounds": {"b": REGION["b"]}}
REST = ([1, 0], [2])
pytestmark = pytest.mark.usefixtures("ticking_clock")


def pendulum(g=1.0):
    """Upright at a = 1, where it takes the input 2."""
    return kc.plant(EQUATIONS, inputs=["u"], dt=0.2, params={"g": g})


def lifted(plant):
    return kc.lift(plant, ["a", "b"], region=REGION, operating_point=REST)


def proven(plant=None, region=REGION, integral=None, **options):
    model = kc.linearize(plant := plant or pendulum(), operating_point=REST)
    K, track = kc.lqr(model, 1, 1, integral=integral)[0], integral and list(integral)
    feedback = kc.state_feedback(model, K, input_bounds=REGION["u"], track=track)
    return kc.region_of_attraction(plant, feedback, region, **{"time_limit": 400} | options)


@pytest.fixture(scope="module")
def basin():
    return proven()


@pytest.fixture(scope="module")
def lpv():
    return lifted(pendulum())


def run(controller, x, steps=60):
    """Simulate by hand, and check the bounds and the convergence. Return the cost."""
    cost, x = 0.0, np.array(x, dtype=float)
    for _ in range(steps):
        (u,) = controller.compute(x)
        cost += (x[0] - 1) ** 2 + x[1] ** 2 + (u - 2) ** 2
        x = x + 0.2 * np.array([x[1], np.sin(x[0] - 1) + u - 2])
        assert 0.5 <= u <= 3.5
        assert abs(x[1]) <= 0.6 + 1e-12
    np.testing.assert_allclose(x, [1, 0], atol=1e-2)
    return cost


def edge(basin, direction):
    """Return the farthest proven start along a ray. How far that is depends on the machine."""
    ray = np.vstack(REST[0]) + np.outer(direction, np.geomspace(1e-4, 1, 999))
    return ray[:, basin.contains(ray)][:, -1]


def sabotage(monkeypatch, fault):
    direction, rng = GaussNewtonPlanner._direction, np.random.default_rng(0)

    def faulty(*arguments):
        if fault == "raises":
            raise SolverError("The QP failed.")
        moves, prices = direction(*arguments)
        return moves + (np.nan if fault == "nan" else rng.normal(size=moves.shape)), prices

    monkeypatch.setattr(GaussNewtonPlanner, "_direction", faulty)


@pytest.mark.parametrize("iterations", [1, None])
def test_it_reaches_the_basin_from_outside_at_the_cost_of_plain_mpc(lpv, basin, iterations):
    controller = kc.mpc(lpv, 25, 1, 1, terminal_set=basin, iterations=iterations, **BOUNDS)
    assert not basin.contains([2.0, 0.1])
    plain = kc.mpc(
        lpv, 25, 1, 1, warm_start=True, state_bounds={"b": (-0.5999, 0.6)}, input_bounds=REGION["u"]
    )
    assert run(controller, [2.0, 0.1], 50) <= 1.001 * run(plain, [2.0, 0.1], 50)


@pytest.mark.parametrize("fault", ["raises", "nan", "noise"])
def test_one_input_is_enough_whatever_becomes_of_the_qps(lpv, basin, monkeypatch, fault):
    controller = kc.mpc(lpv, 25, 1, 1, terminal_set=basin, iterations=1, **BOUNDS)
    x = pendulum().dynamics(0, [2.0, 0.1], controller.compute([2.0, 0.1]))
    sabotage(monkeypatch, fault)
    run(copy.deepcopy(controller), x, 45)


def test_it_needs_no_qp_from_any_proven_start(lpv, basin, monkeypatch):
    controller = kc.mpc(lpv, 2, 1, 1, terminal_set=basin, **BOUNDS)
    sabotage(monkeypatch, "raises")
    for direction in np.random.default_rng(0).normal(size=(4, 2)):
        controller.reset()
        run(controller, edge(basin, direction / np.abs(direction).max()), 30)


def test_a_basin_that_is_not_invariant_will_do(lpv, basin, monkeypatch):
    controller, start = kc.mpc(lpv, 3, 1, 1, terminal_set=basin, **BOUNDS), edge(basin, [1, 0.3])
    monkeypatch.setattr(type(basin), "contains", lambda self, x: np.array_equal(x, start))
    run(controller, start, 30)


def test_it_converges_under_a_cost_that_would_let_the_plant_fall(lpv, basin):
    with pytest.warns(kc.KoopmanWarning, match="does not stabilise"):
        kc.mpc(lpv, 2, 0, 1, terminal_cost=0, **BOUNDS)
    run(
        kc.mpc(lpv, 2, 0, 1, terminal_cost=0, terminal_set=basin, **BOUNDS),
        edge(basin, [1, 0]),
        180,
    )


def test_the_first_plan_is_drawn_into_the_basin(lpv, basin):
    lazy = {"Q": 1e-6, "R": 1, "terminal_cost": 1e-6, **BOUNDS}
    controller = kc.mpc(lpv, 20, terminal_set=basin, **lazy)
    with pytest.warns(kc.KoopmanWarning, match="does not stabilise"):
        assert not basin.contains(kc.mpc(lpv, 20, **lazy).plan([1.7, 0]).states[:, -1])
    assert basin.contains(controller.plan([1.7, 0]).states[:, -1])


def test_a_start_with_no_plan_is_refused_and_a_kick_is_planned_for_anew(lpv, basin):
    controller = kc.mpc(lpv, 20, 1, 1, terminal_set=basin, move_weight=0.1, **BOUNDS)
    with pytest.raises(kc.InfeasibleError, match=r"reach the basin.*longer horizon"):
        controller.compute([4.5, 0])
    with pytest.raises(kc.KoopmanError, match="takes no reference"):
        controller.compute([1.0, 0], [1.2, 0])
    assert controller.compute([1.0, 0]) == pytest.approx(2)
    run(controller, [1.8, 0], 40)


def test_it_runs_in_a_closed_loop_with_a_basin_for_a_range_of_parameters(lpv):
    controller = kc.mpc(lpv, 15, 1, 1, terminal_set=proven(params={"g": (0.95, 1.05)}), **BOUNDS)
    loop = kc.closed_loop(pendulum(), controller)
    response = ct.input_output_response(loop, np.arange(35) * 0.2, initial_state=[1.2, 0, 0])
    np.testing.assert_allclose(response.states[:2, -1], [1, 0], atol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"soft": 10}, "soft= would void"),
        ({"rate_bounds": (-1, 1)}, "rate_bounds= would void"),
        ({"moves": 2}, "moves= would void"),
        ({"track": "a"}, "track= would void"),
        ({"offset_free": True}, "offset_free= would void"),
        ({"input_bounds": (1, 3.5)}, "may break the bound on u"),
        ({"state_bounds": {"a": (None, 1.4)}}, "may break the bound on a"),
        ({"terminal_set": REGION}, "must come from region_of_attraction"),
        ({"model": kc.linearize(pendulum(), operating_point=REST)}, "predicts the plant exactly"),
    ],
)
def test_what_would_void_the_guarantee_is_refused(lpv, basin, options, message):
    arguments = {"model": lpv, "horizon": 5, "Q": 1, "R": 1, "terminal_set": basin} | BOUNDS
    with pytest.raises(kc.KoopmanError, match=message):
        kc.mpc(**arguments | options)


def test_an_estimator_is_refused(lpv, basin):
    model = kc.linearize(pendulum(), operating_point=REST)
    estimator = kc.kalman(model, process_noise=1, sensor_noise=1)
    with pytest.raises(kc.KoopmanError, match="estimator= would void"):
        kc.mpc(lpv, 5, 1, 1, terminal_set=basin, estimator=estimator)


def test_a_basin_of_another_loop_is_refused(lpv, basin):
    with pytest.raises(kc.KoopmanError, match="not the plant of terminal_set="):
        kc.mpc(lifted(pendulum(1.001)), 5, 1, 1, terminal_set=basin)
    elsewhere = kc.lift(pendulum(), ["a", "b"], region=REGION, operating_point={"a": 1.1})
    with pytest.raises(kc.KoopmanError, match=r"the MPC steers to a=1\.1"):
        kc.mpc(elsewhere, 5, 1, 1, terminal_set=basin)
    with pytest.raises(kc.KoopmanError, match="remembers nothing"):
        kc.mpc(lpv, 5, 1, 1, terminal_set=proven(integral={"a": 0.1}, time_limit=50))
    stale = proven(plant := pendulum(), time_limit=50)
    plant.params["g"] = 1.5
    with pytest.raises(kc.KoopmanError, match="not the plant of terminal_set="):
        kc.mpc(lifted(plant), 5, 1, 1, terminal_set=stale)


def test_clipping_keeps_input_bounds_that_the_region_does_not(lpv):
    wide = proven(region=REGION | {"u": (-50, 50)}, time_limit=50)
    assert kc.mpc(lpv, 5, 1, 1, terminal_set=wide, **BOUNDS).compute([1, 0]) == pytest.approx(2)


def test_export_refuses_it(lpv, basin, tmp_path):
    with pytest.raises(kc.KoopmanError, match="terminal_set="):
        kc.export(kc.mpc(lpv, 5, 1, 1, terminal_set=basin), tmp_path / "firmware")


@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32 - 1))
def test_any_weights_and_horizon_keep_the_promise(lpv, basin, seed):
    rng = np.random.default_rng(seed)
    Q, (R, P) = 10 ** rng.uniform(-3, 3, 2), 10 ** rng.uniform(-3, 3, 2)
    options = {"terminal_cost": P, "terminal_set": basin, "iterations": 1, **BOUNDS}
    controller = kc.mpc(lpv, int(rng.integers(1, 12)), Q, R, **options)
    x, plant = edge(basin, rng.uniform(-1, 1, 2)), pendulum()
    for _ in range(25):
        x = plant.dynamics(0, x, u := controller.compute(x))
        assert 0.5 <= u[0] <= 3.5
        assert abs(x[1]) <= 0.6 + 1e-12
