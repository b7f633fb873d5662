"""Basins that are known in closed form, what is said of them, and what is refused."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

pytestmark = pytest.mark.filterwarnings("error")

QUADRATIC = kc.plant({"x": "x + a*x^2 + u"}, inputs=["u"], dt=True, params={"a": 0.5})
REGION = {"x": (-2, 2), "u": (-0.5, 0.5)}
LINEAR = ct.ss(1, 1, 1, 0, True, states="x", inputs="u")
CLIPPED = kc.state_feedback(LINEAR, [0.8], input_bounds=(-0.5, 0.5))


def prove(plant=QUADRATIC, controller=CLIPPED, region=REGION, time_limit=400, **options):
    return kc.region_of_attraction(plant, controller, region, time_limit=time_limit, **options)


def scalar(equation, inputs=("u",), **params):
    return kc.plant({"x": equation}, inputs=list(inputs), dt=True, params=params)


def test_the_basin_ends_where_the_clipped_input_loses():
    basin = prove()  # 0.5 x² = 0.5 at x = 1.
    assert 2.99 < basin.volume <= 3
    assert basin.share == pytest.approx(basin.volume / 3, abs=1e-3)
    assert basin.contains({"x": 0}) is True
    assert 1 <= basin.failing_start[0] < 1.01
    assert "converges to x=0." in str(basin)
    assert "Time ran out" not in str(basin)
    assert "Time ran out" in str(prove(time_limit=3))


def test_an_input_that_is_not_clipped_must_keep_to_the_region():
    assert 1.24 < prove(controller=kc.state_feedback(LINEAR, [0.8])).volume <= 1.25 + 1e-9


def test_the_proof_holds_for_every_value_of_a_parameter():
    basin = prove(params={"a": (0.3, 0.72)})  # The edge is at 5/6, and -5/3 jumps to there.
    assert 2.49 < basin.volume <= 2.5
    assert "a in [0.3, 0.72]" in str(basin)
    assert "converges to x=0." in str(basin)


def test_a_parameter_may_move_the_equilibrium():
    basin = prove(scalar("0.9*x + c", (), c=0.0), None, {"x": (-1, 1)}, params={"c": (-0.05, 0.08)})
    assert basin.volume > 1.99
    assert basin.limit_set.bounds["x"] == pytest.approx((-0.5, 0.8), abs=0.01)


def test_an_undriven_input_is_free():
    basin = prove(scalar("x + 0.5*x^2 + u + d", "ud"), CLIPPED, REGION | {"d": (-0.18, 0.18)}, 600)
    assert basin.contains([0.78, 0.801]).tolist() == [True, False]  # 0.5 x² + 0.18 = 0.5 at 0.8.
    assert 0.8 - 0.28**0.5 <= basin.limit_set.bounds["x"][1] < 0.3
    assert "ends up in the box" in str(basin)


def test_with_no_controller_every_well_counts():
    """x - x³ + u pushes outwards up to 1.2, at u = 0.528, and runs cross between the wells."""
    plant, region = scalar("x + 0.2*(x - x^3 + u)"), {"x": (-1.3, 1.3), "u": (-0.528, 0.528)}
    basin = prove(plant, None, region, time_limit=1000)
    assert basin.volume == pytest.approx(2.6)
    assert 1.2 <= basin.limit_set.bounds["x"][1] < 1.25
    assert basin.verify()
    basin._proof.core.upper[0] = 1.1
    assert not basin.verify()


def test_a_region_that_an_input_can_always_leave_has_no_basin():
    with pytest.warns(kc.KoopmanWarning, match="No start is proven"):
        basin = prove(scalar("0.7*x + u"), None, {"x": (-1, 1), "u": (-1, 1)})
    assert (basin.volume, basin.share, basin.limit_set) == (0, 0, None)
    assert not basin.contains(0)
    assert basin.failing_start is not None
    assert "No start is proven" in str(basin)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_no_hole_is_left_at_an_equilibrium_that_is_no_float(unit):
    plant = scalar(f"{unit}*cos(x/{unit})", ())
    basin = prove(plant, None, {"x": (0, unit)}, time_limit=1e-3)
    assert basin.contains(unit * (0.7390851332151607 + np.array([-1e-3, 0, 1e-3]))).all()
    assert np.ptp(basin.limit_set.bounds["x"]) < 1e-12 * unit
    assert basin.volume > 0
    assert basin.verify()


def test_the_input_may_rest_on_its_bound():
    plant = kc.plant({"x": "0.9*x + 0.1*v", "v": "0.8*v - 0.2*sin(x) + 0.2*u"}, inputs="u", dt=True)
    controller = kc.state_feedback(kc.linearize(plant), [1.5, 2], input_bounds=(0, 1))
    basin = prove(plant, controller, {"x": (-2, 2), "v": (-1, 1), "u": (0, 1)}, time_limit=1e-3)
    assert basin.contains([0, 0])
    assert "converges to x=0, v=0." in str(basin)


def test_friction_that_jumps_gives_a_set_and_no_point():
    basin = prove(scalar("0.8*x - 0.01*sign(x)", ()), None, {"x": (-1, 1)})
    assert not basin._converges()
    assert basin.volume > 1.99
    assert 0.01 / 1.8 <= basin.limit_set.bounds["x"][1] < 0.015  # It chatters between ±0.01/1.8.
    assert "converges" not in str(basin)


def test_integral_action_is_proven_to_remove_any_offset():
    plant = scalar("x + 0.1*x^2 + u + c", c=0.0)
    controller = kc.state_feedback(LINEAR, [0.8, 0.2], input_bounds=(-0.5, 0.5), track="x")
    basin = prove(plant, controller, params={"c": (-0.05, 0.05)})
    assert basin.contains([-1.9, 0, 1.5]).all()
    assert "converges to x=0." in str(basin)


def test_an_estimator_and_a_measured_disturbance_are_part_of_the_loop():
    plant = scalar("0.8*x + 0.1*x^2 + u + d", "ud")
    model = kc.linearize(plant)
    estimator = kc.kalman(model, process_noise=1, sensor_noise=0.1)
    controller = kc.state_feedback(model, [0.5], estimator=estimator, disturbances="d")
    basin = prove(plant, controller, {"x": (-1, 1), "u": (-2, 2), "d": (-0.1, 0.1)})
    assert basin.volume > 1.9
    assert basin.limit_set.bounds["x"][1] < 0.05  # Without the feedforward, d moves x to 0.14.


def test_the_result_says_what_it_rests_on():
    flow = ct.nlsys(lambda t, x, u, p: -p["k"] * np.sin(x), states="x", inputs=0, params={"k": 1})
    basin = prove(kc.sample(flow, 0.2), None, {"x": (-2, 2)}, 1e-3, params={"k": (1, 2)})
    assert "for the sampled plant" in str(basin)
    assert "formulas traced from them" in str(basin)


def test_a_slice_is_drawn_and_names_are_text():
    plant = ct.nlsys(lambda t, x, u, p: x * x, states=["a", "<$b$>", "c"], inputs=0, dt=True)
    basin = prove(plant, None, dict.fromkeys(plant.state_labels, (-2, 2)), time_limit=100)
    assert "<$b$>" not in basin._repr_html_()
    (axes,) = basin.plot(["c", "<$b$>"], at={"a": 0.25}).axes.ravel()
    failing, proven = (~image.get_array().mask for image in axes.images)
    assert failing.mean() == pytest.approx(0.75, abs=0.02)
    assert 0.1 < proven.mean() <= 0.25
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("c   (at a=0.25)", r"<\$b\$>")
    for options in {"states": "z"}, {"states": ["a", "a"]}, {"at": {"a": 0}}, {"at": 1}:
        with pytest.raises(kc.KoopmanError):
            basin.plot(**options)


def python_plant(update):
    return ct.nlsys(lambda t, x, u, p: update(x + u), states="x", inputs="u", dt=True)


def hidden_branch(x):
    """Stand-ins go one way, and numbers another at the region's very corner."""
    return x + 9 * (x > 2.49) if x.dtype == float else x


