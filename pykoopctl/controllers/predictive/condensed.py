"""Predictive control on an LTI model: one QP, set up once."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Situation
from pykoopctl.controllers.predictive.optimal_control import OptimalControl, Plan
from pykoopctl.controllers.predictive.qp import QuadraticProgram
from pykoopctl.controllers.steady_state import steady_state
from pykoopctl.models.observables import Lifting


class LinearPlanner:
    """Every signal over the horizon is linear in the moves c and the parameters θ.

    θ stacks z, the last input, the reference, the conserved part of the target, and the drift.
    The inputs are v = c - K z: with a stabilising K, no power of an unstable A is formed.
    """

    def __init__(
        self, A: Array, B: Array, K: Array, problem: OptimalControl, phi: Lifting, drifts: bool
    ) -> None:
        self.A, self.B, self.size, self._phi = A, B, len(A), phi
        (n, m), steps = B.shape, problem.horizon
        target = steady_state(A - np.eye(n), B, problem.H, (problem.state_root, problem.input_root))
        U, s, Vt = np.linalg.svd(target.state, full_matrices=False)
        rank = int(np.sum(s > 1e-13 * s[0]))
        self._conserved = Vt[:rank]
        self._no_aim = np.zeros(len(problem.H) + rank)

        sizes = [steps * m, n, m, len(problem.H), rank, n * drifts]
        c, z, last, r, kept, d = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        d = d if drifts else np.zeros_like(z)
        Z, V = np.empty((steps + 1, *z.shape)), c.reshape(steps, m, -1).copy()
        Z[0] = z
        with np.errstate(all="ignore"):
            for k in range(steps):
                V[k] -= K @ Z[k]
                Z[k + 1] = A @ Z[k] + B @ V[k] + d
            aim = target.reference @ r + U[:, :rank] * s[:rank] @ kept + target.drift @ d
            J, G = problem.residuals(Z, V, aim), problem.limits.values(Z, V, last)
            self._qp = QuadraticProgram(J, G, steps * m, problem.limits, problem.penalty)
        self._inputs = V.reshape(steps * m, -1)

    def state(self, now: Situation) -> Array:
        return now.z

    def successor(self, state: Array, v: Array) -> Array:
        return self.A @ state + self.B @ v

    def physical(self, states: Array) -> Array:
        return self._phi.recover(states)

    def gains(self, follows: bool) -> tuple[Array, Array]:
        """Return the first input's slopes by z and by any drift, while no inequality is active.

        If it `follows` a target, what the model conserves moves that target.
        """
        (n, m), slopes = self.B.shape, self._qp.slopes()
        first = self._inputs[:m] @ np.vstack([slopes, np.eye(slopes.shape[1])])
        end = n + m + len(self._no_aim)
        on_conserved = first[:, end - len(self._conserved) : end]
        return first[:, :n] + follows * on_conserved @ self._conserved, first[:, end:]

    def plan(self, now: Situation, drift: Array | None) -> Plan:
        parts = [now.z, now.last_input]
        if now.reference is None and drift is None:
            parts.append(self._no_aim)
        else:
            reference = now.reference
            if reference is None:
                reference = self._no_aim[len(self._conserved) :]
            parts += [reference, self._conserved @ now.z]
        parameters = np.concatenate(parts if drift is None else [*parts, drift])
        moves, violation, _ = self._qp.solve(parameters)
        inputs = self._inputs @ np.concatenate([moves, parameters])
        return Plan(inputs.reshape(-1, self.B.shape[1]), violation)
