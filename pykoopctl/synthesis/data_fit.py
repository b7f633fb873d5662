"""The B̂ that fits data best among those whose bound is near the least."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from pykoopctl.certification.certify import Certifier
from pykoopctl.checks import Array
from pykoopctl.errors import SolverError, UnstableError, warn
from pykoopctl.identification.data.snapshots import Snapshots
from pykoopctl.identification.known_dynamics import fit_input_matrix
from pykoopctl.linear.matrices import square_root
from pykoopctl.linear.modes import stable_part
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.simulation.history import History
from pykoopctl.simulation.simulator import simulator_of


class DataFit:
    """The path from the worst-case optimum to the least-squares B̂ of some data.

    For a known A, the squared one-step residuals grow quadratically with the distance from that
    least-squares B̂. They are weighted here by the output energy that they cause.
    """

    def __init__(self, lpv: KoopmanLPV, data: Any, certifier: Certifier) -> None:
        self.certifier = certifier
        if frame_of(lpv).provenance and not isinstance(data, Snapshots):
            data = History.of(simulator_of(lpv, ""), data).snapshots()
        self.target, covariance = fit_input_matrix(lpv, data)
        self.excitation = square_root(covariance)
        self.optimum = certifier.certificate(None)
        best, search, channel = self.optimum.B_hat, certifier.search, certifier.error.channel
        try:
            self.modes = stable_part(channel, search.values, self.target, search.noise)
        except UnstableError:  # Noise in the data must not excite a mode that does not decay.
            self.modes = stable_part(channel, search.values, best, search.noise)
            self.target = best + self.modes.right @ self.modes.left @ (self.target - best)
        self.unconstrained = certifier.certificate(self.target)

    def within(self, slack: float) -> Certificate:
        """Return the best fit whose γ is at most 1 + `slack` times the least."""
        cap = (1 + slack) * self.optimum.gamma
        if self.unconstrained.gamma <= cap:
            return self.unconstrained
        with contextlib.suppress(SolverError):
            if found := self._nearest(cap):
                return found
        if cap and slack > 0.01:
            warn(
                "The best fit within the slack could not be certified, so the model keeps to the "
                "bound but may fit less well. Allow more slack or time."
            )
        with contextlib.suppress(SolverError):
            if found := self._on_the_line(cap):
                return found
        return self.optimum

    def _nearest(self, cap: float) -> Certificate | None:
        """Aim a margin below the cap, and lower still if the check of the result exceeds it."""
        certifier, margin = self.certifier, 2 * self.certifier.accuracy.total
        while cap * (1 - margin) > self.optimum.gamma and not certifier.clock.expired:
            found = certifier.certificate(self.target, cap * (1 - margin), self.excitation)
            if found.gamma <= cap:
                return self._tightened(found)
            margin = 2 * (margin + found.gamma / cap - 1)
        return None

    def _tightened(self, found: Certificate) -> Certificate:
        """Find the least γ of this B̂, of which a solve with γ held fixed says nothing."""
        if not self.certifier.clock.expired:
            with contextlib.suppress(SolverError):
                again = self.certifier.certificate(found.B_hat)
                if again.gamma <= found.gamma:
                    return again
                gap = min(found.gap, found.gamma / again.gamma * (1 + again.gap) - 1)
                return replace(found, gap=max(gap, 0.0))
        return found

    def _on_the_line(self, cap: float) -> Certificate | None:
        """Go straight from the optimum towards the fit. γ is convex in B̂, so below its chord."""
        start, end = self.optimum, self.unconstrained
        aim = cap * (1 - 2 * self.certifier.accuracy.total)
        if aim <= start.gamma or self.certifier.clock.expired:
            return None
        share = (aim - start.gamma) / (end.gamma - start.gamma)
        found = self.certifier.certificate(start.B_hat + share * (end.B_hat - start.B_hat))
        return found if found.gamma <= cap else None

    def misfit(self, B_hat: Array) -> float:
        """Return the RMS output error that B̂'s distance from the least-squares one causes."""
        drive = self.modes.left @ (B_hat - self.target) @ self.excitation
        energy = np.trace(drive.T @ self.modes.channel.observability() @ drive)
        return float(np.sqrt(max(energy, 0.0)))
