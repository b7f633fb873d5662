import control as ct
import daqp
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers.predictive.least_distance import LeastDistance
from pykoopctl.errors import SolverError

LOCKED = {"input_bounds": ([-1, 0], [1, 0]), "rate_bounds": ([-0.5, 0], [0.5, 0])}


def test_a_locked_input_that_stands_elsewhere_is_infeasible():
    plant = ct.ss([[0.9, 0.1], [0, 0.8]], [[1, 0.3], [0.2, 1]], np.eye(2), 0, dt=1)
    controller = kc.mpc(plant, 6, 1, 0.1, **LOCKED)
    for _ in "cold", "warm":
        controller.reset(last_input=[0, 0.3])
        with pytest.raises(kc.InfeasibleError):
            controller.compute([1, 0])
        controller.reset()
        assert controller.compute([1, 0]) == pytest.approx([-0.5, 0])


@pytest.mark.parametrize("seed", range(10))
def test_round_off_does_not_make_a_locked_input_infeasible(seed):
    # The locked input drives a mode of its own, which is at rest: its best value is round-off.
    rng = np.random.default_rng(seed)
    T = np.linalg.qr(rng.normal(size=(2, 2)))[0]
    plant = ct.ss(T @ np.diag([0.9, 0.8]) @ T.T, T, np.eye(2), 0, dt=1)
    expected = -0.1 * ct.dlqr(0.9, 1, 1, 0.1)[0].item()
    u = kc.mpc(plant, 6, 1, 0.1, **LOCKED).compute(0.1 * T[:, 0])
    assert u == pytest.approx([expected, 0])


@pytest.fixture
def flags(monkeypatch):
    """The flags that DAQP's next calls give in place of their own, with a wrong answer."""
    flags = {}

    class Failing(daqp.Model):
        def setup(self, *problem):
            return (flags.pop("setup"), 0.0) if "setup" in flags else super().setup(*problem)

        def update(self, **bounds):
            return flags.pop("update") if "update" in flags else super().update(**bounds)

        def solve(self):
            w, cost, status, info = super().solve()
            return (
                (w + 1, cost, flags.pop("solve"), info)
                if "solve" in flags
                else (w, cost, status, info)
            )

    monkeypatch.setattr(daqp, "Model", Failing)
    return flags


@pytest.mark.parametrize("flag", range(-9, 0))
@pytest.mark.parametrize("call", ["update", "solve"])
def test_a_warm_start_that_fails_is_dropped(flags, call, flag):
    nearest = LeastDistance(np.eye(2))
    nearest.solve(np.array([1.0, -1]), np.array([2.0, 1]))
    flags[call] = flag
    assert nearest.solve(np.array([-3.0, 1]), np.array([-2.0, 2]))[0] == pytest.approx([-2, 1])
    assert not flags


@pytest.mark.parametrize("flag", range(-9, 0))
@pytest.mark.parametrize("call", ["setup", "solve"])
def test_a_cold_start_that_fails_says_why(flags, call, flag):
    flags[call] = flag
    error, message = SolverError, f"status {flag}: "
    if flag in (-1, -6):
        error, message = kc.InfeasibleError, "no inputs"
    with pytest.raises(error, match=message):
        LeastDistance(np.eye(1)).solve(np.ones(1), np.full(1, 2.0))
