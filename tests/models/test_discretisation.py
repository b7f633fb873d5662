import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pykoopctl as kc


@pytest.mark.parametrize("tolerance", [1e-4, 1e-9])
def test_the_stated_error_covers_the_exact_flow(tolerance):
    example = kc.gallery.pendulum(dt=0)
    sampled = kc.sample(example.plant, 0.1, region=example.region, tolerance=tolerance)
    assert sampled.dt == 0.1
    assert np.all(sampled.integration_error <= tolerance * np.array([2, 4]))
    for *x, u in np.random.default_rng(0).uniform(-1, 1, (10, 3)) * [1, 2, 2]:
        exact = solve_ivp(example.plant.dynamics, (0, 0.1), x, args=([u],), rtol=1e-12, atol=1e-14)
        assert np.all(
            np.abs(sampled.dynamics(0, x, [u]) - exact.y[:, -1]) <= sampled.integration_error
        )
    assert "estimated error" in str(sampled)


def test_refusals(paper):
    with pytest.raises(kc.KoopmanError, match="already in discrete time"):
        kc.sample(paper.plant, 0.1)
    with pytest.raises(kc.KoopmanError, match="stiff"):
        kc.sample(kc.plant({"x": "-1e6*x + u"}, inputs="u", dt=0), 1.0)
    with pytest.raises(kc.KoopmanError, match="dt must be a positive"):
        kc.sample(kc.gallery.pendulum(dt=0).plant, 0)
