"""No run of a true plant that stays in the region beats a bound."""

import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from tests.plants import random_plant, random_points

STEPS = 20


def runs(plant, lpv, region, count, step=1.0):
    """Yield runs under held random inputs, cut where they leave the region."""
    rng, t = np.random.default_rng(0), np.arange(STEPS + 1) * step
    x0, u = random_points(lpv, region, count * (STEPS + 1))
    rest = lpv.operating_point.inputs[:, None]
    for i, draws in enumerate(np.split(u, count, axis=1)):
        inputs = rest + rng.choice([0.3, 1]) * (
            draws[:, np.arange(STEPS + 1) // rng.integers(1, 9)] - rest
        )
        options = {} if plant.dt else {"solve_ivp_kwargs": {"rtol": 1e-7, "atol": 1e-9}}
        with np.errstate(all="ignore"):
            run = ct.input_output_response(plant, t, inputs, x0[:, i], **options)
        left = region.exit_time(run)
        # In discrete time, the first state outside is still covered.
        keep = len(t) if left is None else round(left / step) + bool(plant.dt)
        if keep >= 2:
            yield t[:keep], run.u[:, :keep], run.x[:, :keep]


@settings(max_examples=5)
@given(st.integers(0, 10_000), st.integers(1, 2))
def test_exact_liftings(seed, inputs):
    plant, lpv, region = random_plant(seed, inputs=inputs)
    model = kc.h2_optimal(lpv, region)
    error = kc.error_system(lpv, model, region)
    l2, peak, tube = kc.norm(error, "inf"), kc.norm(error, "peak"), kc.error_tube(error, STEPS)
    for t, u, x in runs(plant, lpv, region, 30):
        e = x - kc.predict(model, t, u, x[:, 0]).y
        sizes, effort = np.linalg.norm(e, axis=0), np.linalg.norm(u[:, :-1])
        assert np.linalg.norm(sizes) <= l2 * effort
        assert sizes.max() <= model.certificate.gamma * effort
        assert sizes.max() <= peak * np.linalg.norm(u, axis=0).max()
        assert np.all(np.abs(e) <= tube[:, : len(t)] + 1e-13)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in kc.gallery.__all__]
    + [("pendulum", {"dt": 0}), ("dc_motor", {"dt": 0})],
)
@pytest.mark.filterwarnings("ignore:The plant is unstable at its operating point")
def test_the_gallery_keeps_to_its_tubes(name, options):
    example = getattr(kc.gallery, name)(**options)
    lpv, plant, region = example.lift(), example.plant, example.region
    model = kc.l2_optimal(lpv, region, discount=example.discount)
    c, step = model.certificate, float(plant.dt) or 0.05
    assert c.proven
    assert c.gap < 1e-3
    tube = kc.error_tube(kc.error_system(lpv, model, region), STEPS, dt=None if plant.dt else step)
    nearest = 0
    for t, u, x in runs(plant, lpv, region, 60 if plant.dt else 15, step):
        e = x - kc.predict(model, t, u, x[:, 0]).y
        assert np.all(np.abs(e) <= tube[:, : len(t)] + 1e-9)
        nearest = max(nearest, (np.abs(e[-1, 1:]) / tube[-1, 1 : len(t)]).max())
        if plant.dt:
            weight, v = (
                (c.discount or 1) ** np.arange(len(t)),
                u - lpv.operating_point.inputs[:, None],
            )
            allowed = c.gamma * np.linalg.norm((v * weight)[:, :-1])
            if c.residual:
                allowed += c.residual.gain * np.linalg.norm(lpv.residual(x[:, :-1]) * weight[:-1])
            assert np.linalg.norm(e * weight) <= allowed
    assert nearest > 0.3


def test_cubic_monomials_tighten_the_pendulums_tube():
    example = kc.gallery.pendulum()
    tubes = []
    for observables in (kc.monomials(1), kc.monomials(3)):
        lpv = kc.lift(example.plant, observables, region=example.region)
        error = kc.error_system(lpv, kc.l2_optimal(lpv, example.region), example.region)
        tubes.append(kc.error_tube(error, 20)[:, -1])
    assert np.all(tubes[1] <= [0.13, 0.48])
    assert np.all(tubes[1] < 0.75 * tubes[0])


@pytest.mark.parametrize(("rate", "dt"), [(2.0, True), (0.5, 0), (-3.0, 0)])
def test_tubes_in_closed_form_for_any_dynamics(rate, dt):
    lpv = kc.lift(kc.plant({"x": f"{rate}*x + x*u"}, inputs="u", dt=dt))
    error, k = kc.error_system(lpv, [[0]], kc.box(x=(-1, 2), u=(-3, 1))), np.arange(11)
    tube = kc.error_tube(error, 10, dt=None if dt else 0.2)[0]
    expected = 6 * (rate**k - 1) / (rate - 1) if dt else 6 * np.expm1(rate * 0.2 * k) / rate
    assert np.all(expected <= tube * (1 + 1e-14))
    np.testing.assert_allclose(tube, expected, rtol=3e-3)
    if dt:
        assert kc.error_tube(error, 1500)[0, -1] == np.inf


