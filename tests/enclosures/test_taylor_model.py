"""Second-order enclosures against brute force, on few axes and on many."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from pykoopctl.enclosures.affine_enclosure import AffineEncloser
from pykoopctl.enclosures.enclosure import mapped_norms
from pykoopctl.symbolic.fields import Formula
from pykoopctl.symbolic.program import Program
from tests.enclosures.test_branch_and_bound import ANY, column, expressions

SEEDS = st.integers(0, 10_000)


@settings(max_examples=40, deadline=None)
@given(expressions(ANY), SEEDS)
def test_the_quadratic_is_within_its_remainders_at_every_point(text, seed):
    field, rng = column(f"({text})*cos(a - b)"), np.random.default_rng(seed)
    centre = rng.uniform(-1, 1, (2, 40)) * (rng.random((2, 40)) < 0.8)
    half = 10 ** rng.uniform(-3, 0.3, (2, 40))
    model = AffineEncloser(field, 2, [0, 1])(centre - half, centre + half, 1)
    slack = (np.abs(model.remainders).sum(axis=0) + model.radius)[0, 0]
    for t in itertools.product([-1, -0.53, 0, 0.53, 1], repeat=2):
        true = field(centre + half * np.array(t)[:, None])[0, 0]
        quadratic = np.einsum("i,j,ijb->b", [1, *t], [1, *t], model.Q[:, :, 0, 0])
        assert np.all((np.abs(true - quadratic) <= slack + 1e-13) | (model.culprit >= 0))


def test_the_remainder_shrinks_with_the_cube_of_the_width():
    half = np.array([[0.02, 0.01]] * 2)
    model = AffineEncloser(column("sin(a*b)/sqrt(a + b)"), 2, [0, 1])(1 - half, 1 + half, 1)
    wide, narrow = np.abs(model.remainders).sum(axis=0)[0, 0]
    assert wide / narrow == pytest.approx(8, rel=0.05)


@settings(max_examples=20, deadline=None)
@given(st.sampled_from([1, 2, 3, 5, 14]), st.sampled_from([1, 2]), SEEDS)
def test_norms_of_quadratics_are_bounded(axes, outputs, seed):
    rng = np.random.default_rng(seed)
    W, maps = rng.normal(size=(2, 2, axes)), rng.normal(size=(5, outputs, 2))
    program = Program.record(lambda p: (W[0] @ p) * (W[1] @ p) + np.square(p[-1]), axes)
    field, offset = Formula(program, (2, 1)), rng.normal(size=(2, 1))
    centre, half = rng.normal(size=(axes, 6)), 10 ** rng.uniform(-1, 1, (axes, 6))
    model = AffineEncloser(field, axes, list(range(axes)))(centre - half, centre + half, 1)
    norms, t = model.norm_bounds(maps, offset), rng.uniform(-2, 2, (axes, 2000)).clip(-1, 1)
    for i in range(6):
        best = 2 * norms.places(np.arange(5), np.full(5, i)) - 1
        values = field(centre[:, [i]] + half[:, [i]] * np.hstack([t, best])) - offset[..., None]
        seen = mapped_norms(maps, values).max(axis=1)
        assert np.all(seen <= norms.bound[:, i])
        if axes == outputs == 1:
            np.testing.assert_allclose(norms.bound[:, i], seen, rtol=1e-6)


@pytest.mark.parametrize("function", ["exp({}/4)/4", "{0}**3"], ids=["smooth", "polynomial"])
def test_a_plant_with_fifteen_axes_gets_its_bounds(function):
    names = [f"x{i}" for i in range(14)]
    gain = " + ".join(function.format(name) for name in names)
    equations = {name: f"0.5*{name}" for name in names} | {"x0": f"0.5*x0 + ({gain})*u"}
    lpv = kc.lift(kc.plant(equations, inputs="u", dt=True))
    region = kc.box(dict.fromkeys([*names, "u"], (-1, 1)))
    least, most = 14 * (np.exp([-0.25, 0.25]) / 4 if "exp" in function else np.array([-1, 1]))
    model = kc.l2_optimal(lpv, region)
    assert model.certificate.proven
    assert most - least <= model.certificate.gamma <= 1.03 * (most - least)
    tube = kc.error_tube(kc.error_system(lpv, np.zeros((14, 1)), region), 2)
    assert 1.5 * most <= tube[0, 2] <= 1.54 * most