MANY = kc.plant({f"x{i}": f"x{i}/2" for i in range(9)}, inputs=[], dt=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controller": kc.state_feedback(LINEAR, [-0.25])}, "not locally stable.*eigenvalue 1.25"),
        ({"controller": None, "region": REGION | {"u": (0, 0)}}, "eigenvalue 1,"),
        ({"plant": scalar("x + 9 + u")}, "No equilibrium"),
        ({"plant": python_plant(lambda x: x if x[0] > 0 else x / 2)}, "has no formula"),
        ({"plant": python_plant(hidden_branch)}, "differs from the formula.*x=2, u=0.[45]"),
        ({"plant": kc.plant({"x": "u"}, inputs="u", dt=0)}, r"sample\(plant"),
        ({"plant": kc.linearize(QUADRATIC)}, "not on a lifted model"),
        ({"controller": kc.mpc(LINEAR, 3, 1, 1)}, "An MPC.*terminal_set="),
        ({"controller": [0.8]}, "not a list"),
        ({"region": {"u": (-1, 1)}}, "x is missing"),
        ({"region": REGION | {"x": (0, 0)}}, "x needs a range"),
        ({"params": {"b": (0, 1)}}, "Unknown name 'b'"),
        ({"params": {"a": (1, 0)}}, "reversed"),
        ({"params": {"a": (0, 1, 2)}}, "lower, upper"),
        ({"params": ["a"]}, "dict of ranges"),
        ({"time_limit": 0}, "time_limit must be"),
        (
            {"plant": MANY, "controller": None, "region": dict.fromkeys(MANY.state_labels, (0, 1))},
            "9 states.*at most 8",
        ),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(kc.KoopmanError, match=message):
        prove(**arguments)
