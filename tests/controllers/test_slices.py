import control as ct
import numpy as np
import pytest

import pykoopctl as kc

REGION = kc.box(h=(3, 5), d=(0, 0.5), q=(0, 1.5))
FLOW = kc.plant(
    {"h": "q + d - 0.5*sqrt(h)"}, inputs=["d", "q"], dt=0, outputs={"h": "h", "v": "2*h"}
)
TANK = kc.sample(FLOW, 0.5, region=REGION)
LPV = kc.lift(TANK, kc.monomials(2), region=REGION, operating_point={"h": 4, "d": 0.25})
MODEL = LPV.frozen([4], [0.25, 0.75])
T = np.arange(60) * 0.5

DESIGNS = {
    "LQR": lambda m: kc.state_feedback(m, kc.lqr(m, 1, 1)[0]),
    "MPC": lambda m: kc.mpc(m, 5, 1, 1, input_bounds=(0, 1.5), rate_bounds=(-0.2, 0.2)),
    "offset-free": lambda m: kc.mpc(m, 5, {"v": 1}, 1, offset_free=True),
}


@pytest.mark.filterwarnings("error::pykoopctl.KoopmanWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_the_input_left_out_rests_at_its_operating_value(design, simulate):
    controller = DESIGNS[design](MODEL["v", "q"])
    assert controller.compute([4]) == pytest.approx(0.75)
    run = simulate(TANK, controller, len(T), [3.5], 0.25)
    assert run.input_labels == ["d"]
    assert run.y[:, -1] == pytest.approx([4, 8, 0.75], abs=1e-3)
    cost = np.sum((run.y[0] - 4) ** 2 + (run.y[2] - 0.75) ** 2)
    table = kc.compare_controllers(TANK, {design: controller}, T, [3.5], 1, 1)
    assert table[design]["cost"] == pytest.approx(cost)


def test_inputs_in_another_order():
    u = kc.mpc(MODEL, 5, 1, {"d": 1, "q": 3}).compute([3.5])
    swapped = kc.mpc(MODEL[:, ["q", "d"]], 5, 1, {"d": 1, "q": 3})
    run = ct.input_output_response(kc.closed_loop(TANK, swapped), T[:2], 0, [3.5, 0])
    assert [run.outputs["d"][0], run.outputs["q"][0]] == pytest.approx(u)


@pytest.mark.parametrize("key", [("v", slice(None)), (slice(None), "q")])
def test_tightening_refuses_a_slice(key):
    with pytest.raises(kc.KoopmanError, match="not a slice"):
        kc.mpc(MODEL[key], 2, 1, 1, tighten=kc.error_system(LPV, MODEL, REGION))
