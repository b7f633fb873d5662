"""Three checks of a fit that need no data beyond its own."""

from dataclasses import replace

import numpy as np
from scipy import signal

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem, signals
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches, responses
from pykoopctl.identification.state_space.fitting.normal_equations import (
    NormalEquations,
    correlation_time,
    regressed,
)

FOLDS = 8
#: The noise model uses the last errors, and their moving averages over these numbers of samples.
_LAGS, _SPANS = 4, (2, 4, 8, 16, 32, 64)
_TRIALS, _LOUDER, _SPEEDS = 128, 1.1, (1, -1, 0.5, -0.5)
_LEAST_BLOCK = 30


def cross_validated(equations: NormalEquations) -> Array:
    """Return each output's RMS error on blocks of samples that the fit has left out.

    The fit without a fold is taken to be one Gauss-Newton step from that on all the data.
    """
    p, runs, errors = len(equations.weights), equations.runs, equations.r.copy()
    folds = np.repeat(np.arange(len(runs)) // runs.block % FOLDS, p)
    # A parameter is of order one, and correlated errors say less than their number suggests.
    doubt = correlation_time(errors.reshape(-1, p).T) * np.mean(errors**2)
    for fold in range(FOLDS):
        J, r = equations.J[folds == fold], equations.r[folds == fold]
        gram = _ridged(equations.gram, doubt) - J.T @ J
        errors[folds == fold] -= J @ np.linalg.solve(gram, equations.gradient - r @ J)
    if runs.block < _LEAST_BLOCK or runs.are_short:
        return _rms(errors, p) / equations.weights
    blocks = replace(runs, edges=np.union1d(runs.edges, np.arange(0, len(runs), runs.block)))
    short, long = (_from_recent_past(equations, r, errors, doubt) for r in (blocks, runs))
    return np.sqrt(_rms(short, p) * _rms(long, p)) / equations.weights


def _from_recent_past(
    equations: NormalEquations, blocks: Stretches, errors: Array, doubt: float
) -> Array:
    """Return the errors that are left if each block finds its state from its first samples.

    That is how a model is used, and a mode that only its fitted first state excites is of no help.
    """
    system, runs, x, p = equations.system, equations.runs, equations.x, len(equations.weights)
    M, nothing = system.linearised(signals(x, runs.u))[1], np.zeros((0, len(runs)))
    slopes = equations.weighted(
        responses(M, blocks, nothing, np.zeros((len(system.G), 0)), nothing)
    )
    prior = doubt * np.linalg.pinv(np.atleast_2d(np.cov(x)), hermitian=True)
    prior = _ridged(prior, 1e-9)
    seen, kept = p * min(runs.block // 5, max(correlation_time(runs.y), 20)), []
    for block in blocks:
        J, r = slopes[p * block.start : p * block.stop], errors[p * block.start : p * block.stop]
        pull = r[:seen] @ J[:seen] - prior @ (x[:, block.start] - x.mean(axis=1))
        change = np.linalg.solve(_ridged(J[:seen].T @ J[:seen], 0.0) + prior, pull)
        kept.append((r - J @ change)[min(seen, len(r) // (2 * p) * p) :])
    return np.concatenate(kept)


def innovations(equations: NormalEquations) -> Array:
    """Return the RMS of the part of each output's error that its own past does not predict.

    The parameters take one Gauss-Newton step to make it least, as in a Box-Jenkins fit. A model
    that only mimics a slow disturbance lowers its simulation error, but not this.
    """
    p, count = len(equations.weights), len(equations.runs)
    both = np.column_stack([equations.J, equations.r]).reshape(count, p, -1)
    sizes = np.empty(p)
    for i in range(p):
        whitening = _whitening(both[:, i, -1])
        both[:, i] = signal.oaconvolve(both[:, i], whitening[:, None], axes=0)[:count]
        both[: min(_LAGS, count // 10), i] = 0
        sizes[i] = both[:, i, -1].std() + 1e-12
    rows = (both / sizes[:, None]).reshape(count * p, -1)
    J, r = rows[:, :-1], rows[:, -1]
    r = r - J @ np.linalg.solve(_ridged(J.T @ J, 1.0), r @ J)
    return _rms(r, p) * sizes / equations.weights


def largest_output(system: LureSystem, runs: Stretches, x: Array) -> float:
    """Replay the inputs a little louder: forwards, backwards and slowly, with random cuts."""
    count, n, rng = len(runs), system.order, np.random.default_rng(0)
    steps = min(runs.longest, max(250, 6 * correlation_time(runs.y)), 1500)
    chance = np.geomspace(0.02, 0.5, _TRIALS) / (correlation_time(runs.u) if len(runs.u) else 1)
    cuts = (rng.random((steps, _TRIALS)) < chance) * rng.integers(count, size=(steps, _TRIALS))
    first = np.arange(_TRIALS) * count // _TRIALS
    places = first + np.cumsum(cuts + np.resize(_SPEEDS, _TRIALS), axis=0)
    state, largest = x[:, first], np.zeros(_TRIALS)
    with np.errstate(all="ignore"):
        for k in places.astype(int) % count:
            values = system(signals(state, _LOUDER * runs.u[:, k]))
            state, largest = values[:n], np.maximum(largest, np.abs(values[n:]).max(axis=0))
    return float(np.nan_to_num(largest, nan=np.inf).max())


def _whitening(errors: Array) -> Array:
    """Return the impulse response of the filter that leaves what the past does not predict."""
    k = np.arange(min(6 * _SPANS[-1], len(errors)))
    spans = [span for span in _SPANS if 8 * span < len(errors)]
    kernels = [k == lag for lag in range(1, _LAGS + 1)]
    pasts = np.array(kernels + [(k > 0) * np.exp(-k / span) / span for span in spans])
    features = signal.oaconvolve(pasts, errors[None], axes=1)[:, _LAGS : len(errors)]
    return (k == 0) - regressed(errors[None, _LAGS:], features)[0] @ pasts


def _ridged(gram: Array, ridge: float) -> Array:
    return gram + np.diag(ridge + 1e-11 * np.diag(gram) + 1e-30)


def _rms(errors: Array, outputs: int) -> Array:
    return np.sqrt(np.mean(errors.reshape(-1, outputs) ** 2, axis=0))
