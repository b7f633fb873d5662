import warnings

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from pykoopctl.controllers import stability
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.models.frame import Tangent


def warned(design, *arguments, **options):
    """Return the result, and the text of its one warning; empty if there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = design(*arguments, **options)
    assert [(w.category, w.filename) for w in caught] in ([], [(kc.KoopmanWarning, __file__)])
    return result, "".join(str(w.message) for w in caught)


def linearised(dt, inputs=("u",), **equations):
    return kc.linearize(kc.plant(equations, inputs=inputs, dt=dt))


def two_inputs(dt):
    """Return an unstable plant and its LPV model."""
    rates = {"a": "0.2*a + 0.3*b + (1 + a)*u", "b": "a**2 - 0.5*b + 0.5*u + (1 + b)*w"}
    plant = kc.plant(
        {x: f"{x} + {f}" if dt else f for x, f in rates.items()}, inputs=["u", "w"], dt=dt
    )
    region = kc.box(a=(-0.1, 0.1), b=(-0.1, 0.1), u=(-1, 1), w=(-1, 1))
    return plant, kc.lift(plant, ["a", "b", "exp(b) - 1"], region=region)


def simulated_radius(plant, controller):
    """The spectral radius of the running loop, by differences of its own update."""
    loop = kc.closed_loop(plant, controller)
    zero = np.zeros(loop.ninputs)
    rest = loop.dynamics(0, np.zeros(loop.nstates), zero)
    steps = 1e-5 * np.eye(loop.nstates)
    slopes = [loop.dynamics(0, rest + e, zero) - loop.dynamics(0, rest - e, zero) for e in steps]
    return np.abs(np.linalg.eigvals(np.array(slopes) / 2e-5)).max()


SHORT = {"terminal_cost": 1, "dt": 0.5}
DESIGNS = {
    "gain": lambda m: kc.state_feedback(m, np.eye(2, 3), dt=0.5),
    "integral": lambda m: kc.state_feedback(m, [[1, 0, 0, 0.4], [0, 0, 1, 0]], track="a", dt=0.5),
    "clipped": lambda m: kc.state_feedback(m, np.eye(2, 3), input_bounds={"u": (0, 0)}, dt=0.5),
    "MPC": lambda m: kc.mpc(m, 2, 1, 0.5, **SHORT),
    "rate": lambda m: kc.mpc(m, 2, 1, 0.5, rate_bounds=(-0.1, 0.1), **SHORT),
    "locked": lambda m: kc.mpc(m, 2, 1, 0.5, input_bounds={"u": (0, 0)}, **SHORT),
    "offset-free": lambda m: kc.mpc(m, 2, 1, 0.5, track="a", offset_free=0.7, **SHORT),
}


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize(
    ("design", "lti"),
    [(name, True) for name in DESIGNS] + [(name, False) for name in list(DESIGNS)[3:]],
)
def test_the_loop_that_is_checked_is_the_loop_that_runs(design, lti, dt, monkeypatch):
    plant, lpv = two_inputs(dt)
    loops = []
    monkeypatch.setattr(stability, "unstable_pole", lambda p, law: loops.append(law.around(p)))
    controller, _ = warned(DESIGNS[design], lpv.frozen([-0.6, -0.3], [0, 0]) if lti else lpv)
    radius = np.abs(np.linalg.eigvals(loops[-1])).max()
    assert radius == pytest.approx(simulated_radius(plant, controller), abs=2e-4)


@pytest.mark.parametrize("dt", [0, True])
def test_a_model_whose_input_has_the_wrong_sign(dt):
    lpv = kc.lift(kc.plant({"x": "1.5*x + (1 + x)*u"}, inputs=["u"], dt=dt))
    for x, wrong in (0, False), (-2, True):
        model, sampling = lpv.frozen([x], [0]), {} if dt else {"dt": 0.1}
        (K, _, _), message = warned(kc.lqr, model, 1, 1)
        messages = [
            message,
            warned(kc.lqr, model, 1, 1, integral={"x": 1})[1],
            warned(kc.state_feedback, model, K)[1],
            warned(kc.mpc, model, 5, 1, 1, offset_free=True, **sampling)[1],
        ]
        assert all("linearize(plant)" in text if wrong else not text for text in messages)


def test_the_way_out_fits_the_cause():
    flow, split = linearised(0, x="x + u"), linearised(True, x="2*x", y="u")
    lpv = kc.lift(kc.plant({"x": "2*x + (1 + x)*u"}, inputs=["u"], dt=True))
    assert not warned(kc.state_feedback, flow, 30, dt=0.05)[1]
    assert "shorten dt" in warned(kc.state_feedback, flow, 30, dt=0.1)[1]
    assert "real part 0.5. Choose another K" in warned(kc.state_feedback, flow, 0.5, dt=None)[1]
    assert "modulus 1 + 0.818. Use a longer" in warned(kc.mpc, lpv, 1, 1, 10, terminal_cost=1)[1]
    assert not warned(kc.mpc, lpv, 8, 1, 10, terminal_cost=1)[1]
    assert "another input" in warned(kc.mpc, split, 3, 1, 1, terminal_cost=1)[1]


@pytest.mark.parametrize("dt", [None, 0.1])
def test_modes_that_no_input_moves_are_no_alarm(dt):
    plant = kc.plant(
        {"x": "x + p + c**2 + u", "p": "q", "q": "-p", "c": "0", "r": "c"}, inputs=["u"], dt=0
    )
    region = kc.box(dict.fromkeys("xpqcru", (-1, 1)))
    model = kc.lift(plant, region=region).frozen(np.zeros(5), [0])
    (K, _, _), message = warned(kc.lqr, model, {"x": 1}, 1)
    assert not message + warned(kc.state_feedback, model, K, dt=dt)[1]
    assert not warned(kc.mpc, model, 5, {"x": 1}, 1, dt=0.1, offset_free=bool(dt))[1]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.booleans())
def test_round_off_and_units_neither_make_nor_hide_an_unstable_pole(seed, chain, discrete, grows):
    rng, n = np.random.default_rng(seed), chain + 2
    F = np.diag([0.0] * chain + [-0.5, 0.005 if grows else -0.005])
    F[:chain, :chain] = np.eye(chain, k=1) / 10
    T, units = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-6, 6, (n, 1))
    plant = Tangent(
        units * (T @ (F + discrete * np.eye(n)) @ T.T) / units.T, np.ones((n, 1)), discrete
    )
    pole = stability.unstable_pole(
        plant, LinearLaw.feedback(np.zeros((1, n)), np.zeros((0, n)), np.zeros((0, 1)), 0)
    )
    assert pole == (pytest.approx(discrete + 0.005) if grows else None)


@pytest.mark.parametrize(("sampled", "dt"), [(True, None), (False, 0.1), (False, None)])
def test_a_stable_jacobian_with_next_to_no_basin(sampled, dt):
    # Under u = -2x + k x², the plant x' = -x + k x² escapes from any x above 1/k.
    plant, region = kc.plant({"x": "x + u"}, inputs=["u"], dt=0), kc.box(x=(-1, 1), u=(-1, 1))
    plant = kc.sample(plant, 0.1) if sampled else plant
    model = kc.lift(plant, kc.monomials(2), region=region).frozen([0], [0])
    assert "runs away from x=0." in warned(kc.state_feedback, model, [2, -20], dt=dt)[1]
    assert not warned(kc.state_feedback, model, [2, -5], dt=dt)[1]


def test_peaking_under_a_fast_controller_is_no_escape():
    plant = kc.plant({"p": "v", "v": "u - sin(p)"}, inputs=["u"], dt=0)
    region = kc.box(p=(-1, 1), v=(-0.1, 0.1), u=(-1, 1))
    model = kc.lift(plant, ["p", "v", "sin(p)"], region=region).frozen([0, 0], [0])
    for dt in None, 1e-3:  # The speed peaks at 18 widths of the region.
        assert not warned(kc.state_feedback, model, [1e4, 200, -1], dt=dt)[1]


def test_a_continuous_loop_that_is_held_far_outside_the_region():
    flow = kc.plant({"x1": "-0.1*x1", "x2": "x2 - x1**2 + u"}, inputs=["u"], dt=0)
    region = kc.box(x1=(-5, 5), x2=(-15, 15), u=(-60, 60))
    model = kc.lift(flow, kc.monomials(2), region=region).frozen([0, 0], [0])
    assert "runs away" in warned(kc.state_feedback, model, [-1.8e5, 11, 4, 1e4, -1.7])[1]


def test_lqr_on_monomials_of_an_unstable_state():
    flow = kc.plant({"x1": "-0.1*x1", "x2": "x2 - x1**2 + u"}, inputs=["u"], dt=0)
    region, weights = kc.box(x1=(-5, 5), x2=(-15, 15), u=(-60, 60)), ([0.04, 0.0044], 8e-5)
    plant = kc.sample(flow, 0.1, region=region)
    for observables, diverges in (kc.monomials(2), True), (["x1", "x2", "x1**2"], False):
        model = kc.l2_optimal(kc.lift(plant, observables, region=region), region)
        (K, _, _), message = warned(kc.lqr, model, *weights)
        assert bool(message) == bool(warned(kc.mpc, model, 10, *weights)[1]) == diverges
        controller, _ = warned(kc.state_feedback, model, K, input_bounds=(-60, 60))
        run = ct.input_output_response(
            kc.closed_loop(plant, controller), np.arange(200) * 0.1, 0, [-5, 5]
        )
        assert (abs(run.x[1, -1]) > 1) == diverges


@pytest.mark.parametrize("name", ["paper", "pendulum", "tanks", "reactor", "motor"])
def test_sound_designs_are_quiet(name, request):
    case = request.getfixturevalue(name)
    Q, R = (
        np.subtract(*case.region.limits(s)) ** -2.0
        for s in (case.plant.state_labels, case.plant.input_labels)
    )
    assert not warned(kc.lqr, case.model, Q, R)[1]
    assert not warned(kc.mpc, case.lpv, 10, Q, R)[1]
