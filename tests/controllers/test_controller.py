import copy
import pickle

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers.feedback.state_feedback import state_feedback
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.controllers.predictive.receding_horizon import RecedingHorizon
from pykoopctl.errors import InfeasibleError, InputError
from pykoopctl.loops.closed_loop import closed_loop

LEVELS = {"input_bounds": (0.02, 0.06), "state_bounds": (0.5, 1.9), "track": "h2"}


@pytest.mark.parametrize("options", [{}, {"offset_free": True, "rate_bounds": (-0.005, 0.005)}])
@pytest.mark.parametrize("kind", ["model", "lpv"])
def test_interconnect_closed_loop_and_compute_agree(tanks, simulate, kind, options):
    # Empty tanks, which interconnect() tries first, are infeasible.
    controller = mpc(getattr(tanks, kind), 6, {"h2": 1}, 10, **LEVELS, **options)
    ours = simulate(tanks.plant, controller, 12, [1, 1], 1.4)
    joined = ct.interconnect([tanks.plant, controller], inputs="h2_ref", outputs=["h1", "h2", "q"])
    theirs = ct.input_output_response(joined, ours.t, 1.4, [1, 1, 0])
    np.testing.assert_allclose(theirs.y, ours.y, atol=1e-9)
    for _ in range(2):
        inputs = [controller.compute(x, 1.4)[0] for x in ours.y[:2].T]
        np.testing.assert_allclose(inputs, ours.y[2], atol=1e-9)
        controller.reset()


def test_real_infeasibility_is_never_silent(tanks, simulate):
    controller = mpc(tanks.model, 6, 1, 1, **LEVELS)
    joined = ct.interconnect([tanks.plant, controller], inputs="h2_ref", outputs="q")
    for attempt in (
        lambda: ct.input_output_response(joined, np.array([0, 5]), 1.0, [3, 3, 0]),
        lambda: simulate(tanks.plant, controller, 2, [3, 3], 1.0),
        lambda: controller.output(0, [0], [0, 0, 1]),
    ):
        with pytest.raises(InfeasibleError):
            attempt()


def test_observable_that_is_undefined_at_zero():
    plant = kc.plant({"x": "sqrt(x)*exp(u)"}, inputs=["u"], dt=True)
    region = kc.box(x=(0.5, 2), u=(-1, 1))
    lpv = kc.lift(plant, ["x", "log(x)"], region=region, operating_point=([1], [0]))
    controller = state_feedback(lpv.frozen([1], [0]), [0, 0.5])
    joined = ct.interconnect([plant, controller], inplist=[], outputs="x")
    np.testing.assert_allclose(
        ct.input_output_response(joined, np.arange(2), 0, [2, 0]).y, [[2, 1]]
    )
    with pytest.raises(InputError, match=r"log\(x\) is not finite at x=-1"):
        controller.compute([-1])


def test_closed_loop_solves_once_a_step(paper, simulate, monkeypatch):
    calls, plan = [], RecedingHorizon.plan
    monkeypatch.setattr(RecedingHorizon, "plan", lambda *a: calls.append(1) or plan(*a))
    simulate(paper.plant, mpc(paper.model, 5, 1, 1, input_bounds=(-0.1, 0.1)), 10, [1, 1])
    assert len(calls) == 10


def test_history_of_a_model_with_delays(delay_model):
    K = np.arange(1, 6) / 1000
    controller, rest = state_feedback(delay_model, K), delay_model.operating_point
    controller.reset(last_input=0.03)
    y, u = [1.2, 1.2], [0.03, 0.03]
    for measured in [1.2, 1.1, 0.7, 0.9]:
        y.insert(0, measured)
        u.insert(0, rest.inputs[0] - K @ (y[:3] + u[:2] - rest.states))
        assert controller.compute(measured) == pytest.approx(u[0])


def test_offset_free_from_outputs_alone(tanks, delay_model, simulate):
    options = {"input_bounds": (0.02, 0.06), "track": "h2", "offset_free": True}
    controller = mpc(delay_model, 15, 1, 100, state_bounds=(0, 2), **options)
    assert controller.input_labels == ["h2", "h2_ref"]
    assert simulate(tanks.plant, controller, 200, [1, 1], 1.5).y[1, -1] == pytest.approx(1.5)


