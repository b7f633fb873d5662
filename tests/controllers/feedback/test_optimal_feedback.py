import itertools

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from tests import basin_plants

CUBIC = kc.plant({"x": "x + 0.5*x**3 + u"}, inputs=["u"], dt=True)
BOX = {"x": (-2, 2), "u": (-5, 5)}


def outcome(step, law, starts, region, steps=80):
    """Return each run's cost with Q = R = 1, or inf unless it comes to rest inside the region."""
    x, cost = starts, 0.0
    with np.errstate(all="ignore"):
        for _ in range(steps):
            u = law(x)
            cost = cost + np.sum(x**2, axis=0) + np.sum(u**2, axis=0)
            x = np.where(np.all(np.abs(x := step(x, u)) <= region, axis=0), x, np.nan)
    return np.where(np.abs(x).max(axis=0) < 1e-2, cost, np.inf)


@pytest.mark.parametrize(
    ("name", "axes", "steps", "Q", "most"),
    [
        ("paper", [np.linspace(-1.5, 1.5, 7), np.linspace(-2, 2, 5)], 30, 1, 6.18),
        ("slow_manifold", [np.linspace(-1, 1, 5), np.linspace(-1, 1, 3)], 60, [0.1, 10], 25.6),
    ],
)
def test_it_comes_close_to_mpc(name, axes, steps, Q, most):
    example = getattr(kc.gallery, name)()
    lpv = kc.lift(example.plant, kc.monomials(3), region=example.region)
    starts = {state: axis[[0, -1]] for state, axis in zip(["x1", "x2"], axes, strict=True)}
    tuned = kc.optimal_feedback(lpv, Q, 1, example.region, starts=starts)
    points, t = np.transpose(list(itertools.product(*axes))), np.arange(steps) * example.plant.dt
    assert kc.compare_controllers(example.plant, {"K": tuned}, t, points, Q, 1)["K"]["cost"] < most


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_a_linear_plant_gets_its_lqr_in_any_units(unit):
    A, B = np.array([[1.1, 0.4], [0, 0]]), np.array([[0.2, 0.1], [1, -0.5]])
    T = np.diag([unit, 1])
    F, G = T @ A @ np.linalg.inv(T), T @ B
    plant = ct.nlsys(lambda t, x, u, p: F @ x + G @ u, states=["a", "b"], inputs=2, dt=1)
    region = {"a": (-9 * unit, 9 * unit), "b": (-9, 9), "u[0]": (-50, 50), "u[1]": (-50, 50)}
    lpv = kc.lift(plant, ["a", "b"])
    starts = {"a": (-unit, unit), "b": (-1, 1)}
    tuned = kc.optimal_feedback(lpv, [unit**-2, 1], [1, 3], region, starts=starts)
    np.testing.assert_allclose(tuned.K @ T, ct.dlqr(A, B, np.eye(2), np.diag([1, 3]))[0], atol=5e-3)


def test_it_pays_more_than_the_lqr_to_keep_all_starts():
    plant = kc.plant({"p": "p + 0.5*v", "v": "v + 0.5*u"}, inputs=["u"], dt=True)
    region = {"p": (-6, 6), "v": (-1, 1), "u": (-9, 9)}
    starts = kc.grid(p=[-5, -3, -1, 1, 3, 5], v=[-0.5, 0.5])
    K = ct.dlqr([[1, 0.5], [0, 1]], [[0], [0.5]], np.eye(2), 1)[0]
    tuned = kc.optimal_feedback(kc.lift(plant), 1, 1, region, starts=starts).K
    before, after = (
        outcome(
            lambda x, u: x + 0.5 * np.vstack([x[1], u]),
            lambda x, gain=gain: -gain @ x,
            starts.spread(["p", "v"], 99),
            [[6], [1]],
        )
        for gain in (K, tuned)
    )
    assert np.isinf(before).sum() == 8
    assert np.isfinite(after).all()


def test_it_doubles_the_basin_of_the_pendulum():
    case = basin_plants.BENCHMARKS["pendulum_6"]()
    assert case.simulated_volume(case.controller().K, count=500, steps=300) > 540


