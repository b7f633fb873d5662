import numpy as np
import pytest

from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Program


def narrow(p):
    return [np.sqrt(p[0]) * np.sin(p[1]), abs(p[1]) / p[0], np.arctan(np.exp(p[1])), p[0], 2.0]


def wide(p):
    return [np.log(p[0] * k + p[1] ** 2) for k in range(1, 200)]


@pytest.mark.parametrize("function", [narrow, wide])
def test_values_and_slopes(function):
    program = Program.record(function, 2)
    evaluator, points = Evaluator(program, 2), np.array([[0.5, 2, -1, 0, 1], [1, -3, 0.1, 1, 1e3]])
    with np.errstate(all="ignore"):
        expected = np.transpose([function(point) for point in points.T])
    np.testing.assert_allclose(evaluator(points), expected, rtol=1e-14)
    np.testing.assert_allclose(np.transpose([*map(evaluator.one, points.T)]), expected, rtol=1e-14)
    differenced = Evaluator(lambda p: program(p), 2).jacobians(points[:, :2])
    np.testing.assert_allclose(evaluator.jacobians(points[:, :2]), differenced, atol=1e-7)


def shared(p):
    product = p[0] * p[1]
    return [
        product + product,
        product,
        p[0] ** 2 + 3 * p[1],
        p[1] * p[1] + p[0] / p[1],
        -0.0 * p[0],
    ]


def test_fused_products_round_as_the_program_does():
    program, points = Program.record(shared, 2), np.random.default_rng(0).normal(size=(2, 50))
    np.testing.assert_array_equal(Evaluator(program, 2)(points), program(points))


@pytest.mark.parametrize("start", [4.0, 0.3])
def test_a_recursion_goes_on_as_nan_once_it_is_undefined(start):
    program = Program.record(lambda p: [np.sqrt(p[0]) - p[1]], 2)
    expected = [np.array([start])]
    for u in 0.5, 1.0, 0.2:
        expected.append(program(np.array([expected[-1], [u]]))[:, 0] + 0.1)
    found = Evaluator(program, 2).iterate(
        expected[0], np.array([[0.5], [1], [0.2]]), np.full(1, 0.1)
    )
    np.testing.assert_allclose(found, expected)
    assert np.isnan(found[-1, 0]) == (start < 1)
