import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

import pykoopctl as kc


def random_system(seed, dt, outputs=2):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(4, 4))
    poles = np.linalg.eigvals(A)
    A = A * 0.9 / np.abs(poles).max() if dt else A - (poles.real.max() + 0.3) * np.eye(4)
    D = rng.normal(size=(outputs, 3)) * bool(dt)
    return ct.ss(A, rng.normal(size=(4, 3)), rng.normal(size=(outputs, 4)), D, dt)


@settings(max_examples=8)
@given(st.integers(0, 10_000), st.sampled_from([True, 0]))
def test_linear_norms_in_any_units(seed, dt):
    s = random_system(seed, dt)
    units = np.array([1e-8, 1, 1e5, 1e9])
    scaled = ct.ss(s.A * units / units[:, None], s.B / units[:, None], s.C * units, s.D, dt)
    assert kc.norm(scaled, "inf") == pytest.approx(ct.linfnorm(s)[0], rel=1e-8)
    peak = s.C @ ct.gram(s, "c") @ s.C.T + s.D @ s.D.T
    assert kc.norm(scaled, "gh2") == pytest.approx(np.linalg.eigvalsh(peak)[-1] ** 0.5, rel=1e-8)
    h = 1 if dt else 0.01
    step, row, sizes = s.A if dt else linalg.expm(s.A * h), s.C, []
    for _ in range(400 if dt else 7000):
        sizes.append(row @ s.B)
        row = row @ step
    sizes = np.linalg.norm(sizes, 2, axis=(1, 2))
    total = sizes.sum() + np.linalg.norm(s.D, 2) if dt else np.trapezoid(sizes, dx=h)
    assert kc.norm(scaled, "peak") == pytest.approx(total, rel=1e-6 if dt else 3e-4)
    assert not dt or kc.norm(scaled, "peak") >= total * (1 - 1e-12)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (ct.ss(1.1, 1, 1, 0, True), [np.inf] * 3),
        (ct.ss(0, 1, 1, 0), [np.inf] * 3),
        (ct.ss([[0, 1], [-1, 0]], [[0], [1]], [[1, 0]], 0), [np.inf] * 3),
        (ct.ss(np.diag([0.5, 1]), [[1], [0]], [[1, 1]], 0, True), [2, 0.75**-0.5, 2]),
        (ct.ss(np.diag([0.5, 3]), [[1], [1]], [[1, 0]], 0, True), [2, 0.75**-0.5, 2]),
        (ct.ss([[0, 1], [0, 0]], [[0], [1]], [[1, -1]], 0, True), [2, 2**0.5, 2]),
        (ct.ss(1 - 1e-6, 1e-6, 1, 0, True), [1, (1e-6 / 2) ** 0.5, 1]),
        (ct.ss(np.diag([-1e-3, -1e4]), [[1e-3], [1e4]], [[1, 1]], 0), [2, 5000.0025**0.5, 2]),
        (ct.ss(-1, 1, 1, 2), [3, np.inf, 3]),
        (ct.ss([], [], [], [[3, 4]], True), [5, 5, 5]),
        (ct.ss(0.5, 0, 1, 0, True), [0, 0, 0]),
    ],
)
def test_closed_forms(system, expected):
    assert [kc.norm(system, p) for p in ("inf", "gh2", "peak")] == pytest.approx(expected, rel=1e-5)


def test_the_amplitude_bound_needs_a_contraction():
    plant = kc.plant({"a": "0.5*a + 3*b", "b": "0.5*b + a*u"}, inputs="u", dt=True)
    lpv, region = kc.lift(plant), kc.box(a=(-1, 1), b=(-1, 1), u=(-1, 1))
    with pytest.raises(kc.KoopmanError, match=r"singular value.*3\.08.*peak"):
        kc.amplitude_bound(kc.error_system(lpv, [0, 0], region), 1)
    table = kc.compare(lpv, {"zero": [0, 0]}, region)
    assert "amplitude" not in str(table)
    assert table["zero"]["amplitude"] == np.inf
    contracting = ct.ss(0.5 * np.eye(2), [[0], [0]], np.eye(2), 0, True)
    both = kc.compare(lpv, {"zero": [0, 0], "other": contracting}, region, steps=1)
    assert "n/a: sigma(A) >= 1" in str(both)
    assert table["zero"]["l2"] == pytest.approx(np.hypot(12, 2), rel=1e-3)


