import control as ct
import numpy as np
import pytest
from scipy import optimize

import pykoopctl as kc
from pykoopctl.linear import tube_descent

UNIT = kc.box(x=(-1, 1), u=(-1, 1))


def scalar(equation, observables=("x",), dt=True):
    return kc.lift(kc.plant({"x": equation}, inputs="u", dt=dt), observables, region=UNIT)


def widest(lpv, model, region, steps=20, dt=None):
    spans = [np.ptp(region.bounds[name]) for name in lpv.observables.states]
    return (kc.error_tube(kc.error_system(lpv, model, region), steps, dt=dt)[:, -1] / spans).max()


@pytest.fixture(scope="module")
def tanks():
    example = kc.gallery.two_tanks()
    lpv = example.lift()
    return example, lpv, kc.tube_optimal(lpv, example.region)


@pytest.mark.parametrize("dt", [None, 0.2])
def test_a_scalar_plant_has_the_tube_that_a_line_search_finds(dt):
    slope, x = -1.0 if dt else 0.3, np.linspace(-1, 1, 2001)
    lpv = scalar(f"{slope}*x + 0.4*x**3 + u", dt=0 if dt else True)

    def tube(a):
        total = np.expm1(a * 10 * dt) / a if dt else np.sum(abs(a) ** np.arange(10))
        return total * np.abs((slope - a) * x + 0.4 * x**3).max()

    best = optimize.minimize_scalar(tube, bounds=(slope, slope + 0.4), method="bounded")
    model = kc.tube_optimal(lpv, UNIT, 10, dt=dt)
    assert best.fun <= model.certificate.tube[0, -1] <= 1.01 * best.fun
    assert model.A.item() == pytest.approx(best.x, abs=0.01)
    assert model.certificate.verify()


def test_it_beats_both_rivals_and_stays_stable(tanks):
    example, lpv, model = tanks
    region, share = example.region, widest(lpv, model, example.region)
    jacobian = kc.linearize(example.plant, operating_point=example.operating_point)
    assert share < 0.080 < widest(lpv, jacobian, region)
    assert share < widest(lpv, kc.h2_optimal(lpv, region), region)
    assert model.certificate.gamma == pytest.approx(share, rel=0.01)
    assert model.certificate.proven and np.abs(model.poles()).max() < 1


def test_no_run_leaves_the_tube(tanks):
    example, _, model = tanks
    rng, t, ratios = np.random.default_rng(0), 5.0 * np.arange(21), []
    for _ in range(30):
        u = np.repeat(rng.choice([0.02, 0.06], 3), 7)
        run = ct.input_output_response(example.plant, t, u, rng.choice([0.4, 1.8], 2))
        if example.region.contains(run):
            error = np.abs(run.x - kc.predict(model, t, u, run.x[:, 0]).x)
            ratios.append((error[:, 1:] / model.certificate.tube[:, 1:]).max())
    assert 0.5 < max(ratios) <= 1


def test_it_is_saved_and_tightens_a_predictive_controller(tanks, tmp_path):
    example, lpv, model = tanks
    kc.save(model, tmp_path / "model.json")
    loaded = kc.load(tmp_path / "model.json")
    assert np.array_equal(loaded.certificate.tube, model.certificate.tube)
    assert loaded.certificate.verify()
    error = kc.error_system(lpv, loaded, example.region)
    controller = kc.mpc(loaded, 10, {"h2": 1}, 1, tighten=error)
    assert 0.02 <= controller.compute([0.8, 0.8])[0] < 0.04 + 0.021


@pytest.mark.parametrize("steps", [20, 10_000])
def test_an_unstable_plant_needs_no_discount(steps):
    lpv, grid = scalar("1.2*x + 0.1*x*u + 0.1*u"), kc.grid(x=[-1, 0, 1], u=[-1, 0, 1])
    with pytest.warns(kc.KoopmanWarning, match="plant is unstable"):
        model = kc.tube_optimal(lpv, grid, steps)
    assert model.certificate.gamma <= 0.701 < widest(lpv, [[0.1]], grid)  # 0.7 for A = B = 0


