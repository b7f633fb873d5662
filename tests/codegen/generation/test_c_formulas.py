import ctypes

import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.codegen.compiler import load
from pykoopctl.codegen.generation.c_formulas import CFormulas
from pykoopctl.codegen.generation.library import reachable, runtime
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.symbolic.evaluator import Evaluator
from tests.codegen import cases


@cases.needs_compiler
@pytest.mark.parametrize("levels", [[0.7, 1.9], [1.0, 0.0]], ids=["inside", "an empty tank"])
def test_a_sampled_plant_becomes_a_loop_with_the_slopes_of_its_program(levels, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    flow = kc.plant(cases.TANKS, inputs=["q1", "leak", "q2"], dt=0)
    plant = kc.sample(flow, 100, region=cases.TANK_REGION)
    rest = {"q1": 2e-4, "leak": 2e-5, "q2": 5e-5}
    lpv = kc.lift(plant, ["h1", "h2"], region=cases.TANK_REGION, operating_point=rest)
    program, formulas = plant_of_model(lpv).update, CFormulas()
    formulas.add("f", program, ".", slopes=True)
    entry = "void entry(const double *x, double *y) { f(x, y); f_slopes(x, y + 2); }"
    parts = ["enum { STATES = 2 };", runtime("arithmetic.c"), *formulas.definitions, entry]
    code = "\n".join(["#include <math.h>", *reachable(parts, ["entry("])])
    assert f"substep < {plant.substeps};" in code
    assert plant.substeps > 1

    point, found, evaluator = (
        np.array([*levels, *rest.values()]),
        np.empty(12),
        Evaluator(program, 5),
    )
    load((("f.c", code),)).entry(point.tobytes(), ctypes.c_void_p(found.ctypes.data))
    np.testing.assert_allclose(found, np.append(evaluator.one(point), evaluator.jacobian(point)))
