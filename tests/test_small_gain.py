"""The claims of docs/small-gain.md, against closed forms and a simulation by other code."""

import control as ct
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pykoopctl as kc
from tests import pages

pytestmark = pytest.mark.filterwarnings("ignore:connect:FutureWarning")  # From within mixsyn.


@pytest.fixture(scope="module")
def page():
    return pages.run(pages.ROOT / "docs" / "small-gain.md")


def peak(system):
    assert system.poles().real.max() < 0
    return np.abs(system(1j * np.logspace(-4, 6, 2000))).max()


def test_the_gains_are_those_of_the_closed_form(page):
    # With x1 frozen, the static gain to x2 is 1 + x1² + x1/2, which spans [15/16, 5/2].
    assert page["gamma"] == pytest.approx((5 / 2 - 15 / 16) / 2, rel=2e-3)
    # Least squares tends to its mean over the region, 4/3.
    assert page["gamma_edmd"] == pytest.approx(5 / 2 - 4 / 3, rel=0.02)
    assert page["kappa"] == pytest.approx(peak(page["Q"]), rel=1e-3)


def test_the_norm_is_right_with_the_fast_pole_that_mixsyn_leaves(page):
    K, _, _ = ct.mixsyn(page["G"], ct.tf(1, [1, 0.01]), ct.tf(page["gamma"], 1))
    assert kc.norm(ct.feedback(K, page["G"]), "inf") == pytest.approx(page["kappa"], rel=1e-3)


def test_the_optimal_model_allows_a_gain_that_edmd_does_not(page):
    def passes(model, gamma, bandwidth):
        return gamma * peak(page["design"](model["x2", "u"], gamma, bandwidth)) < 1

    assert 1 / page["gamma_edmd"] < page["kappa"] < 1 / page["gamma"]
    assert passes(page["model"], page["gamma"], 1.5)
    assert passes(page["fitted"], page["gamma_edmd"], 0.5)
    assert not passes(page["fitted"], page["gamma_edmd"], 1)


@pytest.mark.parametrize(("size", "frequency"), [(0.3, 2), (2, 0.2), (2, 1), (-50, 0.3), (50, 0)])
def test_the_nonlinear_loop_keeps_the_region_and_the_bounds(page, size, frequency):
    G, Q, gamma, kappa = ct.ss(page["G"]), page["Q"], page["gamma"], page["kappa"]

    def rates(t, state):
        (x1, y), z, q, _ = np.split(state, np.cumsum([2, G.nstates, Q.nstates]))
        r, error = size * np.cos(frequency * t) * (t < 20), y - G.C[0] @ z
        u = np.clip(Q.C[0] @ q + Q.D[0, 0] * (r - error), -1, 1)
        plant = [-x1 + u, -y + 0.5 * x1**2 + (1 + x1**2) * u]
        controller = [*(G.A @ z + G.B[:, 0] * u), *(Q.A @ q + Q.B[:, 0] * (r - error))]
        return [*plant, *controller, r**2, u**2, error**2, y**2]

    start, times = np.zeros(6 + G.nstates + Q.nstates), np.arange(1, 161) / 4
    run = solve_ivp(rates, (0, 40), start, "LSODA", times, rtol=1e-7, atol=1e-10).y
    r, u, error, y = np.sqrt(run[-4:])  # The norms on [0, T], for each T.
    assert np.all(np.abs(run[:2]).max(axis=1) <= [1 + 1e-5, 2.5 + 1e-5])
    assert np.all(error <= gamma * u)
    assert np.all(u <= kappa / (1 - gamma * kappa) * r)
    assert np.all(y <= (peak(G) + gamma) * u)
    assert np.abs(run[:2, -1]).max() < 1e-2
    if size == 50:  # The bound is not idle: a saturated run comes near it.
        assert (error / u).max() > 0.8 * gamma
