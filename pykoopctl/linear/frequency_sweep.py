"""The peak of a stiff system's frequency response, which Slycot's search can pass over.

That search looks for imaginary eigenvalues of a Hamiltonian matrix. Round-off from the fast poles
moves the slow ones off the axis, and it then stops at a lesser peak with no sign of trouble.
"""

import numpy as np

from pykoopctl.checks import Array

#: A system is stiff if its fastest pole is this many times as fast as its slowest decay.
_STIFF = 1e3
_PER_DECADE = 10
#: Where a resonance is sampled, in units of its half width.
_AROUND = np.array([-4, -2, -1, -0.5, 0, 0.5, 1, 2, 4])
#: So many of the highest summits are climbed, each in rounds that narrow it fourfold.
_SUMMITS, _ROUNDS = 4, 10


def swept_peak(A: Array, B: Array, C: Array, D: Array, discrete: bool) -> float:
    """Return the largest gain that a sweep finds in a stable system; zero if that is not stiff."""
    poles = np.linalg.eigvals(A).astype(complex)
    if discrete:
        poles = np.log(poles[np.abs(poles) > 0.01])
    slowest = np.abs(poles.real).min(initial=np.inf)
    fastest = np.pi if discrete else np.abs(poles).max()
    if not 0 < _STIFF * slowest < fastest:
        return 0.0

    def gains(frequencies: Array) -> Array:
        s = np.exp(1j * frequencies) if discrete else 1j * frequencies
        response = [C @ np.linalg.solve(point * np.eye(len(A)) - A, B) + D for point in s]
        return np.linalg.norm(response, 2, axis=(1, 2))

    grid = _frequencies(poles, np.pi if discrete else 100 * fastest)
    heights = np.pad(gains(grid), 1)
    summits = np.flatnonzero(heights[1:-1] >= np.maximum(heights[:-2], heights[2:]))
    peak = heights.max()
    for k in summits[np.argsort(-heights[summits + 1])[:_SUMMITS]]:
        near, top = grid, k
        for _ in range(_ROUNDS):
            near = np.linspace(near[max(top - 1, 0)], near[min(top + 1, len(near) - 1)], 9)
            found = gains(near)
            top, peak = found.argmax(), max(peak, found.max())
    return float(peak)


def _frequencies(poles: np.ndarray, highest: float) -> Array:
    """Return frequencies so close that the response, which only poles can sharpen, is smooth."""
    lowest = np.abs(poles).min() / 100
    spread = np.geomspace(lowest, highest, int(_PER_DECADE * np.log10(highest / lowest)) + 2)
    ringing = poles[poles.imag > -poles.real, None]
    resonances = (ringing.imag + ringing.real * _AROUND).ravel()
    return np.unique(np.clip(np.concatenate([[0], spread, resonances]), 0, highest))
