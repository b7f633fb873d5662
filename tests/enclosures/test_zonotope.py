"""Zonotopes hold every point that they stand for."""

from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pykoopctl.enclosures.zonotope import Zonotopes, image
from pykoopctl.symbolic.program import Program


@settings(max_examples=5)
@given(seed=st.integers(0, 2**32))
def test_sets_hold_their_points_step_after_step(seed):
    rng = np.random.default_rng(seed)
    A, units = 0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0], 10.0 ** rng.integers(-6, 6, 3)

    def step(p):
        x = np.array(p, dtype=object) / units
        return units * (A @ x + 0.1 * np.array([np.sin(x[1]) * x[2], abs(x[0]), 0.0]))

    program, metric = Program.record(step, 3), rng.normal(size=(3, 3)) / units
    lower = units[:, None] * rng.uniform(-1, 1, (3, 1))
    upper = lower + 0.1 * units[:, None]
    sets = Zonotopes.of_boxes(lower, upper, spare=3)
    points = lower + (upper - lower) * rng.uniform(-1, 2, (3, 200)).clip(0, 1)
    directions = rng.normal(size=(300, 3)) / units
    for _ in range(20):
        with np.errstate(all="ignore"):
            sets = Zonotopes.of_forms(image(program, sets.forms())[0], 6, 1).reduced(3, metric)
        points = program(points)
        support = abs(directions @ sets.generators[..., 0]).sum(axis=1, keepdims=True)
        assert np.all(directions @ (points - sets.centre) <= support + abs(directions) @ sets.error)
        assert np.linalg.norm(metric @ points, axis=0).max() <= sets.distances(metric, np.zeros(3))
    assert np.all(sets.high - sets.low < units[:, None])


def test_a_rotation_is_not_wrapped():
    c, s = np.cos(0.7), np.sin(0.7)
    program = Program.record(lambda p: [c * p[0] - s * p[1], s * p[0] + c * p[1]], 2)
    sets = Zonotopes.of_boxes(-np.array([[1.0], [0.5]]), np.array([[1.0], [0.5]]))
    for _ in range(50):
        sets = Zonotopes.of_forms(image(program, sets.forms())[0], 2, 1).reduced(0, np.eye(2))
    assert 0.5 <= abs(np.linalg.det(sets.generators[..., 0])) < 0.5 + 1e-9


@given(seed=st.integers(0, 2**32), width=st.sampled_from([0.0, 1e-12, 1.0]))
def test_gathered_sums_hold_the_exact_value_however_they_cancel(seed, width):
    rng = np.random.default_rng(seed)
    a, b, c = map(float, rng.normal(size=3) * 10.0 ** rng.integers(-8, 8, 3))

    def step(p, a=a, b=b, c=c):
        shared = a * (b * p[0] + p[1]) + c
        return [shared - b * (a * p[0]) - c, (shared + p[0]) * p[1] - shared, p[0] - p[0]]

    lower = rng.normal(size=(2, 1))
    sets = Zonotopes.of_boxes(lower, lower + width)
    with np.errstate(all="ignore"):
        found = Zonotopes.of_forms(image(Program.record(step, 2), sets.forms())[0], 2, 1)
    exact = np.vectorize(Fraction, otypes=[object])
    for corner in exact(sets.low[:, 0]), exact(sets.high[:, 0]):
        values = np.array(step(corner, *exact([a, b, c])))
        radii = exact(sets.generators[..., 0].diagonal())
        t = (corner - exact(sets.centre[:, 0])) / np.where(radii > 0, radii, 1)
        line = exact(found.centre[:, 0]) + exact(found.generators[..., 0]) @ t
        assert np.all(abs(values - line) <= exact(found.error[:, 0]))
        assert np.all((exact(found.low[:, 0]) <= values) & (values <= exact(found.high[:, 0])))
