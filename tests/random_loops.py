"""Random loops, and a simulation of them in plain NumPy that shares nothing with the package."""

from typing import NamedTuple

import control as ct
import numpy as np

import pykoopctl as kc

#: Each in a, b, a parameter p near 1, and the total input v. The second has two more equilibria
#: in the box, the third an unstable limit cycle, and the fourth a stable one around that.
RATES = {
    "pendulum": ("y", "a*p*sin(x) - b*y + v"),
    "wells": ("y", "-a*x*(1 - p*x**2)*(1 - x**2/3) - b*y + v"),
    "cycle": ("-y", "a*x - b*(1 - p*x**2)*y + v"),
    "rings": (
        "a*y - b*x*(p - x**2 - y**2)*(1 - (x**2 + y**2)/2.5)",
        "-a*x - b*y*(p - x**2 - y**2)*(1 - (x**2 + y**2)/2.5) + v",
    ),
    "drag": ("y + 0.2*x*y", "-a*tanh(p*x) - b*y*(1 + abs(y)) + (1 + 0.3*cos(x))*v"),
}
STEP, SIZE = 0.15, 2.0


def rates(kind, x, y, v, a, b, p):
    """The same again, as Python."""
    ring = b * (p - x**2 - y**2) * (1 - (x**2 + y**2) / 2.5)
    return {
        "pendulum": lambda: (y, a * p * np.sin(x) - b * y + v),
        "wells": lambda: (y, -a * x * (1 - p * x**2) * (1 - x**2 / 3) - b * y + v),
        "cycle": lambda: (-y, a * x - b * (1 - p * x**2) * y + v),
        "rings": lambda: (a * y - x * ring, -a * x - y * ring + v),
        "drag": lambda: (
            y + 0.2 * x * y,
            -a * np.tanh(p * x) - b * y * (1 + abs(y)) + (1 + 0.3 * np.cos(x)) * v,
        ),
    }[kind]()


class RandomLoop(NamedTuple):
    kind: str
    a: float
    b: float
    #: On x, y and, with integral action, the sum of x.
    K: np.ndarray
    limit: float
    spread: float
    noise: float

    @staticmethod
    def draw(kind, seed, *, params=False, noise=False, integral=False):
        rng = np.random.default_rng(seed)
        a, b = rng.uniform(0.8, 1.5), rng.uniform(0.8, 1.4)
        limit = rng.uniform(0.8, 1.5) if kind in ("pendulum", "drag") else rng.uniform(0.03, 0.1)
        loop = RandomLoop(kind, a, b, np.zeros(2), limit, 0.05 * params, 0.05 * limit * noise)
        weights = {"x": rng.uniform(0.05, 0.2)} if integral else None
        K = kc.lqr(loop.model(), 1, rng.uniform(0.3, 2), integral=weights)[0][0]
        return loop._replace(K=K * rng.uniform(0.9, 1.1, len(K)))

    def plant(self):
        equations = {
            state: f"{state} + {STEP}*({rate.replace('v', '(u + d)')})"
            for state, rate in zip("xy", RATES[self.kind], strict=True)
        }
        values = {"a": self.a, "b": self.b, "p": 1.0}
        return kc.plant(equations, inputs=["u", "d"], dt=STEP, params=values)

    def model(self):
        linear = self.plant().linearize([0, 0], [0, 0])
        return ct.ss(linear.A, linear.B[:, :1], np.eye(2), 0, STEP, states=["x", "y"], inputs="u")

    def basin(self, time_limit):
        bounds, track = (-self.limit, self.limit), "x" if len(self.K) == 3 else None
        controller = kc.state_feedback(self.model(), self.K, input_bounds=bounds, track=track)
        region = {"x": (-SIZE, SIZE), "y": (-SIZE, SIZE), "u": bounds}
        return kc.region_of_attraction(
            self.plant(),
            controller,
            region | {"d": (-self.noise, self.noise)},
            params={"p": (1 - self.spread, 1 + self.spread)},
            time_limit=time_limit,
        )

    def simulate(self, starts, steps=700):
        """Return which runs stay in the box, and where they end, under harsh conditions."""
        rng, (x, y), count = np.random.default_rng(0), starts, starts.shape[1]
        p = 1 + self.spread * rng.uniform(-2, 2, count).clip(-1, 1)
        pace, phase = rng.uniform(-0.2, 0.4, count).clip(0), rng.uniform(0, 7, count)
        (k_x, k_y, k_sum), total = np.append(self.K, 0.0)[:3], np.zeros(count)
        stays = np.ones(count, dtype=bool)
        for k in range(steps):
            wanted = -k_x * x - k_y * y - k_sum * total
            u = wanted.clip(-self.limit, self.limit)
            total = total + np.where((u - wanted) * k_sum * x > 0, 0.0, x)
            v = u + self.noise * np.sign(np.sin(pace * k + phase))
            dx, dy = rates(self.kind, x, y, v, self.a, self.b, p)
            x, y = x + STEP * dx, y + STEP * dy
            stays &= (abs(x) <= SIZE) & (abs(y) <= SIZE)
            x, y = x * stays, y * stays
        return stays, np.array([x, y])

    def audit(self, basin, count=3000):
        """Return how many random starts are proven, fail, and are proven and fail."""
        starts = np.random.default_rng(1).uniform(-SIZE, SIZE, (2, count))
        proven, (stays, ends) = basin.contains(starts), self.simulate(starts)
        lower, upper = np.array(basin.limit_set.limits(["x", "y"]))[..., None]
        good = stays & np.all((ends >= lower - 1e-6) & (ends <= upper + 1e-6), axis=0)
        return proven.sum(), (~good).sum(), (proven & ~good).sum()
