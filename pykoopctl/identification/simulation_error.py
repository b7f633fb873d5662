"""The error of simulations over stretches of the data, and its gradient in the weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.records import CHUNK, Record
from pykoopctl.identification.regression.least_squares import sizes
from pykoopctl.identification.regression.regressors import Regressors
from pykoopctl.linear.recursion import linear_states
from pykoopctl.symbolic.calculus import central_differences

_MOST_WINDOWS = 512
#: At most this many values of the regressors and their slopes are held at once.
_MOST_VALUES = 4_000_000
#: How many windows a sample may lie in.
_OVERLAP = 8
#: A prediction has diverged once it is this many times as large as anything measured.
_DIVERGED = 1e3


@dataclass(frozen=True)
class RefinementWindows:
    """Windows that start from a measured state. Arrays are (steps, windows, signals)."""

    regressors: Regressors
    relift: bool
    start: Array
    v: Array
    goal: Array
    weight: Array

    @staticmethod
    def of(
        regressors: Regressors, steps: int, relift: bool, scale: Array | None = None
    ) -> "RefinementWindows":
        """Errors count in units of `scale` (outputs,), by default each output's spread."""
        record, frame = regressors.record, regressors.frame
        first, lengths = _places(record, steps, _size(regressors, relift))
        scale = sizes(record.y.T - record.y.mean(axis=1)) if scale is None else scale
        ahead = np.arange(lengths.max())[:, None]
        k = first + np.minimum(ahead, lengths - 1)
        goal = np.array([record.state(row + 1)[: len(record.measured)].T for row in k])
        return RefinementWindows(
            regressors,
            relift,
            regressors(first)[regressors.lifted].T,
            record.u.T[k] - frame.u_op,
            goal - frame.y_op,
            (ahead < lengths)[..., None] / scale,
        )

    def cost(self, W: Array) -> tuple[float, Array]:
        """Return the log of the squared output error, and its gradient in W."""
        lifted, frame = self.regressors.lifted, self.regressors.frame
        phi, scheduling = frame.observables, self.regressors.scheduling
        C = phi.recovery[: len(frame.outputs)]
        signals = _simulated(self.regressors, W, self.start, self.v, self.relift)[0]
        error = (signals @ (C @ W).T - self.goal) * self.weight
        total = np.vdot(error, error) + 1e-30

        # The adjoint at step k is the gradient in W·signals[k], and so it runs backwards.
        adjoint, z = (2 / total * error * self.weight) @ C, signals[..., lifted]
        A, products = W[:, lifted], W[:, lifted.stop + len(frame.inputs) :]
        if scheduling is not None:
            s_slopes = self._slopes(scheduling.values, z)[:, 1:]
        if self.relift:
            z_slopes = self._slopes(lambda points: phi(points[: len(phi.states)]), z)
        for k in range(len(adjoint) - 1, 0, -1):
            in_z = adjoint[k] @ A
            if scheduling is not None:
                in_products = (adjoint[k] @ products).reshape(len(in_z), -1, len(frame.inputs))
                in_s = np.einsum("wsu,wu->ws", in_products, self.v[k])
                in_z += np.einsum("ws,xsw->wx", in_s, s_slopes[:, :, k]) @ phi.recovery
            if self.relift:
                in_z = np.einsum("wz,xzw->wx", in_z, z_slopes[:, :, k]) @ phi.recovery
            adjoint[k - 1] += in_z
        return np.log(total), np.tensordot(adjoint, signals, ([0, 1], [0, 1]))

    def _slopes(self, function: Callable[[Array], Array], z: Array) -> Array:
        """Return ∂/∂x of a function of the signals, as (states, values, steps, windows)."""
        points = _points(self.regressors, np.concatenate(list(z)), np.concatenate(list(self.v)))
        lower, upper = self.regressors.record.extent()
        steps = 1e-6 * np.where(upper > lower, upper - lower, 1.0)
        found = central_differences(function, points, steps)
        return found.reshape(*found.shape[:2], *z.shape[:2])


def free_run_errors(regressors: Regressors, W: Array, relift: bool) -> Array:
    """Return each output's RMS error over whole episodes, as `validate` finds it of the model."""
    record, frame = regressors.record, regressors.frame
    assert record.edges is not None
    C, squares = frame.observables.recovery[: len(frame.outputs)], np.zeros(len(frame.outputs))
    terms, weights = regressors.scheduling, W[:, regressors.lifted.stop :]
    limits = None if terms is None else terms.limits(weights, record)
    largest = divergence_limit(record.y, frame.y_op)
    for first, last in zip(record.edges[:-1] + record.delays, record.edges[1:] - 1, strict=True):
        for start in range(first, last, CHUNK):
            k = np.arange(start, min(start + CHUNK, last))
            if start == first:
                z = regressors(k[:1])[regressors.lifted]
            with np.errstate(all="ignore"):
                v = record.u.T[k] - frame.u_op
                z = _successors(regressors, W, z[:, -1], v, relift, limits)
                y = C @ z + frame.y_op[:, None]
            if not np.all(np.abs(y) <= largest):
                return squares + np.inf
            squares += np.sum((y - record.state(k + 1)[: len(C)]) ** 2, axis=1)
    return np.sqrt(squares / len(record.samples(ahead=1)))


