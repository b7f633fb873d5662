"""An input that the region holds at rest drives no error."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

RANGES = {"v": (15, 25), "u": (0, 1)}
PINNED = kc.box(RANGES, gear=(4, 4))
#: The error obeys e' = -0.01 e + 0.02 (v - 20) u, with |v - 20| ≤ 5.
GAMMA = 10.0


def geared(ratio):
    def update(t, x, u, params):
        return ratio(u[1]) * u[0] * (1 + 0.02 * (x[0] - 20)) - 0.014 * x[0] + 0.08

    return ct.nlsys(update, states=["v"], inputs=["u", "gear"], dt=0)


@pytest.mark.parametrize(
    "ratio",
    [lambda gear: {3.0: 1.5, 4.0: 1.0}[gear], lambda gear: 5 - gear, lambda g: np.exp(4 - g)],
    ids=["table", "polynomial", "integral"],
)
def test_gamma_is_that_of_the_plant_with_the_input_built_in(ratio):
    lpv = kc.lift(geared(ratio), ["v"], region=PINNED, operating_point={"v": 20})
    np.testing.assert_allclose(lpv.operating_point.inputs, [0.2, 4])
    model = kc.l2_optimal(lpv, PINNED)
    np.testing.assert_allclose(model.B, [[1, 0]], atol=1e-3)
    assert model.certificate.gamma == pytest.approx(GAMMA, rel=2e-3)
    assert model.certificate.verify()
    error = kc.error_system(lpv, [[1, 77]], PINNED)
    assert kc.norm(error, "peak") == pytest.approx(GAMMA, rel=2e-3)


def test_an_input_counts_again_once_it_can_leave_rest(tmp_path):
    lpv = kc.lift(geared(lambda gear: 5 - gear), ["v"], region=PINNED, operating_point={"v": 20})
    kc.save(kc.l2_optimal(lpv, PINNED), tmp_path / "car.json")
    assert kc.load(tmp_path / "car.json").certificate.verify()
    with pytest.warns(kc.KoopmanWarning, match="leaves out the operating point"):
        held = kc.error_system(lpv, [[1, 77]], kc.box(RANGES, gear=(3, 3)))
    for error in held, kc.error_system(lpv, [[1, 77]], kc.box(RANGES, gear=(3, 4))):
        assert kc.norm(error, "peak") > 7700
