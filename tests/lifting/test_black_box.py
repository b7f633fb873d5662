"""Plants that are Python functions."""

import math

import control as ct
import numpy as np
import pytest

import pykoopctl as kc

REGION = kc.box(x=(-1, 1), u=(-1, 1))


def system(update, dt=True, **options):
    return ct.nlsys(update, states=["x"], inputs=["u"], dt=dt, **options)


def test_numpy_calls_and_params_are_traced_and_proven():
    def update(t, x, u, params):
        return np.array([[params["a"]]]) @ x + np.sin(x) * np.clip(u[0], -0.5, 0.5)

    model = kc.l2_optimal(kc.lift(system(update, params={"a": 0.6})), REGION)
    assert model.certificate.proven
    assert model.certificate.gamma == pytest.approx(math.sin(1) / 0.4, rel=1e-3)


@pytest.mark.parametrize(
    "gain",
    [
        lambda x: math.sin(x),
        lambda x: 0.0 if x == 0 else np.sin(x),
        lambda x: np.sin(x) if isinstance(x, float) else 100 * x,  # Its trace would be wrong.
    ],
)
def test_a_function_with_no_formula_is_sampled_and_says_so(gain):
    lpv = kc.lift(system(lambda t, x, u, p: 0.6 * x + gain(x[0]) * u), ["x"])
    assert lpv.exact
    for u in (0, 1e-14, 1e-6, 0.5):
        assert lpv.B([0.4], [u])[0, 0] == pytest.approx(math.sin(0.4), rel=1e-9)
    certificate = kc.l2_optimal(lpv, REGION).certificate
    assert (certificate.proven, certificate.method) == (False, "sampled")
    assert "sampled, not proven" in str(certificate)
    assert certificate.gamma == pytest.approx(math.sin(1) / 0.4, rel=1e-3)
    assert certificate.verify()
    with pytest.raises(kc.KoopmanError, match='needs a formula.*"auto"'):
        kc.l2_optimal(lpv, REGION, method="polytope")


def test_a_saturation_beyond_the_probes_becomes_a_residual():
    lpv = kc.lift(system(lambda t, x, u, p: 0.5 * min(x[0], 50) + u), ["x"])
    certificate = kc.l2_optimal(lpv, kc.box(x=(-100, 100), u=(-1, 1))).certificate
    assert certificate.residual.peak == pytest.approx(25, rel=0.03)


@pytest.mark.parametrize("dt", [0, True])
def test_two_inputs_match_the_formula(dt):
    def update(t, x, u, params):
        return [-0.5 * x[0] + math.sin(u[0] + x[0] * u[1]), -0.2 * x[1] + x[0] ** 2 + u[1]]

    equations = {"a": "-0.5*a + sin(u + a*v)", "b": "-0.2*b + a**2 + v"}
    known = kc.lift(kc.plant(equations, inputs=["u", "v"], dt=dt))
    plant = ct.nlsys(update, states=["a", "b"], inputs=["u", "v"], dt=dt)
    lpv = kc.lift(plant, ["a", "b", lambda x: math.pow(x[0], 2)])
    np.testing.assert_allclose(lpv.A, known.A, atol=1e-9)
    np.testing.assert_allclose(
        lpv.B([0.3, 1], [0.4, -0.6]), known.B([0.3, 1], [0.4, -0.6]), atol=1e-7
    )


def test_linear_and_interconnected_systems():
    lag = ct.ss(0.5, 1, 2, 0, True, inputs="v", outputs="y", name="lag")
    assert (
        kc.l2_optimal(kc.lift(lag), kc.box({"x[0]": (-1, 1), "v": (-1, 1)})).certificate.gamma == 0
    )
    limit = ct.nlsys(None, lambda t, x, u, p: np.tanh(u), inputs="u", outputs="v", dt=True)
    joined = ct.interconnect([limit, lag], inputs="u", outputs="y")
    lpv = kc.lift(joined, kc.monomials(1))
    np.testing.assert_allclose(lpv.B([0], [1]), [[math.tanh(1)]])
    np.testing.assert_allclose(lpv.C, [[2]])


@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        (system(lambda t, x, u, p: x * np.nan), "NaN"),
        (system(lambda t, x, u, p: [x[0], u[0]]), "returns 2 values"),
        (system(lambda t, x, u, p: x * np.cos(t) + u), "depends on time"),
        (system(lambda t, x, u, p: x + u * (t > 10)), "depends on time"),
        (system(lambda t, x, u, p: x + p["gain"]), "KeyError"),
        (system(lambda t, x, u, p: x, dt=None), "dt=None"),
        ("x + u", "must come from plant"),
    ],
)
def test_bad_plants(plant, cause):
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.lift(plant, ["x"])
