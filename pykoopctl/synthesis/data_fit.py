"""The B̂ that fits data best among those whose bound is near the least."""

import warnings
from typing import Any

import numpy as np

from pykoopctl.analysis.certify import Certifier
from pykoopctl.checks import Array
from pykoopctl.errors import KoopmanWarning, UnstableError
from pykoopctl.identification.known_dynamics import fit_input_matrix
from pykoopctl.lmi.channel import square_root
from pykoopctl.lmi.modes import stable_part
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.lpv import KoopmanLPV


class DataFit:
    """The path from the worst-case optimum to the least-squares B̂ of some data.

    For a known A, the squared one-step residuals grow quadratically with the distance from that
    least-squares B̂. They are weighted here by the output energy that they cause.
    """

    def __init__(self, lpv: KoopmanLPV, data: Any, certifier: Certifier) -> None:
        self.certifier = certifier
        self.target, covariance = fit_input_matrix(lpv, data)
        self.excitation = square_root(covariance)
        self.optimum = certifier.certificate(None)
        best, search, channel = self.optimum.B_hat, certifier.search, certifier.parts.channel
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
        margin = 2 * self.certifier.accuracy.total
        while cap and margin < slack / (1 + slack):
            found = self.certifier.certificate(self.target, cap * (1 - margin), self.excitation)
            if found.gamma <= cap:
                return found
            margin = 2 * (margin + found.gamma / cap - 1)
        if cap and slack > 0.01:
            warnings.warn(
                "No better fit could be certified within the slack, so the worst-case optimum is "
                "returned. Allow more slack or time.",
                KoopmanWarning,
                stacklevel=4,
            )
        return self.optimum

    def misfit(self, B_hat: Array) -> float:
        """Return the RMS output error that B̂'s distance from the least-squares one causes."""
        drive = self.modes.left @ (B_hat - self.target) @ self.excitation
        energy = np.trace(drive.T @ self.modes.channel.observability() @ drive)
        return float(np.sqrt(max(energy, 0.0)))
