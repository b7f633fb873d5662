import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pykoopctl.linear.horizon import Horizon, natural_span
from pykoopctl.linear.sampled_tube import SampledTube


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1, 2, 20, 75]), st.sampled_from([None, 0.1]))
def test_the_gradient_is_that_of_the_smoothed_tube(seed, steps, dt):
    draw = np.random.default_rng(seed).normal
    model, move = 0.3 * draw(size=(3, 5)), draw(size=(3, 5))
    horizon = Horizon.of(steps, dt, 30 * model[:, :3])
    tube = SampledTube(draw(size=(5, 12)), draw(size=(3, 12)), draw(size=(2, 3)), horizon)
    ahead, behind = (tube.smoothed(model + h * move, 3)[0] for h in (1e-6, -1e-6))
    slope = np.sum(tube.smoothed(model, 3)[1] * move)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("a", "steps", "dt", "total"),
    [
        (0.0, 1, None, 1.0),
        (0.0, 5000, None, 1.0),
        (0.5, 20, None, 2 - 0.5**19),
        (0.999, 10_000, None, (1 - 0.999**10_000) / 0.001),
        (-1.0, 20, 0.1, 1 - np.exp(-2)),
        (-1e5, 20, 1.0, 1e-5),
    ],
)
def test_a_few_nodes_sum_a_long_or_stiff_response(a, steps, dt, total):
    A = np.array([[a]])
    horizon = Horizon.of(steps, dt, A)
    found = horizon.weights @ horizon.kernel(np.eye(1), A)[0].ravel()
    assert found == pytest.approx(total, rel=1e-12 if horizon.exact else 0.01)
    assert horizon.length == pytest.approx(steps * (dt or 1))
    assert len(horizon.weights) < 400


def test_the_natural_span_ends_before_the_plant_runs_away():
    assert natural_span(np.diag([-0.1, -5.0, 0.0])) == pytest.approx(10)
    assert natural_span(np.diag([-0.1, 2.0])) == pytest.approx(0.5)
