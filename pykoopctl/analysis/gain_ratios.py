"""Many runs of a plant and its model at once, scored by how near they come to a certificate."""

import math
from dataclasses import dataclass

import numpy as np

from pykoopctl.certification.error_system import ErrorSystem
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.linear.channel import time_constant
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.discretisation import runge_kutta
from pykoopctl.models.lpv import internals_of
from pykoopctl.symbolic.program import Program


@dataclass(frozen=True, eq=False)
class Runs:
    """Signals as (signals, times, runs) and, for each run, its best prefix inside the region.

    `share` is ratio/bound, or negative for a run that leaves the region at once.
    """

    x: Array
    u: Array
    error: Array
    length: np.ndarray
    ratio: Array
    bound: Array
    share: Array


class Trials:
    """Turns genomes (signals, steps, runs) in [0, 1] into runs. Continuous inputs are ramps."""

    def __init__(self, system: ErrorSystem, certificate: Certificate, steps: int) -> None:
        if internals_of(system.lpv).fitted:
            raise InputError("A model fitted to data has no true plant to search; use validate().")
        self.system, self.certificate, self.steps = system, certificate, steps
        self.plant, self.model = system.plant, system.aligned
        self.states = len(self.plant.states)
        self.forcing = system.forcing()
        self.lower, self.upper = system.region.limits(system.subject.signals)
        rest = self.model.frame.rest
        self.rest = np.clip((rest - self.lower) / np.maximum(self.upper - self.lower, 1e-300), 0, 1)
        self.step, self.substeps = float(self.plant.dt), 1
        if not self.plant.dt:
            poles = np.linalg.eigvals(system.channel.A)
            fastest = np.abs(poles).max() or 1.0
            # Longer steps would make the sums below poor estimates of the integrals.
            self.step = min(8 * time_constant(poles.real) / steps, 0.5 / fastest)
            self.substeps = math.ceil(4 * self.step * fastest)

    @property
    def effort(self) -> tuple[int, int]:
        """The runs in a generation and the number of generations that take a few seconds."""
        calls = self.steps * (1 if self.plant.dt else 4 * self.substeps)
        if not isinstance(self.plant.update, Program):
            return 48, int(np.clip(1000 // calls, 5, 40))
        return 256, int(np.clip(4e5 // (calls * (len(self.plant.update.steps) + 20)), 20, 200))

    def run(self, genomes: Array) -> Runs:
        n = self.states
        signals = self.lower[:, None, None] + (self.upper - self.lower)[:, None, None] * genomes
        x, u = signals[:n], signals[n:]
        e, inside = np.zeros((len(self.model.A), *x.shape[1:])), np.ones(x.shape[1:], bool)
        with np.errstate(all="ignore"):
            for k in range(self.steps - 1):
                moved, e[:, k + 1] = self._advanced(signals[:, k], u[:, k + 1], e[:, k])
                within = (moved >= self.lower[:n, None]) & (moved <= self.upper[:n, None])
                inside[k + 1] = inside[k] & within.all(axis=0)
                x[:, k + 1] = np.where(inside[k + 1], moved, x[:, k])  # The rest is not scored.
            error = np.tensordot(self.system.subject.C, e, 1)
            v = u - self.model.frame.u_op[:, None, None]
            return Runs(x, u, error, *self._scores(signals, v, error, inside))

    def _advanced(self, point: Array, u_next: Array, e: Array) -> tuple[Array, Array]:
        """Advance x and the error itself: as a difference, it would hold the integrator's too."""
        A, w, n, count = self.model.A, self.forcing, self.states, len(point)
        if self.plant.dt:
            return self.plant.update(point), A @ e + w(point)[:, 0]
        slope = (u_next - point[n:]) / self.step

        def rate(joint: Array) -> Array:
            p = joint[:count]
            return np.vstack([self.plant.update(p), slope, A @ joint[count:] + w(p)[:, 0]])

        joint = runge_kutta(rate, np.vstack([point, e]), self.step, self.substeps)
        return joint[:n], joint[count:]

    def _scores(
        self, signals: Array, v: Array, error: Array, inside: np.ndarray
    ) -> tuple[np.ndarray, Array, Array, Array]:
        certificate, residual = self.certificate, self.system.subject.residual
        times = np.arange(self.steps) * (1.0 if self.plant.dt else self.step)
        weight = ((certificate.discount or 1.0) ** times)[:, None]
        sizes = np.linalg.norm(error, axis=0) * weight
        if certificate.p == "gh2":
            output = np.maximum.accumulate(sizes, axis=0)
        else:
            output = self._energy(sizes, newest=True)
        effort = self._energy(np.linalg.norm(v, axis=0) * weight, newest=False)
        bound = np.full_like(output, certificate.gamma)
        if residual is not None and certificate.residual is not None:
            r = residual(signals.reshape(len(signals), -1)).reshape(-1, *signals.shape[1:])
            unforced = self._energy(np.linalg.norm(r, axis=0) * weight, newest=False)
            bound += certificate.residual.gain * unforced / effort
        ratio = output / effort
        # With almost no input, the ratio would measure round-off.
        span = np.linalg.norm((self.upper - self.lower)[self.states :])
        driven = effort > 1e-4 * span * np.sqrt(times[1])
        share = np.where(np.isfinite(bound) & (bound > 0), ratio / bound, ratio)
        share = np.where(inside & driven & np.isfinite(share), share, -1.0)
        length, each = share.argmax(axis=0), np.arange(share.shape[1])
        return length, ratio[length, each], bound[length, each], share[length, each]

    def _energy(self, sizes: Array, *, newest: bool) -> Array:
        """Return the 2-norm of each prefix. A discrete input's newest sample has not acted."""
        total = np.cumsum(sizes**2, axis=0)
        if self.plant.dt:
            return np.sqrt(total if newest else np.maximum(total - sizes**2, 0))
        return np.sqrt(self.step * np.maximum(total - (sizes**2 + sizes[0] ** 2) / 2, 0))
