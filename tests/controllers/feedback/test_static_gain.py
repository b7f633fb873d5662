import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.symbolic.operations import NoFormulaError

PLANT = kc.plant({"x1": "0.7*x1 + u", "x2": "0.7*x2 - 0.5*x1**2 + w"}, inputs=["u", "w"], dt=True)


def lifted():
    return kc.lift(PLANT).frozen([0, 0], [0, 0])


def delayed():
    u = np.random.default_rng(0).uniform(-1, 1, (2, 100))
    data = ct.input_output_response(PLANT, np.arange(100), u)
    return kc.edmd(data, kc.monomials(1), delays=1)


@pytest.mark.filterwarnings("ignore::pykoopctl.KoopmanWarning")
@pytest.mark.parametrize("build", [lifted, delayed])
@pytest.mark.parametrize("integral", [None, {"x1": 0.1}])
def test_the_program_of_a_step_is_what_compute_does(build, integral):
    model = build()
    K, _, _ = kc.lqr(model, 1, 1, integral=integral)
    bounds = {"u": (-0.3, 0.2), "w": (None, 0.1)}
    controller = kc.state_feedback(model, K, track="x1", input_bounds=bounds)
    program, inputs = controller._program(), []
    memory = np.zeros(program.arity - controller.ninputs)
    for signals in np.random.default_rng(1).normal(size=(40, 3)):
        u, memory = np.split(program(np.append(signals, memory)[:, None])[:, 0], [2])
        np.testing.assert_allclose(u, controller.compute(signals[:2], signals[2:]), atol=1e-12)
        inputs.append(u[0])
    assert {-0.3, 0.2} < set(inputs)
    np.testing.assert_array_equal(controller.K, K)


@pytest.mark.filterwarnings("ignore::pykoopctl.KoopmanWarning")
def test_an_observable_without_a_formula_leaves_no_program():
    u = np.random.default_rng(0).uniform(-1, 1, (2, 100))
    data = ct.input_output_response(PLANT, np.arange(100), u)
    model = kc.edmd(data, ["x1", "x2", lambda x: float(x[0]) ** 2])
    with pytest.raises(NoFormulaError):
        kc.state_feedback(model, np.zeros((2, 3)))._program()
