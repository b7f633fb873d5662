"""Programs written against a release keep working. `released.json` is that of commit b5dac3b."""

import json
from pathlib import Path

import pytest

from pykoopctl.study.flags import parser
from tests.released import interface
from tests.study.study_files import read_study

RELEASED = json.loads((Path(__file__).parent / "released.json").read_text())


@pytest.fixture(scope="module")
def today():
    return interface()


def accepts_every_call(now, then):
    """The old parameters stand as they did, and any new one is an optional keyword."""
    added = [p for p in now if p not in then]
    optional = all(kind == "KEYWORD_ONLY" and default is not None for _, kind, default in added)
    positional = [[p for p in side if p[1] != "KEYWORD_ONLY"] for side in (now, then)]
    return optional and all(p in now for p in then) and positional[0] == positional[1]


def test_released_signatures_stand(today):
    assert not RELEASED.keys() - today.keys()
    functions = {name: then for name, then in RELEASED.items() if then is not None}
    assert [n for n, then in functions.items() if not accepts_every_call(today[n], then)] == []


def test_a_break_is_noticed():
    then = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]
    assert accepts_every_call([*then, ["c", "KEYWORD_ONLY", "None"]], then)
    for now in (
        then[:1],
        [then[0], ["b", "KEYWORD_ONLY", "2"]],
        [*then, ["c", "KEYWORD_ONLY", None]],
    ):
        assert not accepts_every_call(now, then)


def test_released_flags_stand():
    line = "f.csv -o a --folder b --save --inputs u 2 --outputs y --time t --dt 0.5"
    line += " --delays 3 --degree 2"
    given = vars(parser().parse_args(line.split()))
    expected = {"save": True, "inputs": ["u", 2], "outputs": ["y"], "time": "t", "dt": 0.5}
    assert given.items() >= (expected | {"delays": 3, "degree": 2}).items()
    assert (given["study"], str(given["folder"])) == ("f.csv", "b")


def test_released_toml_keys_stand(tmp_path):
    (tmp_path / "a.toml").write_text("""
        inputs = ["q"]
        dt = 0
        sample = 0.5
        observables = [
            { monomials = 2, states = ["h"] }, { rbf = 1, width = 2 }, { fourier = 1, period = 20 }
        ]
        equations.h = "q - k*sqrt(h)"
        outputs.level = "h"
        params.k = 0.5
        operating_point.q = 1
        region = { h = { from = 2, to = 6, step = 0.1 }, q = { from = 0.5, to = 1.5, step = 0.5 } }
        simulation = { steps = 7, x0 = [3], amplitude = 0.1, dt = 0.5 }
        [synthesis]
        method = "grid"
        resolution = 3
        vertices = []
        outputs = ["h"]
        discount = 0.9
        slack = 0.1
        solver = "cvxopt"
        time_limit = 9
    """)
    study = read_study(tmp_path / "a.toml")
    assert (study.experiment.steps, len(study.synthesis), len(study.lpv.A)) == (7, 8, 5)

    rows, y = ["t,u,y"], 0.0
    for k in range(200):
        rows.append(f"{k},{(u := k * k % 7 - 2)},{y}")
        y = 0.5 * y + u + k % 3 / 100
    (tmp_path / "log.csv").write_text("\n".join(rows))
    (tmp_path / "b.toml").write_text("""
        [data]
        path = "log.csv"
        inputs = ["u"]
        outputs = ["y"]
        dt = 1
        time = "t"
        split = true
        decimal = "."
        [fit]
        delays = 0
        feedthrough = false
        offsets = true
        ridge = 1e-9
        rank = 3
        max_radius = 0.99
        refine = 2
    """)
    assert read_study(tmp_path / "b.toml").lpv.A[0, 0] == pytest.approx(0.5, abs=0.01)
