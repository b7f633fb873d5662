import ctypes

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pykoopctl.codegen.compiler import load
from pykoopctl.codegen.generation.c_function import function
from pykoopctl.codegen.generation.c_syntax import constants, harmless, identifier
from pykoopctl.codegen.generation.library import reachable, runtime
from pykoopctl.symbolic.operations import UNARY, apply
from pykoopctl.symbolic.program import Program
from tests.codegen.cases import needs_compiler


def random_formula(rng, x, depth):
    if not depth:
        return rng.choice(np.array([*x, *x, -1.0, 2.5, -0.3], dtype=object))
    a, b = (random_formula(rng, x, rng.integers(depth)) for _ in range(2))
    a = a + x[0] if isinstance(a, float) else a
    exponent = rng.choice([-3, -2, -1, -0.5, 0.5, 1.5, 2, 3, 17])
    forms = a + b, a - b, b - a, a * b, a / b, b / a, -a, a**exponent, apply("max", a, b)
    return rng.choice(np.array([*forms, apply(rng.choice(UNARY), a)], dtype=object))


@needs_compiler
def test_random_formulas_give_the_same_values_in_c(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    rng = np.random.default_rng(0)
    program = Program.record(lambda x: [random_formula(rng, x, 6) for _ in range(200)], 3)
    entry = "void entry(const double *x, double *y) { f(x, y); }"
    parts = [runtime("arithmetic.c"), function("f", program, "x", {"y": 200}, "."), entry]
    library = load((("f.c", "\n".join(["#include <math.h>", *reachable(parts, ["entry("])])),))
    found = np.empty(200)
    for x in rng.normal(size=(10, 3)):
        library.entry(x.tobytes(), ctypes.c_void_p(found.ctypes.data))
        np.testing.assert_allclose(found, program(x[:, None])[:, 0], rtol=1e-7, atol=1e-12)


def test_a_formula_reads_as_it_was_written():
    program = Program.record(lambda x: [x[0] - 2 * np.sin(x[1]) / (x[0] + 1)], 2)
    assert "y[0] = x[0] - 2.0 * sin(x[1]) / (x[0] + 1.0);" in function(
        "f", program, "x", {"y": 1}, "."
    )


@given(st.lists(st.text("*/\\?\n\r\0_$aA1θé\u202e ") | st.text(), max_size=6))
def test_any_names_give_distinct_constants_and_closed_comments(names):
    found = constants("P", names)
    assert len(set(found)) == len(names)
    assert all(name.isascii() and name.isidentifier() for name in found)
    for name in names:
        assert f"a{identifier(name)}".isidentifier()
        assert harmless(name).isprintable()
        assert not any(part in harmless(name) for part in ("*/", "/*", "??", "\\"))