def test_a_stays_stable_where_an_unstable_one_would_be_narrower():
    model = kc.tube_optimal(scalar("0.9*x + 0.4*x**3 + u"), UNIT, 1)  # Unbounded, A would be 1.2.
    assert 0.98 < model.A.item() < 1


def test_a_linear_plant_comes_back_as_it_is():
    model = kc.tube_optimal(scalar("x + 0.3*u"), UNIT)
    assert (model.A.item(), model.B.item()) == pytest.approx((1, 0.3))
    assert model.certificate.gamma < 1e-10


def test_a_constant_observable_stays_constant():
    lpv = kc.lift(kc.plant({"x": "0.5*x + 0.2 + x**2*u"}, inputs="u", dt=True))
    model, one = kc.tube_optimal(lpv, UNIT, 5), list(lpv.observables).index("1")
    assert np.array_equal(model.A[one], lpv.A[one]) and not model.B[one].any()
    assert model.certificate.gamma <= widest(lpv, kc.h2_optimal(lpv, UNIT), UNIT, 5) * 1.001


def test_units_do_not_matter():
    def share(k):
        equations = {"a": f"0.6*a + 0.3*(b/{k})**2 + u", "b": f"0.5*b + a*v*{k}**2 + 0.2*a*{k}"}
        region = kc.box(a=(-1, 1), b=(-k, k), u=(-1, 1), v=(-0.1 / k, 0.3 / k))
        lpv = kc.lift(kc.plant(equations, inputs=["u", "v"], dt=True), ["a", "b"], region=region)
        return kc.tube_optimal(lpv, region, 5).certificate.gamma

    assert share(1e6) == pytest.approx(share(1), rel=0.01)


def stay(cost, x, **_):
    return optimize.OptimizeResult(x=x)


def wander(cost, x, **_):
    return optimize.OptimizeResult(x=x + np.nan)


def fail(cost, x, **_):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize("minimize", [stay, wander, fail])
def test_a_stalled_optimiser_leaves_the_best_proven_start(minimize, monkeypatch):
    lpv = scalar("0.5*x + x**4*u")  # Least squares gives B = 0.3, the Jacobian 0, and H2 0.5.
    monkeypatch.setattr(tube_descent.optimize, "minimize", minimize)
    model = kc.tube_optimal(lpv, UNIT)
    assert model.B.item() == pytest.approx(0.5, abs=0.01) and model.certificate.verify()


def test_with_no_time_the_tube_still_holds(tanks):
    example, lpv, best = tanks
    model = kc.tube_optimal(lpv, example.region, time_limit=1e-6)
    assert best.certificate.gamma < widest(lpv, model, example.region) <= model.certificate.gamma


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({}, {"steps": 0}, "steps must be a whole number of at least 1"),
        ({}, {"steps": 10**6}, "past the limit"),
        ({}, {"dt": 0.1}, "dt= is for continuous time"),
        ({}, {"time_limit": 0}, "time_limit must be a positive"),
        ({}, {"outputs": {"h1": 0}}, "nothing to count"),
        ({}, {"outputs": ["h3"]}, "Unknown name 'h3'"),
        ({"h2": (1, 1)}, {}, "h2 has no range"),
        ({"h1": (1.2, 1.8)}, {}, "leaves out the operating point h1=1"),
    ],
)
def test_bad_input_is_refused(tanks, bounds, options, message):
    example, lpv, _ = tanks
    with pytest.raises(kc.KoopmanError, match=message):
        kc.tube_optimal(lpv, example.region.bounds | bounds, **options)


def test_an_A_that_hides_an_instability_warns():
    plant = kc.plant({"x": "1.1*x - 0.2*x**3 + u"}, inputs=["u"], dt=True)
    lpv = kc.lift(plant, ["x"], region=kc.box(x=(-0.2, 0.2), u=(-1, 1)))
    with pytest.warns(kc.KoopmanWarning, match="plant is unstable"):
        assert kc.tube_optimal(lpv, kc.box(x=(-2, 2), u=(-1, 1)), 5).A[0, 0] < 1
