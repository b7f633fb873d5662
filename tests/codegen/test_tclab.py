"""The TCLab example, from its log to C that holds two temperatures from noisy readings."""

import ctypes
import subprocess

import numpy as np
import pytest

import pykoopctl as kc
from examples import tclab
from pykoopctl.codegen.compiler import find_compiler
from tests.codegen.cases import needs_compiler

GLUE = """#include "tclab.c"
static tclab_state state;
void reset(void) { tclab_reset(&state, NULL); }
int step(const double *y, const double *r, double *u) { return tclab_step(&state, y, r, NULL, u); }
"""


def other_board(dt):
    """Return an energy balance of two heaters and their sensors, which owes nothing to the log."""
    equations = {
        "h1": "(23 - h1)/170 + (h2 - h1)/500 + 0.0036*q1",
        "h2": "(23 - h2)/170 + (h1 - h2)/500 + 0.0019*q2",
        "t1": "(h1 - t1)/20",
        "t2": "(h2 - t2)/20",
    }
    board = kc.plant(equations, inputs=["q1", "q2"], outputs={"a": "t1", "b": "t2"}, dt=0)
    return kc.sample(board, dt)


@needs_compiler
@pytest.mark.filterwarnings("ignore::pykoopctl.KoopmanWarning")
def test_the_tclab_log_becomes_a_controller_in_c(measured_data, tmp_path):
    fit, model, _ = tclab.main(measured_data / "tclab.txt", tmp_path)
    assert model.certificate.gamma < 0.5
    rest, t = model.operating_point, model.dt * np.arange(21)
    true, linear = (kc.predict(m, t, rest.inputs + 5, rest.states) for m in (fit.plant, model))
    assert np.all(np.abs(true.y - linear.y) <= model.certificate.tube + 1e-9)

    (tmp_path / "glue.c").write_text(GLUE)
    options = ["-std=c99", "-shared", "-fPIC", "glue.c", "-o", "glue.so", "-lm"]
    subprocess.run([*find_compiler(), *options], cwd=tmp_path, check=True)
    library, as_c = ctypes.CDLL(str(tmp_path / "glue.so")), np.ctypeslib.as_ctypes
    rng, wanted = np.random.default_rng(0), np.array([45.0, 35.0])
    for plant, x in (fit.plant, rest.states), (other_board(model.dt), np.full(4, 23.0)):
        library.reset()
        u, errors = np.zeros(2), []
        for _ in range(500):
            y = plant.output(0, x, u)
            assert library.step(as_c(y + 0.1 * rng.normal(size=2)), as_c(wanted), as_c(u)) == 0
            assert np.all((u >= 0) & (u <= 100))
            x = plant.dynamics(0, x, u)
            errors.append(y - wanted)
        assert np.abs(errors[-100:]).max() < 0.5
