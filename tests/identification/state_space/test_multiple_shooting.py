"""The batched simulation and its derivatives, against a plain loop and finite differences."""

import numpy as np
import pytest

from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.identification.state_space.fitting.multiple_shooting import (
    Stretches,
    sensitivities,
    simulated,
)
from pykoopctl.identification.state_space.fitting.static_terms import SHAPES, StaticTerm

STATES, SAMPLES, EDGES = 2, 60, [0, 7, 8, 41, 60]


def example(shape, factors):
    rng = np.random.default_rng(0)
    weights = np.array([[1.0, 0.1, 0.4], [0.5, -0.2, 0.7]])
    forms = 0.3 * rng.normal(size=(factors, 5))
    term = StaticTerm(forms, (shape, "tanh"), weights, "xu", "xy", trend=(0.2, 0.1))
    system = LureSystem(
        0.3 * rng.normal(size=(4, 5)), 0.2 * rng.normal(size=(4, 1)), (term,), STATES, True
    )
    u, y, x = rng.uniform(-1, 1, (3, 2, SAMPLES))
    return system, Stretches(u, y, np.array(EDGES), np.arange(SAMPLES), (0, 0), 8), x


def looped(system, runs, starts):
    x, y = starts.copy(), np.empty((2, SAMPLES))
    for k in range(SAMPLES):
        following, y[:, k] = system(np.r_[x[:, k], runs.u[:, k], 1][:, None]).reshape(2, 2)
        if k + 1 not in EDGES:
            x[:, k + 1] = following
    return x, y


@pytest.mark.parametrize(("shape", "factors"), [*((shape, 1) for shape in SHAPES), ("line", 2)])
def test_simulation_and_derivatives(shape, factors):
    system, runs, starts = example(shape, factors)
    x, _ = looped(system, runs, starts)
    np.testing.assert_allclose(simulated(system, runs, starts), x, atol=1e-7)

    rng = np.random.default_rng(1)
    direction, push = rng.normal(size=system.free.sum()), rng.normal(size=STATES)

    def moved(size):
        parameters = system.parameters
        parameters[system.free] += size * direction
        return looped(system.with_parameters(parameters), runs, starts + size * push[:, None])[1]

    in_parameters, in_starts = sensitivities(system, runs, x)
    slope = (moved(1e-6) - moved(-1e-6)) / 2e-6
    np.testing.assert_allclose(in_parameters @ direction + in_starts @ push, slope.T, atol=1e-6)


def test_a_run_that_diverges_is_lost():
    _, runs, starts = example("line", 1)
    assert simulated(LureSystem.linear(3 * np.eye(2), np.eye(2), 2, False), runs, starts) is None
