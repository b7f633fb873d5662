"""The command says what it did to a fit, and passes on what the library says."""

import warnings
from pathlib import Path

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.__main__ import main
from pykoopctl.study import results
from tests.identification.data import closed_loop, filtered, measured, step_test


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a TOML study, of these data if there are any, and leave out the slow plots."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results.Results, "draw", lambda *_: None)

    def run(data, text="", status=0):
        if data is not None:
            np.savetxt("log.csv", np.vstack([data.u, data.y]).T, delimiter=",", header="u,y")
            text = f'[data]\npath = "log.csv"\ninputs = "u"\noutputs = "y"\ndt = 1\n{text}'
            text = f'observables = ["y"]\n{text}'
        Path("study.toml").write_text(text)
        assert main(["study.toml", "--save", "-o", "."]) == status
        out, err = capsys.readouterr()
        return " ".join(out.split()), err

    return run


def pole(name):
    return kc.load(f"{name}.json").A[0, 0]


@pytest.mark.parametrize("text", ["", "[synthesis]\ndiscount = 0.8", "[fit]\nrefine = 5"])
def test_an_unstable_plant_keeps_its_pole(command, text):
    out, err = command(closed_loop(), text)
    assert "unstable" in err
    assert "weighted by" in out
    assert [pole("edmd"), pole("lpv"), pole("l2-optimal")] == pytest.approx([1.1] * 3)
    gain = kc.lqr(kc.load("l2-optimal.json"), 1, 100)[0][0, 0]
    assert abs(1.1 - 0.1 * gain) < 1


@pytest.mark.parametrize(
    ("true", "text", "moved"), [(1.1, "[fit]\nmax_radius = 0.9", 0.9), (0.9999, "", 0.999)]
)
def test_moved_poles_are_announced_and_edmd_keeps_its_own(command, true, text, moved):
    out, err = command(closed_loop(true), text)
    assert f"moved to within max_radius = {moved}" in out
    assert f"moved to within max_radius = {moved}" in err
    assert [pole("edmd"), pole("l2-optimal")] == pytest.approx([true, moved], abs=1e-5)


def test_edmd_is_least_squares_whatever_else_is_asked(command):
    y, u = filtered([0, 1], [1, -0.9], noise=1.0)
    out, err = command(measured(y, u), "[fit]\nrefine = 30")
    plain = np.linalg.lstsq(np.array([y, u, u**0]).T[:-1], y[1:])[0]
    assert pole("edmd") == pytest.approx(plain[0])
    assert plain[0] < 0.8 < pole("adjusted-fit")
    assert "refine = 30" in out
    assert not err


@pytest.mark.parametrize("table", ["[operating_point]", "[fit.operating_point]"])
def test_a_step_test_is_refused_with_a_way_out_that_works(command, table):
    assert "pass [operating_point]," in command(step_test(), status=1)[1]
    assert "B is taken to be constant" in command(step_test(), f"{table}\ny = 20\nu = 0")[1]
    for name in "edmd", "l2-optimal":
        assert ct.dcgain(kc.load(f"{name}.json")) == pytest.approx(0.5)


def test_a_warning_is_given_once_whatever_the_filters(command):
    warnings.simplefilter("ignore")
    out, err = command(step_test(), "[fit]\nridge = 1e-6")
    assert "says nothing of the plant" in out
    assert err.count("do not determine the fitted gain from u") == 1


def test_edmd_that_is_stable_where_the_equations_are_not(command):
    _, err = command(
        None,
        """
        inputs = ["u"]
        dt = true
        observables = ["x"]
        equations = { x = "1.2*x - 0.5*x^3 + u" }
        region = { x = [-1.5, 1.5], u = [-0.1, 0.1] }
        synthesis = { discount = 0.7 }
        """,
    )
    assert pole("edmd") < 1
    assert "EDMD's A is stable, but the plant is unstable" in err