def test_models_with_their_own_dynamics():
    example = kc.gallery.pendulum()
    plant, lpv, region = example.plant, example.lift(), example.region
    x, u = random_points(lpv, region, 300)
    moved = np.array([plant.dynamics(0, *point) for point in zip(x.T, u.T, strict=True)]).T
    data = kc.snapshots(x, u, moved, dt=plant.dt, states=plant.state_labels, inputs=["u"])
    models = {
        "same": kc.edmd(data, lpv.observables),
        "other": kc.edmd(data, ["sin(theta)", "1"]),
        "jacobian": ct.linearize(plant, [0, 0], [0]),
    }
    table = kc.compare(lpv, models, region)
    assert "only the input's share" in str(table)
    assert table.to_pandas()["input_share_only"].all()
    for t, inputs, states in runs(plant, lpv, region, 20, plant.dt):
        run = table.simulate(t, inputs, states[:, 0])
        np.testing.assert_allclose(run.plant.y, states, atol=1e-12)
        linear = ct.forced_response(models["jacobian"], t, inputs, states[:, 0]).y
        np.testing.assert_allclose(run.outputs["jacobian"], linear, atol=1e-10)
        for name in models:
            assert np.abs(run.outputs[name] - states).max() <= table[name]["tube"]

    error = kc.error_system(lpv, models["jacobian"], region)
    with pytest.warns(kc.KoopmanWarning, match="input's share"):
        kc.norm(error, "inf")
    certificate = kc.certify(error, "gh2")
    assert "||r||_2" in str(certificate)
    assert certificate.verify()
    noise = ct.ss(error.A, np.eye(2), error.C, 0, plant.dt)
    assert certificate.residual.gain == pytest.approx(kc.norm(noise, "gh2"), rel=1e-4)


@pytest.mark.parametrize("p", ["inf", "gh2"])
def test_the_worst_case_is_a_true_run_inside_the_region(paper, paper_lpv, paper_model, p):
    found = kc.worst_case(kc.error_system(paper_lpv, paper_model, paper.region), p)
    response, ratio = found
    true = ct.input_output_response(paper.plant, response.t, response.u, response.x[:, 0])
    assert paper.region.contains(true)
    sizes = np.linalg.norm(true.y - kc.predict(paper_model, true.t, true.u, true.x[:, 0]).y, axis=0)
    size = np.linalg.norm(sizes) if p == "inf" else sizes.max()
    assert ratio == pytest.approx(size / np.linalg.norm(true.u), rel=1e-6)
    assert 0.6 * found.bound < ratio <= found.bound
    assert len(found.plot().axes) == 3


def test_the_worst_case_in_continuous_time():
    lpv = kc.lift(kc.plant({"x": "-x + (1 + x)*u"}, inputs="u", dt=0))
    found = kc.worst_case(kc.error_system(lpv, [[-1]], kc.box(x=(-0.2, 0.2), u=(-1, 1))))
    assert 0.8 * 2.2 < found.ratio <= found.bound <= 2.2 * 1.001


def test_the_error_plot_marks_where_the_plant_leaves(paper, paper_lpv, paper_model):
    run = kc.compare(paper_lpv, {"l2": paper_model}, paper.region).simulate(np.arange(9), 1, [1, 1])
    assert run.exit_time == 3
    lines = {line.get_label(): line for line in run.plot_error().lines[0, 0]}
    assert lines["plant leaves the region"].get_xdata()[0] == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.arange(5), np.ones(4), [1, 1]), r"shape \(1, 5\)"),
        ((np.arange(5), 0, [1, 1, 1]), "x1, x2"),
        ((np.arange(5), 0, [1]), "x1, x2"),
        (([0, 1, 3], 0, [1, 1]), "evenly spaced"),
        ((np.arange(5), np.nan, [1, 1]), "finite"),
        ((np.arange(5), 1e308, [1, 1]), "diverges"),
    ],
)
def test_bad_predictions(paper_model, arguments, cause):
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.predict(paper_model, *arguments)


def test_the_worst_case_is_not_integration_error():
    plant = kc.plant({"x": "y", "y": "-x - 0.2*y + u*(1 + 0.1*x)"}, inputs="u", dt=0)
    lpv, region = kc.lift(plant), kc.box(dict.fromkeys("xyu", (-1, 1)))
    model = kc.l2_optimal(lpv, region)
    found = kc.worst_case(kc.error_system(lpv, model, region))
    t, u, x0 = found.response.t, found.response.u, found.response.x[:, 0]
    accurate = kc.predict(lpv, t, u, x0).y - kc.predict(model, t, u, x0).y
    np.testing.assert_allclose(found.error, accurate, atol=0.01 * np.abs(accurate).max())
    assert found.ratio <= found.bound


def test_a_stiff_mode_does_not_spoil_the_tube():
    plant = kc.plant({"x": "-x + u*y", "y": "-1e6*y + 1e6*u*(1 + 0.1*x)"}, inputs="u", dt=0)
    error = kc.error_system(kc.lift(plant), [0, 1e6], kc.box(dict.fromkeys("xyu", (-1, 1))))
    np.testing.assert_allclose(
        kc.error_tube(error, 20, dt=0.1)[:, -1], [1 - np.exp(-2), 0.1], rtol=0.11
    )