def test_refusals(paper, paper_lpv):
    A, B, C = paper_lpv.A, np.ones((3, 1)), paper_lpv.C
    for model, cause in [
        (np.ones((1, 3)), r"shape \(3, 1\)"),
        ([1, np.nan, 0], "finite"),
        (ct.ss(A, B, C, 0), "dt=0"),
        (ct.ss(A, B, 2 * C, 0, True), "C and D"),
        (ct.ss(A, np.ones((3, 2)), C, 0, True), "2 inputs"),
        (ct.ss(0.5, 1, 1, 0, True), "3 lifted states"),
        (paper.plant, "StateSpace or a matrix"),
    ]:
        with pytest.raises(kc.KoopmanError, match=cause):
            kc.error_system(paper_lpv, model, paper.region)
    with pytest.raises(kc.KoopmanError, match="'inf', 'gh2', 'peak'"):
        kc.norm(ct.ss(-1, 1, 1, 0), 2)
    with pytest.raises(kc.KoopmanError, match="dt=None"):
        kc.norm(ct.ss(-1, 1, 1, 0, None), "inf")
    with pytest.raises(kc.KoopmanError, match="KoopmanLPV"):
        kc.l2_optimal(paper.plant, paper.region)


@pytest.mark.parametrize("poles", [[0.99] * 4, [0.95] * 7, signal.butter(6, 0.02, output="zpk")[1]])
def test_companion_forms(poles):
    denominator = np.poly(poles).real
    response = signal.lfilter([1], denominator, np.eye(1, 20_000, dtype=np.longdouble)[0])
    system = ct.ss(ct.tf([1], denominator, True))
    assert kc.norm(system, "gh2") == pytest.approx(float(np.sqrt(response @ response)), rel=1e-4)
    assert kc.norm(system, "peak") == pytest.approx(float(np.abs(response).sum()), rel=1e-4)


def test_the_peak_norm_of_a_lightly_damped_mode():
    exact = 1 / np.tanh(np.pi * 1e-3 / 2 / np.sqrt(1 - 1e-6))
    assert exact <= kc.norm(ct.tf(1, [1, 2e-3, 1]), "peak") <= 1.01 * exact


@pytest.mark.parametrize("slow", [1e-2, 1e-4])
@pytest.mark.parametrize("turn", [0, 0.5])
def test_a_slow_mode_counts_beside_a_fast_one(slow, turn):
    """Two lags of unit gain side by side."""
    lags = ct.ss(np.diag([-slow, -1e8]), [[slow], [1e8]], [[1, 1]], 0)
    system = ct.similarity_transform(lags, np.array([[1, turn], [-turn, 1]]))
    assert kc.norm(system, "inf") == pytest.approx(2, rel=1e-3)
    assert kc.norm(system, "gh2") == pytest.approx(np.sqrt(1e8 / 2), rel=1e-3)


@pytest.mark.parametrize("slow", [1e-2, 1e-4])
def test_bounds_on_a_stiff_plant_are_not_too_small(slow):
    rates = {"x1": f"{slow}*(u - x1)", "x2": "1e8*(u - x2)"}
    lpv = kc.lift(kc.plant(rates, inputs=["u"], outputs={"y": "x1 + x2"}, dt=0))
    error = kc.error_system(lpv, np.zeros((2, 1)), kc.box(x1=(-1, 1), x2=(-1, 1), u=(-1, 1)))
    assert 2 <= kc.norm(error, "inf") < 2.001
    assert 2 <= kc.norm(error, "peak") < 2.05
    assert 2 <= kc.norm(ct.ss(lpv.A, [[slow], [1e8]], lpv.C, 0), "peak") < 2.001


@pytest.mark.parametrize(("push", "expected"), [(0, 2), (1e-4, np.inf)])
def test_an_integrator_in_a_stiff_system(push, expected):
    system = ct.ss(np.diag([0, -1, -1e8]), [[push], [1], [1e8]], [[1, 1, 1]], 0)
    assert kc.norm(system, "inf") == pytest.approx(expected)


@pytest.mark.parametrize("dt", [0, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_peak_of_a_stiff_response_is_found(seed, dt):
    rng = np.random.default_rng(seed)
    rates = 10.0 ** np.array([-8, -7.5, -4, 0])
    A = linalg.block_diag(*(rate * np.array([[-0.2, 1], [-1, -0.2]]) for rate in rates))
    B, C = rates.repeat(2)[:, None] * rng.normal(size=(8, 1)), rng.normal(size=(1, 8))
    A, s = linalg.expm(A) if dt else A, 1j * np.geomspace(1e-10, np.pi, 4000)
    poles, V = np.linalg.eig(A)
    fractions = (C @ V) / ((np.exp(s) if dt else s)[:, None] - poles)
    system = ct.similarity_transform(ct.ss(A, B, C, 0, dt), linalg.orth(rng.normal(size=(8, 8))))
    peak = np.abs(fractions @ np.linalg.solve(V, B)).max()
    assert kc.norm(system, "inf") == pytest.approx(peak, rel=1e-3)
