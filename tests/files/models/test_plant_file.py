"""Plants, and what was fitted to data, through files."""

import json
from pathlib import Path
from types import SimpleNamespace

import control as ct
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykoopctl as kc
from tests.files.models.test_save_and_load import round_trip
from tests.stand_ins import log_of

VERSION_3 = Path(__file__).parents[1] / "version_3"


def pendulum(dt):
    equations = {"θ": "`w 1`", "w 1": -sympy.Symbol("g") * sympy.sin(sympy.Symbol("θ")) / 3.0}
    equations["w 1"] += sympy.Symbol("u[0]")
    return kc.plant(equations, inputs="u[0]", outputs={"h": "1 - cos(θ)"}, params={"g": 9.8}, dt=dt)


def renamed():
    plant = pendulum(0.1)
    plant.params["g"] = 1 / 7
    plant.update_names(name="moon", states=["a", "b"], inputs=["F"], outputs=["z"])
    return plant


@pytest.mark.parametrize(
    "make",
    [
        lambda: pendulum(0),
        lambda: pendulum(True),
        lambda: kc.sample(pendulum(0), 0.3),
        lambda: kc.plant({"a": "b", "b": 0.5}, inputs=[], dt=2),
        renamed,
    ],
)
def test_a_plant_comes_back_whole(make, tmp_path):
    loaded = round_trip(plant := make(), tmp_path)
    assert type(loaded) is type(plant)
    assert (loaded.dt is True, str(loaded)) == (plant.dt is True, str(plant))
    assert loaded.params == plant.params
    x, u = [0.3, -0.7], [0.9] * plant.ninputs
    assert_array_equal(loaded.dynamics(0, x, u), plant.dynamics(0, x, u))
    assert_array_equal(loaded.output(0, x, u), plant.output(0, x, u))


def test_version_3_files_open():
    plant, model = kc.load(VERSION_3 / "identified.json"), kc.load(VERSION_3 / "lti.json")
    assert_allclose(plant.dynamics(0, [22, 1, 3], [5]), [21.8 + 0.5, 0.8 + np.tanh(0.3), 5])
    assert plant.region == kc.box(y=(20, 30), x2=(0, 2), u_lag1=(0, 4), u=(0, 4))
    log = log_of(plant, 20 + 3 * 0.9 ** np.arange(30.0)[None], np.zeros((1, 30)))
    assert kc.validate(plant, log).rmse[0] < 0.01
    assert kc.validate(model, log).rmse[0] < 1
    assert "the fitted model" in str(model.certificate)
    lag = kc.load(VERSION_3 / "sampled.json")
    assert_allclose(lag.dynamics(0, [1.0], [0.0]), np.exp(-2 * 0.5), atol=1e-5)


def test_a_fit_stays_a_fit(tmp_path):
    plant = round_trip(kc.load(VERSION_3 / "identified.json"), tmp_path)
    lpv = round_trip(kc.lift(plant, ["y"], region=plant.region), tmp_path)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    assert "the fitted model" in str(kc.h2_optimal(lpv, plant.region).certificate)


@pytest.mark.parametrize(
    ("system", "name", "cause"),
    [
        (ct.nlsys(lambda t, x, u, p: -x, states=1, inputs=0), "p.json", "Python function"),
        (ct.nlsys(pendulum(0).updfcn, lambda *_: 0, states=2, inputs=1), "p.json", "Python func"),
        (ct.ss(0.5, 1, 1, 0), "p.json", "not a StateSpace"),
        (SimpleNamespace(plant=1, lti=2), "p.json", "Save fit.plant"),
        (pendulum(0), "p.mat", "Only an LTI model"),
    ],
)
def test_refusals_write_nothing(system, name, cause, tmp_path):
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.save(system, tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_an_edit_is_noticed_and_never_run(tmp_path):
    text, path = (VERSION_3 / "identified.json").read_text(), tmp_path / "p.json"
    path.write_text(text.replace("0.8*x2", "0.7*x2"))
    with pytest.warns(kc.KoopmanWarning, match="was edited"):
        assert kc.load(path).dynamics(0, [20, 1, 0], [0])[1] == 0.7
    path.write_text(text.replace("0.8*x2", "__import__('os')"))
    with pytest.raises(kc.KoopmanError, match="damaged"):
        kc.load(path)
    path.write_text(text.replace("[0.0, 0.25, 0.0]", "[9.0, 0.25, 0.0]"))
    with pytest.raises(kc.KoopmanError, match="covariance"):
        kc.load(path)


@pytest.mark.filterwarnings("ignore::pykoopctl.KoopmanWarning")
@settings(max_examples=150)
@given(st.data(), st.sampled_from([None, "x", -1, 0.5, 10**400, [], [[]], {}, True]))
def test_any_damaged_entry_loads_or_is_refused(tmp_path_factory, data, junk):
    name = data.draw(st.sampled_from(["identified.json", "sampled.json"]))
    parent = record = json.loads((VERSION_3 / name).read_text())
    key = data.draw(st.sampled_from(list(record)))
    while isinstance(node := parent[key], dict | list) and node and data.draw(st.booleans()):
        keys = list(node) if isinstance(node, dict) else range(len(node))
        parent, key = node, data.draw(st.sampled_from(keys))
    parent[key] = junk
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_text(json.dumps(record))
    try:
        plant = kc.load(path)
    except kc.KoopmanError as error:
        assert "junk.json" in str(error)
    else:
        assert len(plant.output(0, np.ones(plant.nstates), [1.0])) == plant.noutputs


def test_a_controller_is_not_taken_for_a_plant(paper_model, tmp_path):
    with pytest.raises(kc.KoopmanError, match="controller cannot be saved.*export"):
        kc.save(kc.state_feedback(paper_model, [[0.1, 0, 0]]), tmp_path / "c.json")
