"""MPC on a continuous-time LPV model, in physical units."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

RATE = "7.2e10*exp(-8750/T)*c"
REACTOR = kc.plant(
    {"c": f"1 - c - {RATE}", "T": f"350 - T + 209.2*{RATE} + 2.092*(Tc - T)"}, inputs="Tc", dt=0
)
REGION = kc.box(c=(0.35, 0.65), T=(340, 360), Tc=(280, 320))


@pytest.fixture(scope="module")
def lpv():
    return kc.lift(REACTOR, ["c", "T"], region=REGION, operating_point={"T": 350})


@pytest.mark.parametrize("saved", [False, True], ids=["with its region", "without"])
def test_the_plan_follows_the_flow_of_a_reactor(lpv, saved, tmp_path):
    if saved:
        kc.save(lpv, tmp_path / "lpv.json")
        lpv = kc.load(tmp_path / "lpv.json")
    controller = kc.mpc(lpv, 5, [40, 0.01], 0.001, input_bounds=(280, 320), dt=0.05)
    assert controller.compute(lpv.operating_point.states) == pytest.approx(300, abs=0.1)
    plan, tight = controller.plan([0.55, 354]), {"rtol": 1e-10, "atol": 1e-12}
    true = ct.input_output_response(
        REACTOR, plan.t[:2], plan.u[0, 0], [0.55, 354], solve_ivp_kwargs=tight
    )
    np.testing.assert_allclose(plan.x[:, 1], true.x[:, 1], rtol=1e-5)


def test_a_sample_too_long_for_the_region_is_refused(lpv):
    with pytest.raises(kc.KoopmanError, match="shorter dt, or lift on a smaller region"):
        kc.mpc(lpv, 5, 1, 1, dt=50)
