"""Validation against closed forms and plain loops."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pykoopctl as kc
from pykoopctl.errors import InputError
from tests.identification.data import excited, filtered, measured

Y, U = filtered([0, 1], [1, -0.8], 60, noise=0.3)
DATA = measured(Y, U)


def lti(law, dt=True):
    return kc.lift(kc.plant({"y": law}, inputs=["u"], dt=dt)).frozen([0], [0])


MODEL = lti("0.7*y + u")


@given(st.integers(1, 50), st.none() | st.integers(1, 70))
def test_predictions_and_scores_are_those_of_a_plain_loop(initial, horizon):
    expected = []
    for j in range(initial, 60):
        start = max(j - (horizon or 60), initial - 1)
        expected.append(0.7 ** (j - start) * Y[start] + np.polyval(U[start:j], 0.7))
    result = kc.validate(MODEL, DATA, initial=initial, horizon=horizon)
    error, scored = Y[initial:] - expected, Y[initial:]
    assert_allclose(result.runs[0].predicted[0], expected, atol=1e-12)
    assert_allclose(result.rmse, np.sqrt(np.mean(error**2)))
    assert_allclose(
        result.fit, 100 - 100 * np.linalg.norm(error) / np.linalg.norm(scored - scored.mean())
    )


def test_a_long_run_is_seamless():
    assert kc.validate(MODEL, measured(*filtered([0, 1], [1, -0.7], 70_000))).rmse[0] < 1e-12


def test_episodes_are_pooled_and_each_starts_anew():
    parts = [measured(Y[:20], U[:20]), measured(Y[:1], U[:1]), measured(Y[30:], U[30:])]
    first, last = (kc.validate(MODEL, part).rmse for part in parts[::2])
    assert_allclose(kc.validate(MODEL, parts).rmse ** 2, (19 * first**2 + 29 * last**2) / 48)


@pytest.mark.parametrize("horizon", [None, 4])
def test_relifting_follows_a_plant_that_no_linear_run_can(horizon):
    data = excited(kc.plant({"x": "0.9*sin(x) + u"}, inputs=["u"], dt=True))
    model = kc.edmd(data, ["sin(x)"])
    assert kc.validate(model, data, horizon=horizon, relift=True).rmse[0] < 1e-12
    assert kc.validate(model, data, horizon=horizon).rmse[0] > 0.01


@pytest.mark.parametrize("horizon", [None, 3])
def test_an_exact_lpv_model_makes_no_error(paper, paper_lpv, horizon):
    assert kc.validate(paper_lpv, excited(paper.plant), horizon=horizon).rmse.max() < 1e-12


def test_outputs_that_are_not_the_states_are_scored():
    plant = ct.nlsys(
        lambda t, x, u, p: 0.5 * x + u,
        lambda t, x, u, p: x**2 + 2 * u,
        states=1,
        inputs=1,
        outputs=1,
        dt=1,
    )
    data = excited(plant)
    result = kc.validate(kc.lift(plant, ["x[0]**2"]), data)
    assert_allclose(result.runs[0].predicted, data.y[:, 1:], atol=1e-10)


def test_continuous_time_models_run_free():
    plant, t = kc.plant({"y": "-y + 2*u"}, inputs=["u"], dt=0), np.linspace(0, 3, 31)
    data = measured(2 * (t - 1) + 3 * np.exp(-t), t, dt=0.1)
    for model in kc.lift(plant), lti("-y + 2*u", dt=0):
        assert kc.validate(model, data).rmse[0] < 1e-8


def test_signals_are_matched_by_name_or_else_by_position(paper, paper_model):
    run = excited(paper.plant)
    swapped = ct.TimeResponseData(run.t, run.x[::-1], inputs=run.u, output_labels=["x2", "x1"])
    for data in swapped, measured(run.x, run.u):
        assert_allclose(kc.validate(paper_model, data).rmse, kc.validate(paper_model, run).rmse)


@pytest.mark.parametrize("samples", [60, 5000])
@pytest.mark.parametrize("options", [{}, {"relift": True}, {"horizon": 50}])
def test_divergence_is_reported_as_divergence(samples, options):
    result = kc.validate(lti("2*y + u"), measured(np.ones(samples), np.zeros(samples)), **options)
    assert result.diverged
    assert (result.rmse[0], result.fit[0], result.runs[0].diverged_at) == (np.inf, -np.inf, 10)
    assert "diverges at time 10" in str(result)
    assert "Diverged" in [text.get_text() for text in result.plot().legend.get_texts()]


def test_leaving_the_domain_of_an_observable_is_divergence():
    x, u = np.random.default_rng(0).uniform(0, 1, (2, 30))
    model = kc.edmd(
        kc.snapshots(x, u, 0.3 * np.sqrt(x) + u, dt=True), ["sqrt(x1)"], max_radius=0.99
    )
    assert kc.validate(model, measured(np.ones(9), -np.ones(9)), relift=True).diverged


def test_the_plot_and_the_table_show_the_data_and_keep_names_as_text():
    data = ct.TimeResponseData(DATA.t, Y, inputs=U, output_labels="<b>$a$")
    result = kc.validate(kc.edmd(data), [data, data], initial=5)
    plot = result.plot()
    plot.figure.canvas.draw()
    assert_allclose(plot.lines[0, 0][0].get_xydata(), np.column_stack([DATA.t, Y])[5:])
    assert_allclose(plot.lines[0, 0][1].get_ydata(), result.runs[0].predicted[0])
    assert plot.axes[0, 0].get_ylabel() == r"<b>\$a\$"
    assert "<b>" not in result._repr_html_()
    assert f"{result.rmse[0]:.4g}" in str(result)


@pytest.mark.parametrize(
    ("model", "data", "options", "match"),
    [
        (DATA, MODEL, {}, "a Koopman model and then the data"),
        (MODEL, kc.snapshots(Y, U, Y, dt=True), {}, "not snapshots"),
        (MODEL, measured([Y, Y], U), {}, "must be y"),
        (MODEL, measured(Y), {}, "inputs must be u"),
        (lti("0.7*y + u", dt=0.1), DATA, {}, "dt=0.1 and the data have dt=1"),
        (lti("-y + u", dt=0), DATA, {"horizon": 2}, "discrete-time"),
        (MODEL, DATA, {"initial": 60}, "no sample to score"),
        (kc.edmd(DATA, delays=2), DATA, {"initial": 2}, "at least 3"),
        (MODEL, DATA, {"horizon": 0}, "horizon"),
    ],
)
def test_bad_input(model, data, options, match):
    with pytest.raises(InputError, match=match):
        kc.validate(model, data, **options)
