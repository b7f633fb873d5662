"""Predictive control on an LTI model: one QP, set up once."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.estimation.observer import LiftedState
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan
from pykoopctl.controllers.predictive.qp import QuadraticProgram
from pykoopctl.controllers.preview import held
from pykoopctl.controllers.steady_state import steady_state
from pykoopctl.errors import InputError
from pykoopctl.models.observables import Lifting

MAX_ENTRIES = 50_000_000


class Condensed(NamedTuple):
    """A QP in the moves c and the parameters θ, and the rows on [c; θ] of all planned inputs.

    θ stacks z, the last input, the conserved part of the target, any drift, and then `columns`
    samples of the reference and as many of the disturbance, sample by sample.
    """

    qp: QuadraticProgram
    inputs: Array
    columns: int


class LinearPlanner:
    """Every signal over the horizon is linear in the moves c and the parameters θ.

    The inputs are v = c - K z: with a stabilising K, no power of an unstable A is formed.
    """

    def __init__(
        self,
        system: tuple[Array, Array, Array],
        K: Array,
        problem: OptimalControl,
        phi: Lifting,
        drifts: bool,
    ) -> None:
        self.A, self.B, self.B_disturbance = system
        self.K, self.problem, self.size, self.drifts = K, problem, len(self.A), drifts
        self.memory_labels: list[str] = []
        self._phi = phi
        F = self.A - np.eye(self.size)
        target = steady_state(F, self.B, problem.H, problem.J, problem.target_roots)
        U, s, Vt = np.linalg.svd(target.state, full_matrices=False)
        rank = int(np.sum(s > 1e-13 * s[0]))
        self.conserved, self._target = Vt[:rank], target._replace(state=U[:, :rank] * s[:rank])
        self._no_reference = np.zeros((len(problem.H), 1))
        #: The problem for a reference and a disturbance that are constant.
        self.constant = self._condensed(1)

    @cached_property
    def previewed(self) -> Condensed:
        """The problem for a reference and a disturbance that are given for every sample."""
        columns, signals = self.problem.horizon + 1, len(self.problem.H) + len(self.B_disturbance.T)
        if columns**2 * signals * sum(self.B.shape) > MAX_ENTRIES:
            raise InputError(
                f"A preview of {signals} signal(s) over {columns - 1:,} steps needs too much "
                "memory. Use a shorter horizon, or name fewer signals in track=."
            )
        return self._condensed(columns)

    def _condensed(self, columns: int) -> Condensed:
        problem, target, (n, m) = self.problem, self._target, self.B.shape
        steps, moves, p, q = (
            problem.horizon,
            problem.moves,
            len(problem.H),
            len(self.B_disturbance.T),
        )
        sizes = [moves * m, n, m, len(self.conserved), n * self.drifts, columns * p, columns * q]
        width = sum(sizes)
        c, z, last, kept, d, r, w = np.split(np.eye(width), np.cumsum(sizes[:-1]))
        pushes = self.B_disturbance @ w.reshape(columns, q, width) + (d if self.drifts else 0.0)
        Z, V = np.empty((steps + 1, n, width)), np.empty((steps, m, width))
        Z[0] = z
        with np.errstate(all="ignore"):
            for k in range(steps):
                V[k] = c[k * m : (k + 1) * m] - self.K @ Z[k] if k < moves else V[k - 1]
                Z[k + 1] = self.A @ Z[k] + self.B @ V[k] + pushes[min(k, columns - 1)]
            aims = target.reference @ r.reshape(columns, p, width) + target.state @ kept
            J = problem.residuals(Z, V, aims + target.drift @ pushes, last)
            G = problem.limits.values(Z, V, last)
            qp = QuadraticProgram(J, G, moves * m, problem.limits, problem.penalty)
        return Condensed(qp, V.reshape(steps * m, -1), columns)

    def state(self, lifted: LiftedState) -> Array:
        return lifted.z

    def successor(self, state: Array, v: Array, w: Array) -> Array:
        return self.A @ state + self.B @ v + self.B_disturbance @ w

    def physical(self, states: Array) -> Array:
        return self._phi.recover(states)

    def gains(self, follows: bool) -> tuple[Array, Array, Array]:
        """Return the first input's slopes by z, the last input and any drift, with no bound active.

        If it `follows` a target, what the model conserves moves that target.
        """
        (n, m), slopes = self.B.shape, self.constant.qp.slopes()
        first = self.constant.inputs[:m] @ np.vstack([slopes, np.eye(slopes.shape[1])])
        sizes = np.cumsum([n, m, len(self.conserved), n * self.drifts])
        on_state, on_last, on_conserved, on_drift, _ = np.hsplit(first, sizes)
        return on_state + follows * on_conserved @ self.conserved, on_last, on_drift

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        r, w = self._no_reference if now.reference is None else now.reference, now.disturbance
        qp, rows, columns = self.constant if r.shape[1] == w.shape[1] == 1 else self.previewed
        if columns > 1:
            r, w = held(r, columns), held(w, columns)
        follows = now.reference is not None or drift is not None
        kept = self.conserved @ now.z if follows else np.zeros(len(self.conserved))
        drifts = [] if drift is None else [drift]
        parameters = np.concatenate(
            [now.z, now.last_input, kept, *drifts, r.T.ravel(), w.T.ravel()]
        )
        moves, violation, _ = qp.solve(parameters)
        inputs = rows @ np.concatenate([moves, parameters])
        return Plan(inputs.reshape(-1, self.B.shape[1]), violation)
