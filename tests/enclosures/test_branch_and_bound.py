"""Enclosures against brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pykoopctl.certification.sweep import Query, sweep
from pykoopctl.enclosures.branch_and_bound import Peak
from pykoopctl.enclosures.linear_fractional import fraction
from pykoopctl.errors import KoopmanError
from pykoopctl.models.regions import box
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import Formula
from pykoopctl.symbolic.parser import parse
from pykoopctl.symbolic.program import Program

POLYNOMIAL = ["({} + {})", "({} - {})", "({} * {})", "({})**2", "({})**3"]
RATIONAL = [*POLYNOMIAL, "({} / (1.5 + ({})**2))"]
ANY = [*RATIONAL, "sin(3*{})", "cos(2*{})", "tanh(4*{})", "atan({})", "exp(sin({}))", "abs({})",
       "max({}, {})", "min({}, {})", "sqrt(({})**2)", "log(0.1 + ({})**2)", "asin(sin({})/2)",
       "cosh(cos({}))", "sinh(sin({}))", "sign({})", "(1 + ({})**2)**-1.5"]  # fmt: skip


def expressions(forms, leaves=5):
    return st.recursive(
        st.sampled_from(["a", "b", "(a - 0.4)", "(0.7*b)", "(a*b)"]),
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=leaves,
    )


def column(*texts):
    program = Program.record(lambda p: [parse(t, {"a": p[0], "b": p[1]}) for t in texts], 2)
    return Formula(program, (len(texts), 1))


REGION = box(a=(-1, 1.3), b=(-0.5, 0.9))
DENSE = np.array(np.meshgrid(np.linspace(-1, 1.3, 201), np.linspace(-0.5, 0.9, 201))).reshape(2, -1)


@settings(max_examples=60)
@given(st.one_of(expressions(POLYNOMIAL), expressions(ANY)), expressions(ANY), st.booleans())
def test_bound_covers_a_dense_grid_with_no_help_from_samples(first, second, alone):
    field = column(first, first + "+a") if alone else column(first, second)
    M, offset = np.array([[[1.0, 0.5], [-0.3, 1.0]]]), np.array([[0.2], [-0.1]])
    seen = np.linalg.norm(M[0] @ (field(DENSE)[:, 0] - offset), axis=0).max()
    nothing = Peak(np.zeros(1), np.zeros(1), np.zeros((2, 1)))
    boxes = sweep(field, REGION, ("a", "b")).boxes
    for budget in (0, 1e8):
        peak = boxes.maximise(M, offset, nothing, np.zeros(1), 1e-3, Clock(""), budget)
        assert peak.upper[0] >= seen
    if "sign" not in first + second:
        assert peak.upper[0] <= 1.05 * peak.attained[0]


@settings(max_examples=60)
@given(expressions(ANY), st.integers(0, 1000))
def test_each_enclosure_holds_its_function(text, seed):
    field, rng = column(f"{text} + sin(a*b)"), np.random.default_rng(seed)
    centre, half = rng.uniform(-1, 1, (2, 50)), 10 ** rng.uniform(-4, 0, (2, 50))
    found = sweep(field, REGION, ("a", "b")).boxes.encloser(centre - half, centre + half, 1)
    slack = (np.abs(found.generators).sum(axis=0) + found.radius)[0, 0]
    for t in rng.uniform(0, 1, (30, 2)):
        weights = np.outer([1 - t[0], t[0]], [1 - t[1], t[1]]).ravel()
        true = field(centre + half * (2 * t - 1)[:, None])[0, 0]
        near = np.abs(true - found.vertices[0, 0] @ weights) <= slack + 1e-14 * (1 + np.abs(true))
        assert np.all(near | (found.culprit >= 0))


@pytest.mark.parametrize(
    "text", ["exp(-1e10*((a - 0.3137)**2 + (b - 0.21)**2))", "1/(1 + 1e12*(a - 0.3137)**2)"]
)
def test_a_needle_is_found(text):
    search = sweep(column(f"{text} + 0.01*sin(b)"), REGION, ("a", "b"))
    peak = search.maximise(Query(np.ones((1, 1, 1)), np.zeros((1, 1)), 1e-3), Clock(""))
    assert search.values.max() < 0.5
    assert 1.0 <= peak.attained[0] <= peak.upper[0] <= 1.01


@given(expressions(RATIONAL, 2), expressions(POLYNOMIAL, 2))
def test_fraction_reproduces_the_function(first, second):
    field, (lower, upper) = column(f"{first} + a*b", second), REGION.limits(["a", "b"])
    F, delta = fraction(field, lower, upper, ["a", "b"]), np.array([0.3, -0.8])
    Delta = np.diag(delta[F.parameters])
    value = F.D22 + F.D21 @ Delta @ np.linalg.solve(np.eye(len(Delta)) - F.D11 @ Delta, F.D12)
    point = (lower + upper) / 2 + (upper - lower) / 2 * delta
    np.testing.assert_allclose(value, field(point[:, None])[..., 0], rtol=1e-9, atol=1e-11)


def test_a_pole_is_claimed_only_once_it_is_found():
    def bound(text, budget, effort=1.0):
        boxes = sweep(column(text), REGION, ("a", "b")).boxes
        nothing = Peak(np.zeros(1), np.zeros(1), np.zeros((2, 1)))
        query = np.ones((1, 1, 1)), np.zeros((1, 1)), nothing, np.zeros(1), 0.1
        return boxes.maximise(*query, Clock("", effort=effort), budget * effort).upper[0]

    smooth = "1/(sin(9*a + b)**2 + cos(9*a + b)**2 - 0.5)"
    with pytest.raises(KoopmanError, match="ran out of work before it could tell"):
        bound(smooth, 0)
    assert 2 <= bound(smooth, 1e10, effort=1e-9) < np.inf
    with pytest.raises(KoopmanError, match=r"has a pole, is not defined.* a=0\.3137"):
        bound("1/(a - 0.3137)", 1e10)
