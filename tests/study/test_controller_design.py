import re
from pathlib import Path

import numpy as np
import pytest

from pykoopctl.__main__ import main
from pykoopctl.study.controller_design import design, prove
from tests.study.study_files import read_study

EXAMPLES = Path(__file__).parents[2] / "examples"
#: With |u| ≤ 1, only starts with |x| < 1/(a - 1) can be brought back.
UNSTABLE = """
inputs = ["u"]
dt = true
equations.x = "a*x + u"
params.a = 2
region = { x = [-2, 2], u = [-1, 1] }
"""


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_flag_designs_proves_and_draws(capsys):
    Path("plant.toml").write_text(UNSTABLE)
    assert main(["plant.toml", "--control", "--save", "--time-limit", "30", "-o", "out"]) == 0
    printed = capsys.readouterr().out
    assert "Q = { x = 0.25 } and R = { u = 1.0 }" in printed
    assert 1.9 < float(re.search(r"Proven volume +(\S+)", printed)[1]) <= 2
    names = {path.name for path in Path("out").iterdir()}
    assert {"basin.png", "lpv.json", "controller.c"} <= names
    assert "l2-optimal.json" not in names


def test_the_flags_time_limit_goes_before_the_files(capsys):
    Path("plant.toml").write_text(UNSTABLE + "control = { time_limit = 60 }")
    assert main(["plant.toml", "--time-limit", "1e-9"]) == 0
    assert float(re.search(r"Proven volume +(\S+)", capsys.readouterr().out)[1]) < 1.9


def test_the_table_reaches_every_option():
    Path("plant.toml").write_text(f"""{UNSTABLE}
        [control]
        Q = 1
        R = [2]
        starts.x = [-0.1, 0.1]
        input_bounds.u = [-0.5, 0.5]
        params.a = [2.2499, 2.25]
        time_limit = 20
        plot = ["x"]
    """)
    study = read_study(Path("plant.toml"))
    controller, _ = design(study)
    P = (7 + np.sqrt(57)) / 2  # The root of Riccati's equation, P² - 7P - 2 = 0.
    assert controller.K[0, 0] == pytest.approx(2 * P / (2 + P), rel=0.01)
    assert 0.7 < prove(study, controller).volume <= 2 * 0.5 / 1.25


def test_a_continuous_plant_is_proven_as_it_is_sampled():
    text = UNSTABLE.replace("true", "0") + "control = { dt = 0.2 }"
    Path("plant.toml").write_text(text)
    study = read_study(Path("plant.toml"))
    basin = prove(study, design(study)[0])
    assert 0.9 < basin.volume <= 1
    assert "sampled plant" in str(basin)


def test_data_give_a_controller_and_no_proof(capsys):
    u, y = np.random.default_rng(0).uniform(-1, 1, 200), np.zeros(200)
    for k in range(199):
        y[k + 1] = 0.8 * y[k] + u[k]
    np.savetxt("log.csv", np.c_[u, y], delimiter=",", header="u,y", comments="")
    assert main(["log.csv", "--inputs", "u", "--outputs", "y", "--delays", "0", "--control"]) == 0
    printed = capsys.readouterr().out
    assert "gain K" in printed
    assert "Nothing is proven" in printed


def test_the_example_gives_a_controller_that_holds_the_pendulum():
    study = read_study(EXAMPLES / "upright_pendulum.toml")
    controller, x = design(study)[0], np.array([0.3, 0.0])
    for _ in range(100):
        u = controller.compute(x)
        for _ in range(10):
            x = x + 0.005 * study.plant.dynamics(0, x, u)
    assert np.abs(x).max() < 1e-3
