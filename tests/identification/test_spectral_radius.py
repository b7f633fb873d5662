"""The warning about unstable fits, and the bound on the spectral radius."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import pykoopctl as kc
from tests.identification.data import filtered, measured


def linear(A, dt=True):
    x, u = np.split(np.random.default_rng(0).normal(size=(len(A) + 1, 200)), [len(A)])
    return kc.snapshots(x, u, A @ x + u, dt=dt)


@pytest.mark.parametrize("fit", [kc.edmd, kc.fit_lpv])
@pytest.mark.parametrize(("dt", "match"), [(True, "radius is 1.01"), (0, "real part 1.01")])
def test_an_unstable_fit_warns(fit, dt, match):
    with pytest.warns(kc.KoopmanWarning, match=match):
        fit(linear(np.diag([1.01, -0.5]), dt))


def test_only_the_pole_beyond_the_bound_moves_and_no_farther_than_needed():
    model = kc.edmd(linear(np.array([[1.1, 0.3], [0, 0.5]])), max_radius=0.9)
    assert_allclose(np.sort(model.poles().real), [0.5, 0.9], rtol=1e-5)


def test_a_bound_that_holds_anyway_changes_nothing():
    data = linear(np.diag([0.8, 0.0]))
    assert_array_equal(kc.edmd(data, max_radius=0.9).A, kc.edmd(data).A)


def test_b_is_fitted_anew_for_the_bounded_a():
    data = linear(np.array([[1.1, 0.3], [0, 0.5]]))
    model = kc.edmd(data, max_radius=0.9)
    assert_allclose(model.B, (data.x_next - model.A @ data.x) @ np.linalg.pinv(data.u))


@given(st.integers(0, 1000), st.integers(0, 6), st.floats(0.05, 1), st.sampled_from([None, 8]))
def test_the_bound_always_holds(seed, delays, limit, refine):
    y, u = filtered([0, 1], [1, -1.9, 1.01], 120, seed=seed, noise=0.1 * (seed % 2))
    model = kc.edmd(measured(y, u), ["y**2"], delays=delays, max_radius=limit, refine=refine)
    moving = [term != "1" for term in model.observables]
    assert np.abs(np.linalg.eigvals(model.A[np.ix_(moving, moving)])).max() <= limit


def test_an_ill_conditioned_fit_is_bounded_and_still_predicts():
    u = signal.lfilter([0.01], [1, -1.8, 0.81], np.random.default_rng(0).normal(size=1000))
    data = measured(np.round(np.tanh(signal.lfilter([0, 0.1], [1, -0.95], u)), 3), u)
    free, model = (kc.edmd(data, kc.monomials(2), delays=8, max_radius=r) for r in (None, 0.9))
    assert np.abs(model.poles()).max() <= 0.9 < np.abs(free.poles()).max()
    assert kc.validate(model, data, horizon=1).fit[0] > 99
