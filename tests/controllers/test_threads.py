import copy
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

PLANT = kc.plant(
    {"p": "p + 0.1*v", "v": "a*v + 0.1*(1 + 0.1*p)*u"}, inputs=["u"], dt=True, params={"a": 0.95}
)
LPV = kc.lift(PLANT)
MODEL = LPV.frozen([0, 0], [0])
BOUNDS = {"input_bounds": (-1, 1), "track": "p"}
CONTROLLERS = {
    "integral": lambda: kc.state_feedback(
        MODEL, kc.lqr(MODEL, 1, 1, integral={"p": 0.1})[0], **BOUNDS
    ),
    "LTI": lambda: kc.mpc(MODEL, 40, 1, 0.1, rate_bounds=(-0.1, 0.1), offset_free=True, **BOUNDS),
    "LPV": lambda: kc.mpc(LPV, 4, 1, 0.1, iterations=2, **BOUNDS),
}
STARTS = np.random.default_rng(0).uniform(-2, 2, (8, 2))


@pytest.fixture(autouse=True)
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def threaded(function, arguments):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, arguments))


def assert_as_serial(function, arguments=STARTS):
    expected = [function(argument) for argument in arguments]
    np.testing.assert_allclose(threaded(function, arguments), expected, atol=1e-8)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_one_loop_with_a_start_reference_and_parameter_for_each_thread(kind):
    loop = kc.closed_loop(PLANT, CONTROLLERS[kind]())

    def simulate(x):
        start, params = np.append(x, np.zeros(loop.nstates - 2)), {"a": 0.9 + x[0] / 50}
        return ct.input_output_response(loop, np.arange(8), x[1], start, params=params).y

    assert_as_serial(simulate)


def test_interconnections_that_share_a_controller():
    controller = CONTROLLERS["LTI"]()

    def simulate(x):
        joined = ct.interconnect([PLANT, controller], inputs="p_ref", outputs="u")
        return ct.input_output_response(joined, np.arange(6), 0.5, [*x, 0]).y

    assert_as_serial(simulate)


def test_comparisons_on_a_continuous_plant():
    flow = kc.plant({"p": "v", "v": "u - sin(p)"}, inputs=["u"], dt=0)
    controllers = {"MPC": kc.mpc(kc.linearize(flow), 20, 1, 0.1, input_bounds=(-1, 1), dt=0.1)}
    t = np.arange(4) * 0.1
    assert_as_serial(lambda x: kc.compare_controllers(flow, controllers, t, x, 1, 1)["MPC"]["cost"])


@pytest.mark.parametrize("model", [MODEL, LPV], ids=["LTI", "LPV"])
def test_each_thread_gets_its_own_input_plan_and_violation(model):
    controller = kc.mpc(model, 6, 1, 0.1, state_bounds=(-0.5, 0.5), soft=10, **BOUNDS)

    def step(x):
        u, plan = controller.compute(x, x[0] / 4), controller.plan(-x)
        return [*u, *plan.u[0], controller.violation]

    assert_as_serial(step)


def test_a_thread_that_only_watches_sees_the_latest_violation():
    controller = kc.mpc(MODEL, 1, 1, 1, state_bounds={"p": (None, 1)}, soft=10)
    threaded(controller.compute, [[3, 0]])
    assert controller.violation == pytest.approx(2)


def test_compute_has_one_memory_and_loses_no_sample():
    controller = kc.mpc(MODEL, 5, 1, 1, rate_bounds=(-0.001, 0.001))
    inputs = threaded(controller.compute, [[-50, 0]] * 200)
    np.testing.assert_allclose(np.sort(np.ravel(inputs)), 0.001 * np.arange(1, 201), atol=1e-9)


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_warning_filters_are_never_touched(kind, simulate, monkeypatch):
    simulate(PLANT, CONTROLLERS[kind](), 2, [1, 1])  # Imports may add filters.
    touched = []
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", lambda _: touched.append("saved"))
        patch.setattr(warnings, "simplefilter", lambda *a, **k: touched.append(a))
        simulate(PLANT, CONTROLLERS[kind](), 2, [1, 1])
    assert not touched


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_loop_that_has_run_can_be_copied(duplicate):
    loop = kc.closed_loop(PLANT, CONTROLLERS["LTI"]())
    start = np.eye(loop.nstates)[0]
    expected = ct.input_output_response(loop, np.arange(5), 0, start).y
    run = ct.input_output_response(duplicate(loop), np.arange(5), 0, start)
    np.testing.assert_allclose(run.y, expected, atol=1e-9)
