import subprocess
import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest
from matplotlib.figure import Figure

import pykoopctl as kc
from pykoopctl.__main__ import main
from pykoopctl.study import experiments, report
from pykoopctl.study.model_set import models_of
from tests.study.study_files import read_study

EXAMPLES = Path(__file__).parents[2] / "examples"
PLOTS = {"lifting.png", "error-bounds.png", "constant-input.png", "sinusoidal-input.png"}
SCALAR = """
inputs = ["u"]
dt = true
[equations]
x = "0.5*x + x^2*u"
[region]
x = [-1, 1]
u = [-1, 1]
"""


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    """Figures are made but not rendered, which is slow. The paper's own process renders them."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **__: path.touch())


def written(folder):
    return {path.name for path in Path(folder).iterdir()}


def study_of(text, encoding="utf-8"):
    Path("plant.toml").write_text(text, encoding=encoding)
    return read_study(Path("plant.toml"))


def test_with_no_arguments_it_runs_the_papers_study():
    run = subprocess.run(
        [sys.executable, "-m", "pykoopctl"], capture_output=True, text=True, check=True
    )
    for figure in ("22.8026", "9.4207", "9.1552", "36.8768", "14.2335", "paper-results"):
        assert figure in run.stdout
    assert run.stderr == ""
    assert "tube" not in run.stdout
    assert written("paper-results") == PLOTS


@pytest.mark.parametrize(
    "study", [EXAMPLES / "paper.toml", EXAMPLES / "mixing_tank.toml", "dc_motor"]
)
def test_files_and_gallery_names(study, capsys, monkeypatch):
    def shortened(study):
        s = experiments.signals(study)
        return experiments.Stimuli(
            s.t[:8], s.x0, *(u[:, :8] for u in (s.noise, s.constant, s.sinusoid))
        )

    monkeypatch.setattr(report, "signals", shortened)
    assert main([str(study), "--save", "-o", "out", "--time-limit", "2"]) == 0
    models = ("lpv", "tube-optimal", "l2-optimal", "h2-optimal", "edmd", "jacobian")
    assert written("out") == PLOTS | {f"{name}.json" for name in models}
    printed = capsys.readouterr().out
    assert printed.split("\n\n")[1].startswith("tube ")
    for name in ("tube-optimal", "l2-optimal"):
        assert str(kc.load(f"out/{name}.json").certificate) in printed


def test_a_data_file_in_place_of_equations(capsys):
    plant = kc.plant({"y": "0.5*y + (1 + 0.2*y)*u"}, inputs="u", dt=True)
    run = ct.input_output_response(
        plant, np.arange(300), np.random.default_rng(0).uniform(-1, 1, 300)
    )
    np.savetxt("log.csv", np.vstack([run.t, run.u, run.y]).T, delimiter=";", header="t;u;y")
    assert main(["log.csv", "--inputs", "u", "--outputs", "y", "--degree", "1", "--save"]) == 0
    assert "relative to the fitted model" in capsys.readouterr().out
    # B spans 0.2 times the range of y, and the pole lies at 0.5 + 0.2 times the resting input.
    model = kc.load("log-results/l2-optimal.json")
    pole = 0.5 + 0.2 * model.operating_point.inputs[0]
    expected = pytest.approx(0.1 * np.ptp(run.y) / (1 - pole), rel=1e-3)
    assert model.certificate.gamma == expected

    study = study_of(
        '[data]\npath = "log.csv"\ninputs = "u"\noutputs = "y"\ndt = 1\n[fit]\nridge = 1e-9'
    )
    assert models_of(study)["l2-optimal"].certificate.gamma == expected


def test_a_tube_table_serves_an_unstable_plant_with_no_discount(capsys):
    text = SCALAR.replace("0.5*x + x^2*u", "1.5*x + (1 + 0.1*x)*u")
    Path("plant.toml").write_text(f"{text}[tube]\nsteps = 2\n[simulation]\nsteps = 3")
    assert main(["plant.toml", "--save", "-o", "out"]) == 0
    printed = capsys.readouterr()
    assert "for 2 steps" in printed.out
    assert "no l2- or H2-optimal model. For those, pass discount (under [synthesis])" in printed.err
    assert kc.load("out/tube-optimal.json").certificate.tube[0, -1] <= 0.1 * 2.5 * 1.01


def test_a_study_goes_on_without_a_tube_that_it_did_not_ask_for():
    study = study_of(SCALAR.replace("x = [-1, 1]", "x = [0, 0]"))
    with pytest.warns(kc.KoopmanWarning, match="no tube-optimal model. x has no range"):
        assert "l2-optimal" in models_of(study)


def test_the_file_reaches_every_option():
    study = study_of(
        """
        inputs = ["u"]
        dt = 0
        sample = 0.1
        observables = [{ monomials = 2 }, { fourier = 1, states = ["x"] }, { rbf = 1, width = 0.5 }]
        equations = { x = "u - k*x^3" }
        outputs = { y = "2*x" }
        params = { k = 1 }
        operating_point = { u = 1 }
        region.x = { from = 0.5, to = 1.5, step = 0.1 }
        region.u = { from = 0.5, to = 1.5, step = 0.3 }
        synthesis = { discount = 0.9, outputs = { y = 3 }, slack = 0.1 }
        simulation = { steps = 10, x0 = [1.1], amplitude = 0.1 }
        """,
        encoding="utf-16",
    )
    model = models_of(study)["H2-optimal"]
    assert (model.dt, model.nstates, model.output_labels, len(study.region)) == (0.1, 5, ["y"], 44)
    np.testing.assert_allclose(model.operating_point.outputs, [2])
    assert model.certificate.discount == 0.9
    assert "3*y" in str(model.certificate)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("x^2*u", "x^2*v", "'v' is not a known name"),
        ("0.5*x", "1.5*x", "eigenvalue 1.5"),
        ("x = [-1, 1]", "x = [1, -1]", "reversed"),
        ("x = [-1, 1]", "x = [-inf, 1]", "unbounded"),
        ("x = [-1, 1]", "x = { from = 0, to = 1, step = 0.1 }", "has a step"),
        ("x = [-1, 1]", "", "x is missing"),
        ("dt = true", "", "dt is missing"),
        ("dt = true", 'dt = "fast"', "no time base"),
        ("dt = true", "dt = true\nobservable = []", "Did you mean 'observables'"),
        ("dt = true", "dt = true\nobservables = [{ monomial = 2 }]", "names one of"),
        ("dt = true", "dt = true\nobservables = [{ monomials = 999 }]", "limit"),
        ("dt = true", "dt = true\nsynthesis = 1", "must be a table"),
        ("dt = true", "dt = true\nsimulation = { steps = 1.5 }", "whole number"),
        ("u = [-1, 1]", "u = [-1, 1]\nsample = 0.1", "above the first"),
        ("dt = true", "dt = true\ntolerance = 1e-3", "Add sample"),
        ("dt = true", "dt = true\ntube = { steps = 0 }", "steps must be"),
        ("dt = true", "dt = true\ntube = { dt = 1 }", "dt (under [tube]) is for continuous"),
        ("dt = true", "dt = true\ncontrol = { q = 1 }", "Did you mean 'Q'"),
        ("dt = true", "dt = 0\ncontrol = {}", "needs dt (under [control])"),
        ("x^2", "np.sin(x)", "without 'np.'"),
        ('["u"]', "3", "list of names"),
        ('["u"]', "[]", "'u' is not a known name"),
        ('"u"', "“u”", "not valid TOML"),
    ],
)
def test_bad_files_give_one_line(old, new, cause, capsys):
    Path("plant.toml").write_text(SCALAR.replace(old, new), encoding="utf-8-sig")
    assert main(["plant.toml"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["pendulun"], "Did you mean 'pendulum'"),
        (["none.toml"], "No such file"),
        (["taken"], "needs --inputs"),
        (["paper", "--delays", "2"], "only for a data file"),
        (["-o", "taken"], "Cannot write"),
    ],
)
def test_bad_arguments_give_one_line(arguments, cause, capsys):
    Path("taken").touch()
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
