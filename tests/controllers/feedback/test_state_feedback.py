import control as ct
import numpy as np
import pytest

from pykoopctl import gallery
from pykoopctl.controllers.feedback.lqr import lqr
from pykoopctl.controllers.feedback.state_feedback import state_feedback
from pykoopctl.errors import InputError
from pykoopctl.loops.closed_loop import closed_loop


def test_lifts_about_the_operating_point(tanks):
    assert tanks.model.observables[:3] == ["h1", "h2", "(h1 - 1)**2"]
    controller = state_feedback(tanks.model, [0.1, 0.2, 0.3, 0, 0])
    assert controller.nstates == 0
    assert controller.compute({"h2": 1, "h1": 1}) == pytest.approx(0.04)
    assert controller.compute([1.5, 0.5]) == pytest.approx(0.04 - 0.05 + 0.1 - 0.075)


def test_reference_is_met_on_a_linear_plant(simulate):
    plant = ct.ss([[0.5, 1], [0, 0]], [[0, 1], [1, 2]], [[1, 1]], 0, True)
    controller = state_feedback(plant, lqr(plant, 1, 1)[0], track="y[0]")
    y = simulate(plant, controller, 40, [0, 0], 2.0).y[:, -1]
    np.testing.assert_allclose(y, [2, *(np.linalg.pinv(plant.dcgain()) * 2).ravel()])


def test_integral_action_removes_the_offset_without_winding_up(tanks, simulate):
    K = lqr(tanks.model, {"h2": 1}, 100, integral={"h2": 0.05})[0]
    controller = state_feedback(tanks.model, K, track="h2", input_bounds=(0.02, 0.052))
    wanted = np.repeat([3.0, 1.3], 150)  # The first level is out of the pump's reach.
    _, h2, q = simulate(tanks.plant, controller, 300, [1, 1], wanted).y
    assert q[149] == pytest.approx(0.052)
    assert q[152] < 0.05
    assert h2[-1] == pytest.approx(1.3, abs=1e-7)


@pytest.mark.parametrize("dt", [None, 1.0])
def test_integral_action_on_a_continuous_plant(dt):
    example = gallery.two_tanks(dt=0)
    model = example.lift().frozen([1, 1], [0.04])
    K = lqr(model, 1, 1000, integral={"h2": 0.01})[0]
    loop = closed_loop(example.plant, state_feedback(model, K, track="h2", dt=dt))
    run = ct.input_output_response(
        loop, np.arange(400), 1.3, [1, 1, 0], solve_ivp_kwargs={"rtol": 1e-8}
    )
    assert run.y[1, -1] == pytest.approx(1.3, abs=1e-4)


def test_refusals(paper):
    with pytest.raises(InputError, match=r"shape \(1, 3\)"):
        state_feedback(paper.model, [1, 2])
    with pytest.raises(InputError, match="track="):
        state_feedback(paper.model, [1, 2, 3, 4])
    with pytest.raises(InputError, match="needs a sampling time"):
        state_feedback(ct.ss(-1, 1, 1, 0), [1, 1], track="x[0]").compute([1])
