"""Certificates, tables and plots say whether a bound is any good."""

import re

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.analysis import verdict

REGION = kc.box(x=(-1, 1), u=(-1, 1))


def text(result):
    return " ".join(str(result).split())


def cubic(weight=0.1, dt=True):
    equation = f"{0.5 if dt else -1}*x - {weight}*x**3 + u"
    return kc.lift(kc.plant({"x": equation}, inputs=["u"], dt=dt), ["x"], region=REGION)


def test_a_certificate_leads_with_the_tube_beside_the_linearisations():
    lpv = cubic()
    shown = text(kc.l2_optimal(lpv, REGION).certificate)
    pattern = r"Tube .* 20 steps.* x: (\S+) \((\S+)% of its range\); linearisation: (\S+) \((\S+)%"
    width, share, rival, rival_share = map(float, re.match(pattern, shown).groups())
    a, x = lpv.A[0, 0], np.linspace(-1, 1, 2001)
    exact = np.abs(0.5 * x - 0.1 * x**3 - a * x).max() / (1 - a)
    assert width >= exact * (1 - a**20)
    assert (width, share) == pytest.approx((exact, 50 * exact), rel=0.02)
    assert (rival, rival_share) == pytest.approx((0.2, 10), rel=0.02)
    assert "narrower than the linearisation's for x" in shown
    assert "says nothing" not in shown


@pytest.mark.parametrize("dt", [True, 0])
def test_the_linearisations_tube_is_that_of_linearize(dt):
    """Several inputs, an operating point, bad scaling, and states that are no observables."""
    keep = int(dt)
    rates = {
        "h": f"{keep}*h + 0.1*(q - sqrt(h))",
        "T": f"{keep}*T + 0.1*(1000*v*q - T*h)",
    }
    plant, rest = kc.plant(rates, inputs=["q", "v"], dt=dt), ([1, 1000], [1, 1])
    region = kc.box(h=(0.8, 1.3), T=(900, 1200), q=(0.9, 1.1), v=(0.9, 1.2))
    lpv = kc.lift(plant, ["h + T/1000", "2*h", "h**2"], region=region, operating_point=rest)
    step = None if dt else 0.3
    table = kc.compare(lpv, {"frozen": lpv.frozen(*rest)}, region, steps=3, dt=step)
    row = re.search(r"\(linearisation\) +(\S+) \S+ +(\S+)", str(table)).groups()
    jacobian = kc.error_system(lpv, kc.linearize(plant, operating_point=rest), region)
    expected = kc.error_tube(jacobian, 3, dt=step)[:, -1]
    np.testing.assert_allclose(np.array(row, dtype=float), expected, rtol=0.02)


def test_a_table_leads_with_tubes_and_keeps_its_keys():
    plant = kc.plant({"x": "0.5*x - 0.1*x**3 + u"}, inputs=["u"], dt=True)
    lpv = kc.lift(plant, ["x"], region=REGION)
    table = kc.compare(lpv, {"mine": [[1]], "theirs": ct.linearize(plant, [0], [0])}, REGION)
    assert re.match(r"tube x mine \S+ \(\S+%\) theirs 0.20?1? \(10", text(table))
    assert "(linearisation)" not in text(table)
    assert list(table["mine"]) == ["l2", "gh2", "amplitude", "peak", "tube"]
    assert table._repr_html_().count("<table>") == 2


def test_weights_do_not_change_a_tubes_units():
    equations = {"x": "0.5*x - 0.1*x**3 + u", "y": "0.5*y + x"}
    region, outputs = kc.box(dict.fromkeys("xyu", (-1, 1))), {"x": 20, "y": 0}
    lpv = kc.lift(kc.plant(equations, inputs=["u"], dt=True), ["x", "y"], region=region)
    model = kc.h2_optimal(lpv, region, outputs=outputs)
    assert re.search(
        r"at most x: 0.04.*linearisation: 0.20?1? \S+ Verdict", text(model.certificate)
    )
    table = kc.compare(lpv, {"h2": model}, region, outputs=outputs)
    assert text(table).startswith("tube x h2 0.04")


def test_a_tube_wider_than_the_region_says_nothing():
    lpv = cubic(1.0)
    table = kc.compare(lpv, {"good": [[1]], "bad": [[2]]}, REGION)
    assert "For bad, (linearisation), the tube says nothing about x" in text(table)
    certificate = kc.certify(kc.error_system(lpv, [[2]], REGION), "inf")
    assert "The tube says nothing about x" in text(certificate)


