"""EDMD on states, against the pseudo-inverse formulas and exact liftings."""

import pickle
import tracemalloc

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import pinv
from numpy.testing import assert_allclose, assert_array_equal

import pykoopctl as kc
from tests.identification.data import excited, measured
from tests.plants import random_plant

PAPER = ["x1", "x2", "x1**2"]


def lifted(x):
    return np.array([x[0], x[1], x[0] ** 2])


@pytest.fixture(scope="module")
def run(paper):
    return excited(paper.plant, 3000)


@given(st.integers(0, 1000), st.integers(1, 3))
def test_a_and_b_are_the_pseudo_inverse_formula(seed, inputs):
    data = excited(random_plant(seed, inputs=inputs)[0], 80, seed=seed, size=0.3)
    model, Z = kc.edmd(data, ["a", "b", "a**2"]), lifted(data.x)
    expected = Z[:, 1:] @ pinv(np.vstack([Z, data.u])[:, :-1])
    assert_allclose(np.hstack([model.A, model.B]), expected, atol=1e-8)
    assert model.certificate is None


def test_b_for_a_known_a_is_the_pseudo_inverse_formula(run, paper_lpv):
    model, Z = kc.edmd(run, PAPER, A=paper_lpv.A), lifted(run.x)
    assert_array_equal(model.A, paper_lpv.A)
    assert_allclose(model.B, (Z[:, 1:] - paper_lpv.A @ Z[:, :-1]) @ pinv(run.u[:, :-1]))


def test_autonomous_data_give_the_exact_a(paper_lpv):
    x = np.random.default_rng(0).normal(size=(2, 20))
    x_next = [0.7 * x[0], 0.7 * x[1] - 0.5 * x[0] ** 2]
    model = kc.edmd(kc.snapshots(x, None, x_next, dt=True), PAPER)
    assert_allclose(model.A, paper_lpv.A, atol=1e-12)
    assert model.ninputs == 0


def test_no_step_crosses_from_one_episode_to_the_next():
    system = ct.ss([[0.5, 0.2], [0, 0]], [[1, 0], [2, -1]], np.eye(2), 0, 0.1)
    model = kc.edmd([excited(system, 3, seed=seed) for seed in range(4)])
    assert_allclose(np.hstack([model.A, model.B]), np.hstack([system.A, system.B]), atol=1e-12)
    assert model.dt == 0.1


def test_each_trace_of_a_step_response_is_an_episode():
    system = ct.ss([[0.5, 0.2], [0, -0.3]], [[1, 0], [2, -1]], np.eye(2), 0, True)
    model = kc.edmd(ct.step_response(system, 10))
    assert_allclose(np.hstack([model.A, model.B]), np.hstack([system.A, system.B]), atol=1e-10)
    assert ct.series(model, system).nstates == 4


@pytest.mark.parametrize("options", [{}, {"ridge": 1e-2}, {"rank": 3}, {"max_radius": 0.6}])
def test_units_do_not_matter(run, options):
    units, unit = np.array([[1e-7], [1e9]]), 1e5
    x, u = run.x * units, run.u * unit
    model = kc.edmd(kc.snapshots(x[:, :-1], u[:, :-1], x[:, 1:], dt=True), PAPER, **options)
    plain, T = kc.edmd(run, PAPER, **options), lifted(units)
    assert_allclose(model.A / T * T.T, plain.A, atol=1e-6)
    assert_allclose(model.B / T * unit, plain.B, atol=1e-6)


def test_ridge_and_rank_are_the_textbook_ones_on_scaled_regressors(run):
    X, Y = np.vstack([lifted(run.x), run.u])[:, :-1], lifted(run.x)[:, 1:]
    scale, count = np.sqrt(np.mean(X**2, axis=1)), X.shape[1]
    X = X / scale[:, None]
    U, s, Vt = np.linalg.svd(X, full_matrices=False)
    for options, expected in (
        ({"ridge": 0.1}, Y @ X.T @ np.linalg.inv(X @ X.T + 0.1 * count * np.eye(4))),
        ({"rank": 2}, Y @ Vt[:2].T / s[:2] @ U[:, :2].T),
    ):
        model = kc.edmd(run, PAPER, **options)
        assert_allclose(np.hstack([model.A, model.B]), expected / scale, atol=1e-10)


