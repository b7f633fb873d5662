"""Python functions on vectors of stand-ins, and the line at which a trace fails."""

import contextlib
import math

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.symbolic.tracing import trace

REGION = kc.box(x=(-1, 1), u=(-2, 2))


def in_place(u):
    v = 2 * u
    v += 1
    np.clip(v, -1, 1, out=v)
    return v


@pytest.mark.parametrize(
    "function",
    [
        lambda u: np.clip(u, -1, 1),
        lambda u: u.clip([-1, 0], [0.5, np.inf]),
        lambda u: np.clip(u, None, u[0] / 2),
        lambda u: np.clip(u[0], 0, None),
        lambda u: np.clip(u[0], [-1, 0], 1),
        lambda u: np.minimum(np.maximum(0, np.ones((2, 2)) @ np.sin(u)), 1),
        lambda u: np.clip(np.array([2.0, 3.0]) * u[0], -1, 1),
        lambda u: np.clip(np.concatenate([u, u**2]), -1, 1),
        lambda u: np.max(u) - u.min(),
        in_place,
    ],
)
def test_saturations_of_vectors_are_traced(function):
    points = np.random.default_rng(0).uniform(-2, 2, (2, 50))
    true = np.transpose([np.ravel(function(point)) for point in points.T.copy()])
    np.testing.assert_allclose(trace(function, 2)(points), true, atol=1e-15)


def system(update, dt=True):
    return ct.nlsys(update, states=["x"], inputs=["u"], dt=dt)


def test_a_clipped_vector_is_proven_also_when_sampled():
    plant = system(lambda t, x, u, p: 0.5 * x + (1 + x) * np.clip(u, -1, 1))
    certificate = kc.l2_optimal(kc.lift(plant, ["x"]), REGION).certificate
    assert certificate.proven
    assert certificate.gamma == pytest.approx(2, rel=2e-3)
    flow = system(lambda t, x, u, p: np.clip(x * u, -1, 1) - x, dt=0)
    assert kc.lift(kc.sample(flow, 0.01)).exact  # Only a formula is searched for a closure.


def gain(x):
    if x > 0.5:  # the branch
        return 0.5
    return x


def swallowed(x):
    with contextlib.suppress(Exception):
        return math.sin(x)  # the conversion
    return x


@pytest.mark.parametrize(
    ("function", "cause"),
    [(gain, "branches.*if x > 0.5"), (swallowed, r"plain number.*return math.sin\(x\)")],
)
def test_a_failed_trace_names_its_line(function, cause):
    plant = system(lambda t, x, u, p: 0.5 * x + function(x[0]) * u)
    line = function.__code__.co_firstlineno + 1 + (function is swallowed)
    with pytest.raises(kc.KoopmanError, match=cause) as refusal:
        kc.lift(plant)
    certificate = kc.l2_optimal(kc.lift(plant, ["x"]), REGION).certificate
    for text in str(refusal.value), " ".join(str(certificate).split()):
        assert f"line {line} of test_tracing.py" in text


def test_an_observable_s_line_is_named():
    plant = kc.plant({"x": "0.5*x + u"}, inputs="u", dt=True)
    lpv = kc.lift(plant, ["x", lambda x: math.pow(x[0], 2)])
    text = " ".join(str(kc.l2_optimal(lpv, REGION).certificate).split())
    assert "the observable phi1 has no formula" in text
    assert "math.pow(x[0], 2)" in text
