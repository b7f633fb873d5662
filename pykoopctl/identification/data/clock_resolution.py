"""How finely floating point holds times, which bounds how even their steps can be."""

import numpy as np

from pykoopctl.checks import Array


def is_single_precision(times: Array) -> bool:
    """Tell whether times were once float32. Whole numbers were not rounded, whatever they were."""
    with np.errstate(all="ignore"):
        fits = all((t.astype(np.float32) == t).all() for t in (times[-20:], times))
    return bool(fits and (times % 1).any())


def tick_of(times: Array) -> float:
    """Return the distance between neighbouring floats at the largest of the times."""
    largest = np.abs(times).max()
    return float(np.spacing(np.float32(largest) if is_single_precision(times) else largest))


def plainest(step: float, doubt: float) -> float:
    """Return the number of fewest digits within `doubt` of a step: 0.1, not 0.10000000149."""
    nearby = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    return next(number for number in nearby if abs(number - step) <= doubt)
