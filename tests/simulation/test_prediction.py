"""Times that are even but for the precision in which they were kept."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pykoopctl as kc
from pykoopctl.errors import InputError
from tests.identification.data import filtered

Y, U = filtered([0, 0.1], [1, -0.9], 1000)
LAG = kc.plant({"y": "0.9*y + 0.1*u"}, inputs="u", dt=0.1)
TIMES = 0.1 * np.arange(1000)


@pytest.mark.parametrize("t", [np.float32(TIMES), np.float32(5000 + TIMES), 1.7e9 + TIMES])
def test_rounded_times_give_the_true_step_and_can_be_predicted_on(t):
    model = kc.edmd(ct.TimeResponseData(t, Y, inputs=U))
    assert model.dt == 0.1
    for system in model, LAG:
        run = kc.predict(system, t, U, [0])
        assert_allclose(run.y[0], Y, atol=1e-9)
        assert_allclose(run.t - t[0], TIMES, atol=1e-6)


def test_a_continuous_plant_runs_on_times_in_single_precision():
    plant = kc.plant({"y": "0.01*(u - y)"}, inputs="u", dt=0)
    run = kc.predict(plant, np.float32(100 + TIMES[:30]), 1.0, [0])
    assert_allclose(run.y[0], 1 - np.exp(-0.01 * TIMES[:30]), atol=1e-6)


@pytest.mark.parametrize(
    ("t", "cause"),
    [
        (np.delete(TIMES, 900), r"dt=0.1 apart.*to 0.19999\d\.$"),
        (1.01 * TIMES, "dt=0.1 apart"),
        (2e6 + TIMES, "rounds them to 0.125"),
    ],
)
def test_single_precision_excuses_no_gap_and_no_other_rate(t, cause):
    with pytest.raises(InputError, match=cause):
        kc.predict(LAG, np.float32(t), 0.0, [0])