def divergence_limit(measured: Array, y_op: Array) -> Array:
    """Return the size (outputs, 1) beyond which a prediction of these samples has diverged."""
    size = np.abs(measured).max(axis=1) + np.abs(y_op)
    return _DIVERGED * np.where(size > 0, size, size.max() or 1.0)[:, None]


def _successors(
    regressors: Regressors, W: Array, z: Array, v: Array, relift: bool, limits: Array | None
) -> Array:
    """Return the lifted states (observables, steps) to which the inputs v (steps, inputs) lead."""
    lifted = regressors.lifted
    if relift or list(regressors.scheduling or ()):
        signals, last = _simulated(regressors, W, z[None], v[:, None], relift, limits)
        return np.vstack([signals[1:, 0, lifted], last]).T
    forcing = W[:, lifted.stop :] @ v.T + W[:, : lifted.start].sum(axis=1, keepdims=True)
    return linear_states(W[:, lifted], np.pad(forcing, [(0, 0), (0, 1)]), z)[:, 1:]


def _simulated(
    regressors: Regressors,
    W: Array,
    z: Array,
    inputs: Array,
    relift: bool,
    limits: Array | None = None,
) -> tuple[Array, Array]:
    """Return the regressors along simulations from z (runs, observables), and where those end."""
    lifted, scheduling = regressors.lifted, regressors.scheduling
    phi, products = regressors.frame.observables, lifted.stop + inputs.shape[2]
    signals = np.ones((*inputs.shape[:2], W.shape[1]))
    signals[..., lifted.stop : products] = inputs
    for now, v in zip(signals, inputs, strict=True):
        now[:, lifted] = z
        if scheduling is not None:
            s = scheduling.values(_points(regressors, z, v))[1:].T
            now[:, products:] = (s[:, :, None] * v[:, None]).reshape(len(v), -1)
        z = now @ W.T
        if limits is not None:
            weights = W[:, lifted.stop :].reshape(len(W), -1, v.shape[1])
            B = weights[:, 0] + np.einsum("zsu,ws->wzu", weights[:, 1:], s)
            z += np.einsum("wzu,wu->wz", np.clip(B, limits[0], limits[1]) - B, v)
        if relift:
            z = phi(phi.recover(z.T)).T
    return signals, z


def _points(regressors: Regressors, z: Array, v: Array) -> Array:
    frame = regressors.frame
    return np.vstack([frame.observables.recover(z.T), (v + frame.u_op).T])


def _size(regressors: Regressors, relift: bool) -> int:
    """Return how many values one step of one window takes."""
    frame = regressors.frame
    nonlinear = len(list(regressors.scheduling or ())) + relift * len(frame.observables)
    return len(regressors.names) + len(frame.states) * nonlinear


def _places(record: Record, steps: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Spread windows evenly over the data, and return their first samples and their lengths.

    They overhang an episode's ends and are cut off there, so that all samples count alike. An
    episode that fits into one window is always simulated whole.
    """
    if record.edges is None:
        raise InputError("refine= simulates along the data, so it needs responses, not snapshots.")
    begins, ends = record.edges[:-1] + record.delays, record.edges[1:] - 1
    begins, lengths = begins[ends > begins], (ends - begins)[ends > begins]
    steps = min(steps, lengths.max())
    if steps * size > _MOST_VALUES:
        raise InputError(f"For a model of this size, refine may be at most {_MOST_VALUES // size}.")
    whole = lengths <= steps
    places = np.where(whole, steps, lengths + steps - 1)
    wanted = len(lengths) if whole.all() else _OVERLAP * places.sum() // steps
    count = min(wanted, places.sum(), _MOST_WINDOWS, _MOST_VALUES // (steps * size))
    chosen = ((np.arange(count) + 0.5) * places.sum() / count).astype(int)
    i = np.searchsorted(np.cumsum(places), chosen, side="right")
    start = np.where(whole[i], 0, chosen - np.cumsum(places)[i] + lengths[i])
    first, last = np.maximum(start, 0), np.minimum(start + steps, lengths[i])
    return begins[i] + first, last - first
