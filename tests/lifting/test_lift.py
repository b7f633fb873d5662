import math

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec

import pykoopctl as kc
from tests.plants import random_plant, random_points


def discrete(inputs="u", **equations):
    return kc.plant(equations, inputs=inputs, dt=True)


def assert_identity(plant, lpv, x, u, atol=1e-12):
    """Φ(f(x, u)) = AΦ(x) + B(x, u)(u - u_op) + r(x), point by point."""
    for xi, ui in zip(np.transpose(x), np.transpose(u), strict=True):
        v = ui - lpv.operating_point.inputs
        model = lpv.A @ lpv.lift(xi) + lpv.B(xi, ui) @ v + lpv.residual(xi)
        np.testing.assert_allclose(
            model, lpv.lift(plant.dynamics(0, xi, ui)), rtol=1e-11, atol=atol
        )


def test_the_papers_matrices(paper, paper_lpv):
    np.testing.assert_allclose(paper_lpv.A, [[0.7, 0, 0], [0, 0.7, -0.5], [0, 0, 0.49]], rtol=1e-15)
    np.testing.assert_array_equal(paper_lpv.C, np.eye(2, 3))
    np.testing.assert_allclose(paper_lpv.B([2, 5], [3]), [[1], [4], [5.8]])
    assert paper_lpv.B(np.ones((2, 7)), [0]).shape == (3, 1, 7)
    np.testing.assert_allclose(paper_lpv.frozen([2, 5], 3).B, [[1], [4], [5.8]])
    t, u = np.arange(100), np.random.default_rng(0).normal(0, 0.5, 100)
    true = ct.input_output_response(paper.plant, t, u, [1, 1])
    lifted = ct.input_output_response(paper_lpv, t, u, paper_lpv.lift([1, 1]))
    np.testing.assert_allclose(lifted.y, true.y, atol=1e-12)


def test_two_inputs_give_the_integral_of_theorem_1():
    plant = discrete(["u", "v"], a="0.5*a + u + b*v", b="0.2*b + a**3 + sin(a)*u")
    lpv = kc.lift(plant, ["a", "b", "a**3"])
    x, u = np.array([0.4, -0.7]), np.array([0.9, -1.3])
    f, g = plant.dynamics(0, x, [0, 0]), np.array([[1, x[1]], [math.sin(x[0]), 0]])
    slope, _ = quad_vec(
        lambda s: np.array([[1, 0], [0, 1], [3 * (f + s * g @ u)[0] ** 2, 0]]), 0, 1
    )
    np.testing.assert_allclose(lpv.B(x, u), slope @ g, rtol=1e-13)


@given(st.integers(0, 10_000), st.integers(1, 3))
def test_random_plants_lift_exactly(seed, inputs):
    plant, lpv, region = random_plant(seed, inputs=inputs)
    assert lpv.exact
    assert_identity(plant, lpv, *random_points(lpv, region, 5))


def test_states_may_lie_only_in_the_span(paper):
    lpv = kc.lift(paper.plant, ["x1 + x2", "x1 - 2*x1^2", "x2 + x1**2"])
    assert lpv.observables == ["x1 + x2", "x1 - 2*x1**2", "x2 + x1**2"]
    np.testing.assert_allclose(lpv.C @ lpv.lift([0.3, -2]), [0.3, -2])
    assert_identity(paper.plant, lpv, [[0.3], [-2]], [[1.1]])
    assert kc.lift(paper.plant, ["x1**2", "x1"]).observables == ["x2", "x1**2", "x1"]


@pytest.mark.parametrize(
    ("forcing", "slope"),
    [("sin(x + u) - sin(x)", math.cos(0.4)), ("exp(u) - 1", 1), ("u/(2 + u)", 0.5),
     ("tanh(1000*u)", 1000), ("sqrt(4 + u*x) - 2", 0.1), ("max(-0.5, min(u, 0.5))", 1)],
)  # fmt: skip
def test_general_plants_are_accurate_at_and_near_zero_input(forcing, slope):
    plant = discrete(x=f"0.5*x + {forcing}")
    lpv = kc.lift(plant, ["x"])
    for u in (0, 1e-300, 2e-16, -1e-12):
        assert lpv.B([0.4], [u])[0, 0] == pytest.approx(slope, rel=1e-9)
    assert_identity(plant, lpv, [[0.4] * 5], [[1e-7, 1e-3, 0.1, -1, 1.7]], atol=1e-14)


