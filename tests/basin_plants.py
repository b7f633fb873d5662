"""The plants on which neural Lyapunov controllers are compared, with the volumes to be proven.

They are those of Wu, Clark, Kantaros and Vorobeychik (2023) and of Yang et al. (2024): explicit
Euler steps of 0.05, a clipped input, and runs that must stay in a box.
"""

from typing import Any, NamedTuple

import numpy as np

import pykoopctl as kc
from pykoopctl.models.dynamics import Dynamics

STEP = 0.05


class Benchmark(NamedTuple):
    plant: Any
    region: Any
    observables: Any
    operating_point: Any
    volume: float

    def lift(self):
        return kc.lift(
            self.plant, self.observables, region=self.region, operating_point=self.operating_point
        )

    def controller(self):
        return kc.optimal_feedback(self.lift(), 1, 1, self.region)

    def simulated_volume(self, K, count=4000, steps=1000):
        """Return the volume from which u = clip(u_op - K z) comes to rest inside the box."""
        lpv, states = self.lift(), self.plant.state_labels
        lower, upper = self.region.limits(states)
        bounds = np.array(self.region.limits(self.plant.input_labels))[..., None]
        x = np.random.default_rng(1).uniform(lower, upper, (count, len(states))).T
        update = Dynamics.of(self.plant, np.zeros((len(self.region.bounds), 1))).update
        for _ in range(steps):
            u = lpv.operating_point.inputs[:, None] - K @ lpv.observables(x)
            x = update(np.vstack([x, u.clip(*bounds)]))
            x = x[:, self.region.covers(states, x)]
        return np.sum(np.abs(x).max(axis=0) < 1e-3) / count * np.prod(upper - lower)


def _euler(rates, size, inputs, volume, observables=None, resting=None):
    equations = {state: f"{state} + {STEP}*({rate})" for state, rate in rates.items()}
    return Benchmark(
        kc.plant(equations, inputs=list(inputs), dt=STEP),
        kc.box(dict.fromkeys(rates, (-size, size)) | inputs),
        observables or list(rates),
        resting and (np.zeros(len(rates)), resting),
        volume,
    )


def pendulum(limit, volume):
    rates = {"theta": "omega", "omega": "(0.73575*sin(theta) + u - 0.1*omega)/0.0375"}
    return _euler(rates, 12, {"u": (-limit, limit)}, volume, ["theta", "omega", "sin(theta)"])


def path(limit, volume):
    rates = {"d": "2*sin(theta)", "theta": "2*u - cos(theta)/(5 - sin(theta))"}
    return _euler(rates, 3, {"u": (-limit, limit)}, volume, resting=[0.1])


def cart_pole():
    mass = "(1 + 0.1*sin(theta)**2)"
    rates = {
        "x": "v",
        "v": f"(u + 0.1*sin(theta)*(omega**2 - 9.8*cos(theta)))/{mass}",
        "theta": "omega",
        "omega": f"(10.78*sin(theta) - (u + 0.1*omega**2*sin(theta))*cos(theta))/{mass}",
    }
    return _euler(rates, 1, {"u": (-30, 30)}, 1.5)


def pvtol():
    rates = {
        "x": "v*cos(theta) - w*sin(theta)",
        "y": "v*sin(theta) + w*cos(theta)",
        "theta": "omega",
        "v": "w*omega - 9.8*sin(theta)",
        "w": "-v*omega - 9.8*cos(theta) + (u1 + u2)/4",
        "omega": "0.25*(u1 - u2)/0.0475",
    }
    return _euler(rates, 1, {"u1": (0, 39.2), "u2": (0, 39.2)}, 0.03, resting=[19.6, 19.6])


BENCHMARKS = {
    "pendulum_6": lambda: pendulum(6, 500),
    "pendulum_0.75": lambda: pendulum(0.75, 500),
    "path_0.84": lambda: path(0.84, 28),
    "path_0.5": lambda: path(0.5, 23),
    "cart_pole": cart_pole,
    "pvtol": pvtol,
}
