"""Descent on the simulation error, and the score of what it reaches."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.cross_validation import (
    cross_validated,
    innovations,
    largest_output,
)
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem, growth_of, signals
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches, simulated
from pykoopctl.identification.state_space.fitting.normal_equations import (
    NormalEquations,
    correlation_time,
    residuals,
)

#: An error below this share of an output's spread is not worth another parameter.
NEGLIGIBLE = 1e-4
_TRIALS = 8
#: Errors that are correlated over fewer samples are taken for noise.
_WHITE = 3
#: The price of a shape, which may extrapolate badly and makes every later proof harder; and that
#: of outputs that are nonlinear in the present input, which `lift` cannot take.
_SHAPE, _DIRECT = 0.02, 0.3
#: The price of a state on short runs, where its many first values soak up any smooth error.
_RESTARTED = 0.15


@dataclass(frozen=True, eq=False)
class ShootingFit:
    """A system and its states `x` along some runs. Errors are shares of each output's spread."""

    system: LureSystem
    runs: Stretches
    x: Array
    damping: float = 1e-4
    converged: bool = False

    @staticmethod
    def of(
        system: LureSystem, runs: Stretches, guess: Array, rounds: int = 30
    ) -> "ShootingFit | None":
        x = simulated(system, runs, guess, rounds)
        return None if x is None else ShootingFit(system, runs, x)

    @property
    def signals(self) -> Array:
        return signals(self.x, self.runs.u)

    @cached_property
    def errors(self) -> Array:
        """The RMS error of each output."""
        return np.sqrt(np.mean(residuals(self.system, self.runs, self.x) ** 2, axis=1))

    @property
    def error(self) -> float:
        return overall(self.errors)

    @property
    def weights(self) -> Array:
        return 1 / _floored(self.errors, 1e-10)

    def equations(self) -> NormalEquations:
        return NormalEquations(self.system, self.runs, self.x, self.weights)

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        """Both are flattered by the runs' first states, which is undone."""
        equations, starts = self.equations(), self.system.order * (len(self.runs.edges) - 1)
        left = 1 - min(starts / self.runs.y.size, 0.9)
        # A fit that has not converged gains in every fold, which is no validation.
        validated = np.maximum(cross_validated(equations), self.errors)
        # With no noise, what is left to whiten is smooth, and its innovations mean nothing.
        fresh = np.hypot(innovations(equations), 0.02 * self.errors)
        return validated / left, fresh / math.sqrt(left)

    @property
    def validation_errors(self) -> Array:
        return self._scores[0]

    @cached_property
    def memory(self) -> int:
        """The number of samples over which the errors are correlated."""
        return correlation_time(residuals(self.system, self.runs, self.x))

    @property
    def leaves_only_noise(self) -> bool:
        return self.memory < _WHITE

    @property
    def unit_price(self) -> float:
        """The share by which the validation error must fall to pay for one more parameter."""
        return (0.001 + 3 / len(self.runs)) / len(self.runs.y)

    @property
    def complexity(self) -> float:
        """The count of parameters. A pole or a dead time is searched for, and so counts more."""
        lags = sum(map(math.log1p, self.runs.dead_time))
        return self.system.size + 2 * self.system.order + 2 * lags

    @property
    def choice_price(self) -> float:
        """The share by which the error must fall to pay for what makes a model harder to use.

        It is more if few of the errors are independent, as such a gain may then be luck.
        """
        return 0.008 + 5 * self.memory / self.runs.y.size

    @property
    def lasting_modes(self) -> int:
        """The count of modes that outlast whole runs, and so can mimic a drift with no input."""
        radii = np.abs(np.linalg.eigvals(self.system.A))
        return 0 if self.runs.are_short else int(np.sum(radii > 1 - 5 / self.runs.longest))

    @cached_property
    def price(self) -> float:
        system, lags = self.system, sum(map(math.log1p, self.runs.dead_time))
        choices = lags + system.feedthrough + any("y" in term.drives for term in system.terms)
        choices += 2 * self.lasting_modes
        burden = _SHAPE * sum(len(t.shapes) for t in system.terms) + _DIRECT * system.is_direct
        burden += _RESTARTED * system.order * self.runs.are_short / len(self.runs.y)
        return self.unit_price * self.complexity + self.choice_price * choices + burden

    @cached_property
    def reach(self) -> float:
        """How large the outputs get under other inputs, as a share of the largest measured."""
        return largest_output(self.system, self.runs, self.x) / np.abs(self.runs.y).max()

    @property
    def information(self) -> float:
        """Schwarz's criterion on the innovations, for each sample. Less is better."""
        count = self.runs.y.size
        return math.log(overall(self._scores[1])) + self.complexity * math.log(count) / (2 * count)

    @property
    def merit(self) -> float:
        """What the choice of structure minimises."""
        return math.log(overall(self.validation_errors)) + self.price

    @property
    def promise(self) -> float:
        """The merit that the fit would have if it validated as well as it fits."""
        return math.log(self.error) + self.price

    def normalised(self) -> "ShootingFit":
        """Return the same fit in states that are uncorrelated and of unit spread."""
        mean, spread = self.x.mean(axis=1), self.x.std(axis=1) + 1e-9
        scaled = (self.x - mean[:, None]) / spread[:, None]
        values, vectors = np.linalg.eigh(scaled @ scaled.T / len(self.runs))
        T = vectors / np.sqrt(np.maximum(values, 1e-6)) @ vectors.T / spread
        x = T @ (self.x - mean[:, None])
        system = self.system.in_states(T, mean).with_trends(signals(x, self.runs.u))
        return replace(self, system=system, x=x)


