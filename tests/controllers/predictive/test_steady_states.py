"""The steady state that nonlinear MPC aims for, in Python and in C."""

import numpy as np
import pytest
from scipy import optimize

import pykoopctl as kc
from tests.codegen.cases import needs_compiler

BOUNDS = {"input_bounds": (-2, 2)}


def scalar(gain, inputs="u"):
    """Return the model that rests at x = gain(u)."""
    return kc.lift(kc.plant({"x": f"0.5*x + 0.5*({gain})"}, inputs=inputs, dt=True))


def aim(lpv, reference, **options):
    """Return the controller that applies the input of its steady state, whatever the state."""
    controller = kc.mpc(lpv, 1, 1e-12, 1, terminal_cost=1e-12, track="x", **options)
    return controller.compute(0, reference)


@pytest.mark.parametrize(
    ("gain", "reference", "expected"),
    [
        ("min(u, 1) + 0.01*u", 1.5, 50),
        ("log(1 + u)", 8, np.exp(8) - 1),
        ("sqrt(1 + u) - 1", -0.99, -0.9999),
        # Newton's first step ends in the dead zone, whose faint slope points the wrong way.
        ("1 - exp(-2*max(u, -0.5)) - 0.01*min(u + 0.5, 0)", -1.5, -np.log(2.5) / 2),
    ],
)
def test_it_is_found_past_kinks_and_overshoots(gain, reference, expected):
    assert aim(scalar(gain), reference) == pytest.approx([expected], rel=1e-4)


def test_spare_inputs_are_least_where_their_steps_would_swing():
    found = aim(scalar("u - w**2 + 0.5*w", ["u", "w"]), 1.5)
    least = optimize.minimize_scalar(lambda w: (1.5 + w**2 - 0.5 * w) ** 2 + w**2).x
    assert found == pytest.approx([1.5 + least**2 - 0.5 * least, least], abs=1e-6)


@pytest.mark.parametrize("reference", [0.7, 0.8, 0.9, 1.0, 3.0])
def test_a_reference_past_the_peak_is_not_sought_on_a_branch_of_reversed_gain(reference):
    lpv = scalar("u - u**3/3")  # It peaks at u = 1, and is as high again only below u = -2.
    with pytest.raises(kc.KoopmanError, match=r"No steady state.* x=0\.6[56]"):
        aim(lpv, reference)
    assert aim(lpv, reference, offset_free=True) == pytest.approx([1], abs=0.15)


def test_a_passing_disturbance_that_no_input_can_cancel_does_not_stop_the_loop():
    controller, x = kc.mpc(scalar("tanh(u)"), 5, 1, 0.1, track="x", offset_free=True, **BOUNDS), 0
    for k in range(60):
        u = controller.compute(x, 0.8)[0]
        x = 0.5 * x + 0.5 * np.tanh(u) - 0.4 * (10 <= k < 25)
        if k == 24:
            assert u == pytest.approx(2, abs=0.05)
    assert x == pytest.approx(0.8, abs=1e-3)


@needs_compiler
@pytest.mark.parametrize("offset_free", [False, True])
def test_the_c_takes_the_same_way(offset_free, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")
    lpv = scalar("u - u**3/3 + 0.2*sin(w) + d", ["u", "w", "d"])
    original = kc.mpc(lpv, 3, 1, 1, track="x", offset_free=offset_free, disturbances="d")
    compiled, refused = original.compile(), 0
    for reference in 0.3, -0.6, 0.75, 1.5, -2.0:
        answers = []
        for controller in original, compiled:
            try:
                answers.append(controller.compute(0.1, reference, disturbance=0.05))
            except kc.KoopmanError:
                answers.append(np.full(2, np.nan))
        np.testing.assert_allclose(*answers, atol=1e-6)
        refused += np.isnan(answers[0][0])
    assert refused == (0 if offset_free else 2)
