"""Simulated rigs with what real logs hold. They share no code with the library."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tests.identification.data import measured


@dataclass(frozen=True)
class Rig:
    """x⁺ = step(x, u) from `start`, under random levels of u that last about `hold` samples.

    The first states are measured, one for each entry of `noise`, unless a `sensor` is given.
    """

    step: Callable
    start: tuple
    noise: tuple
    levels: tuple = ((-1, 1),)
    hold: int = 1
    samples: int = 1500
    sensor: Callable | None = None
    #: What a controller adds to the input, from the noisy outputs and the ones before them.
    feedback: Callable | None = None
    dead_time: int = 0
    #: How far ahead the rig can be predicted, if not for a whole log.
    horizon: int | None = None

    def log(self, seed=0, samples=None):
        rng, count = np.random.default_rng(seed), samples or self.samples
        u = np.array([self._levels(rng, count, ends) for ends in self.levels])
        y = rng.normal(size=(len(self.noise), count)) * np.c_[list(self.noise)]
        x = np.array(self.start, float)
        for k in range(count):
            y[:, k] += self.sensor(x) if self.sensor else x[: len(y)]
            if self.feedback:
                u[:, k] += self.feedback(y[:, k], y[:, max(k - 1, 0)])
            x = np.array(self.step(x, u[:, max(k - self.dead_time, 0)]))
        return measured(y, u)

    def _levels(self, rng, count, ends):
        return rng.uniform(*ends, count)[np.cumsum(rng.random(count) < 1 / self.hold) - 1]


def sampled(rates, dt, parts=4):
    """Return one sample of the midpoint rule."""

    def step(x, u):
        for _ in range(parts):
            x = x + dt / parts * np.array(rates(x + dt / parts / 2 * np.array(rates(x, u)), u))
        return x

    return step


def resonance(x, u):
    return [x[1], -0.998 * x[0] + 1.9 * x[1] + 0.05 * u[0]]


def servo(x, u):
    return [x[1], 4 * np.clip(u[0], -0.7, 0.7) - 1.5 * x[1] - 0.5 * np.tanh(30 * x[1])]


def tanks(x, u):
    flow = 0.3 * np.sqrt(np.maximum(x, 0))
    return [
        0.5 * u[0] + flow[2] - flow[0],
        0.4 * u[1] + flow[3] - flow[1],
        0.3 * u[1] - flow[2],
        0.25 * u[0] - flow[3],
    ]


def reactor(x, u):
    rate = 0.3 * x[1] * np.exp(x[0] / (1 + x[0] / 20))
    return [-x[0] + 2 * rate + 0.8 * (u[0] - x[0]), 1 - x[1] - rate]


RIGS = {
    "Linear, with a zero": Rig(
        lambda x, u: [1.5 * x[0] + x[1] + u[0], -0.7 * x[0] + 0.5 * u[0]], (0, 0), (0.2,)
    ),
    "Dead time of 35 samples": Rig(
        lambda x, u: [0.95 * x[0] + 0.1 * u[0]], (0,), (0.03,), hold=15, dead_time=35
    ),
    "Sampled 300 times too fast": Rig(
        sampled(lambda x, u: [x[1] - x[0], 2 * (u[0] - x[1])], 1 / 300, 1),
        (0, 0),
        (0.01,),
        hold=300,
        samples=6000,
    ),
    "Sharp resonance": Rig(resonance, (0, 0), (0.05,)),
    "Integrator": Rig(
        lambda x, u: [x[0] + 0.1 * x[1], 0.8 * x[1] + 0.2 * u[0]], (0, 0), (0.03,), hold=8
    ),
    "Saturating actuator": Rig(
        lambda x, u: [0.9 * x[0] + 0.2 * np.clip(u[0], -0.5, 0.6)], (0,), (0.02,), hold=6
    ),
    "Curved sensor": Rig(
        lambda x, u: [1.4 * x[0] + x[1] + 0.3 * u[0], -0.6 * x[0]],
        (0, 0),
        (0.02,),
        hold=4,
        sensor=lambda x: np.tanh(x[0]) + 0.1 * x[0] ** 2,
    ),
    "Bilinear heater": Rig(
        lambda x, u: [0.95 * x[0] + 0.1 * u[0] * (3 - x[0])], (1,), (0.02,), ((0, 1),), hold=12
    ),
    "Dry friction": Rig(
        sampled(lambda x, u: [2 * u[0] - x[0] - 0.6 * np.tanh(20 * x[0])], 0.1),
        (0,),
        (0.01,),
        hold=12,
    ),
    "Hardening spring": Rig(
        sampled(lambda x, u: [x[1], u[0] - 0.4 * x[1] - x[0] - x[0] ** 3], 0.25),
        (0, 0),
        (0.01,),
        hold=3,
    ),
    "Servo with friction and saturation": Rig(
        sampled(servo, 0.05), (0, 0), (0.01,), hold=12, horizon=100
    ),
    "Rotor with a wrapped angle": Rig(
        sampled(lambda x, u: [x[1], 3 * u[0] - 1.2 * x[1] - 2 * np.sin(x[0])], 0.1),
        (0, 0),
        (0.01,),
        ((-1.5, 1.5),),
        hold=15,
        sensor=lambda x: (x[0] + np.pi) % (2 * np.pi) - np.pi,
        horizon=20,
    ),
    "Four tanks, two pumps": Rig(
        sampled(tanks, 1.0, 2), (7, 5, 1, 0.7), (0.03, 0.03), ((0.3, 1.7),) * 2, hold=30
    ),
    "Reactor": Rig(sampled(reactor, 0.2), (0.3, 0.7), (0.005,), ((-1.5, 1.5),), hold=12),
    "Unstable, in closed loop": Rig(
        sampled(lambda x, u: [x[1], 4 * x[0] - 0.2 * x[1] + u[0]], 0.05),
        (0, 0),
        (0.001,),
        ((-2, 2),),
        hold=8,
        feedback=lambda y, before: -14 * y[0] - 80 * (y[0] - before[0]),
        horizon=10,
    ),
}
