import math

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.lifting.selection.nonlinear_terms import nonlinear_terms, readable
from pykoopctl.models.dynamics import Dynamics

SQUARE = kc.box(a=(-1, 1), b=(-1, 1), u=(-0.1, 0.1))


def test_a_closure_is_kept_and_is_not_called_a_choice():
    example = kc.gallery.slow_manifold()
    lpv = kc.lift(example.plant, region=example.region)
    assert lpv.exact and lpv.observables == kc.lift(example.plant).observables
    assert "chosen" not in str(lpv)


@pytest.mark.parametrize("dt", [0, True])
def test_the_plants_own_term_is_taken_where_no_monomial_would_do(dt):
    a, b = ("0.7", "0.5") if dt else ("-0.3", "-0.5")
    plant = kc.plant({"a": f"{a}*a + 0.01*u", "b": f"{b}*b + max(a, 0)"}, inputs="u", dt=dt)
    lpv = kc.lift(plant, region=SQUARE)
    assert "(3, chosen for a narrow tube): a, b, max(a, 0)" in str(lpv)

    def tube(lpv):
        error = kc.error_system(lpv, lpv.frozen([0, 0], [0]), SQUARE)
        return kc.error_tube(error, 20, dt=None if dt else 1.0).max()

    assert tube(lpv) < 0.2 * tube(kc.lift(plant, kc.monomials(3), region=SQUARE))


def test_a_function_with_no_formula_gets_the_monomial_that_closes_it():
    def update(t, x, u, params):
        return [0.7 * x[0] + u[0], 0.6 * x[1] - 0.5 * math.pow(x[0], 2)]

    lpv = kc.lift(ct.nlsys(update, states=["a", "b"], inputs=["u"], dt=True), region=SQUARE)
    assert lpv.observables == ["a", "b", "a**2"] and lpv.exact


def test_a_sampled_unstable_plant_goes_on_to_a_controller():
    region = kc.box(x=(0.5, 1.5), u=(-4, 2))
    plant = kc.sample(kc.plant({"x": "x*sqrt(x) + u"}, inputs="u", dt=0), 0.05, region=region)
    lpv = kc.lift(plant, region=region, operating_point={"x": 1})
    controller, x = kc.optimal_feedback(lpv, {"x": 1}, 0.1, region), np.array([1.4])
    for _ in range(60):
        x = plant.dynamics(0, x, controller.compute(x))
    assert x == pytest.approx(1, abs=1e-3)


def test_terms_that_are_undefined_or_idle_are_passed_over():
    """The successor of a can be negative, b is pinned, and the plant has no input."""
    plant = kc.plant({"a": "0.9*a - 0.1*sqrt(a)", "b": "0.5*b + a*b"}, inputs=[], dt=True)
    lpv = kc.lift(plant, region=kc.box(a=(0, 1), b=(0, 0)))
    assert not any("sqrt" in term or "b" in term for term in lpv.observables[2:])
    assert np.isfinite(lpv.A).all()


def test_the_terms_are_those_of_the_equations():
    equations = {"c": "1 - c - 2*c*exp(-80/T) + sign(c)", "T": "u*sin(c) - T**4"}
    update = Dynamics.of(kc.plant(equations, inputs="u", dt=0), np.ones((3, 4))).update
    terms = [readable(term, "cT") for term in nonlinear_terms(update, "cT", np.zeros(1))]
    assert terms == ["T**4", "exp(-80/T)", "c*exp(-80/T)"]


@pytest.mark.parametrize(
    ("region", "message"),
    [({"h": (5, 6), "q": (0, 2)}, "leaves out the operating point"),
     ({"h": (-1, 6), "q": (0, 2)}, "not finite at h=-")],
)  # fmt: skip
def test_a_region_that_does_not_suit_the_plant_is_refused(region, message):
    tank = kc.plant({"h": "q - 0.5*sqrt(h)"}, inputs=["q"], dt=0)
    with pytest.raises(kc.KoopmanError, match=message):
        kc.lift(tank, region=region, operating_point={"h": 4, "q": 1})
