"""Bounds on plants with a peak that no sample meets, against closed forms evaluated in Arb.

Every plant has A = I/2, so each norm is a known multiple of the largest ‖B - B̂‖.
"""

from dataclasses import replace

import control as ct
import numpy as np
import pytest
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st

import pykoopctl as kc

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::pykoopctl.errors.KoopmanWarning"
)

GAINS = {"inf": 2.0, "gh2": 0.75**-0.5, "peak": 2.0}
#: The square is multiplied out, so that its enclosure dips below zero and the peak's overflows.
SQUARE = "(x1**2 - {0}*x1 + x2**2 - {1}*x2 + {2})"
SHAPES = {
    "exp(-{})": lambda q: (-q).exp(),
    "(1/cosh(min({}, 50)))": lambda q: 1 / q.cosh(),
    "(2/(1 + exp({})))": lambda q: 2 / (1 + q.exp()),
    "(1 - tanh({}))": lambda q: 1 - q.tanh(),
}


def peak(sharpness=1e5, a=0.3, b=0.6, shape="exp(-{})"):
    """Return the formula of a peak at (a, b), and its height there."""
    terms = 2 * a, 2 * b, a**2 + b**2
    square = arb(a) ** 2 - arb(terms[0]) * a + arb(b) ** 2 - arb(terms[1]) * b + terms[2]
    text = shape.format(f"({sharpness}*{SQUARE.format(*terms)})")
    return text, float(SHAPES[shape](sharpness * square).lower())


def error_of(gain, inputs):
    """Return the error system with B - B̂ = gain·I."""
    states, names = [f"x{i + 1}" for i in range(max(inputs, 2))], [f"u{i}" for i in range(inputs)]
    rates = {x: f"0.5*{x}" for x in states}
    rates |= {x: f"0.5*{x} + ({gain})*{u}" for x, u in zip(states, names, strict=False)}
    lpv = kc.lift(kc.plant(rates, inputs=names, dt=True))
    region = kc.box(**dict.fromkeys(states + names, (-1, 1)))
    return kc.error_system(lpv, np.zeros((len(states), inputs)), region)


def assert_just_above(bound, true):
    assert true <= bound <= 1.01 * true


def check_certificate(error, p, height):
    certificate = kc.certify(error, p)
    assert_just_above(certificate.gamma, GAINS[p] * height)
    assert certificate.proven and certificate.verify()
    # With no witness to point at the peak, only the search can refute a smaller claim.
    smaller = {"gamma": certificate.gamma / 2, "X": certificate.X / 2}
    assert not replace(certificate, **smaller, _witnesses=certificate._witnesses[:, :0]).verify()


@pytest.mark.parametrize("inputs", [1, 2, 3, 4])
def test_a_peak_whose_enclosure_overflows(inputs):
    error = error_of(f"0.1*x1 + 5*{peak()[0]}", inputs)
    assert kc.certify(error, "gh2").gamma == pytest.approx(5.808, rel=1e-3)
    assert_just_above(kc.error_tube(error, 1)[0, 1], 5.03)


@settings(max_examples=4)
@given(st.integers(1, 3), st.sampled_from(list(SHAPES)), st.integers(0, 10**6))
def test_every_bound_covers_a_narrow_peak(inputs, shape, seed):
    rng = np.random.default_rng(seed)
    (a, b), scale = rng.uniform(0.1, 0.9, 2), 10.0 ** rng.integers(-40, 40)
    text, height = peak(10 ** rng.uniform(4, 10), a, b, shape)
    error = error_of(f"{scale}*(0.1*x1 + 5*{text})", inputs)
    height = scale * (0.1 * a + 5 * height)
    check_certificate(error, ["inf", "gh2"][seed % 2], height)
    assert_just_above(kc.norm(error, "peak"), GAINS["peak"] * height)
    assert_just_above(kc.error_tube(error, 2)[0, 2], 1.5 * height)


