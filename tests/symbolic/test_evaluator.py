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