@pytest.mark.filterwarnings("ignore:The plant is unstable at its operating point")
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_it_is_stable_and_no_worse_than_the_lqr(seed):
    rng = np.random.default_rng(seed)
    A, B, N = rng.uniform(-1, 1, (2, 2)), rng.uniform(0.3, 1, (2, 2)), rng.normal(0, 0.3, (2, 3))
    B[0, 1] *= -1

    def step(x, u):
        return A @ x + B @ u + N @ np.array([x[0] * x[1], x[1] ** 3, x[0] * u[0]])

    plant = ct.nlsys(lambda t, x, u, p: step(x, u), states=["a", "b"], inputs=["u", "w"], dt=1)
    region = {"a": (-2, 2), "b": (-2, 2), "u": (-1, 1), "w": (-1, 1)}
    lpv, x = kc.lift(plant, kc.monomials(2), region=region), rng.uniform(-1.8, 1.8, (2, 30))
    tuned = kc.optimal_feedback(lpv, 1, 1, region, starts=kc.points(a=x[0], b=x[1])).K
    assert np.abs(np.linalg.eigvals(A - B @ tuned[:, :2])).max() < 1
    K = ct.dlqr(A, B, np.eye(2), np.eye(2))[0]
    before = outcome(step, lambda x: (-K @ x).clip(-1, 1), x, 2)
    after = outcome(step, lambda x: (-tuned @ lpv.observables(x)).clip(-1, 1), x, 2)
    lost = np.isinf(after).sum() - np.isinf(before).sum()
    assert lost <= 0
    assert lost or after[after < np.inf].sum() <= 1.001 * before[before < np.inf].sum()


def test_a_continuous_plant_rests_at_its_operating_point():
    example = kc.gallery.dc_motor(dt=0)
    lpv = example.lift()
    with pytest.raises(kc.KoopmanError, match="needs dt="):
        kc.optimal_feedback(lpv, 1, 1, example.region)
    tuned = kc.optimal_feedback(lpv, 1, 1, example.region, dt=0.02, input_bounds={"f": (1, 1)})
    assert tuned.dt == 0.02
    assert not tuned.K[1].any()
    np.testing.assert_allclose(tuned.compute([0.4, 1.0]), [1.1, 1.0])
    assert tuned.compute([-50, -50]).tolist() == [1.4, 1.0]


def test_observables_that_do_not_vanish_at_rest_leave_no_offset():
    plant = kc.plant({"x": "0.9*x + 0.4*x**2 + u"}, inputs=["u"], dt=True)
    lpv = kc.lift(plant, ["x", "cos(x)", "1"], region=BOX)
    tuned = kc.optimal_feedback(lpv, 1, 1, BOX)
    assert abs(tuned.K[0, 1]) > 0.1
    assert abs(tuned.compute([0.0])[0]) < 1e-12


@pytest.mark.parametrize("delays", [0, 1])
def test_a_fitted_model_beats_the_lqr_on_its_plant(delays):
    plant = kc.plant({"x": "0.9*x - 0.2*x**3 + u"}, inputs=["u"], dt=1)
    rng = np.random.default_rng(0)
    u = rng.uniform(-0.8, 0.8, 400)
    run = ct.input_output_response(plant, np.arange(400), u)
    data = ct.TimeResponseData(
        run.t, run.y + rng.normal(0, 1e-3, 400), inputs=u, output_labels="x", input_labels="u"
    )
    lpv = kc.fit_lpv(data, kc.monomials(3), delays=delays, operating_point=([0], [0]))
    region = kc.data_region(data, delays=delays, margin=0.1)
    tuned = kc.optimal_feedback(lpv, 1, 1, region, starts={"x": (-1, 1)})
    model = kc.linearize(plant)
    controllers = {"tuned": tuned, "lqr": kc.state_feedback(model, kc.lqr(model, 1, 1)[0])}
    table = kc.compare_controllers(plant, controllers, np.arange(20), [[-1, 0.9]], 1, 1)
    assert table["tuned"]["cost"] < table["lqr"]["cost"]


def test_a_fit_with_offsets_comes_to_rest_at_its_operating_point():
    plant = kc.plant({"x": "0.9*x - 0.2*x**3 + u"}, inputs=["u"], dt=1)
    u = np.random.default_rng(0).uniform(-0.4, 0.9, 400)
    data = ct.input_output_response(plant, np.arange(400), u)
    lpv = kc.fit_lpv(data, kc.monomials(3), offsets=True)
    tuned, x = kc.optimal_feedback(lpv, 1, 1, kc.data_region(data)), np.zeros(1)
    for _ in range(30):
        x = plant.dynamics(0, x, tuned.compute(x))
    assert lpv.operating_point.states > 0.5
    np.testing.assert_allclose(x, lpv.operating_point.states, atol=1e-4)


