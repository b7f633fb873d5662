"""Simulated data that the tests of fitting and validation share."""

import control as ct
import numpy as np
from scipy import signal


def measured(y, u=None, dt=1.0):
    """Return input-output data, named y and u or y1, y2, ... and u1, u2, ..."""

    def names(letter, rows):
        return [letter] if len(rows) == 1 else [f"{letter}{i + 1}" for i in range(len(rows))]

    y, u = np.atleast_2d(y), None if u is None else np.atleast_2d(u)
    return ct.TimeResponseData(
        dt * np.arange(y.shape[1]),
        y,
        inputs=u,
        issiso=len(y) == 1 and u is not None and len(u) == 1,
        output_labels=names("y", y),
        input_labels=None if u is None else names("u", u),
    )


def filtered(numerator, denominator, samples=400, *, seed=0, noise=0.0):
    """Return the output and the white input of a filter in powers of 1/z."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=samples)
    return signal.lfilter(numerator, denominator, u) + noise * rng.normal(size=samples), u


def excited(plant, samples=300, *, seed=0, size=0.5, x0=None, centre=0.0):
    """Return a discrete-time plant's response to white noise."""
    rng = np.random.default_rng(seed)
    u = centre + size * rng.normal(size=(plant.ninputs, samples))
    x0 = rng.uniform(-1, 1, plant.nstates) if x0 is None else x0
    return ct.input_output_response(plant, plant.dt * np.arange(samples), u, x0)


def step_test(before=0):
    """Return a heater's step from 0 to 40, logged from `before` samples ahead. Its gain is 0.5."""
    t = np.arange(-before, 300.0)
    return measured(40 - 20 * np.exp(-np.maximum(t, 0) / 60), 40.0 * (t >= 0))


def closed_loop(pole=1.1, gain=3.0, *, dither=1.0, disturbance=0.0, start=0.0, seed=0):
    """Return 1,000 samples of y⁺ = pole·y + 0.1 u + w under u = r - gain·y, for white r and w."""
    r, w = np.random.default_rng(seed).normal(size=(2, 1000)) * [[dither], [disturbance]]
    w[0] += start
    y = signal.lfilter([0, 1], [1, 0.1 * gain - pole], 0.1 * r + w)
    return measured(y, r - gain * y)
