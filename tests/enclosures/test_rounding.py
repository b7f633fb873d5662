"""Intervals, affine forms, Bernstein hulls and searches against Arb, to the last bit."""

import contextlib
import itertools

import numpy as np
import pytest
from flint import arb
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from pykoopctl.certification.suprema import suprema
from pykoopctl.certification.sweep import Query, sweep
from pykoopctl.enclosures.affine_arithmetic import box_forms, propagate
from pykoopctl.enclosures.affine_enclosure import AffineEncloser
from pykoopctl.enclosures.bernstein import BernsteinEncloser
from pykoopctl.enclosures.branch_and_bound import Peak
from pykoopctl.enclosures.enclosure import spectral_norms
from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.models.regions import box, grid
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Formula
from pykoopctl.symbolic.operations import NUMERIC, NoFormulaError
from pykoopctl.symbolic.parser import parse
from pykoopctl.symbolic.program import Program, Step
from pykoopctl.symbolic.rounding import LIBRARY, TINY, ball
from tests.enclosures.oracle import balls, matrix_at, norm_from_below, steps_at

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

LIBRARY_CALLS = [
    *(Step(op, (0,)) for op in ("sin", "cos", "exp", "log", "tanh", "sinh", "cosh")),
    *(Step(op, (0,)) for op in ("arctan", "arcsin")),
    *(Step("pow", (0,), k) for k in (2.0, 3.0, 15.0, 16.0, 41.0, -1.0, -2.0, 0.5, -0.3, 2.7)),
]
POLYNOMIAL = ["({} + {})", "({} - {})", "({} * {})", "({})**2", "({})**3", "(1e-170*{})",
              "(1e150*{})", "({} + 1e16)", "({} - 1e16)", "(0.1*{})"]  # fmt: skip
ANY = [*POLYNOMIAL, "({} / {})", "sin({})", "cos(1e15*{})", "exp({})", "exp(-800*{})", "tanh({})",
       "atan({})", "log({})", "sqrt({})", "asin({})", "abs({})", "max({}, {})", "sign({})",
       "cosh({})", "sinh({})", "({})**-1.5", "({})**-2"]  # fmt: skip
SEEDS = st.integers(0, 10**6)


def expressions(forms):
    return st.recursive(
        st.sampled_from(["a", "b", "(a - 0.4)", "(a*b)"]),
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=6,
    )


def recorded(*texts):
    return Program.record(lambda p: [parse(t, {"a": p[0], "b": p[1]}) for t in texts], 2)


def numbers(rng, shape):
    """Return numbers of every size, half of them of a moderate one."""
    wild = rng.random(shape) < 0.5
    exponents = np.where(wild, rng.uniform(-323, 307, shape), rng.uniform(-3, 3, shape))
    return rng.choice([-1.0, 1.0], shape) * 10.0**exponents


def boxes(rng, count):
    """Return boxes from one unit in the last place to wider than their distance from zero."""
    lower = numbers(rng, (2, count))
    upper = lower + np.abs(lower) * 10 ** rng.uniform(-17, 0.7, lower.shape)
    lower[(rng.random(lower.shape) < 0.2) & (upper > 0)] = 0.0
    return lower, upper


def points_of(rng, lower, upper):
    inside = lower + rng.random((2, 2)) * (upper - lower)
    return np.clip([lower, upper, [0.0, 0.0], *inside], lower, upper)


def variables(point, lower, upper):
    centre, radius = ball(lower, upper)
    return (balls(point) - balls(centre)) / balls(np.where(radius > 0, radius, 1.0))


def check_forms(program, rng, count):
    lower, upper = boxes(rng, count)
    with np.errstate(all="ignore"):
        forms = propagate(program, box_forms(lower, upper, [0, 1]))
    for i in range(count):

        def own(value, i=i):
            return balls(np.broadcast_to(value, (*np.shape(value)[:-1], count))[..., i])

        for point in points_of(rng, lower[:, i], upper[:, i]):
            t = variables(point, lower[:, i], upper[:, i])
            for form, true in zip(forms, steps_at(program, point), strict=True):
                assert not np.isnan([form.low, form.high]).any()
                assert not (true < own(form.low) or true > own(form.high))
                assert not abs(true - own(form.centre) - own(form.gradient) @ t) > own(form.error)


