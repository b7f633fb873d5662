"""Outputs that depend directly on the input: measured, tracked and bounded."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pykoopctl as kc
from pykoopctl.errors import InputError
from tests.codegen.cases import needs_compiler

NOISES = {"process_noise": 0.01, "sensor_noise": 0.01}


def rig(leak=0.0, gain=1.0):
    equations = {"a": f"0.8*a + 0.3*b - {leak}", "b": f"0.6*b + {gain}*u + 0.05*a*u"}
    return kc.plant(equations, inputs="u", outputs={"y": "a + 0.5*u"}, dt=1.0)


LPV = kc.lift(rig())
MODEL = LPV.frozen([0, 0], 0)


def integral_action(estimator):
    K = kc.lqr(MODEL, {"y": 1}, 1, integral={"y": 0.1})[0]
    return kc.state_feedback(MODEL, K, track="y", estimator=estimator)


def predictive(model, **options):
    options |= {"track": "y", "offset_free": True}
    return lambda estimator: kc.mpc(model, 6, {"y": 1}, 1, estimator=estimator, **options)


def test_a_log_is_filtered_with_each_sample_s_own_input():
    u = np.random.default_rng(0).normal(size=30)
    for plant in rig(), ct.ss(MODEL, outputs="y"):
        run = ct.input_output_response(plant, np.arange(30), u)
        assert_allclose(kc.kalman(plant, **NOISES).filter(run.y, run.u), run.x, atol=1e-12)


def test_in_a_loop_the_sensors_show_the_last_input():
    controller = kc.mpc(LPV, 6, 1, 1, track="y", estimator=kc.kalman(LPV, **NOISES))
    run = ct.input_output_response(kc.closed_loop(rig(), controller), np.arange(40), 2.0)
    x, u = np.zeros(2), np.zeros(1)
    for k in range(40):
        assert_allclose(controller.estimate, x, atol=1e-10)
        u = controller.compute(rig().output(0, x, u), 2.0)
        assert_allclose(u, run.outputs[1, k], atol=1e-9)
        x = rig().dynamics(0, x, u)
    assert_allclose(run.outputs[0, -1], 2, atol=1e-5)


@pytest.mark.parametrize(
    ("design", "model"),
    [(integral_action, MODEL), (predictive(MODEL), MODEL), (predictive(LPV), LPV)],
)
def test_no_offset_is_left_on_another_plant(design, model):
    loop = kc.closed_loop(rig(leak=0.1, gain=1.2), design(kc.kalman(model, **NOISES)))
    assert_allclose(ct.input_output_response(loop, np.arange(90), 2.0).outputs[0, -1], 2, atol=1e-3)


@needs_compiler
def test_the_c_agrees():
    controller = predictive(LPV)(kc.kalman(LPV, **NOISES))
    compiled = controller.compile()
    for y in np.linspace(0, 1, 5):
        assert_allclose(compiled.compute(y, 2.0), controller.compute(y, 2.0), atol=1e-7)


def test_a_bound_counts_the_feedthrough():
    controller = kc.mpc(MODEL, 1, 100, 0.01, track="y", state_bounds={"y": (None, 1.0)})
    assert_allclose(controller.compute([0.2, 0.0], 9.0), [1.6])


def test_a_tuned_gain_works_from_measurements_and_has_a_basin():
    plant = kc.plant({"x": "1.1*x + u"}, inputs="u", outputs={"y": "x + 2*u"}, dt=1.0)
    lpv, region = kc.lift(plant), kc.box(x=(-1, 1), u=(-2, 2))
    estimator = kc.kalman(lpv.frozen(0, 0), **NOISES)
    controller = kc.optimal_feedback(lpv, 1, 1, region, estimator=estimator)
    assert controller.input_labels == ["y"]
    basin = kc.region_of_attraction(plant, controller, region, time_limit=1)
    assert basin.contains([0.1])
    assert basin.verify()


def test_refusals():
    plant = kc.plant({"x": "0.5*x + u"}, inputs=["u", "d"], outputs={"y": "x + d"}, dt=1.0)
    with pytest.raises(InputError, match="y depends directly on a disturbance"):
        kc.mpc(kc.lift(plant), 3, 1, 1, track="y", disturbances="d")
    with pytest.raises(InputError, match="only be tracked exactly"):
        kc.mpc(MODEL, 3, 1, 1, track=["y", "b"])
