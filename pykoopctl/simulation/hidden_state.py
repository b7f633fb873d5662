"""States that no sensor gives, estimated from the recent outputs and inputs."""

import math
from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import Record, delayed_names
from pykoopctl.models.discretisation import MAX_SUBSTEPS, runge_kutta
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame
from pykoopctl.models.provenance import Provenance
from pykoopctl.simulation.simulator import Simulator
from pykoopctl.simulation.smoother import SPLITS, Smoother, Windows
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.symbolic.program import Program

#: Samples further back than this add little but time.
_LONGEST = 250
#: Along a record, a filter carries the state this far before it is fitted anew.
_STRETCH = 200
#: How many entries of covariance matrices one batch of windows may hold.
_ENTRIES = 4_000_000


class HiddenState:
    """Estimates a model's state from a record of its outputs and inputs.

    The states of a dead time are past inputs, so they are read from the record and serve as inputs
    to the rest. Before an episode, its first input is taken to have been held.
    """

    def __init__(self, simulator: Simulator, record: Record) -> None:
        assert record.edges is not None
        frame, self._record, self._edges = simulator.frame, record, record.edges
        n, lags = len(frame.states), _past_inputs(frame)
        self._size, self._free = n, [i for i in range(n) if i not in lags]
        #: For each state or input that the record gives: which input, and how many samples ago.
        self._known = lags | {n + j: (j, 0) for j in range(len(frame.inputs))}
        plant, m = simulator.dynamics(), len(frame.inputs)
        if not plant.dt:
            plant = _between_samples(plant, record.dt, frame.rest)
            self._known |= {n + m + j: (j, -1) for j in range(m)}
        model, self._used = _reduced(plant, self._free, list(self._known))
        prior, splits = frame.provenance, SPLITS
        if prior is None:
            # Nothing says how good the model is, so errors of every size are tried.
            prior = _vague_prior(simulator, record)
            splits = np.vstack([SPLITS * [level, level, 1] for level in (1, 1e-3, 1e-6)])
        free = np.ix_(self._free, self._free)
        prior = replace(prior, mean=prior.mean[self._free], covariance=prior.covariance[free])
        typical = self._inputs(self._used, np.zeros(1, int), np.zeros(1, int))[0][0]
        self._smoother = Smoother(model, prior, typical, splits)
        self.usual_length = max(20, 4 * len(self._free)) + max(
            (lag for _, lag in lags.values()), default=0
        )

    def at(self, now: np.ndarray, length: int) -> Array:
        """Return the states (states, samples) at `now`, each from `length` samples up to it."""
        return self._carried(now, min(length, _LONGEST), 1)

    def along(self, first: int, end: int, length: int) -> Array:
        """Return the states from `first` to `end`, none of which rests on a later sample."""
        firsts = np.arange(first, end, _STRETCH)
        parts = [self._carried(firsts[:1], min(length, _LONGEST), min(_STRETCH, end - first))]
        if len(firsts) > 1:
            parts.append(self._carried(firsts[1:], min(self.usual_length, _STRETCH), _STRETCH))
        return np.hstack(parts)[:, : end - first]

    def _carried(self, now: np.ndarray, length: int, count: int) -> Array:
        """Return the states at each of `now` and the `count` - 1 samples after it."""
        size = (length * len(self._smoother.splits) + count) * self._smoother.model.arity**2
        parts = []
        for some in np.array_split(now, min(len(now), 1 + len(now) * size // _ENTRIES)):
            episode = np.searchsorted(self._edges, some, side="right") - 1
            start, last = self._edges[episode], self._edges[episode + 1] - 1
            k = np.minimum(some + np.arange(1 - length, count)[:, None], last)
            u, guessed = self._inputs(self._used, k, start)
            # An input that has moved within the window may have moved as much before it.
            present = self._record.u.T[k[:length]][..., [self._known[i][0] for i in self._used]]
            doubt = guessed * np.mean((present - present[0]) ** 2, axis=0)
            whole = np.empty((count, len(some), len(self._free) + len(self._known)))
            whole[..., list(self._known)] = self._inputs(list(self._known), k[-count:], start)[0]
            if self._free:
                windows = Windows(self._record.y.T[k], u, doubt)
                whole[..., self._free] = self._smoother.states(windows, length)
            parts.append(whole.T.reshape(whole.shape[2], -1))
        return np.hstack(parts)[: self._size]

    def _inputs(
        self, signals: list[int], k: np.ndarray, start: np.ndarray
    ) -> tuple[Array, np.ndarray]:
        """Return known signals (..., signals) at samples `k`, and which precede their episode."""
        rows, lags = np.array([self._known[i] for i in signals], int).reshape(-1, 2).T
        then, start = k[..., None] - lags, start[:, None]
        u = self._record.u
        return u[rows, np.clip(then, start, u.shape[1] - 1)], then < start


def _past_inputs(frame: Frame) -> dict[int, tuple[int, int]]:
    """Return the input and the lag of each state of an identified dead time, by its index."""
    if frame.provenance is None:
        return {}
    lags = {
        name: (j, lag)
        for j, label in enumerate(frame.inputs)
        for lag, name in enumerate(delayed_names((), [label], len(frame.states)), start=1)
    }
    return {i: lags[name] for i, name in enumerate(frame.states) if name in lags}


def _between_samples(plant: Dynamics, dt: float, rest: Array) -> Dynamics:
    """Return a continuous-time plant as maps of [x; u; the next u], with a ramp between the two."""
    n, size = len(plant.states), len(rest)
    A = Evaluator(plant.update, size).jacobian(rest)[:, :n]
    if (steps := 4 + math.ceil(2 * dt * np.abs(np.linalg.eigvals(A)).max())) > MAX_SUBSTEPS:
        raise InputError(
            "The data do not hold the model's states, and it is too stiff to estimate them "
            f"from samples {dt:g} apart. Use a discrete-time model, or put the states in the data."
        )

    def update(p: Array) -> Array:
        change = p[size:] - p[n:size]
        end = runge_kutta(lambda s: np.vstack([dt * plant.update(s), change]), p[:size], 1, steps)
        return end[:n]

    return replace(plant, dt=dt, update=update, output=lambda p: plant.output(p[:size]))


def _reduced(plant: Dynamics, free: list[int], known: list[int]) -> tuple[Evaluator, list[int]]:
    """Return the map from [free states; known signals] to [free states⁺; y], and those signals.

    A long dead time has many states, of which the others depend on the last alone.
    """
    f, h = plant.update, plant.output
    if not (isinstance(f, Program) and isinstance(h, Program)):
        order = np.argsort(free + known)
        return Evaluator(lambda p: np.vstack([f(p[order])[free], h(p[order])]), len(order)), known
    update = f.select(free)
    used = [i for i in known if i in update.axes + h.axes]

    def both(p: list) -> list:
        point = dict(zip(free + used, p, strict=True))
        signals = [point.get(i, 0.0) for i in range(f.arity)]
        return [*update.run(signals), *h.run(signals)]

    return Evaluator(Program.record(both, len(free + used)), len(free + used)), used


def _vague_prior(simulator: Simulator, record: Record) -> Provenance:
    """Guess the sizes of the states from a short run at the start of the record."""
    phi, count = simulator.frame.observables, min(record.y.shape[1], 20)
    y, u, rest = record.y[:, :count], record.u[:, :count], phi.origin[:, None]
    with np.errstate(all="ignore"):
        z = phi(rest)
        if count > 1:
            z = simulator.run(z[:, 0], np.arange(count, dtype=float) * record.dt, u)
        predicted = simulator.outputs(z, u)
        size = np.abs(y - predicted[:, :1]).max(axis=1)
        swings = np.abs(predicted - predicted[:, :1]).max(axis=1)
        spread = np.abs(phi.recover(z) - rest).max(axis=1) * np.max(size / swings)
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, max(1.0, np.abs(y).max()))
    return Provenance(phi.origin, np.diag(spread**2), 0.03 * np.ptp(y, axis=1), np.zeros(len(y)))
