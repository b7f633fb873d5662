"""Linear systems from sample to sample, fast enough for long records."""

import math

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array, Timebase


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


def lti_states(A: Array, B: Array, dt: Timebase, t: Array, v: Array, z0: Array) -> Array:
    """Return the states (states, times) of z⁺ = A z + B v."""
    if dt:
        return linear_states(A, B @ v, z0)
    flow, forced = np.split(ramp_response(A, B, t[1] - t[0]), [len(A)], axis=1)
    return linear_states(flow, forced @ np.vstack([v, np.diff(v, append=v[:, -1:])]), z0)


def ramp_response(A: Array, B: Array, h: float) -> Array:
    """Return the map from [z; v; change in v] to z a time h later, for z' = A z + B v."""
    n, m = B.shape
    joint = np.zeros((n + 2 * m, n + 2 * m))
    joint[:n, : n + m], joint[n : n + m, n + m :] = np.hstack([A, B]) * h, np.eye(m)
    return linalg.expm(joint)[:n]


def zero_order_hold(A: Array, B: Array, h: float) -> tuple[Array, Array]:
    """Return the A and B of z' = A z + B v sampled every h, with v held."""
    flow, held, _ = np.hsplit(ramp_response(A, B, h), [len(A), sum(B.shape)])
    return flow, held
