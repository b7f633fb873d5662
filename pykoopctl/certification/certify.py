"""Certificates: the bound that a solver's matrices are checked to satisfy on a whole region."""

from functools import cached_property

import numpy as np

from pykoopctl.certification.candidate import Candidate, Task
from pykoopctl.certification.coverings import Options, solve
from pykoopctl.certification.error_system import ErrorSystem
from pykoopctl.certification.exchange import Accuracy
from pykoopctl.certification.sweep import Query, Sweep, sweep
from pykoopctl.certification.verification import holds, residual_inputs
from pykoopctl.checks import Array
from pykoopctl.enclosures.enclosure import spectral_norms
from pykoopctl.errors import SolverError, UnstableError
from pykoopctl.linear.modes import stable_part
from pykoopctl.lmi.storage import storage
from pykoopctl.models.certificate import Certificate, ResidualShare
from pykoopctl.models.regions import Box
from pykoopctl.progress import Clock

#: Room for the round-off of a second check, which cuts a box in other places.
_MARGIN = 1 + 1e-8
_FROZEN_POINTS = 16


class Certifier:
    """Finds certificates for one plant, region and norm. Analysis is synthesis with B̂ fixed."""

    def __init__(
        self,
        error: ErrorSystem,
        p: str,
        options: Options,
        clock: Clock,
        search: Sweep | None = None,
    ) -> None:
        subject = error.subject
        self.error = error.within(options.covered(error.region, subject.B, subject.signals))
        self.p, self.options, self.clock = p, options, clock
        self.search = search or self.error.sweep()
        self.accuracy = Accuracy.of(self.search)
        self._witnesses: Array | None = None

    def certificate(
        self, B_hat: Array | None, cap: float | None = None, excitation: Array | None = None
    ) -> Certificate:
        """Solve the `Task` with these values, and state what its result is checked to satisfy."""
        error, search = self.error, self.search
        settings = search.noise, self.accuracy.slack, self.options.solver
        task = Task(error.channel, self.p, *settings, B_hat, cap, excitation)
        outcome = solve(task, search, self.options, self.clock, self._witnesses)
        self._witnesses = outcome.witnesses
        found, gamma = outcome.candidate, outcome.gamma(outcome.peak.upper) * _MARGIN
        if not np.isfinite(gamma) and outcome.peak.upper[1] <= 1:
            raise SolverError("The enclosures of B overflow, so there is no bound. Shrink the box.")
        if not np.isfinite(gamma):
            raise SolverError(
                "It could not be shown that the error leaves the modes which do not decay alone. "
                "Pass discount= for an exponentially weighted bound."
            )
        frozen = outcome.witnesses[:, : 3 if self.clock.expired else _FROZEN_POINTS]
        B = np.moveaxis(search.evaluate(frozen), -1, 0)
        lower = _largest_gain(found, self.p, B - found.B_hat)
        best = max(lower, outcome.optimum if cap is None else 0.0)
        if B_hat is None:
            best = outcome.optimum
            if gamma > best * (1 + self.accuracy.total):
                best = max(best, self._half_diameter(found, B))
        return Certificate(
            gamma=float(gamma),
            p=self.p,
            lower=lower,
            gap=max(float(gamma / best - 1), 0.0) if best else 0.0,
            X=found.X * (gamma / found.gamma if gamma else 1.0),
            B_hat=found.B_hat,
            region=error.region,
            method=self._method(),
            discount=error.discount,
            residual=self._residual_share,
            _subject=error.subject,
            _witnesses=outcome.witnesses,
            _check=holds,
        )

    def _half_diameter(self, found: Candidate, B: Array) -> float:
        """No B̂ is nearer to both of two frozen systems than half their distance."""
        moves = self.search.values - B[0][..., None]
        farthest = spectral_norms(np.tensordot(found.maps[0], moves, 1)).argmax()
        return _largest_gain(found, self.p, np.vstack([B - B[0], moves[None, ..., farthest]])) / 2

    def _method(self) -> str:
        if not isinstance(self.error.region, Box):
            return "grid"
        return self.options.method if self.search.proven else "sampled"

    @cached_property
    def _residual_share(self) -> ResidualShare | None:
        """It does not depend on B̂, so every certificate has the same."""
        subject, region = self.error.subject, self.error.region
        if subject.residual is None:
            return None
        peak, inputs = residual_peak(self.error, self.clock), residual_inputs(subject, region)
        try:
            modes = stable_part(self.error.channel, inputs[..., None], 0 * inputs)
        except UnstableError:
            return ResidualShare(np.inf, peak, np.zeros_like(subject.A))
        X, gain, M = storage(modes, self.p, modes.left @ inputs, 0 * modes.left, 1e-6)
        reach = np.linalg.norm(M @ inputs, 2) * _MARGIN if inputs.size else 0.0
        return ResidualShare(float(gain * reach), peak, X * reach)


def residual_peak(error: ErrorSystem, clock: Clock) -> float:
    """Bound |r| on the region."""
    subject, n = error.subject, len(error.subject.A)
    if subject.residual is None:
        return 0.0
    search = sweep(subject.residual, error.region, subject.signals, "The residual")
    peak = search.maximise(Query(np.eye(n)[None], np.zeros((n, 1)), rtol=0.05, effort=0.25), clock)
    return float(peak.upper[0] * 1.001)


def _largest_gain(found: Candidate, p: str, drives: Array) -> float:
    """Return the largest norm among the LTI systems with the input matrices `drives`."""
    if not found.gamma:
        return 0.0
    channel, left = found.modes.channel, found.modes.left
    return max(channel.gain(p, left @ drive) for drive in np.unique(drives, axis=0))