@pytest.mark.parametrize("call", LIBRARY_CALLS, ids=str)
def test_library_functions_keep_to_their_allowance(call):
    program, x = Program(1, (Step("arg"), call), (1,)), numbers(np.random.default_rng(0), 300)
    with np.errstate(all="ignore"):
        computed = NUMERIC[call.op](x, *[call.number] * (call.op == "pow"))
    finite = np.isfinite(computed)
    assert finite.sum() > 50
    for argument, value in zip(x[finite], computed[finite], strict=True):
        error = abs(steps_at(program, [argument])[1] - arb(value))
        assert error <= 0.75 * LIBRARY * abs(value) + TINY / 1e6


@pytest.mark.parametrize("call", LIBRARY_CALLS, ids=str)
def test_each_function_is_enclosed(call):
    check_forms(Program(2, (Step("arg"), call), (1,)), np.random.default_rng(1), 60)


@settings(max_examples=30)
@given(expressions(ANY), SEEDS)
@example("sign(1e-170*(1e-170*a))", 0)
@example("tanh(1e-3*log(exp(800*a)))", 0)
@example("((a + 1e16) - 1e16)*b", 0)
def test_every_step_is_enclosed(text, seed):
    check_forms(recorded(text), np.random.default_rng(seed), 8)


@pytest.mark.parametrize("size", [1e3, 1e9, 1e13, 1e15])
def test_a_crest_far_from_zero_is_not_missed(size):
    crests = [arb.pi() * (int(size / np.pi) + k) for k in range(40)]
    lower = np.array([[np.nextafter(float(x), 0) for x in crests]] * 2)
    upper = np.array([[np.nextafter(float(x), np.inf) for x in crests]] * 2)
    with np.errstate(all="ignore"):
        cosine = propagate(recorded("cos(a)"), box_forms(lower, upper, [0]))[-1]
    assert np.all(np.maximum(-cosine.low, cosine.high) >= 1)


@settings(max_examples=15)
@given(st.lists(expressions(POLYNOMIAL) | expressions(ANY), min_size=2, max_size=2), SEEDS)
@example(["1e-170*(1e-170*exp(700*sin(a)))", "b"], 0)
@example(["(a + b)**3", "(a + b)**3 + 1e-12*a"], 0)
@example(["a*((b + 1e16) - 1e16)", "a*exp(-800*b)"], 1)
def test_enclosures_of_mixed_formulas_bound_each_entry(texts, seed):
    rng = np.random.default_rng(seed)
    field = Formula(recorded(*texts), (2, 1), np.array([[0.1, -0.1], numbers(rng, 2)]))
    rows, axes = np.array([[[1.0, 0.0]], [[0.0, 1.0]], [[0.3, 0.7]]]), [0, 1][: 2 - seed % 2]
    for lower, upper in np.transpose(boxes(rng, 4), (2, 0, 1)):
        upper[len(axes) :] = lower[len(axes) :]
        enclosers = [AffineEncloser(field, 2, axes)]
        with contextlib.suppress(NoFormulaError):
            enclosers += [BernsteinEncloser(field, lower, upper, axes)]
        # Measuring from a computed value leaves nothing but round-off on a narrow box.
        offset = np.nan_to_num(field(lower[:, None])[..., 0], posinf=0, neginf=0)
        points = points_of(rng, lower, upper)
        for encloser, point in itertools.product(enclosers, points):
            true = balls(rows[:, 0]) @ (matrix_at(field, point) - balls(offset))[:, 0]
            for ends in (lower, upper), (point, point):
                found = encloser(ends[0][:, None], ends[1][:, None], 1)
                bound = found.norm_bounds(rows, offset)[0][:, 0]
                assert np.all(bound >= 0)
                assert not any(abs(t) > b for t, b in zip(true, bound, strict=True))


@given(st.integers(1, 5), st.integers(1, 5), st.integers(-1040, 1000), SEEDS)
def test_spectral_norms_at_any_size(rows, columns, exponent, seed):
    matrices = np.random.default_rng(seed).integers(-9, 10, (rows, columns, 5)).astype(float)
    matrices[..., 2] = 0
    expected = np.ldexp(np.linalg.norm(matrices, 2, axis=(0, 1)), exponent)
    matrices = np.ldexp(matrices, exponent)
    matrices[0, 0, 3:], expected[3:] = (np.nan, -np.inf), np.inf
    np.testing.assert_allclose(spectral_norms(matrices), expected, rtol=1e-14, atol=1e-322)