def test_delays_with_feedthrough_are_refused(delay_model):
    model = copy.deepcopy(delay_model)
    model.D[0, 0] = 1.0
    with pytest.raises(InputError, match="delays and D != 0"):
        mpc(model, 5, 1, 1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
@pytest.mark.parametrize("kind", ["model", "lpv"])
def test_copies_go_on_alone(tanks, kind, duplicate):
    controller = mpc(getattr(tanks, kind), 5, 1, 1, rate_bounds=(-0.001, 0.001))
    controller.compute([0.5, 0.5])
    twin = duplicate(controller)
    assert [twin.compute([0.5, 0.5])[0] for _ in range(2)] == pytest.approx([0.042, 0.043])
    assert controller.compute([0.5, 0.5]) == pytest.approx(0.042)


@pytest.mark.parametrize(
    ("x", "reference", "message"),
    [
        ([np.nan, 0], None, "measurement must be finite"),
        ([1, 1, 1], None, "one value for each of x1, x2"),
        ([1, 1], [np.inf, 0], "reference must be finite"),
        ([1, 1], 1, "reference needs one value"),
        ([1e200, 0], None, r"x1\*\*2 is not finite"),
    ],
)
def test_bad_measurements(paper, x, reference, message):
    for controller in mpc(paper.model, 3, 1, 1), state_feedback(paper.model, [1, 0, 0]):
        with pytest.raises(InputError, match=message):
            controller.compute(x, reference)


def test_continuous_plant_under_a_sampled_controller(simulate):
    plant = ct.ss([[0, 1], [-2, -0.1]], [[0], [1]], np.eye(2), 0)
    sampled = plant.sample(0.3)
    run = simulate(plant, state_feedback(sampled, [1, 1]), 6, [1, 0])
    expected = np.linalg.matrix_power(sampled.A - sampled.B @ [[1, 1]], 5) @ [1, 0]
    np.testing.assert_allclose(run.x[:, -1], expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:This controller does not stabilise")
def test_signals_are_matched_by_name_and_other_inputs_stay_open(simulate):
    model = kc.lift(kc.plant({"a": "b", "b": "u"}, inputs=["u"], dt=True)).frozen([0, 0], [0])
    plant = kc.plant({"b": "u + d", "a": "b"}, inputs=["d", "u"], dt=0.5)
    run = simulate(plant, state_feedback(model, [2, 0]), 2, [1, 3], 10.0)
    assert (run.input_labels, run.output_labels) == (["d"], ["b", "a", "u"])
    np.testing.assert_allclose(run.y, [[1, 4], [3, 1], [-6, -2]])


def test_loops_that_cannot_be_closed(paper, pendulum, delay_model):
    continuous = kc.plant({"x1": "u", "x2": "x1"}, inputs=["u"], dt=0)
    slower = kc.plant({"theta": "u", "omega": "theta"}, inputs=["u"], dt=0.1)
    discrete = state_feedback(paper.model, [1, 0, 0])
    for plant, controller, message in [
        (continuous, discrete, "dt=0 and the controller has dt=True"),
        (slower, mpc(pendulum.model, 2, 1, 1), "dt=0.1 and the controller has dt=0.05"),
        (paper.plant, state_feedback(ct.ss(-1, 1, 1, 0), 1), "controller has dt=0"),
        (slower, discrete, "reads x1, x2, but the plant has theta, omega"),
        (paper.lpv, discrete, "plant itself"),
        (discrete, paper.plant, "The plant must"),
        (paper.plant, np.eye(2), "must come from state_feedback"),
    ]:
        with pytest.raises(InputError, match=message):
            closed_loop(plant, controller)
    direct = ct.ss(0.5, 1, 1, 1, 5.0, inputs="q", outputs="h2")
    with pytest.raises(InputError, match="algebraic loop"):
        ct.input_output_response(closed_loop(direct, mpc(delay_model, 2, 1, 1)), [0, 5])