def test_several_inputs_by_quadrature():
    plant = discrete(["u", "v"], x="0.5*x + sin(3*u + x*v**2) + abs(u - 0.2) - 0.2")
    assert_identity(plant, kc.lift(plant), [[0.4, 1]], [[0.7, -2], [1.5, 0.3]])


def test_continuous_time():
    plant = kc.plant({"a": "-a + u", "b": "-3*b + 2*a**2"}, inputs="u", dt=0)
    lpv = kc.lift(plant)
    np.testing.assert_array_equal(lpv.A, [[-1, 0, 0], [0, -3, 2], [0, 0, -2]])
    np.testing.assert_array_equal(lpv.B([0.5, 1], [9]), [[1], [0], [1]])
    t = np.linspace(0, 2, 21)
    a = kc.predict(lpv, t, 1.0, [0, 0]).y[0]
    np.testing.assert_allclose(a, 1 - np.exp(-t), atol=1e-8)


def test_closure_through_an_identity():
    plant = discrete(x="x + 0.3 + u")
    lpv = kc.lift(plant, ["1", "sin(x)", "cos(x)"])
    assert lpv.exact
    assert_identity(plant, lpv, [[0.4]], [[0.7]])


def test_closure_search():
    plant = discrete(a="0.5*a + u", b="0.3*b + a**2", c="0.1*c + a*b + 1")
    lpv = kc.lift(plant)
    assert set(lpv.observables) == {"a", "b", "c", "1", "a**2", "a*b", "a**3"}
    assert_identity(plant, lpv, [[0.4], [2], [3]], [[0.7]])


@pytest.mark.parametrize("equation", ["0.5*x + x**2 + u", "sin(x) + u", "x/(2 + x**2) + u"])
@pytest.mark.parametrize("dt", [0, True])
def test_closure_search_gives_up_with_advice(equation, dt):
    with pytest.raises(kc.KoopmanError, match=r"No finite closure.*monomials\(3\)"):
        kc.lift(kc.plant({"x": equation}, inputs="u", dt=dt))


@pytest.mark.parametrize(
    ("equation", "observables", "cause"),
    [
        (
            "0.5*y + 0.2*x**3",
            ["x", "y"],
            r"x\*\*3 is missing: y at the next step contains 0.2\*x\*\*3",
        ),
        ("0.5*y + 1e-20*x**2", ["x", "y"], r"x\*\*2 is missing"),
        ("0.5*y + sin(x)", ["x", "y"], r"sin\(x\) is missing"),
        ("0.5*y + exp(-1e12*(x - 0.31)**2)", ["x", "y"], "is missing"),
        ("0.5*y + 1", ["x", "y"], "operating_point"),
        ("y", ["x", "y", "2*x - y"], r"dependent: 2\*x - y"),
        ("y", ["x", "y", "x"], "dependent"),
        ("y", ["1", "sin(x)**2", "cos(x)**2"], "dependent"),
        ("y", ["x", "u"], "'u' is not a known name"),
        ("y", [None], "An observable is a string"),
        ("y", kc.monomials(100), "5,150 observables"),
        ("y", kc.rbf(5), "region"),
        ("y", kc.monomials(2, states=["z"]), "Unknown name 'z'"),
    ],
)
def test_bad_observables(equation, observables, cause):
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.lift(discrete(x="0.5*x + u", y=equation), observables)


def test_mixed_dictionaries_fit_by_least_squares():
    plant = discrete(x="0.6*sin(x) + u")
    points = np.linspace(-1, 1, 50)
    mixture = [kc.monomials(2), kc.fourier(1), kc.rbf([[0.5]], width=0.7), lambda x: max(x[0], 0)]
    lpv = kc.lift(plant, mixture, region=kc.grid(x=points, u=[0]))
    assert not lpv.exact

    def phi(x):
        bump = np.exp(-(((x - 0.5) / 0.7) ** 2)) - np.exp(-((0.5 / 0.7) ** 2))
        return np.array([x, x**2, np.sin(x), np.cos(x) - 1, bump, np.maximum(x, 0)])

    np.testing.assert_allclose(lpv.lift(points[None]), phi(points), atol=1e-14)
    expected = phi(0.6 * np.sin(points)) @ np.linalg.pinv(phi(points))
    np.testing.assert_allclose(lpv.A, expected, atol=1e-7)
    assert_identity(plant, lpv, [[0.4, -0.2]], [[0.7, 0.1]])


