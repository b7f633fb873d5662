"""Nothing is discounted without saying so."""

import pytest

import pykoopctl as kc

UNIT = kc.box(x=(-1, 1), u=(-1, 1))


def discounted(equation, dt=True):
    lpv = kc.lift(kc.plant({"x": equation}, inputs="u", dt=dt))
    return kc.error_system(lpv, [[1.0]], UNIT, discount=0.1)


@pytest.mark.parametrize(("pole", "dt"), [(0.5, True), (-0.5, 0)])
def test_the_amplitude_bound_ignores_a_discount(pole, dt):
    error = discounted(f"{pole}*x + (1 + x)*u", dt)
    assert kc.amplitude_bound(error, 0.2) == pytest.approx(0.4, rel=1e-3)


def test_a_discount_gives_an_unstable_plant_no_amplitude_bound():
    with pytest.raises(kc.KoopmanError, match="below 1, but it is 1.5"):
        kc.amplitude_bound(discounted("1.5*x + (1 + x)*u"), 0.2)


def test_a_worst_case_states_its_weight():
    assert "weighted by 0.1**t" in str(kc.worst_case(discounted("0.5*x + (1 + x)*u"), steps=4))