@pytest.mark.parametrize("slope", [0, 0.1])
@pytest.mark.parametrize(("scale", "inputs"), [(1e-200, 2), (1e-20, 1), (1e200, 1)])
def test_sizes_whose_squares_are_out_of_range(scale, inputs, slope):
    text, height = peak(1e8)
    error = error_of(f"{scale}*({slope}*x1 + 5*{text})", inputs)
    height = scale * (0.3 * slope + 5 * height)
    assert_just_above(kc.error_tube(error, 1)[0, 1], height)
    assert_just_above(kc.norm(error, "peak"), 2 * height)


@pytest.mark.parametrize("weight", [1e-200, 1e200])
def test_peak_norm_of_a_lag_at_any_size(weight):
    for lag in ct.ss(0.5, 1, weight, 0, dt=True), ct.ss(0.5, weight, 1, 0, dt=True):
        assert kc.norm(lag, "peak") == pytest.approx(2 * weight, rel=1e-6, abs=0)


@settings(max_examples=2)
@given(st.integers(1, 2), st.integers(0, 10**6))
def test_a_polytope_covers_a_narrow_peak(inputs, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.uniform(0.1, 0.9, 2)
    text, height = peak(10 ** rng.uniform(4, 9), a, b)
    certificate = kc.certify(error_of(f"0.1*x1 + 5*{text}", inputs), "gh2", method="polytope")
    assert 1 <= certificate.gamma / (GAINS["gh2"] * (0.1 * a + 5 * height)) <= 10
    assert certificate.verify()


def test_given_vertices_that_miss_a_peak_are_refused():
    error = error_of(f"0.1*x1 + 5*{peak()[0]}", 2)
    with pytest.raises(kc.KoopmanError, match="does not enclose"):
        kc.certify(error, "gh2", method="polytope", vertices=[-0.2 * np.eye(2), 0.2 * np.eye(2)])


@settings(max_examples=5)
@given(st.floats(-0.9, 0.9), st.floats(1, 9), st.integers(1, 2))
def test_a_fraction_covers_a_narrow_peak_or_is_refused(a, exponent, inputs):
    error = error_of(f"5/(1 + {10**exponent}*(x1 - {a})**2)", inputs)
    try:
        certificate = kc.certify(error, "inf", method="lfr")
    except kc.KoopmanError:
        assert exponent > 3
    else:
        assert certificate.gamma >= 10 and certificate.verify()


@pytest.mark.parametrize("inputs", [1, 3])
def test_a_fitted_model_with_a_narrow_peak(inputs):
    rng, (text, _) = np.random.default_rng(0), peak()
    x = np.hstack([rng.uniform(-1, 1, (2, 60)), rng.normal([[0.3], [0.6]], 0.002, (2, 60))])
    u, G = rng.uniform(-1, 1, (inputs, 120)), rng.normal(size=(2, inputs))
    bump = np.exp(-1e5 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
    after = 0.5 * x + (1 + 0.1 * x[0] + 5 * bump) * (G @ u)
    names = [f"u{i}" for i in range(inputs)]
    runs = [
        ct.TimeResponseData(
            [0, 1], states := np.c_[x[:, k], after[:, k]], states, np.c_[u[:, k], u[:, k]],
            state_labels=["x1", "x2"], output_labels=["x1", "x2"], input_labels=names,
        )
        for k in range(120)
    ]  # fmt: skip
    lpv = kc.fit_lpv(runs, scheduling=["x1", text], offsets=False)
    error = kc.error_system(lpv, G, kc.box(**dict.fromkeys(["x1", "x2", *names], (-1, 1))))
    height = 5.03 * np.linalg.norm(G, 2)
    check_certificate(error, "gh2", height)
    assert_just_above(kc.norm(error, "peak"), 2 * height)
    assert_just_above(kc.error_tube(error, 1)[0, 1], 5.03 * np.abs(G[0]).sum())


def test_a_B_whose_square_overflows_is_refused():
    lpv = kc.lift(kc.plant({"x": "0.5*x + 1e170*x*u"}, inputs=["u"], dt=True))
    with pytest.raises(kc.KoopmanError, match="B reaches 1e.170.*units"):
        kc.l2_optimal(lpv, kc.box(x=(-1, 1), u=(-1, 1)))
