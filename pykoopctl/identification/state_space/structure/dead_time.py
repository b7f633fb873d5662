"""Each input's dead time: a first guess, and the climb from it."""

from collections.abc import Callable

import numpy as np

from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit, descended
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches
from pykoopctl.identification.state_space.fitting.transfer import driven, transferred
from pykoopctl.identification.state_space.structure.subspace import averaged, windows

#: Each sample of dead time is a state of the model.
MAX_DEAD_TIME = 200
_OUTPUT_LAGS, _INPUT_LAGS = 3, 3


def scanned(runs: Stretches, stride: int) -> tuple[int, ...]:
    """Shift one input after the other to where a short ARX model predicts best."""
    parts, m = averaged(runs, stride), len(runs.u)
    shifts = min(MAX_DEAD_TIME // stride, max(part.shape[1] for part in parts) // 5)
    shifts = min(shifts, 600 // len(parts[0]))
    if shifts < 1:
        return (0,) * m
    past = windows(parts, shifts + _INPUT_LAGS)[..., :6000]
    rows = np.vstack([*past[: _OUTPUT_LAGS + 1, m:], *past[:, :m].transpose(1, 0, 2)])
    gram, p = np.cov(rows), past.shape[1] - m
    gram += 1e-10 * np.eye(len(gram))
    known = p * (_OUTPUT_LAGS + 1)

    def misfit(delays: list[int]) -> float:
        lags = [known + j * len(past) + d + np.arange(_INPUT_LAGS) for j, d in enumerate(delays)]
        used = np.concatenate([np.arange(p, known), *lags])
        explained = gram[:p, used] @ np.linalg.solve(gram[np.ix_(used, used)], gram[used, :p])
        return np.log(np.abs(np.diag(gram[:p, :p] - explained)) + 1e-300).sum()

    delays = [0] * m
    for j in [*range(m)] * min(m, 2):
        delays[j] = min(range(shifts + 1), key=lambda d: misfit([*delays[:j], d, *delays[j + 1 :]]))
    return tuple(stride * d for d in delays)


def climbed(
    fit: ShootingFit, runs_with: Callable[[tuple[int, ...]], Stretches], size: int, budget: Budget
) -> ShootingFit:
    """Move each dead time to where the fit is best, in steps that double while they gain."""
    tried, first_size = {fit.runs.dead_time}, size
    for j in range(len(fit.runs.u)):
        size = first_size
        while size and not budget.spent:
            before, old = fit, fit.runs.dead_time
            for change in -size, size:
                new = (*old[:j], min(max(old[j] + change, 0), MAX_DEAD_TIME), *old[j + 1 :])
                if fit is before and new not in tried:
                    tried.add(new)
                    fit = _better(fit, runs_with(new), budget)
            size = size // 2 if fit is before else 2 * size
    return fit


def _better(fit: ShootingFit, runs: Stretches, budget: Budget) -> ShootingFit:
    moved = transferred(fit, runs) if fit.system.terms else driven(fit.system, runs, budget)
    moved = moved and descended(moved, 8, budget)
    return moved if moved and moved.promise < fit.promise else fit
