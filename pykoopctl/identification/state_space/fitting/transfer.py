"""A fitted system on other runs: longer or shorter ones, more data, or another dead time."""

from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit, descended
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches
from pykoopctl.identification.state_space.fitting.normal_equations import regressed

_NEARBY = (-64, -32, -16, -8, -4, -2, -1, 0, 1, 2, 3, 4, 8, 16, 32, 64)


def driven(system: LureSystem, runs: Stretches, budget: Budget) -> ShootingFit | None:
    """Keep A and C, and fit B, D, the offsets and the first states, in which y is linear."""
    n = system.order
    blank = LureSystem.linear(system.A, system.G[n:, :n], len(runs.u), system.feedthrough)
    x, parameters = np.zeros((n, len(runs))), blank.parameters
    budget.charge_derivatives(len(runs), blank)
    with np.errstate(all="ignore"):
        equations = ShootingFit(blank, runs, x).equations()
    if not np.isfinite(equations.gram).all():
        return None
    step, x[:, runs.edges[:-1]] = equations.step(1e-10)
    parameters[blank.free] += step
    return ShootingFit.of(blank.with_parameters(parameters), runs, x)


def transferred(fit: ShootingFit, runs: Stretches) -> ShootingFit | None:
    """Return the same system on `runs`, or None if it diverges on them.

    At new samples, the states are first guessed from the signals nearby.
    """
    _, new, old = np.intersect1d(runs.samples, fit.runs.samples, True, return_indices=True)
    guess = np.empty((fit.system.order, len(runs)))
    if len(new) < len(runs):
        known = _surroundings(fit.runs)
        W = regressed(fit.x, known)
        guess = W @ _surroundings(runs) + (fit.x - W @ known).mean(axis=1, keepdims=True)
    guess[:, new] = fit.x[:, old]
    return ShootingFit.of(fit.system, runs, guess, rounds=60)


def restarted(fit: ShootingFit, horizon: float) -> ShootingFit:
    """Return the same system on shorter runs, each from its best first state."""
    fit = ShootingFit(fit.system, fit.runs.cut(horizon), fit.x)
    for _ in range(3 if fit.system.terms else 1):
        guess = fit.x.copy()
        guess[:, fit.runs.edges[:-1]] += fit.equations().start_steps.T
        moved = ShootingFit.of(fit.system, fit.runs, guess)
        fit = moved if moved and moved.error < fit.error else fit
    return fit


def lengthened(fit: ShootingFit, whole: Stretches, budget: Budget) -> ShootingFit | None:
    """Fit on ever longer runs up to `whole`. None if the simulation loses the data on the way."""
    horizon = fit.runs.longest
    while horizon < whole.longest:
        horizon *= 3
        if (longer := transferred(fit, whole.cut(horizon))) is None:
            return None
        fit = descended(replace(longer, damping=1e-6), 12, budget)
    return fit


def unstuck(fit: ShootingFit, budget: Budget) -> ShootingFit:
    """Fit on much shorter runs and come back, which frees a run that has taken a wrong turn."""
    pieces = descended(restarted(fit, max(fit.runs.longest / 8, 10)), 10, budget)
    back = lengthened(pieces, fit.runs, budget)
    return back if back and back.error < fit.error else fit


def _surroundings(runs: Stretches) -> Array:
    lengths, both = np.diff(runs.edges), np.vstack([runs.u, runs.y])
    first, last = np.repeat(runs.edges[:-1], lengths), np.repeat(runs.edges[1:] - 1, lengths)
    return np.vstack([both[:, np.clip(np.arange(len(runs)) + k, first, last)] for k in _NEARBY])
