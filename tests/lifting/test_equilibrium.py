"""Operating points in physical units: found, accepted and differentiated."""

import math

import control as ct
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pykoopctl as kc

BALL = kc.plant(
    {"z": "v", "v": "g - C/m*(i/z)**2", "i": "-R/L*i + 2*C/L*v*i/z**2 + e/L"},
    inputs="e",
    dt=0,
    params={"g": 9.81, "C": 1.24e-4, "m": 0.01187, "R": 28.7, "L": 0.65},
)
CURRENT = 0.01 * math.sqrt(9.81 * 0.01187 / 1.24e-4)
TANK = kc.plant({"h": "q - 0.5*sqrt(h)"}, inputs="q", dt=0, outputs={"volts": "0.5*h"})


def opaque(plant):
    """The same plant as a Python function with no formula."""
    return ct.nlsys(
        lambda t, x, u, p: plant.dynamics(t, x.astype(float), u.astype(float)),
        lambda t, x, u, p: plant.output(t, x.astype(float), u.astype(float)),
        states=plant.state_labels,
        inputs=plant.input_labels,
        outputs=plant.output_labels,
        dt=plant.dt,
    )


def rest(model):
    return [*model.operating_point.states, *model.operating_point.inputs]


either = pytest.mark.parametrize("form", [lambda plant: plant, opaque], ids=["formula", "function"])


@either
@pytest.mark.parametrize(
    "point",
    [
        {"z": 0.01},
        ([0.01, 1e-25, CURRENT], [28.7 * CURRENT]),
        ([0.01, -3e-10, CURRENT], [28.7 * CURRENT]),
        ct.find_operating_point(BALL, [0.012, 0.1, 0.3], [28.7 * CURRENT]),
    ],
    ids=["set point", "round-off", "residue", "python-control"],
)
def test_a_speed_that_is_nearly_zero_is_zero(form, point):
    model = kc.linearize(form(BALL), operating_point=point)
    assert model.operating_point.states[1] == 0
    np.testing.assert_allclose(model.A[1:, :2], [[1962, 0], [0, 3.8154 * CURRENT]], rtol=1e-5)


@settings(max_examples=20, phases=[Phase.generate], derandomize=True, deadline=None)
@given(st.integers(-12, 9), st.integers(-12, 9), st.sampled_from([0, True]))
def test_no_unit_decides_what_an_equilibrium_is(state, input, dt):
    x, u = 10.0**state, 10.0**input
    plant = kc.plant({"x": f"{int(dt)}*x + {x}*(u/{u} - (x/{x})**2)/10"}, inputs="u", dt=dt)
    for point in {"u": 4 * u}, ([2.00001 * x], [4 * u]):
        model = kc.linearize(plant, operating_point=point)
        np.testing.assert_allclose(rest(model), [2 * x, 4 * u], rtol=1e-9)
    with pytest.raises(kc.KoopmanError, match="not an equilibrium"):
        kc.linearize(plant, operating_point=([2.1 * x], [4 * u]))


def test_the_input_of_an_integrator_is_polished():
    hover = kc.plant({"z": "v", "v": "T/0.468 - 9.81"}, inputs="T", dt=0)
    model = kc.linearize(hover, operating_point=([5e-9, 0], [4.591]))
    np.testing.assert_allclose(rest(model), [5e-9, 0, 0.468 * 9.81], rtol=1e-14)


@pytest.mark.parametrize("dt", [0, 5.0])
def test_heaters_in_kelvin_are_completed(dt):
    def loss(T):
        return 0.01 * (296.15 - T) + 5.103e-11 * (296.15**4 - T**4)

    rates = {T: f"0.01*(296.15 - {T}) + 5.103e-11*(296.15**4 - {T}**4)" for T in ("T1", "T2")}
    rates["T1"] += " + 2e-3*(T2 - T1) + 0.01*Q1"
    rates["T2"] += " - 2e-3*(T2 - T1) + 0.0075*Q2"
    region = kc.box(T1=(296, 353), T2=(296, 353), Q1=(0, 100), Q2=(0, 100))
    plant, point = kc.plant(rates, inputs=["Q1", "Q2"], dt=0), {"T1": 323.15, "T2": 318.15}
    plant = kc.sample(plant, dt, region=region) if dt else plant
    right = [323.15, 318.15, (0.01 - loss(323.15)) / 0.01, (-0.01 - loss(318.15)) / 0.0075]
    np.testing.assert_allclose(rest(kc.linearize(plant, operating_point=point)), right, rtol=1e-12)
    lpv = kc.lift(plant, ["T1", "T2"], region=region, operating_point=point)
    np.testing.assert_allclose(rest(lpv), right, rtol=1e-12)


@either
@pytest.mark.parametrize(
    ("drive", "right"),
    [
        ("min(max(u, 0), 1)", 0.2),
        ("min(max(u, -0.25), 0.25)", 0.2),
        ("(min(max(u, 2800), 2900) - 2800)/100", 2820),
        ("max(u - 50, 0) + min(u + 50, 0)", 50.2),
        ("tanh(100*u)", math.atanh(0.2) / 100),
    ],
)
def test_a_set_point_is_completed_through_a_saturation(form, drive, right):
    car = form(kc.plant({"v": f"{drive} - 0.0005*v**2"}, inputs="u", dt=0))
    np.testing.assert_allclose(rest(kc.linearize(car, operating_point={"v": 20})), [20, right])


def test_a_set_point_beyond_a_saturation_is_refused():
    car = kc.plant({"v": "min(u, 1) - 0.0005*v**2"}, inputs="u", dt=0)
    with pytest.raises(kc.KoopmanError, match="No equilibrium was found with v=50.*saturation"):
        kc.linearize(car, operating_point={"v": 50})


@either
def test_a_set_point_may_name_an_output(form):
    np.testing.assert_allclose(rest(kc.linearize(form(TANK), operating_point={"volts": 2})), [4, 1])
    with pytest.raises(kc.KoopmanError, match="Did you mean 'volts'"):
        kc.linearize(form(TANK), operating_point={"volt": 2})


def test_an_equilibrium_in_the_region_is_preferred():
    plant = kc.plant({"x": "u - (x - 1)*(x - 6)"}, inputs="u", dt=0)
    lpv = kc.lift(plant, ["x"], region=kc.box(x=(1.1, 4), u=(-1, 1)), operating_point={"u": -4})
    assert rest(lpv) == [2, -4]
    lpv = kc.lift(plant, ["x"], region=kc.box(x=(1.1, 6.1), u=(-1, 1)), operating_point={"u": 0})
    assert rest(lpv) == [6, 0]


@pytest.mark.parametrize("point", [([20], [0.2, 4]), {"v": 20, "gear": 4}])
@pytest.mark.parametrize("whole", [int, round])
def test_linearize_calls_a_plant_only_nearby(point, whole):
    calls = []

    def update(t, x, u, params):
        ratio = [3.0, 2.0, 1.5, 1.0][whole(u[1]) - 1]
        calls.append([x[0], u[1]])
        return ratio * u[0] - 0.0005 * x[0] ** 2

    car = ct.nlsys(update, states=["v"], inputs=["throttle", "gear"], dt=0)
    model = kc.linearize(car, operating_point=point)
    np.testing.assert_allclose(np.c_[model.A, model.B], [[-0.02, 1, 0]], rtol=1e-8)
    assert np.abs(np.divide(calls, [20, 4]) - 1).max() < 0.01
