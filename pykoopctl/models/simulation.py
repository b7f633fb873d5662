"""Simulation of a discrete-time linear system, fast enough for long records."""

import math

import numpy as np

from pykoopctl.checks import Array


def linear_states(A: Array, drive: Array, start: Array) -> Array:
    """Return z (states, samples) with z[0] = start and z[k + 1] = A z[k] + drive[k].

    The record is cut into about √N blocks that advance together, so Python loops √N times. A run
    that overflows comes back with values that are not finite.
    """
    n, count = drive.shape
    length = max(1, min(math.isqrt(count), 256))
    blocks = -(-count // length)
    padded = np.zeros((blocks * length, n))
    padded[:count] = drive.T
    pushes = padded.reshape(blocks, length, n)
    with np.errstate(all="ignore"):
        gained = np.zeros((blocks, n))
        for k in range(length):
            gained = gained @ A.T + pushes[:, k]
        leap, z = np.linalg.matrix_power(A, length), np.empty((blocks, n))
        z[0] = start
        for block in range(1, blocks):
            z[block] = leap @ z[block - 1] + gained[block - 1]
        for k in range(length):
            pushes[:, k], z = z, z @ A.T + pushes[:, k]
    return padded[:count].T
