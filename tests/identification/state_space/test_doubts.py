"""What identify refuses, what it warns of, and what it leaves alone."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import pykoopctl as kc
from tests.identification.data import filtered, measured, step_test

Y, U = filtered([0, 1], [1, -0.8], 200, noise=0.05)
K = np.arange(200)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (measured(Y[:20], U[:20]), {}, "20 samples.*Record more"),
        (measured(0 * Y + 3, U), {}, "output y is constant"),
        (measured(np.where(K == 5, np.nan, Y), U), {}, "y is nan at index 5"),
        (measured(Y, np.tile(U, (11, 1))), {}, "11 inputs.*limit of 10"),
        (kc.snapshots([Y[:-1]], [U[:-1]], [Y[1:]], dt=1), {}, "For snapshots, use edmd"),
        (measured(Y, U), {"order": 21}, "order is 21, past the limit"),
        (measured(Y, U), {"dead_time": 1.5}, "a number of samples"),
        (measured(Y, U), {"dead_time": {"v": 1}}, "v"),
        (measured(Y, U), {"horizon": 2}, "horizon must be"),
        (measured(Y, U), {"time_limit": 0}, "time_limit"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        kc.identify(data, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (measured(np.random.default_rng(1).normal(size=200), U), "The fit is poor"),
        (measured(Y, [U, 2 * U]), "u1, u2 move together"),
        (measured(Y, [U, 0 * U + 1]), "input u2 is constant"),
        (step_test(), "taken as a step test"),
        (measured(Y + 85 * (K == 120), U), "lies in 1 of its samples, above all in sample 120\\."),
        ([measured(Y, U), measured(Y + 85 * (K == 30), U)], "sample 30 of episode 2"),
    ],
)
def test_warnings_are_raised_and_printed(data, message):
    with pytest.warns(kc.KoopmanWarning, match=message) as caught:
        fit = kc.identify(data, nonlinear=False)
    assert all(str(warning.message) in str(fit) for warning in caught)


@pytest.mark.parametrize(
    ("y", "u"),
    [
        (2 * U + 1, U),
        (1.0 * K, 1.0 * K),
        (1.1**K, U),
        ([Y, Y], U),
        (1.0 * (K == 199), 1.0 * (K == 199)),
    ],
    ids=["static", "ramp", "growth", "twin outputs", "last sample"],
)
def test_degenerate_logs_are_followed(y, u):
    log = measured(y, u)
    assert kc.validate(kc.identify(log, nonlinear=False).plant, log).fit.min() > 90


@pytest.mark.parametrize(
    ("call", "part"),
    [
        (kc.lift, "fit.plant"),
        (lambda fit: kc.tube_optimal(fit, fit.region), r"lift\(fit.plant, region=fit.region\)"),
        (lambda fit: kc.lqr(fit, 1, 1), "fit.lti"),
    ],
)
def test_the_whole_result_is_told_from_its_parts(call, part):
    with pytest.raises(ValueError, match=f"holds two models. Pass {part}"):
        call(kc.identify(measured(Y, U), order=1, nonlinear=False))


def test_names_stay_text():
    log = measured(Y, U)(output_labels=["<b>T $1$ [°C]"], input_labels=["x1"])
    fit = kc.identify(log, order=2, nonlinear=False)
    assert fit.plant.output_labels == ["<b>T $1$ [°C]"]
    assert "x1" not in fit.plant.state_labels
    assert "<b>" not in fit._repr_html_()


def test_fits_that_overlap_agree_and_give_the_blas_threads_back():
    before = [library["num_threads"] for library in threadpool_info()]
    fit = partial(kc.identify, measured(Y, U), order=1, nonlinear=False)
    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(fit) for _ in range(3)]
        fits = [fit(), *(other.result() for other in others)]
    assert [library["num_threads"] for library in threadpool_info()] == before
    np.testing.assert_allclose([fit.lti.A for fit in fits], 0.8, atol=0.01)