@pytest.mark.parametrize("square", ["x1**2", lambda x: float(x[0]) ** 2])
def test_derivatives_give_the_generator(square):
    x1, x2, u = np.random.default_rng(0).normal(size=(3, 30))
    data = kc.snapshots([x1, x2], u, [-x1, -3 * x2 + x1**2 + 2 * u], dt=0)
    model = kc.edmd(data, ["x1", "x2", square, "1"])
    assert_allclose(model.A[:3, :3], [[-1, 0, 0], [0, -3, 1], [0, 0, -2]], atol=1e-7)
    assert_allclose(model.B.ravel(), [0, 2, 0, 0], atol=1e-7)
    assert not model.A[3].any()
    assert model.isctime(strict=True)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.1}, {"max_radius": 0.5}, {"refine": 5}])
def test_a_constant_observable_stays_exactly_constant(run, options):
    model = kc.edmd(run, ["1", *PAPER], **options)
    assert_array_equal(np.append(model.A[0], model.B[0]), [1, 0, 0, 0, 0])


def test_a_lifting_about_an_operating_point_is_kept():
    plant = kc.plant({"x": "0.5*x + 1 + u", "w": "0.3*w + x**2"}, inputs=["u"], dt=True)
    lpv = kc.lift(plant, ["x", "w", "x**2"], operating_point=([4, 16 / 0.7], [1]))
    data = excited(plant, x0=[4, 20], centre=1)
    model = kc.edmd(data, lpv.observables, A=lpv.A, operating_point=lpv.operating_point)
    Z = lpv.lift(data.x)
    assert model.observables is lpv.observables
    assert_allclose(model.B, (Z[:, 1:] - lpv.A @ Z[:, :-1]) @ pinv(data.u[:, :-1] - 1), atol=1e-12)
    with pytest.warns(kc.KoopmanWarning, match="operating_point="):
        kc.edmd(data, lpv.observables, A=lpv.A)


def test_offsets_of_a_continuous_time_plant_give_its_equilibrium():
    x, u = np.random.default_rng(0).normal(size=(2, 30))
    model = kc.edmd(kc.snapshots(x, u, 6 - 2 * x + u, dt=0), offsets=True)
    point = model.operating_point
    assert_allclose(point.states, 3 + point.inputs / 2)


def test_the_model_serves_the_analysis_and_survives_pickle(run, paper, paper_lpv):
    model = pickle.loads(pickle.dumps(kc.edmd(run, paper_lpv.observables, A=paper_lpv.A)))
    gains = [kc.norm(kc.error_system(paper_lpv, m, paper.region), "inf") for m in (model, model.B)]
    assert gains[0] == pytest.approx(gains[1])


@pytest.mark.parametrize(
    ("square", "states"), [("x1**2", ["x1", "x2"]), ("x[0]**2", ["x[0]", "x[1]"])]
)
def test_snapshots_without_names_follow_the_expressions(run, square, states):
    model = kc.edmd(kc.snapshots(run.x[:, :-1], run.u[0, :-1], run.x[:, 1:], dt=True), [square])
    assert model.observables == [*states, square]
    assert_allclose(model.A, kc.edmd(run, PAPER).A, atol=1e-12)


def test_snapshots_by_name_are_matched_by_name(run, paper_lpv):
    x1, x2 = run.x
    data = kc.snapshots(
        {"x2": x2[:-1], "x1": x1[:-1]}, {"u": run.u[0, :-1]}, {"x1": x1[1:], "x2": x2[1:]}, dt=True
    )
    assert_allclose(kc.edmd(data, paper_lpv.observables).A, kc.edmd(run, PAPER).A, atol=1e-12)


def test_memory_does_not_grow_with_samples_times_observables():
    data = measured(*np.random.default_rng(0).normal(size=(2, 200_000)))
    tracemalloc.start()
    model = kc.edmd(data, delays=25)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200_000 * model.nstates / 5


def test_high_powers_are_fitted_as_they_are_lifted():
    x = np.random.default_rng(0).uniform(-1, 1, 40)
    model = kc.edmd(kc.snapshots(x, None, -0.9 * x, dt=True), ["x1**3", "x1**8", "x1**17"])
    assert_allclose(model.A, np.diag((-0.9) ** np.array([1, 3, 8, 17])), atol=1e-12)
    data = kc.snapshots(x, None, 0.5 * x**3 - 0.2 * x**4, dt=True)
    assert_allclose(kc.edmd(data, ["x1**3", "x1**4"]).A[0], [0, 0.5, -0.2], atol=1e-12)