@pytest.mark.parametrize(("spread", "useless"), [(0.9, False), (1.1, True)])
def test_a_gain_above_the_models_own_says_nothing(spread, useless):
    lpv = kc.lift(kc.plant({"x": f"0.5*x + (1 + {spread}*x)*u"}, inputs=["u"], dt=True))
    model = kc.l2_optimal(lpv, REGION, discount=0.9)
    for result in model.certificate, kc.compare(lpv, {"l2": model}, REGION, discount=0.9):
        assert ("above the model's own gain" in text(result)) == useless
        assert "ube" not in text(result)


def test_a_feedthrough_counts_in_the_models_gain():
    equations, outputs = {"x": "0.5*x + (1 + 1.1*x)*u"}, {"y": "x + 5*u"}
    lpv = kc.lift(kc.plant(equations, inputs=["u"], outputs=outputs, dt=True))
    assert "says nothing" not in text(kc.l2_optimal(lpv, REGION).certificate)


def test_columns_with_no_bound_are_left_out():
    lpv = kc.lift(kc.plant({"x": "1.1*x + (1 + 0.01*x)*u"}, inputs=["u"], dt=True))
    table = kc.compare(lpv, {"a": [[1]]}, REGION)
    assert "l2 gain" not in text(table)
    assert "No gain is finite" in text(table)
    assert table["a"]["l2"] == np.inf
    assert len(table.plot().axes) == 1


def test_no_tube_is_sought_until_it_is_shown(monkeypatch, tmp_path):
    calls, tube_of = [], verdict.tube_of
    monkeypatch.setattr(verdict, "tube_of", lambda *given: calls.append(1) or tube_of(*given))
    model = kc.h2_optimal(cubic(dt=0), REGION)
    kc.save(model, tmp_path / "model.json")
    loaded = kc.load(tmp_path / "model.json")
    assert not calls
    shown = str(model.certificate)
    assert (shown, len(calls)) == (str(model.certificate), 2)
    assert str(loaded.certificate) == shown


def test_the_verdict_outlasts_a_function_that_is_not_saved(tmp_path):
    def update(t, x, u, params):
        return 0.5 * x + np.interp(x, [-1, -0.5, 0.5, 1], [0.1, 0, 0, -0.1]) + u

    plant = ct.nlsys(update, None, states=["x"], inputs=["u"], outputs=["x"], dt=True)
    model = kc.l2_optimal(kc.lift(plant, ["x"], region=REGION), REGION)
    kc.save(model, tmp_path / "model.json")
    assert "linearisation: 0.2" in str(model.certificate)
    assert str(kc.load(tmp_path / "model.json").certificate) == str(model.certificate)


def test_errors_and_bounds_are_both_in_the_frame():
    table = kc.compare(cubic(), {"near": [[1.001]], "far": [[3]]}, REGION)
    run = table.simulate(np.arange(30), 0.001, [0.001])
    panel = run.plot_error().axes[0, 0]
    ends = [
        line.get_ydata()[-1]
        for line in panel.lines
        if line.get_alpha() is None and len(line.get_ydata())
    ]
    bottom, top = panel.get_ylim()
    assert panel.get_yscale() == "log"
    assert len(ends) == 4
    assert bottom < min(ends) < max(ends) / 1000 < max(ends) < top


def test_an_output_with_no_error_does_not_widen_the_tubes_of_the_others():
    plant = kc.plant({"r": "(0.18*d - r - 400*r**3)/25", "d": "(u - d)/3"}, inputs="u", dt=0)
    region = kc.box(r=(-0.05, 0.05), d=(-0.6, 0.6), u=(-0.6, 0.6))
    lpv = kc.lift(plant, ["r", "d"], region=region)
    tube = kc.error_tube(kc.error_system(lpv, [[0], [1 / 3]], region), 20, dt=1)
    peak = np.abs(lpv.residual(region.spread(["r", "d"], 4096))[0]).max()
    assert tube[0, -1] == pytest.approx(peak * np.expm1(20 * lpv.A[0, 0]) / lpv.A[0, 0], rel=0.03)


def test_a_residual_that_is_integrated_voids_the_gain():
    plant = kc.plant({"x": "v", "v": "u - v - v**3"}, inputs="u", dt=0)
    region = kc.box(x=(-1, 1), v=(-1, 1), u=(-1, 1))
    lpv = kc.lift(plant, ["x", "v"], region=region)
    model = kc.l2_optimal(lpv, region)
    assert "the residual excites a mode" in " ".join(str(model.certificate).split())

    panel = kc.compare(lpv, {"l2": model}, region).plot().axes.flat[0]
    assert panel.get_yticklabels()[-1].get_text() == "(linearisation)"
    assert panel.patches[0].get_width() < panel.patches[1].get_width()
