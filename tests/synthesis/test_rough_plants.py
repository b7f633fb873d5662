"""Kinks, saturations, and formulas that are tamer than their parts."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

UNIT = (-1, 1)


def lifted(forcing, **options):
    return kc.lift(kc.plant({"x": f"0.5*x + {forcing}"}, inputs="u", dt=True, **options), ["x"])


@pytest.mark.parametrize(
    ("forcing", "x", "u", "least", "most"),
    [
        ("max(u, 0)", UNIT, (0, 1), 1, 1),
        ("abs(u)", UNIT, (-1, 0), -1, -1),
        ("max(-1, min(u, 1))", UNIT, UNIT, 1, 1),
        ("(1 + 0.1*x)*max(-1, min(u, 1))", UNIT, UNIT, 0.9, 1.1),
        ("max(u - 0.2, 0) + min(u + 0.2, 0)", UNIT, UNIT, 0, 0.8),
        ("tanh(5*u)", UNIT, UNIT, np.tanh(5), 5),
        ("tanh(100*u)", UNIT, UNIT, 1, 100),
        ("abs(u)**1.5", UNIT, UNIT, -1, 1),
        ("asin(u)", UNIT, UNIT, 1, np.pi / 2),
        ("u/(1 + exp(-100*x))", (-10, 10), UNIT, 0, 1),
        ("u*(sin(x)**2 + cos(x)**2)", UNIT, UNIT, 1, 1),
        ("sign(x)*u", (0, 1), UNIT, 0, 1),
    ],
)
def test_the_bound_is_the_range_of_the_gain(forcing, x, u, least, most):
    # With B in [least, most] and a pole at 0.5, B̂ is the middle and γ the width.
    lpv, region = lifted(forcing), kc.box(x=x, u=u)
    model = kc.l2_optimal(lpv, region)
    assert model.B[0, 0] == pytest.approx((least + most) / 2, abs=1e-3 * abs(most))
    assert most - least <= model.certificate.gamma <= 1.001 * (most - least) + 1e-4
    assert model.certificate.verify()
    assert kc.norm(kc.error_system(lpv, model, region), "peak") <= 1.003 * (most - least) + 1e-4


def black_box(update, output=None, states=("x",)):
    outputs = output and ["y"]
    return ct.nlsys(update, output, states=list(states), inputs=["u"], outputs=outputs, dt=True)


def test_a_heater_that_cannot_cool_is_linear_on_its_range():
    lpv = kc.lift(black_box(lambda t, x, u, p: [0.5 * x[0] + max(u[0], 0)]), ["x"])
    model = kc.l2_optimal(lpv, kc.box(x=UNIT, u=(0, 1)))
    assert model.B[0, 0] == pytest.approx(1)
    assert model.certificate.gamma < 1e-9


def test_differencing_noise_does_not_excite_a_wide_integrator():
    def update(t, x, u, params):
        return [float(0.5 * x[0] + u[0] * x[0]), float(x[1] + 0.1 * u[0])]

    lpv = kc.lift(black_box(update, states="xs"), ["x", "s"])
    region = kc.box(x=UNIT, s=(-1e4, 1e4), u=UNIT)
    model = kc.l2_optimal(lpv, region)
    assert model.certificate.verify()
    assert kc.norm(kc.error_system(lpv, model, region), "peak") == pytest.approx(2, rel=2e-3)


def test_one_inputs_unit_does_not_hide_anothers_effect():
    plant = kc.plant({"x": "x + u/1e-12 + y*v", "y": "0.5*y + v"}, inputs=["u", "v"], dt=True)
    with pytest.raises(kc.KoopmanError, match="not stable"):
        kc.l2_optimal(kc.lift(plant), kc.box(x=UNIT, y=UNIT, u=(-1e-12, 1e-12), v=UNIT))


def test_a_sensor_that_saturates_beyond_the_probes():
    plant = black_box(lambda t, x, u, p: 0.5 * x + u, lambda t, x, u, p: min(x[0], 5))
    lpv, wide = kc.lift(plant, ["x"]), kc.box(x=(-20, 20), u=(-10, 10))
    assert not kc.l2_optimal(lpv, kc.box(x=UNIT, u=UNIT)).certificate.proven
    with pytest.raises(kc.KoopmanError, match="y is not linear.*region="):
        kc.l2_optimal(lpv, wide)
    assert len(kc.lift(plant, ["x"], region=wide).observables) == 2


def test_an_observable_that_is_the_state_only_on_the_region_does_not_replace_it():
    plant = kc.plant({"x": "0.5*x + u"}, inputs="u", dt=True)
    lpv = kc.lift(plant, ["max(-2, min(x, 2))"], region=kc.box(x=UNIT, u=UNIT))
    np.testing.assert_allclose(lpv.C @ lpv.lift([6]), [6])


def test_a_nearly_dependent_dictionary_keeps_the_fit_small():
    plant = kc.plant({"a": "a + 0.1*w", "w": "0.95*w - 0.1*sin(a) + 0.1*u"}, inputs="u", dt=True)
    lpv = kc.lift(plant, kc.fourier(5), region=kc.box(a=UNIT, w=UNIT, u=UNIT))
    assert np.abs(lpv.A).max() < 100
    assert np.abs(np.linalg.eigvals(lpv.A)).max() < 1