def overall(errors: Array) -> float:
    """Join the errors of several outputs, so that a tenth off any of them counts about alike."""
    return float(np.exp(np.mean(np.log(_floored(errors, NEGLIGIBLE)))))


def _floored(errors: Array, floor: float) -> Array:
    return np.sqrt((errors**2 + 0.02 * np.mean(errors**2)) / 1.02 + floor**2)


def descended(fit: ShootingFit, steps: int, budget: Budget, tolerance: float = 1e-3) -> ShootingFit:
    """Take up to `steps` steps, until three in a row gain less than `tolerance` each."""
    small = 0
    for k in range(steps):
        if fit.converged or budget.spent:
            break
        fit = fit.normalised() if k % 5 == 0 else fit
        better, gain = _step(fit, budget)
        small = small + 1 if gain < tolerance else 0
        done = small >= 3 or better is fit or better.errors.max() < 1e-10
        fit = replace(better, converged=True) if done else better
    return fit


def _step(fit: ShootingFit, budget: Budget) -> tuple[ShootingFit, float]:
    """Raise the damping until the error falls. Also return the share by which it did."""
    system, runs, damping = fit.system, fit.runs, fit.damping
    with np.errstate(all="ignore"):
        equations, free, weights = fit.equations(), system.free, fit.weights
    budget.charge_derivatives(len(runs), system)
    if not np.isfinite(equations.gram).all():
        return fit, 0.0
    before = np.linalg.norm(fit.errors * weights)
    for trial in range(_TRIALS):
        step, start_steps = equations.step(damping)
        parameters, guess = system.parameters, fit.x.copy()
        parameters[free] += step
        guess[:, runs.edges[:-1]] += start_steps
        moved = ShootingFit.of(system.with_parameters(parameters), runs, guess, rounds=8)
        budget.charge_simulation(len(runs), system)
        if moved and _grows(moved, fit):
            moved = None
        if moved and (gain := 1 - np.linalg.norm(moved.errors * weights) / before) > 0:
            return replace(moved, damping=max(damping / (2 if trial else 8), 1e-15)), float(gain)
        damping *= 4 * 2**trial
    return fit, 0.0


def _grows(fit: ShootingFit, before: ShootingFit) -> bool:
    """Tell whether a linear model of whole episodes has turned unstable. An integrator has not."""
    if fit.system.terms or fit.runs.are_short:
        return False
    return growth_of(fit.system.A) > max(1 / fit.runs.longest, growth_of(before.system.A))


def raced(
    fits: list[ShootingFit], budget: Budget, heats: tuple[tuple[int, int], ...]
) -> list[ShootingFit]:
    """In each heat (entrants, steps), let the most promising descend. Return all, best first."""
    fits = list(fits)
    for entrants, steps in heats:
        fits[:entrants] = [descended(fit, steps, budget) for fit in fits[:entrants]]
        fits.sort(key=lambda fit: fit.promise)
    return fits
