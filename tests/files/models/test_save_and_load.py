import json
import os
from pathlib import Path

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import pykoopctl as kc

VERSION_1 = Path(__file__).parents[1] / "version_1"


def round_trip(model, folder):
    kc.save(model, folder / "model.json")
    return kc.load(folder / "model.json")


def assert_same(first, second):
    assert type(first) is type(second)
    for name in ("A", "C", "D", "dt", "name", "input_labels", "output_labels", "state_labels"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    assert (first.dt is True) == (second.dt is True)
    assert first.observables == second.observables
    x, u = first.operating_point.states, first.operating_point.inputs
    t = np.arange(5) * float(first.dt or 0.1)
    runs = [kc.predict(model, t, u + 0.01, x + 0.01).y for model in (first, second)]
    np.testing.assert_allclose(*runs, rtol=1e-13)


@pytest.mark.filterwarnings("ignore:The plant is unstable at its operating point")
@pytest.mark.parametrize(
    ("name", "options"),
    [("paper", {}), ("two_tanks", {}), ("dc_motor", {}), ("van_der_pol", {"dt": 0})],
)
def test_models_come_back_whole(name, options, tmp_path):
    example = getattr(kc.gallery, name)(**options)
    lpv = example.lift()
    model = kc.h2_optimal(lpv, example.region, discount=example.discount)
    loaded = round_trip(model, tmp_path)
    assert_same(model, loaded)
    np.testing.assert_array_equal(loaded.certificate.X, model.certificate.X)
    assert str(loaded.certificate) == str(model.certificate)

    twin = round_trip(lpv, tmp_path)
    assert_same(lpv, twin)
    assert twin.exact == lpv.exact
    jacobian = ct.linearize(example.plant, lpv.operating_point)
    step = None if lpv.dt else 0.1
    for rival in (model, jacobian):
        tubes = [
            kc.error_tube(kc.error_system(m, rival, example.region), 3, dt=step)
            for m in (lpv, twin)
        ]
        np.testing.assert_allclose(*tubes, rtol=1e-2, atol=1e-12)


def test_models_from_data_come_back_whole(paper, tmp_path):
    u = np.random.default_rng(0).normal(0, 0.3, 200)
    run = ct.input_output_response(paper.plant, np.arange(200), u)
    log = ct.TimeResponseData(
        run.t, run.y[1] + 5, None, run.u[0], output_labels=["Level (m)"], issiso=True
    )
    for model in (
        kc.edmd(log, kc.monomials(2), delays=1, max_radius=0.99),
        kc.fit_lpv(run, ["x1**2"]),
        kc.edmd(kc.snapshots([[1, 2]], None, [[0.5, 1]], dt=0.1)),
    ):
        assert_same(model, round_trip(model, tmp_path))


def test_a_sampled_certificate_keeps_its_claim_but_cannot_be_rechecked(tmp_path):
    plant = ct.nlsys(lambda t, x, u, p: 0.5 * x + max(x[0], 0) * u, states="x", inputs="u", dt=True)
    lpv = kc.lift(plant, ["x"])
    model = kc.l2_optimal(lpv, kc.box(x=(-1, 1), u=(-1, 1)))
    certificate = round_trip(model, tmp_path).certificate
    assert str(certificate) == str(model.certificate)
    with pytest.raises(kc.KoopmanError, match="not stored"):
        certificate.verify()
    with pytest.raises(kc.KoopmanError, match="Python function"):
        kc.save(lpv, tmp_path / "lpv.json")


def test_version_1_files_open():
    model = kc.load(VERSION_1 / "paper.json")
    np.testing.assert_allclose(model.B.ravel(), [1, 3.366181641995429, -1.0138404440645625], rtol=0)
    assert model.certificate.gamma == pytest.approx(22.967, abs=3e-3)
    np.testing.assert_array_equal(model.lift([2, 3]), [2, 3, 4])

    lpv, tanks = kc.load(VERSION_1 / "tanks_lpv.json"), kc.load(VERSION_1 / "tanks.json")
    x, u = np.array([1.3, 0.8]), np.array([0.05])
    moved = lpv.A @ lpv.lift(x) + lpv.B(x, u) @ (u - 0.04) + lpv.residual(x)
    np.testing.assert_allclose(
        moved[:2] + 1, kc.gallery.two_tanks().plant.dynamics(0, x, u), rtol=1e-6
    )
    assert tanks.dt == 5
    assert tanks.certificate.residual.gain > 0
    assert kc.load(VERSION_1 / "delayed.json").observables.states == ("y", "y_lag1", "u_lag1")


def test_version_2_files_open():
    certificate = kc.load(VERSION_1.with_name("version_2") / "tube.json").certificate
    assert (certificate.p, certificate.dt, certificate.proven) == ("tube", 0.5, True)
    np.testing.assert_allclose(certificate.tube[0], 0.1 * np.expm1([0, 0.5, 1, 1.5]), rtol=0.01)


def test_a_model_with_no_tube_is_written_for_older_releases(paper_model, tmp_path):
    kc.save(paper_model, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 1


def test_a_refused_or_failed_save_changes_nothing(paper, paper_model, tmp_path, monkeypatch):
    path = tmp_path / "model.json"
    path.write_text("precious")
    lpv = kc.lift(paper.plant, ["x1", "x2", lambda x: x[0] ** 2])
    with pytest.raises(kc.KoopmanError, match="Python function"):
        kc.save(lpv.frozen([0, 0], 0), path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(kc.KoopmanError, match="No space"):
        kc.save(paper_model, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: "[" * 100_000, "truncated"),
        (lambda text: "[1, 2]", "not a model"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "version 4.*upgrade"),
        (lambda text: text.replace('"x1**2"]', "\"__import__('os')\"]"), "not a known function"),
        (lambda text: text.replace('"mul"', '"eval"'), "not well formed"),
        (lambda text: text.replace('"A":', '"a":'), "'A' is missing"),
        (lambda text: text.replace("[[0.7,", "[[NaN,"), "finite"),
    ],
)
def test_damaged_files(edit, cause, tmp_path):
    (tmp_path / "m.json").write_text(edit((VERSION_1 / "paper.json").read_text()))
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.load(tmp_path / "m.json")


def test_an_edited_bound_is_void(tmp_path):
    record = json.loads((VERSION_1 / "paper.json").read_text())
    record["certificate"]["gamma"] = 20
    (tmp_path / "m.json").write_text(json.dumps(record), encoding="utf-8-sig")
    with pytest.warns(kc.KoopmanWarning, match="void"):
        assert kc.load(tmp_path / "m.json").certificate.gamma == np.inf


@pytest.mark.filterwarnings("ignore::pykoopctl.KoopmanWarning")
@settings(max_examples=150)
@given(st.data(), st.sampled_from([None, "x", -1, 0.5, 10**400, [], [[]], {}, True]))
def test_any_damaged_entry_loads_or_is_refused(tmp_path_factory, data, junk):
    record = json.loads((VERSION_1 / "paper.json").read_text())
    parent, key = record, data.draw(st.sampled_from([*record, *["certificate"] * 20]))
    while isinstance(node := parent[key], dict | list) and node and data.draw(st.integers(0, 3)):
        parent, key = (
            node,
            data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node)))),
        )
    parent[key] = junk
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_text(json.dumps(record))
    try:
        assert kc.load(path).nstates == 3
    except kc.KoopmanError as error:
        assert "junk.json" in str(error)


def test_matlab_export(paper_model, tmp_path):
    kc.save(paper_model, tmp_path / "model.mat")
    exported = loadmat(tmp_path / "model.mat", squeeze_me=False)
    for name in "ABCD":
        np.testing.assert_array_equal(exported[name], getattr(paper_model, name))
    assert (exported["Ts"].item(), exported["gamma"].item()) == (-1, paper_model.certificate.gamma)
    assert [cell.item() for cell in exported["observables"].ravel()] == ["x1", "x2", "x1**2"]
