import control as ct
import numpy as np
import pytest

import pykoopctl as kc

PLANT = kc.plant({"x": "0.9*x + u"}, inputs="u", dt=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "design",
    [
        lambda model: kc.state_feedback(model, 0.5),
        lambda model: kc.mpc(model, 5, 1, 1),
        lambda model: kc.mpc(model, 5, 1, 1, state_bounds=(-2, 2)),
        lambda model: kc.mpc(model, 5, 1, 1, rate_bounds=(-1, 1)),
    ],
    ids=["no state", "idle", "hard bounds", "memory"],
)
def test_the_initial_state_is_that_of_interconnect(design):
    controller = design(kc.linearize(PLANT))
    start = [1.0, 0] if controller.nstates > 0 else [1.0]
    loops = (
        kc.closed_loop(PLANT, controller),
        ct.interconnect([PLANT, controller], inplist=[], outputs=["x", "u"]),
    )
    ours, theirs = (ct.input_output_response(loop, np.arange(5), 0, start) for loop in loops)
    assert len(ours.x) == 1 + controller.nstates
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-12)
