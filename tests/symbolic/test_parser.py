import math

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import pykoopctl as kc
from pykoopctl.symbolic.parser import parse, written
from pykoopctl.symbolic.program import Program


def value(equation, x=0.3):
    return kc.plant({"x": equation}, inputs=["u"], dt=True).dynamics(0, [x], [2.0])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2", -0.09),
        ("2^3^2", 512),
        ("2**-u*3", 0.75),
        ("1 - 2 - 3", -4),
        ("8/u/2", 2),
        ("1e-1*x + .5", 0.53),
        ("x**u", 0.09),
        ("abs(-x) + min(x, u, 1) + max(x, -u)", 0.9),
        ("tan(x) + acos(x) + atan(x)", math.tan(0.3) + math.acos(0.3) + math.atan(0.3)),
        ("sqrt(u)*sign(-x) + cos(pi)", -math.sqrt(2) - 1),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


def test_famous_names_are_the_users_own():
    names = ["E", "I", "S", "gamma", "beta", "lambda", "pi", "θ", "x[0]"]
    plant = kc.plant({n: f"2*{n} + N" for n in names}, inputs=["N"], dt=True)
    np.testing.assert_array_equal(plant.dynamics(0, np.arange(9.0), [1]), 2 * np.arange(9) + 1)
    assert kc.lift(plant).exact


def test_backticks_quote_any_name():
    assert parse("2*`Heater 1`", {"Heater 1": 4.0}) == 8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os').getcwd()", "not a known function"),
        ("x.real", "out of place"),
        ("[x for x in u]", "out of place"),
        ("2x", "out of place"),
        ("x +", "ends too early"),
        ("", "ends too early"),
        ("sin(x", "ends too early"),
        ("sin(x, u)", "one argument"),
        ("X", "Did you mean 'x'"),
        ("9**9**9", "exponent"),
        ("((x**50)**50)**50", "exponent"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x+" * 20_000 + "x", "characters"),
        ("x/0", "not defined"),
        ("1e999*x", "too large"),
        ("(-2)**x", "must be positive"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(kc.KoopmanError, match=cause) as caught:
        value(text)
    assert isinstance(caught.value, ValueError)


@given(st.text("xu+-*/^()., 012e`[]sinab", max_size=12))
def test_any_text_is_read_or_refused(text):
    try:
        plant = kc.plant({"x": text}, inputs=["u"], dt=True)
    except kc.KoopmanError as error:
        assert "Cannot read" in str(error)
    else:
        assert plant.nstates == 1


def test_sympy_expressions_keep_every_digit():
    x, u = sympy.symbols("x u", real=True)
    expression = (0.1 + 0.2) * sympy.Abs(x) + sympy.Max(x, u) / 3 + sympy.E * sympy.sqrt(u)
    assert value(expression) == pytest.approx(float(expression.subs({x: 0.3, u: 2})), rel=1e-15)
    with pytest.raises(kc.KoopmanError, match="imaginary"):
        value(sympy.I * x)
    with pytest.raises(kc.KoopmanError, match="gamma"):
        value(sympy.gamma(x))


_FORMULAS = st.recursive(
    st.sampled_from(["x", "`a b`", "0.1*x", "(x - 1e-7)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["({} - {})", "-{}*{}", "{}/({})", "max({}, {})", "(3 + {})^2", "-2.5*atan({})"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@given(_FORMULAS)
def test_a_written_program_parses_to_the_same_numbers(text):
    def program(formula):
        return Program.record(lambda p: [parse(formula, {"x": p[0], "a b": p[1]})], 2)

    points = np.random.default_rng(0).normal(size=(2, 20))
    again = program(written(program(text), ["x", "a b"]))
    np.testing.assert_array_equal(again(points), program(text)(points))