def test_runs_that_leave_the_plants_domain_are_just_lost():
    plant = kc.plant({"x": "1.5*x + 0.1*log(1 + x) + u"}, inputs=["u"], dt=True)
    region = {"x": (-0.99, 2), "u": (-0.4, 0.4)}
    tuned = kc.optimal_feedback(kc.lift(plant, ["x"], region=region), 1, 1, region)
    assert 0.6 < tuned.K[0, 0] < 2.6


def test_hopeless_starts_give_a_warning():
    lpv = kc.lift(CUBIC, ["x"], region=BOX)
    with pytest.warns(kc.KoopmanWarning, match="No gain was found"):
        tuned = kc.optimal_feedback(lpv, 1, 1, BOX, starts={"x": (1.5, 2)}, input_bounds=(-1, 1))
    assert 0 < tuned.K[0, 0] < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lpv": kc.linearize(CUBIC)}, "must be a KoopmanLPV"),
        ({"region": {"u": (-1, 1)}}, "x is missing from the region"),
        ({"region": {"x": (1, 2), "u": (-1, 1)}}, "range of x leaves no room"),
        ({"input_bounds": (1, 2)}, "range of u leaves no room"),
        ({"input_bounds": (0, 0)}, "No input reaches .* eigenvalue 1"),
        ({"input_bounds": {"w": (0, 1)}}, "Unknown name 'w'"),
        ({"starts": {"x": (0, 3)}}, "Narrow the starts"),
        ({"starts": {"y": (0, 1)}}, "Unknown name 'y' in starts"),
        ({"starts": [[0.1, 0.2]]}, "starts= must be a region"),
        ({"R": 0}, "R must be positive definite"),
        ({"time_limit": 0}, "time_limit must be a positive number"),
        ({"dt": -1}, "dt must be a positive number"),
    ],
)
def test_bad_input_is_refused(options, message):
    arguments = {"lpv": kc.lift(CUBIC, ["x"], region=BOX), "Q": 1, "R": 1, "region": BOX}
    with pytest.raises(kc.KoopmanError, match=message):
        kc.optimal_feedback(**arguments | options)


def test_a_drift_is_met_by_the_constant_observable():
    plant = kc.plant({"x": "x + 0.5 + u"}, inputs=["u"], dt=True)
    tuned = kc.optimal_feedback(kc.lift(plant, ["x", "1"]), 1, 1, BOX)
    np.testing.assert_allclose(tuned.K, [[(5**0.5 - 1) / 2, 0.5]], atol=1e-3)
    with pytest.warns(kc.KoopmanWarning, match="not an equilibrium"):
        without = kc.lift(plant, ["x"], region=BOX)
    with pytest.raises(kc.KoopmanError, match=r"does not rest at x=0.*operating_point="):
        kc.optimal_feedback(without, 1, 1, BOX)


def test_a_time_limit_gives_the_best_gain_so_far(ticking_clock):
    lpv, starts = kc.lift(CUBIC, ["x", "x**3"], region=BOX), np.linspace(-1, 1, 21)[None]

    def cost(limit):
        K = kc.optimal_feedback(lpv, 1, 1, BOX, starts=kc.grid(x=starts[0]), time_limit=limit).K
        costs = outcome(lambda x, u: x + 0.5 * x**3 + u, lambda x: -K @ lpv.lift(x), starts, 2)
        return costs.sum(), K

    with pytest.warns(kc.KoopmanWarning, match="Time ran out") as caught:
        first, K = cost(1)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(K, [[(5**0.5 - 1) / 2, 0]], atol=1e-5)
    assert first > cost(27)[0] > cost(None)[0]


def test_it_prints_its_gain():
    tuned = kc.optimal_feedback(kc.lift(CUBIC, ["x", "x**3"], region=BOX), 1, 1, BOX)
    assert str(tuned).split()[-2:] == ["x**3", f"{tuned.K[0, 1]:#.5g}"]
    assert "bound method" not in str(tuned)
