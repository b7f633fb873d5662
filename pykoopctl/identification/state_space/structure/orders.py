"""A fit with one state more, or one fewer."""

from dataclasses import replace

import numpy as np
from scipy import signal

from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.structure.screening import Screen


def with_another_state(screen: Screen) -> ShootingFit:
    """Add the first-order lag, of any of the model's signals, that promises most."""
    fit, system, s = screen.fit, screen.fit.system, screen.fit.signals
    n, (rows, columns) = system.order, system.G.shape
    sources = np.vstack([s[:-1], *(term(s) for term in system.terms)])
    lengths = 3.0 ** np.arange(np.log(max(fit.runs.longest / 10, 2)) / np.log(3))
    poles = 1 - 1 / lengths
    lagged = np.array([signal.lfilter([0, 1 - pole], [1, -pole], sources) for pole in poles])
    gains = screen.gains(lagged.reshape(-1, s.shape[1]), [np.eye(rows)])
    i, j = np.unravel_index(gains.argmax(), lagged.shape[:2])
    grown = system.substituted(
        np.insert(np.eye(columns), n, 0, axis=1),
        np.insert(np.eye(rows), n, 0, axis=0),
        np.zeros(rows + 1),
    )
    grown.G[n, n] = poles[i]
    if j < columns - 1:
        grown.G[n, j + (j >= n)] = 1 - poles[i]
    else:
        index, term = j - columns + 1, system.terms[j - columns + 1]
        grown.H[n, index] = 1 - poles[i]
        drives = "xy" if "y" in term.drives else "x"
        grown = grown.with_replaced(index, replace(grown.terms[index], drives=drives))
    return ShootingFit(grown, fit.runs, np.vstack([fit.x, lagged[i, j]]))


def with_a_state_less(fit: ShootingFit) -> ShootingFit | None:
    """Truncate in the balance of the states' spread over the data with their observability."""
    fit, n = fit.normalised(), fit.system.order
    M = fit.system.linearised(fit.signals)[1]
    A, flat = M[:, :n].mean(axis=0), M[:, n:].reshape(-1, n)
    A /= max(np.abs(np.linalg.eigvals(A)).max(), 1)
    W = flat.T @ flat
    for _ in range(int(np.log2(fit.runs.longest))):
        W, A = W + A.T @ W @ A, A @ A
    T = np.linalg.eigh(W)[1][:, 1:].T
    return ShootingFit.of(fit.system.in_states(T, np.zeros(n)), fit.runs, T @ fit.x)
