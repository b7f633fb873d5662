"""What an LTI model leaves out at each step: the residual r, and the whole forcing w."""

from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.models.frame import Frame
from pykoopctl.models.observables import Lifting
from pykoopctl.symbolic.fields import Field, Formula, Opaque, RayMean
from pykoopctl.symbolic.program import Map, Program


def residual(
    unforced: Map, observables: Lifting, A: Array, closed: np.ndarray, signals: int
) -> Field:
    """Return r(x) = F(x, u_op) - A Φ(x), with exact zeros in the rows that are `closed`."""
    n, phi = len(observables.states), observables.program
    mix = np.hstack([np.eye(len(A)), -A]) * ~closed[:, None]
    if isinstance(unforced, Program) and phi is not None:
        both = Program.record(lambda p: unforced.run(p[:n]) + phi.run(p[:n]), signals)
        return _mixed(both, mix)
    return Opaque(_Residual(unforced, observables, mix), (len(A), 1), tuple(range(n)))


def with_other_matrix(r: Field | None, observables: Lifting, change: Array, signals: int) -> Field:
    """Return r + change·Φ, the residual once `change` is taken from A."""
    n, phi = len(observables.states), observables.program
    if phi is None or not isinstance(r, Formula | None):

        def evaluate(points: Array) -> Array:
            return change @ observables(points[:n]) + (0.0 if r is None else r(points)[:, 0])

        return Opaque(evaluate, (len(change), 1), tuple(range(n)))
    both = Program.record(lambda p: phi.run(p[:n]) + (r.program.run(p) if r else []), signals)
    return _mixed(both, np.hstack([change, *([_mix_of(r)] if r else [])]))


def _mix_of(formula: Formula) -> Array:
    return np.eye(len(formula.program.outputs)) if formula.mix is None else formula.mix


def forcing(B: Field, B_hat: Array, r: Field | None, frame: Frame) -> Field:
    """Return w = (B - B̂)(u - u_op) + r, which drives the error: e⁺ = A e + w."""
    (n, m), identity, u_op, signals = B.shape, np.eye(len(B_hat)), frame.u_op, len(frame.signals)
    if isinstance(B, Opaque) or not isinstance(r, Formula | None):

        def evaluate(points: Array) -> Array:
            w = np.einsum("ijk,jk->ik", B(points) - B_hat[..., None], points[-m:] - u_op[:, None])
            return w if r is None else w + r(points)[:, 0]

        return Opaque(evaluate, (n, 1), tuple(range(signals)))

    def parts(p: list) -> list:
        v = p[-m:] - u_op
        if isinstance(B, RayMean):  # Its ends give B·v with no integral.
            driven = B.ends.run(p)
        else:
            driven = list(np.array(B.entries().run(p), dtype=object).reshape(n, m) @ v)
        return [*driven, *v, *(r.program.run(p) if r else [])]

    mixes = [identity, -identity] if isinstance(B, RayMean) else [identity]
    mixes += [-B_hat] + ([_mix_of(r)] if r else [])
    return _mixed(Program.record(parts, signals), np.hstack(mixes))


def _mixed(program: Program, mix: Array) -> Formula:
    """Return the column ``mix @ program``, without the outputs that cancel or are not used."""
    steps, first, which = np.unique(program.outputs, return_index=True, return_inverse=True)
    merged = mix @ np.eye(len(steps))[which]
    used = np.any(merged, axis=0)
    used[0] |= not used.any()
    return Formula(program.select(first[used]), (len(mix), 1), merged[:, used])


@dataclass(frozen=True, eq=False)
class _Residual:
    unforced: Map
    observables: Lifting
    mix: Array

    def __call__(self, points: Array) -> Array:
        x = points[: len(self.observables.states)]
        return self.mix @ np.vstack([self.unforced(x), self.observables(x)])
