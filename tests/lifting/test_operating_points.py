import control as ct
import numpy as np
import pytest

import pykoopctl as kc

BOOST = kc.plant(
    {"i": "(12 - (1 - d)*v)/100e-6", "v": "((1 - d)*i - v/10)/220e-6"}, inputs="d", dt=0
)
REGION = kc.box(i=(2, 8), v=(20, 28), d=(0.4, 0.6))


@pytest.mark.parametrize("given", [{"d": 0.5}, {"v": 24}, {"i": 4.8}])
def test_a_set_point_is_completed(given):
    rest = kc.lift(BOOST, ["i", "v"], region=REGION, operating_point=given).operating_point
    np.testing.assert_allclose([*rest.states, *rest.inputs], [4.8, 24, 0.5], rtol=1e-7)


def test_a_rounded_point_is_told_its_equilibrium():
    with pytest.raises(kc.KoopmanError, match="The nearest is i=4.8, v=24"):
        kc.lift(BOOST, operating_point={"i": 5, "v": 24, "d": 0.5})


def test_a_forgotten_point_and_a_region_in_deviations_are_warned_of():
    with pytest.warns(kc.KoopmanWarning, match="origin, which is not an equilibrium"):
        kc.lift(BOOST, ["i", "v"], region=REGION)
    tank = kc.plant({"h": "q - sqrt(h)"}, inputs="q", dt=0)
    with pytest.warns(kc.KoopmanWarning, match="origin, which lies outside"):
        kc.lift(tank, ["h"], region=kc.box(h=(2, 6), q=(1, 3)))
    lpv = kc.lift(BOOST, operating_point={"d": 0.5})
    with pytest.warns(kc.KoopmanWarning, match="physical units"):
        kc.l2_optimal(lpv, kc.box(i=(-3, 3), v=(-4, 4), d=(-0.1, 0.1)))


def test_linearised_and_sampled_models_keep_their_operating_point():
    model, reference = (
        kc.linearize(BOOST, operating_point={"d": 0.5}),
        ct.linearize(BOOST, [4.8, 24], 0.5),
    )
    np.testing.assert_allclose(np.c_[model.A, model.B], np.c_[reference.A, reference.B], rtol=1e-6)
    sampled = ct.c2d(model, 2e-5)
    np.testing.assert_allclose(sampled.A, ct.c2d(reference, 2e-5).A, rtol=1e-6)
    loop = kc.closed_loop(BOOST, kc.mpc(sampled, 10, 1, 10, input_bounds=(0.1, 0.9)))
    run = ct.input_output_response(loop, np.arange(300) * 2e-5, 0, [4, 23, 0])
    np.testing.assert_allclose(run.y[:, -1], [4.8, 24, 0.5], rtol=1e-3)
    with pytest.raises(kc.KoopmanError, match="not an equilibrium"):
        kc.linearize(BOOST)