@settings(max_examples=12)
@given(expressions(ANY), st.integers(1, 4), st.integers(1, 4), st.integers(-280, 280), SEEDS)
def test_a_search_covers_a_hidden_peak_whatever_its_budget(text, columns, maps, scale, seed):
    rng = np.random.default_rng(seed)
    (a, b), sharp = rng.uniform(0.2, 0.8, 2), 10 ** rng.uniform(3, 11)
    peak = f"5*exp(-{sharp}*(a**2 - {2 * a}*a + b**2 - {2 * b}*b + {a**2 + b**2}))"
    mix = rng.normal(size=(3 * columns, 2)) * 10.0**scale
    field = Formula(recorded(peak, f"tanh({text})"), (3, columns), mix)
    assume(np.isfinite(field(np.array([[a], [b]]))).all())
    M, offset = rng.normal(size=(maps, 3, 3)), rng.normal(size=(3, columns)) * 10.0**scale
    search = sweep(field, box(a=(0.1, 1), b=(0.1, 1)), ("a", "b")).boxes
    nothing = Peak(np.zeros(maps), np.zeros(maps), np.zeros((2, maps)))
    try:
        budget = 10 ** rng.uniform(7, 8.1)
        found = search.maximise(M, offset, nothing, np.zeros(maps), 1e-3, Clock(""), budget)
    except InputError:
        assume(False)
    true = matrix_at(field, [a, b]) - balls(offset)
    for one, bound in zip(M, found.upper, strict=True):
        assert bound >= 0
        assert not norm_from_below(balls(one) @ true) > bound


def largest(text, region):
    search = sweep(Formula(recorded(text), (1, 1)), region, ("a", "b"))
    return search.maximise(Query(np.ones((1, 1, 1)), np.zeros((1, 1)), 1e-3), Clock("")).upper[0]


@pytest.mark.parametrize("region", [grid(a=[-1, 1], b=[0]), box(a=(1, 1), b=(0, 1))])
def test_a_value_that_overflow_hides_at_a_point_is_covered(region):
    with pytest.warns(KoopmanWarning, match="overflows or underflows"):
        assert largest("exp(709*a)/(1 + exp(710*a))", region) >= np.exp(-1)


def test_a_value_that_underflow_hides_on_a_whole_box_is_covered():
    with pytest.warns(KoopmanWarning, match="overflows or underflows"):
        assert largest("1e-200*a*1e-200*1e300*1e100", box(a=(-1, 1), b=(0, 1))) >= 1


@pytest.mark.parametrize("text", ["exp(-1/a**2)*exp(1)", "1/(1 + exp(1000*a))", "exp(-900*a**2)"])
def test_harmless_overflow_at_a_point_costs_nothing(text):
    assert largest(text, grid(a=[-1, 0, 0.01, 1], b=[0])) == pytest.approx(1, rel=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["max(a - 5, 0)*sin(b)", "1e10*exp(-1e5*(a - 5)**2)*cos(b)"])
def test_a_function_that_vanishes_needs_no_search(text):
    assert largest(text, box(a=(-1, 1), b=(-1, 1))) < 1e-250


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "1e-200/(1 + exp(-700*a))*1e200",
        "(exp(-1e5*(a**2 - 0.6*a + 0.09)) + b) - exp(-1e5*(a**2 - 0.6*a + 0.09))",
        "(exp(-1e7*(a**2 - 0.6*a + 0.09)) + b) - exp(-1e7*(a**2 - 0.6*a + 0.09))",
    ],
)
def test_an_overestimate_does_not_pass_for_round_off(text):
    assert 1 - 1e-12 <= largest(text, box(a=(-1, 1), b=(-1, 1))) <= 1.002


def test_a_search_that_stops_far_above_its_goal_says_so():
    field = Formula(recorded("1 + 1e9*(sin(a*b)**2 + cos(a*b)**2 - 1)"), (1, 1))
    query = Query(np.ones((1, 1, 1)), np.zeros((1, 1)), 1e-3, effort=1e-3)
    with pytest.warns(KoopmanWarning, match="could not be bounded tightly"):
        peak = sweep(field, box(a=(-1, 1), b=(-1, 1)), ("a", "b")).maximise(query, Clock(""))
    assert peak.upper[0] > 2


def test_a_small_weight_beside_a_huge_one_still_counts():
    search = sweep(Formula(recorded("0", "a"), (2, 1)), box(a=(-1, 1), b=(0, 1)), ("a", "b"))
    bound = suprema(search, np.array([[[1e200, 1e-200]]]), np.zeros((2, 1)), 1e-3, Clock(""))
    assert 1e-200 <= bound[0] <= 1.01e-200


def test_a_box_too_wide_to_measure_is_refused():
    with pytest.raises(InputError, match="range of a is too wide"):
        largest("sin(a)", box(a=(-1e308, 1e308), b=(0, 1)))