@pytest.mark.parametrize("dt", [0, True])
def test_the_fit_is_stable_where_the_plant_is(dt):
    # Far out, the plant grows, and so would plain least squares.
    plant = kc.plant({"x": f"{0.5 if dt else -0.5}*x + x**3 + u"}, inputs="u", dt=dt)
    lpv = kc.lift(plant, kc.monomials(3), region=kc.box(x=(-1.2, 1.2), u=(-1, 1)))
    poles = np.linalg.eigvals(lpv.A)
    assert np.abs(poles).max() < 1 if dt else poles.real.max() < 0


@pytest.mark.parametrize("point", [([300, 2], [90]), {"a": 300.001, "b": 2, "u": 90}, "found"])
def test_an_operating_point_keeps_physical_coordinates(point):
    plant = discrete(a="0.7*a + u", b="0.5*b + 1 + 0.01*(a - 300)**2")
    if point == "found":
        point = ct.find_operating_point(plant, [290, 1], [90])
    lpv = kc.lift(plant, operating_point=point)
    assert (lpv.exact, len(lpv.observables)) == (True, 3)
    np.testing.assert_allclose(lpv.lift([300, 2]), 0, atol=1e-9)
    t, u = np.arange(20), 90 + np.sin(np.arange(20))
    true = ct.input_output_response(plant, t, u, [303, 1])
    predicted = kc.predict(lpv, t, u, [303, 1])
    np.testing.assert_allclose(predicted.y, true.y, rtol=1e-12)
    np.testing.assert_allclose(predicted.x, true.x, rtol=1e-12)


def test_a_point_that_is_no_equilibrium_is_refused():
    with pytest.raises(kc.KoopmanError, match="not an equilibrium.*find_operating_point"):
        kc.lift(discrete(a="0.7*a + u"), operating_point=([300], [80]))


def test_outputs_that_are_not_states():
    outputs = {"y": "3*x + 5 + 2*u", "energy": "x**2"}
    plant = kc.plant({"x": "0.5*x + u"}, inputs="u", outputs=outputs, dt=True)
    for lpv in (kc.lift(plant), kc.lift(plant, ["x"])):
        t, u = np.arange(10), np.cos(np.arange(10))
        assert lpv.output_labels == ["y", "energy"]
        true = ct.input_output_response(plant, t, u, [1])
        np.testing.assert_allclose(kc.predict(lpv, t, u, [1]).y, true.y, atol=1e-13)
    with pytest.raises(kc.KoopmanError, match="output y depends on the inputs"):
        kc.lift(kc.plant({"x": "0.5*x + u"}, inputs="u", outputs={"y": "x*u"}, dt=True), ["x"])


SHIP = {"psi": "r", "r": "(0.18*delta - r - 400*r**3)/25", "delta": "(cmd - delta)/3"}
SEA = kc.box(psi=(-0.5, 0.8), r=(-0.05, 0.05), delta=(-0.6, 0.6), cmd=(-0.6, 0.6))


def test_an_integrator_keeps_its_pole_in_a_fitted_matrix():
    ship = kc.plant(SHIP, inputs="cmd", dt=0)
    assert not kc.lift(ship, [*SHIP, "r**3"], region=SEA).A[:, 0].any()
    lpv = kc.lift(kc.sample(ship, 1, region=SEA), list(SHIP), region=SEA)
    assert lpv.A[:, 0].tolist() == [1, 0, 0]
    with pytest.raises(kc.KoopmanError, match="A is not stable.* eigenvalue 1,"):
        kc.l2_optimal(lpv, SEA)


def test_a_state_that_is_flat_only_at_rest_is_no_integrator():
    region = kc.box(x=(-1, 1), u=(-1, 1))
    lpv = kc.lift(kc.plant({"x": "u - x**3"}, inputs="u", dt=0), ["x"], region=region)
    assert -1 < lpv.A[0, 0] < -0.5  # The slope of a line through -x³ on [-1, 1].
