"""A fit in physical units: as a plant with equations, as an LTI model, and as a region."""

import itertools
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.identification.data.records import delayed_names
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.identification.state_space.fitting.static_terms import SHAPES, StaticTerm
from pykoopctl.identification.state_space.preparation import Prepared
from pykoopctl.lifting.basis import resolve_observables
from pykoopctl.models.frame import Frame
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.plant import identified, plant
from pykoopctl.models.provenance import Provenance
from pykoopctl.models.regions import Box, box
from pykoopctl.symbolic.parser import quoted


@dataclass(frozen=True, eq=False)
class Realisation:
    """A `system` of the record's own signals, and its [x; u] over the data, as `points`.

    An output that the state gives linearly is a state, of the same name. The other states have
    unit spread, and are uncorrelated with those and with each other. Delayed inputs come last.
    """

    data: Prepared
    system: LureSystem
    states: tuple[str, ...]
    points: Array
    errors: Array

    @staticmethod
    def of(fit: ShootingFit, data: Prepared) -> "Realisation":
        record, n = data.record, fit.system.order
        system, x, shown = _with_outputs_as_states(fit, data)
        lags = np.zeros(len(record.inputs), int)
        lags[data.moving] = fit.runs.dead_time
        system = _in_physical_units(system.with_trends(None), data, lags)
        for state, output in enumerate(shown):  # This holds already, but for round-off.
            system.G[system.order + output] = np.eye(system.G.shape[1])[state]

        taken = {*record.measured, *record.inputs}
        numbered = (name for k in itertools.count(1) if (name := f"x{k}") not in taken)
        states = [record.measured[i] for i in shown] + [
            next(numbered) for _ in range(len(shown), n)
        ]
        u = np.tile(data.u_mean[:, None], len(data.log))
        u[data.moving] += data.u_spread[data.moving, None] * data.log.u
        k, past = fit.runs.samples, []
        for name, row, lag in zip(record.inputs, u, lags, strict=True):
            states += [_unused(label, taken) for label in delayed_names((), [name], lag)]
            past += [row[np.maximum(k - j, 0)] for j in range(1, lag + 1)]
        points = np.vstack([x, *past, u[:, k]])
        return Realisation(data, system, tuple(states), points, fit.errors * data.y_spread)

    @property
    def provenance(self) -> Provenance:
        x = self.points[: len(self.states)]
        covariance = np.atleast_2d(np.cov(x))
        return Provenance(x.mean(axis=1), covariance, self.errors, self.data.periods)

    @property
    def region(self) -> Box:
        ends = np.column_stack([self.points.min(axis=1), self.points.max(axis=1)])
        return box(dict(zip(self.states + self.data.record.inputs, ends, strict=True)))

    def plant(self, name: str | None) -> ct.NonlinearIOSystem:
        record, system = self.data.record, self.system
        names = [*map(quoted, self.states + record.inputs), ""]
        names += [_formula(term, names[: system.G.shape[1]]) for term in system.terms]
        rows = [_sum(row, names) for row in np.hstack([system.G, system.H])]
        made = plant(
            dict(zip(self.states, rows, strict=False)),
            inputs=list(record.inputs),
            dt=record.dt,
            outputs=dict(zip(record.measured, rows[system.order :], strict=True)),
            name=name,
        )
        return identified(made, self.provenance, self.region)

    def lti(self, name: str | None) -> KoopmanStateSpace:
        record, n, G = self.data.record, self.system.order, self.system.G
        rest = self._equilibrium()
        frame = Frame(
            resolve_observables(None, self.states, origin=rest[:n]),
            record.inputs,
            record.measured,
            rest[n:],
            G[n:] @ np.append(rest, 1),
            provenance=self.provenance,
        )
        A, B, C, D = G[:n, :n], G[:n, n:-1], G[n:, :n], G[n:, n:-1]
        return KoopmanStateSpace(A, B, C, D, record.dt, frame=frame, name=name)

    def _equilibrium(self) -> Array:
        """Return the [x; u] at rest that is nearest to the data's mean, above all in u.

        So u is about the mean input, unless the plant integrates and rests at one input only.
        """
        n, G, mean = self.system.order, self.system.G, self.points.mean(axis=1)
        reach = self.points.std(axis=1) * np.where(np.arange(len(mean)) < n, 1.0, 0.03)
        reach[n:] *= self.data.moving
        drift = G[:n, :-1] - np.eye(n, len(mean))
        rows = np.linalg.norm(drift * reach, axis=1) + 1e-300
        gap = (drift @ mean + G[:n, -1]) / rows
        return mean - reach * np.linalg.lstsq(drift * reach / rows[:, None], gap)[0]


