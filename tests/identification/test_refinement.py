"""Refinement on simulation error, against direct minimisation and known plants."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal

import pykoopctl as kc
from pykoopctl.identification import refinement
from pykoopctl.identification.fit_lpv import _saturating, lpv_problem
from pykoopctl.identification.regression.coordinates import framed
from pykoopctl.identification.regression.regressors import Regressors
from pykoopctl.identification.regression.scheduling import read_scheduling
from pykoopctl.identification.simulation_error import RefinementWindows, free_run_errors
from tests.identification.data import excited, filtered, measured


def test_over_the_whole_record_it_is_the_output_error_optimum():
    y, u = filtered([0, 1], [1, -0.9], noise=0.5)

    def errors(p):
        return signal.lfilter([0, p[1]], [1, -p[0]], u, zi=y[:1])[0] - y

    model = kc.edmd(measured(y, u), offsets=False, refine=10**9)
    best = optimize.least_squares(errors, [0.5, 0.5]).x
    assert_allclose([model.A[0, 0], model.B[0, 0]], best, rtol=1e-3)


def test_it_removes_the_bias_that_output_noise_causes():
    lengths = 3000, 2000, 20
    runs = [measured(*filtered([0, 1], [1, -0.95], n, seed=n, noise=1)) for n in lengths]
    assert kc.edmd(runs).A[0, 0] < 0.9
    assert kc.edmd(runs, refine=200).A[0, 0] == pytest.approx(0.95, abs=0.01)


def test_a_known_a_stays(paper, paper_lpv):
    data = excited(paper.plant)
    plain, model = (kc.edmd(data, ["x1**2"], A=paper_lpv.A, refine=n) for n in (None, 300))
    assert_array_equal(model.A, paper_lpv.A)
    assert sum(kc.validate(model, data).fit) > sum(kc.validate(plain, data).fit)


def test_a_stable_fit_stays_stable():
    y, u = filtered([0, 1], [1, -1.004], 300, noise=4)
    data = measured(y, u)
    with pytest.warns(kc.KoopmanWarning, match="kept the fitted A stable"):
        assert kc.edmd(data).A[0, 0] < kc.edmd(data, refine=300).A[0, 0] < 1


@pytest.mark.parametrize(
    ("fit", "law", "observables", "relift"),
    [
        (kc.edmd, "0.6*y + 0.3*sin(y) + u", ["sin(y)"], True),
        (kc.fit_lpv, "0.9*y + (1 + 0.3*y)*u", None, False),
    ],
)
def test_nonlinear_predictors_come_closer_to_the_noise_free_plant(fit, law, observables, relift):
    plant = kc.plant({"y": law}, inputs=["u"], dt=True)
    run, test = excited(plant, 2000), excited(plant, seed=1)
    data = measured(run.y + 0.4 * np.random.default_rng(2).normal(size=2000), run.u)
    plain, model = fit(data, observables), fit(data, observables, refine=60, relift=relift)
    before, after = (kc.validate(m, test, relift=relift).rmse[0] for m in (plain, model))
    assert after < before / 3


@pytest.mark.parametrize("relift", [False, True])
@pytest.mark.parametrize("scheduled", [False, True])
def test_the_gradient_is_that_of_the_cost(relift, scheduled):
    rng = np.random.default_rng(0)
    data = [measured(*rng.normal(size=(2, 2, n))) for n in (30, 5)]
    record, frame, intercept = framed(data, ["sin(y1*y2_lag1)"], 1, None, None)
    terms = read_scheduling(["y1", "tanh(y2*u1)"], record, frame) if scheduled else None
    regressors = Regressors(record, frame, intercept, terms)
    windows = RefinementWindows.of(regressors, 6, relift)
    W, step = 0.2 * rng.normal(size=(2, 7, len(regressors.names)))
    slope = (windows.cost(W + 1e-6 * step)[0] - windows.cost(W - 1e-6 * step)[0]) / 2e-6
    assert np.vdot(windows.cost(W)[1], step) == pytest.approx(slope, rel=1e-5)


def awkward(seed, outputs):
    """Return data that no small model fits, on which short windows mislead."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=30), 4)
    y = np.array([signal.lfilter([0, 1], np.poly(rng.uniform(-0.5, 0.95, 3)), u) for _ in outputs])
    y = np.tanh(y / y.std(axis=1, keepdims=True)) + 0.02 * rng.normal(size=y.shape).cumsum(axis=1)
    return measured(y, u)


@pytest.mark.filterwarnings("ignore::pykoopctl.KoopmanWarning")
@pytest.mark.parametrize(
    ("fit", "outputs", "relift", "seed"),
    [(kc.edmd, "ab", False, 9), (kc.edmd, "a", True, 23), (kc.fit_lpv, "a", False, 19)],
)
def test_no_output_runs_free_worse_than_without_it(fit, outputs, relift, seed):
    data = kc.cut(awkward(seed, outputs), 70)
    observables = ["y**2"] if relift else None
    plain = fit(data, observables, delays=1)
    model = fit(data, observables, delays=1, refine=3, relift=relift)
    before, after = (kc.validate(m, data, relift=relift).rmse for m in (plain, model))
    assert np.all(after < before)


def test_the_free_run_that_it_judges_by_is_that_of_validate():
    data = kc.cut(measured(*filtered([0.1, 0.01], [1, -1.8, 0.82], 4500, noise=0.01)), 4300)
    problem = _saturating(lpv_problem(data, None, delays=2, feedthrough=True))
    found = free_run_errors(problem.regressors, problem.weights(), False)
    assert_allclose(found, kc.validate(kc.fit_lpv(data, delays=2, feedthrough=True), data).rmse)


def test_it_says_when_it_keeps_the_one_step_fit(monkeypatch):
    data = measured(*filtered([0, 1], [1, -0.9], 100, noise=0.01))
    monkeypatch.setattr(refinement, "_descent", lambda problem, W, *_: -W)
    with pytest.warns(kc.KoopmanWarning, match="so that fit is kept"):
        assert_array_equal(kc.edmd(data, refine=5).A, kc.edmd(data).A)
