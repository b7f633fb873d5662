"""A search for the run of the true plant that comes nearest to a bound."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.certificates import certify
from pykoopctl.analysis.gain_ratios import Trials
from pykoopctl.certification.error_system import ErrorSystem, require_error_system
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.models.frame import frame_of
from pykoopctl.plotting.time_series import plot_trajectories
from pykoopctl.progress import Clock
from pykoopctl.simulation.prediction import response
from pykoopctl.typing import Axes

_MAX_STEPS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase:
    """A run inside the region with a large error. It unpacks as ``response, ratio``.

    Attributes
    ----------
    response : control.TimeResponseData
        Of the true plant.
    ratio : float
        ‖ε‖/‖u‖₂ on this run, so that no valid bound on it can be smaller. If the error system has a
        discount, both signals are weighted by it.
    bound : float
        What the certificate allows for this run: γ, plus the share of any residual.
    error : array (outputs, times)
        Never weighted.
    """

    response: ct.TimeResponseData
    ratio: float
    bound: float
    error: Array
    _labels: tuple[str, ...]
    _discount: float | None
    _caveat: str

    def __iter__(self) -> Iterator[Any]:
        return iter((self.response, self.ratio))

    def __repr__(self) -> str:
        run = f"A run of {len(self.response.t)} samples{self._weighting}"
        scope = self._caveat and f" Both are relative to {self._caveat}."
        return f"{run} reaches {self.ratio:.6g}; the bound is {self.bound:.6g}.{scope}"

    @property
    def _weighting(self) -> str:
        return "" if self._discount is None else f" (weighted by {self._discount:g}**t)"

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot each output's error, and then each input."""
        run = self.response
        labels = [f"error in {name}" for name in self._labels] + run.input_labels
        name = f"worst run found: ratio {self.ratio:.4g}, bound {self.bound:.4g}{self._weighting}"
        return plot_trajectories(
            run.t, {name: np.vstack([self.error, run.u])}, {}, labels, None, ax
        )


def worst_case(error: ErrorSystem, p: str = "inf", *, steps: int = 60, seed: int = 0) -> WorstCase:
    """Search for an initial state and an input that make the true plant's error large.

    The run stays within the region's bounds. A certificate lets B(x, u) jump anywhere at any
    time, which the plant cannot do, so the ratio is often well below γ.

    Parameters
    ----------
    error : ErrorSystem
    p : {"inf", "gh2"}
        Whether the error's energy or its peak is to be large.
    steps : int
        The most samples in the run. In continuous time they span about eight time constants.
    seed : int
        For the evolutionary search.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> error = kc.error_system(lpv, [[1.0]], kc.box(x=(-1, 1), u=(-1, 1)))
    >>> response, ratio = kc.worst_case(error)
    >>> 1.8 < ratio <= kc.norm(error, "inf"), error.region.contains(response)
    (True, True)
    """
    error = require_error_system(error)
    steps = checks.integer(steps, "steps", least=2, most=_MAX_STEPS)
    rng = np.random.default_rng(checks.integer(seed, "seed"))
    trials = Trials(error, certify(error, p), steps)
    with Clock("Searching for the worst case") as clock:
        best = _evolved(trials, rng, clock)
    run = trials.run(best[..., None])
    if not run.share[0] >= 0:
        raise InputError(
            "No input was found that keeps the plant in the region for even one step. Check that "
            "the region holds the states that the plant goes to."
        )
    count = run.length[0] + 1
    x, u, t = run.x[:, :count, 0], run.u[:, :count, 0], trials.step * np.arange(count)
    if trials.plant.dt:  # The last input has not acted yet, and must not count in ‖u‖.
        u[:, -1] = np.clip(error.aligned.frame.u_op, trials.lower[len(x) :], trials.upper[len(x) :])
    found = response(
        frame_of(error.lpv), t, trials.plant.output(np.vstack([x, u])), x, u, "worst_case"
    )
    ratio, bound = float(run.ratio[0]), float(run.bound[0])
    errors = run.error[:, :count, 0]
    subject = error.subject
    return WorstCase(found, ratio, bound, errors, subject.outputs, error.discount, subject.caveat)


def _evolved(trials: Trials, rng: np.random.Generator, clock: Clock) -> Array:
    """Evolve genomes (signals, steps) in [0, 1]: the inputs over time, and x0 at step 0."""
    size, generations = trials.effort
    genomes = _first_generation(trials, rng, 4 * size)
    shares = trials.run(genomes).share
    for _ in range(generations):
        elite = np.argsort(-shares)[: size // 8]
        children = _mutated(genomes[..., rng.choice(elite, size)], trials.rest, rng)
        genomes = np.concatenate([genomes[..., elite], children], axis=2)
        shares = np.concatenate([shares[elite], trials.run(children).share])
        clock.show(f"{shares.max():.1%} of the bound")
    return genomes[..., shares.argmax()]


def _first_generation(trials: Trials, rng: np.random.Generator, size: int) -> Array:
    """Start from pulses of sinusoids, steps and square waves about the resting input."""
    shape, k = (len(trials.rest), 1, size), np.arange(trials.steps)[:, None]
    frequency = np.pi * 10 ** rng.uniform(-2.5, 0, size) * (rng.random(size) < 0.7)
    waves = np.cos(frequency * k + rng.uniform(0, 2 * np.pi, shape))
    waves = np.where(rng.random(size) < 0.4, np.sign(waves), waves)
    waves *= rng.random(shape) * (k < rng.integers(1, trials.steps + 1, size))
    genomes = trials.rest[:, None, None] + waves
    genomes[: trials.states] = rng.uniform(-0.2, 1.2, (trials.states, 1, size))
    return np.clip(genomes, 0, 1)


def _mutated(genomes: Array, rest: Array, rng: np.random.Generator) -> Array:
    """Change one stretch of each genome: shift it, shake it, or scale it about rest."""
    signals, steps, size = genomes.shape
    start, k = rng.integers(-steps // 4, steps, size), np.arange(steps)[:, None]
    length = np.ceil(steps ** rng.uniform(0, 1.2, size))
    stretch = (k >= start) & (k < np.maximum(start, 0) + length)
    kind, draw = rng.integers(3, size=size), rng.normal(size=(signals, 1, size))
    change = np.where(kind == 0, draw, draw * (genomes - rest[:, None, None]))
    change = np.where(kind == 1, rng.normal(size=genomes.shape), change)
    change *= 10 ** rng.uniform(-2.5, 0, size) * (rng.random((signals, 1, size)) < 0.7)
    return np.clip(genomes + stretch * change, 0, 1)
