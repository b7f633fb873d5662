"""A claim is tied to all that it speaks of: in memory, in files and through slicing."""

import copy
import json
import pickle
from pathlib import Path

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.models.frame import frame_of

BOX = kc.box(x=(-1, 1), u=(-0.3, 0.3))


def sensed(output):
    plant = kc.plant({"x": "0.5*x + (1 + 0.1*x)*u"}, inputs=["u"], dt=True, outputs={"y": output})
    return kc.lift(plant)


@pytest.fixture(scope="module")
def tank():
    plant = kc.plant({"h": "q + 2*d - 0.5*sqrt(h)"}, inputs=["q", "d"], dt=0, outputs={"y": "3*h"})
    region = kc.box(h=(2, 6), q=(0, 2), d=(0, 1))
    lpv = kc.lift(plant, ["h**2"], region=region, operating_point={"h": 4, "d": 0.25})
    return lpv, kc.l2_optimal(lpv, region)


@pytest.mark.parametrize(
    "twin", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_what_a_claim_rests_on_cannot_be_edited(twin):
    lpv = twin(sensed("2*x"))
    model = twin(kc.l2_optimal(lpv, BOX))
    error, phi = kc.error_system(lpv, model, BOX), model.observables
    arrays = [lpv.A, lpv.C, lpv.D, error.A, error.B_hat, error.C, phi.offset, phi.origin]
    for array in *arrays, phi.recovery, model.certificate.region.values["x"]:
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 7
    for name in "A", "C", "D", "dt":
        with pytest.raises(kc.KoopmanError, match="cannot be changed"):
            setattr(lpv, name, 0)
    model.operating_point.outputs[:] = 7
    assert not model.operating_point.outputs.any()


@pytest.mark.parametrize("matrix", "ABCD")
def test_a_certificate_in_hand_is_void_once_its_model_is_edited(matrix):
    model = kc.l2_optimal(sensed("2*x"), BOX)
    held = model.certificate
    getattr(model, matrix)[0, 0] -= 1e-3
    assert (held.proven, held.verify()) == (False, False)
    assert "Void" in str(held)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("other", "cause"), [("2*x + 0.001", "operating point"), ("2*x + 0.001*u", "C and D")]
)
def test_outputs_must_be_the_plants_in_any_unit(unit, other, cause):
    model = kc.l2_optimal(sensed(f"{unit}*2*x"), BOX)
    assert kc.error_system(sensed(f"{unit}*(x + x)"), model, BOX).exact
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.error_system(sensed(f"{unit}*({other})"), model, BOX)


def test_a_tiny_coefficient_of_a_huge_signal_counts():
    plant = kc.plant({"x": "0.5*x + 1e-9*u"}, inputs=["u"], dt=True)
    with pytest.raises(kc.KoopmanError, match="C and D"):
        kc.error_system(
            kc.lift(plant), ct.ss(0.5, 1e-9, 1, 1e-9, True), kc.box(x=(-1, 1), u=(-1e9, 1e9))
        )


EDITS = [
    lambda r: r["A"][0].__setitem__(0, r["A"][0][0] - 0.01),
    lambda r: r.update(C=[[1, 0]]),
    lambda r: r.update(D=[[1, 0]]),
    lambda r: r.update(observables=["h", "h**3"]),
    lambda r: r.update(offset=[0, 0]),
    lambda r: r["operating_point"].update(outputs=[0]),
    lambda r: r["operating_point"].update(inputs=[0.6, 0.25]),
    lambda r: r.update(inputs=["d", "q"]),
]


def reloaded(model, path, edit):
    kc.save(model, path)
    record = json.loads(path.read_text())
    edit(record)
    path.write_text(json.dumps(record, indent=1, sort_keys=True).replace(".0,", ","))
    return kc.load(path)


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_file_claims_nothing(tank, edit, tmp_path):
    with pytest.warns(kc.KoopmanWarning, match="void"):
        assert not reloaded(tank[1], tmp_path / "m.json", edit).certificate.proven


@pytest.mark.parametrize("edit", [lambda r: r.update(dt=0.1), lambda r: r.update(A=[[0.1]])])
def test_an_edited_lifting_is_not_exact(edit, tmp_path):
    with pytest.warns(kc.KoopmanWarning, match="edited"):
        assert not reloaded(sensed("x"), tmp_path / "m.json", edit).exact


def test_renaming_and_reformatting_are_no_edits(tank, tmp_path):
    model = reloaded(tank[1], tmp_path / "m.json", lambda r: r.update(name="mine"))
    assert (model.name, model.certificate.proven) == ("mine", True)


def test_another_C_is_noticed_without_a_checksum(tmp_path):
    record = json.loads((Path(__file__).parents[1] / "files/version_1/paper.json").read_text())
    record["C"][0][0] = 100
    (tmp_path / "m.json").write_text(json.dumps(record))
    with pytest.warns(kc.KoopmanWarning, match="void"):
        assert not kc.load(tmp_path / "m.json").certificate.proven


@pytest.mark.parametrize("key", ["q", 0, ["q"], slice(0, 1)])
def test_a_slice_keeps_its_frame(tank, key):
    model, t = tank[1], np.arange(5.0)
    part = model[:, key]
    assert part.certificate is None
    assert str(part.operating_point) == "<operating point h=4, q=0.5>"
    whole = kc.predict(model, t, [0.7, 0.25], [3.0]).y
    np.testing.assert_allclose(kc.predict(part, t, 0.7, [3.0]).y, whole)
    assert kc.mpc(part, 10, 1, 1, dt=0.5).compute([4.0]) == pytest.approx([0.5])


def test_a_saved_slice_remembers_the_inputs_that_it_holds(tank, tmp_path):
    kc.save(tank[1][:, "q"], tmp_path / "m.json")
    assert frame_of(kc.load(tmp_path / "m.json")).held == {"d": 0.25}


def test_a_reordered_slice_is_not_the_model(tank):
    lpv, model = tank
    swapped = model[:, ["d", "q"]]
    np.testing.assert_allclose(swapped.operating_point.inputs, [0.25, 0.5])
    with pytest.raises(kc.KoopmanError, match="same order"):
        kc.error_system(lpv, swapped, model.certificate.region)


@pytest.mark.parametrize("dt", [0, True])
def test_a_fit_that_hides_an_instability_warns(dt):
    plant = kc.plant({"x": "1.1*x - 0.2*x**3 + u" if dt else "x - x**3 + u"}, inputs=["u"], dt=dt)
    with pytest.warns(kc.KoopmanWarning, match="plant is unstable"):
        kc.lift(plant, ["x"], region=kc.box(x=(-2, 2), u=(-1, 1)))
    assert kc.lift(plant, ["x"], region=kc.box(x=(-0.2, 0.2), u=(-1, 1))).A[0, 0] > dt
