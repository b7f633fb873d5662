"""Continuous-time plants in discrete time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.regions import as_region
from pykoopctl.symbolic.program import Map
from pykoopctl.typing import RegionLike

MAX_SUBSTEPS = 256


class SampledPlant(ct.NonlinearIOSystem):
    """A discrete-time plant that takes `substeps` Runge-Kutta steps between samples.

    `integration_error` holds, for each state, the largest one-sample error that was seen.
    """

    substeps: int
    integration_error: Array

    @property
    def flow(self) -> ct.NonlinearIOSystem:
        """The continuous-time plant, with this one's parameters."""
        return _like(self, ct.NonlinearIOSystem, self.updfcn.rate, 0, self.name)

    def __str__(self) -> str:
        errors = checks.describe_point(self.state_labels, self.integration_error)
        return (
            f"{super().__str__()}\nRunge-Kutta (order 4), {self.substeps} step(s) a sample; "
            f"estimated error over one sample: {errors}"
        )


def sample(
    plant: ct.NonlinearIOSystem,
    dt: float,
    *,
    region: RegionLike | None = None,
    tolerance: float = 1e-6,
) -> SampledPlant:
    """Discretise a continuous-time plant, with its input held between samples.

    The result takes as few classical Runge-Kutta steps as meet `tolerance`. Bounds on models of
    it hold for that map; its distance from the exact flow is estimated, not bounded.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
        A plant with ``dt=0``.
    dt : float
        The sampling time.
    region : region, optional
        Where the error is estimated. By default, every signal lies between -1 and 1.
    tolerance : float
        The error allowed over one sample, as a share of each state's range in `region`.

    Returns
    -------
    control.NonlinearIOSystem
        With the attributes ``substeps`` and ``integration_error`` (states,), which it prints.

    Examples
    --------
    >>> lag = kc.sample(kc.plant({"x": "-x + u"}, inputs=["u"], dt=0), 0.1)
    >>> bool(abs(lag.dynamics(0, [1.0], [0.0])[0] - np.exp(-0.1)) <= lag.integration_error[0])
    True
    """
    dt, tolerance = checks.positive(dt, "dt"), checks.positive(tolerance, "tolerance")
    plant = Dynamics.checked(plant)
    if plant.dt:
        raise InputError(f"The plant is already in discrete time (dt={plant.dt}); use it as it is.")
    signals = [*plant.state_labels, *plant.input_labels]
    region = as_region(dict.fromkeys(signals, (-1, 1)) if region is None else region, signals)
    points = region.spread(signals, 128)
    dynamics = Dynamics.of(plant, points)
    return sampled_with(plant, dt, *choose_substeps(dynamics, points, dt, tolerance))


def sampled_with(
    plant: ct.NonlinearIOSystem, dt: float, substeps: int, error: Array
) -> SampledPlant:
    """Return the plant under this many Runge-Kutta steps a sample, which make this `error`."""
    held = _HeldInput(plant.updfcn, dt, substeps)
    sampled = _like(plant, SampledPlant, held, dt, f"{plant.name}_sampled")
    sampled.substeps, sampled.integration_error = substeps, error
    return sampled


def _like(plant: ct.NonlinearIOSystem, kind: type, update: Any, dt: float, name: str) -> Any:
    """Return a plant with the same signals, outputs and parameters, and another update."""
    return kind(
        update,
        plant.outfcn,
        states=plant.state_labels,
        inputs=plant.input_labels,
        outputs=plant.output_labels,
        dt=dt,
        params=dict(plant.params),
        name=name,
    )


def runge_kutta(rate: Callable[[Any], Any], x: Any, duration: float, steps: int) -> Any:
    """Integrate x' = rate(x) with equal steps of the classical fourth-order method."""
    h = duration / steps
    for _ in range(steps):
        k1 = rate(x)
        k2 = rate(x + h / 2 * k1)
        k3 = rate(x + h / 2 * k2)
        k4 = rate(x + h * k3)
        x = x + h / 6 * (k1 + k4 + 2 * (k2 + k3))
    return x


@dataclass(frozen=True)
class HeldFlow:
    """Maps [x; u] (signals, points) to the state `dt` later, under x' = rate([x; u])."""

    rate: Map
    states: int
    dt: float
    substeps: int

    def __call__(self, points: Array) -> Array:
        x, u = np.split(points, [self.states])
        with np.errstate(all="ignore"):
            return runge_kutta(lambda x: self.rate(np.vstack([x, u])), x, self.dt, self.substeps)


def choose_substeps(
    dynamics: Dynamics, points: Array, dt: float, tolerance: float
) -> tuple[int, Array]:
    """Return the fewest steps, a power of two, that meet the tolerance, and each state's error."""
    points = points[:, np.isfinite(dynamics.update(points)).all(axis=0)]
    x = points[: len(dynamics.states)]
    allowed = tolerance * np.maximum(np.ptp(x, axis=1), 1e-6 * np.abs(x).max(axis=1))

    def flow(steps: int) -> Array:
        return HeldFlow(dynamics.update, len(x), dt, steps)(points)

    with np.errstate(all="ignore"):
        steps, coarse = 1, flow(1)
        while steps <= MAX_SUBSTEPS:
            fine = flow(2 * steps)
            # Points whose solution leaves the plant's domain say nothing about the error. If the
            # error at least halves with the step, it is at most twice the change.
            defined = np.isfinite(fine).all(axis=0)
            error = 2 * np.abs(fine - coarse)[:, defined].max(axis=1, initial=0)
            if defined.mean() > 0.5 and np.all(error <= allowed):
                return steps, error
            steps, coarse = 2 * steps, fine
    raise InputError(
        f"{MAX_SUBSTEPS} integration steps a sample do not reach the tolerance {tolerance:g}: the "
        f"plant is stiff, not smooth, or diverges within dt={dt:g}. Use a shorter dt or a larger "
        "tolerance, or pass the region= in which the plant works."
    )


@dataclass(frozen=True, repr=False)
class _HeldInput:
    """The update function of a sampled plant."""

    rate: Callable[..., Any]
    dt: float
    substeps: int

    @property
    def is_formula(self) -> bool:
        return getattr(self.rate, "is_formula", False)

    def __repr__(self) -> str:
        return f"the flow of {self.rate!r}"

    def held_flow(self, rate: Map, states: int) -> HeldFlow:
        """Return the same steps on a formula of its rate."""
        return HeldFlow(rate, states, self.dt, self.substeps)

    def __call__(self, t: float, x: Any, u: Any, params: Mapping[str, Any]) -> np.ndarray:
        def rate(state: np.ndarray) -> np.ndarray:
            return np.ravel(self.rate(t, state, u, params))

        return runge_kutta(rate, np.asanyarray(x), self.dt, self.substeps)