def _with_outputs_as_states(
    fit: ShootingFit, data: Prepared
) -> tuple[LureSystem, Array, list[int]]:
    """Also return the states over the data, and the outputs that are now the first states."""
    system, n = fit.system, fit.system.order
    shown: list[int] = []
    for i, (row, through) in enumerate(zip(system.G[n:], system.H[n:], strict=True)):
        rows = system.G[n:, :n][[*shown, i]]
        distinct = len(rows) <= n and np.linalg.svd(rows, compute_uv=False).min() > 0.02
        if distinct and not row[n:-1].any() and not through.any():
            shown.append(i)
    C, scale = system.G[n:][shown], data.y_spread[shown]
    T = np.vstack(
        [scale[:, None] * C[:, :n], linalg.null_space(C[:, :n]).T if shown else np.eye(n)]
    )
    offset = np.pad(scale * C[:, -1] + data.y_mean[shown], (0, n - len(shown)))
    # Rows of unlike units would make the inverse of T inexact, so they are scaled afterwards.
    sizes = np.linalg.norm(T, axis=1)
    origin = -np.linalg.solve(T / sizes[:, None], offset / sizes)
    system = system.in_states(T / sizes[:, None], origin)
    columns, rows = (np.pad(sizes, (0, k - n), constant_values=1) for k in system.G.shape[::-1])
    system = system.substituted(np.diag(1 / columns), np.diag(rows), np.zeros(len(rows)))
    return system, T @ fit.x + offset[:, None], shown


def _in_physical_units(system: LureSystem, data: Prepared, lags: np.ndarray) -> LureSystem:
    """Undo the scaling of u and y, and add a chain of states for each input's dead time."""
    n, m, extra = system.order, len(lags), int(lags.sum())
    ends = n + np.cumsum(lags)
    old_signals = np.zeros((system.G.shape[1], n + extra + m + 1))
    old_signals[:n, :n], old_signals[-1, -1] = np.eye(n), 1
    for row, j in zip(old_signals[n:], np.flatnonzero(data.moving), strict=False):
        row[ends[j] - 1 if lags[j] else n + extra + j] = 1 / data.u_spread[j]
        row[-1] = -data.u_mean[j] / data.u_spread[j]
    new_rows = linalg.block_diag(np.eye(n + extra, n), np.diag(data.y_spread))
    system = system.substituted(old_signals, new_rows, np.append(np.zeros(n + extra), data.y_mean))
    for j in np.flatnonzero(lags):
        chain = np.arange(ends[j] - lags[j], ends[j])
        system.G[chain, [n + extra + j, *chain[:-1]]] = 1
    return system


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"past_{name}", taken) if name in taken else name


def _sum(coefficients: Array, names: list[str]) -> str:
    """Write Σ coefficient·name, in which the name "" stands for 1."""
    parts = [
        f"{'-' if c < 0 else '+'} "
        + (name if name and abs(c) == 1 else f"{abs(c):.14g}{name and '*'}{name}")
        for c, name in zip(coefficients, names, strict=True)
        if c
    ]
    return " ".join(parts).removeprefix("+ ") or "0"


def _formula(term: StaticTerm, names: list[str]) -> str:
    """Write a term. Only a product still has a trend, and that is zero."""
    form, *factor = term.forms
    shapes = [
        SHAPES[shape].format(
            z=f"({_sum(form + t * np.eye(len(form))[-1], names)})", a=f"({a:.14g})"
        )
        for shape, (_, t, a) in zip(term.shapes, term.weights, strict=True)
    ]
    text = _sum(term.weights[:, 0], shapes)
    text = text if text in shapes else f"({text})"
    return text + "".join(f"*({_sum(other, names)})" for other in factor)
