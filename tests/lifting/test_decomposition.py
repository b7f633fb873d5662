"""Round-off is no residual, and a small true term is one."""

import pytest

import pykoopctl as kc

REGION = kc.box(i=(0, 10), v=(18, 30), d=(0.3, 0.7))


def boost(more=""):
    rates = {"i": f"(12 - (1 - d)*v)/100e-6{more}", "v": "((1 - d)*i - v/10)/220e-6"}
    return kc.plant(rates, inputs="d", dt=0)


@pytest.mark.parametrize("dt", [0, 2e-5])
@pytest.mark.parametrize("volts", [24, 19.3, 23.7, 29.1, 8 * 3.0001**0.99])
def test_a_converter_closes_at_any_set_point(volts, dt):
    plant = kc.sample(boost(), dt, region=REGION) if dt else boost()
    for degree in (2, 3):
        lpv = kc.lift(plant, kc.monomials(degree), region=REGION, operating_point={"v": volts})
        assert lpv.exact
    assert kc.error_system(lpv, kc.linearize(plant, operating_point={"v": volts}), REGION).exact


def test_a_small_nonlinearity_is_kept():
    lpv = kc.lift(boost(" + 1e-9*i**2"), ["i", "v"], region=REGION, operating_point={"v": 24})
    assert not lpv.exact


def test_a_row_closes_beside_one_that_is_too_long_to_expand():
    region = kc.box(a=(-1, 1), b=(-1, 1), u=(-1, 1))
    flow = kc.plant({"a": "-a + u", "b": "a*b - b - b**5"}, inputs="u", dt=0)
    lpv = kc.lift(kc.sample(flow, 0.2, region=region), ["a", "b"], region=region)
    assert (lpv.residual([0.7, 0.9]) != 0).tolist() == [False, True]
