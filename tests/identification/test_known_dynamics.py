"""The least-squares B of an LPV model, and the trade between it and the bound."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pykoopctl as kc
from pykoopctl.identification.known_dynamics import fit_input_matrix
from tests.identification.data import excited, filtered, measured
from tests.plants import random_plant


def test_it_is_edmd_with_the_model_s_a():
    plant, lpv, _ = random_plant(3, inputs=2)
    data = excited(plant, size=0.1)
    B, covariance = fit_input_matrix(lpv, data)
    assert_allclose(B, kc.edmd(data, lpv.observables, A=lpv.A).B)
    assert_allclose(covariance, data.u[:, :-1] @ data.u[:, :-1].T / 299)


def test_it_is_edmd_with_delays_and_offsets_too():
    y, u = filtered([0, 1], [1, -1.2, 0.5], noise=0.1)
    data = measured(y + 5, u + 2)
    lpv = kc.fit_lpv(data, delays=1)
    assert_allclose(fit_input_matrix(lpv, data)[0], kc.edmd(data, lpv.observables, A=lpv.A).B)


def test_a_continuous_time_response_weighs_the_model_s_own_b():
    plant, t = kc.plant({"x": "-x + (1 + x**2)*u"}, inputs=["u"], dt=0), np.linspace(0, 9, 200)
    data = ct.input_output_response(plant, t, 0.3 * np.sin(t), 1)
    expected = np.average(1 + data.x[0, :-1] ** 2, weights=data.u[0, :-1] ** 2)
    assert_allclose(fit_input_matrix(kc.lift(plant), data)[0], expected)


def test_data_that_say_nothing_about_b_are_refused(paper, paper_lpv):
    with pytest.raises(kc.KoopmanError, match="u stays at rest"):
        fit_input_matrix(paper_lpv, excited(paper.plant, size=0))
    with pytest.raises(kc.KoopmanError, match="dt=0"):
        fit_input_matrix(paper_lpv, kc.snapshots(np.eye(2), [1, 2], np.eye(2), dt=0))


def test_slack_cuts_the_white_noise_error_by_over_a_third(paper, paper_lpv, paper_grid):
    train, test = (excited(paper.plant, 5000, seed=seed, x0=[0, 0]) for seed in (0, 1))
    optimal = kc.l2_optimal(paper_lpv, paper_grid)
    traded = kc.l2_optimal(paper_lpv, paper_grid, data=train, slack=0.3)
    before, after = (np.linalg.norm(kc.validate(m, test).rmse) for m in (optimal, traded))
    assert traded.certificate.gamma <= 29.65
    assert traded.certificate.verify()
    assert after <= 0.65 * before
