"""A Koopman model is a good citizen of python-control, and its certificate is honest."""

import copy
import pickle
from dataclasses import replace

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

T = np.arange(20)


def test_python_control_takes_the_model(paper_model):
    model, plain = paper_model, ct.ss(paper_model.A, paper_model.B, paper_model.C, 0, True)
    assert (model.dt, model.input_labels, model.output_labels) == (True, ["u"], ["x1", "x2"])
    np.testing.assert_allclose(ct.step_response(model, T).y, ct.step_response(plain, T).y)
    forced = ct.forced_response(model, T, np.sin(T), model.lift([1, 1]))
    np.testing.assert_allclose(forced.y, kc.predict(model, T, np.sin(T), [1, 1]).y, atol=1e-12)
    assert len(ct.bode_plot(model).axes.ravel()) == 4
    np.testing.assert_allclose(ct.dlqr(model, np.eye(3), 1)[0], ct.dlqr(plain, np.eye(3), 1)[0])
    gain = ct.ss(0.1, [[1, 0]], -0.1, 0, True, inputs=["x1", "x2"], outputs="u")
    joined = ct.interconnect([model, gain], inplist=["u"], outlist=["x1"])
    np.testing.assert_allclose(joined.A, ct.feedback(model, gain, sign=1).A, atol=1e-8)
    assert not hasattr(2 * model, "certificate")


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda m: m.copy(), lambda m: pickle.loads(pickle.dumps(m))],
)
def test_copies_are_whole_and_independent(paper_model, duplicate):
    twin = duplicate(paper_model)
    assert twin.certificate.gamma == paper_model.certificate.gamma
    assert list(twin.observables) == ["x1", "x2", "x1**2"]
    expected = ct.forced_response(paper_model, T, 1.0).y
    paper_model.B[:] = 0
    np.testing.assert_allclose(ct.input_output_response(twin, T, 1.0).y, expected)
    assert twin.certificate.verify()


def test_a_model_of_a_lambda_pickles_and_says_what_it_lost():
    plant = ct.nlsys(lambda t, x, u, p: 0.5 * x + max(x[0], 0) * u, states="x", inputs="u", dt=True)
    model = kc.l2_optimal(kc.lift(plant, ["x"]), kc.box(x=(-1, 1), u=(-1, 1)))
    assert copy.deepcopy(model).certificate.verify()
    twin = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(twin.B, model.B)
    with pytest.raises(kc.KoopmanError, match="not stored"):
        twin.certificate.verify()


@pytest.mark.parametrize("square", [lambda x: x[0] ** 2, lambda x: float(x[0]) ** 2])
def test_a_certificate_pickles_without_the_functions_of_its_observables(paper, square):
    region = kc.grid(x1=[-1, 0, 1], x2=[0], u=[-1, 1])
    certificate = kc.l2_optimal(kc.lift(paper.plant, ["x1", "x2", square]), region).certificate
    twin = pickle.loads(pickle.dumps(certificate))
    assert twin.gamma == certificate.gamma
    assert "||e||_2 <=" in str(twin)
    assert copy.deepcopy(certificate).verify()


@pytest.mark.parametrize("matrix", "ABC")
def test_editing_a_model_voids_its_certificate(paper_model, matrix):
    held = paper_model.certificate
    getattr(paper_model, matrix)[1, 0] += 1
    assert paper_model.certificate.gamma == np.inf
    assert not paper_model.certificate.verify()
    assert "edited" in str(paper_model.certificate)
    assert matrix == "C" or not held.verify()


@pytest.mark.parametrize("synthesise", [kc.l2_optimal, kc.h2_optimal])
@pytest.mark.parametrize("on_box", [True, False])
def test_tampering_fails_verification(paper, paper_lpv, paper_grid, synthesise, on_box):
    good = synthesise(paper_lpv, paper.region if on_box else paper_grid).certificate
    assert good.verify() is True
    wider = kc.box(x1=(-2.6, 2.6), x2=(0, 1), u=(-1.6, 2.1))
    for change in (
        {"gamma": good.gamma * 0.999},
        {"gamma": 0.0},
        {"gamma": -good.gamma},
        {"gamma": np.nan},
        {"X": good.X * 0.9},
        {"X": good.X * 1.1},
        {"X": -good.X},
        {"X": np.eye(2)},
        {"B_hat": good.B_hat + 0.01},
        {"region": wider},
    ):
        assert replace(good, **change).verify() is False, change


def test_the_printed_certificate_says_what_holds_and_where(paper_model):
    text = " ".join(str(paper_model.certificate).split())
    assert "||e||_2 <= 22.96" in text
    assert "trajectories must stay in the box x1 in [-2.5, 2.5]" in text
    assert "branch and bound" in text


def test_names_stay_text_in_notebooks_and_plots():
    name = r"<b>$\oops{$"
    plant = kc.plant({name: f"0.5*`{name}` + `{name}`**2*u"}, inputs=["u"], dt=True)
    lpv, region = kc.lift(plant), kc.box({name: (-1, 1), "u": (-1, 1)})
    model = kc.l2_optimal(lpv, region)
    table = kc.compare(lpv, {name: model, "_hidden": [[0]]}, region)
    for html in (model.certificate._repr_html_(), table._repr_html_()):
        assert "<b>" not in html
        assert "&lt;b&gt;" in html
    latex = lpv._repr_latex_()
    assert r"\mathrm{{\lt}b{\gt}\${\backslash}oops\{\$}" in latex
    run = table.simulate(np.arange(5), 0.1, [0.2])
    for plot in (
        table.plot,
        table.plot_input_matrix,
        table.plot_frequency_response,
        run.plot_error,
    ):
        plot().figure.canvas.draw()
    assert any("_hidden" in text.get_text() for text in run.plot().legend.get_texts())


def test_the_lifting_shows_its_equations(paper_lpv):
    latex = paper_lpv._repr_latex_()
    assert r"0 & 0.7 & -0.5" in latex
    assert r"1 \\ x_{1}^{2} \\ u + 1.4 x_{1}" in latex
