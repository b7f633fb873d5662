"""The B̂ that fits data best among those whose bound is near the least."""

import warnings
from typing import Any

import numpy as np

from pykoopctl.analysis.certify import Certifier
from pykoopctl.checks import Array
from pykoopctl.errors import KoopmanWarning, UnstableError
from pykoopctl.lmi.channel import square_root
from pykoopctl.lmi.modes import Modes, stable_part
from pykoopctl.models.certificate import Certificate
from pykoopctl.models.lpv import KoopmanLPV


class DataFit:
    """The path from the worst-case optimum to the least-squares B̂ of some data.

    For a known A, the squared one-step residuals grow quadratically with the distance from that
    least-squares B̂. They are weighted here by the output energy that they cause.
    """

    def __init__(self, lpv: KoopmanLPV, data: Any, certifier: Certifier) -> None:
        from pykoopctl.identification.known_dynamics import fit_input_matrix

        self.certifier = certifier
        self.target, covariance = fit_input_matrix(lpv, data)
        self.excitation: Array = square_root(covariance)
        self.optimum = certifier.certificate(None)
        try:
            self.unconstrained: Certificate | None = certifier.certificate(self.target)
        except UnstableError:  # The data's B̂ excites a mode that the optimal one leaves alone.
            self.unconstrained = None
            self.target = self.target_on_stable_modes()

    def target_on_stable_modes(self) -> Array:
        modes = self.modes()
        return self.optimum.B_hat + modes.right @ modes.left @ (self.target - self.optimum.B_hat)

    def modes(self) -> Modes:
        search = self.certifier.search
        return stable_part(
            self.certifier.parts.channel, search.values, self.optimum.B_hat, search.noise
        )

    def within(self, slack: float) -> Certificate:
        """Return the best fit whose γ is at most 1 + `slack` times the least."""
        cap = (1 + slack) * self.optimum.gamma
        if self.unconstrained is not None and self.unconstrained.gamma <= cap:
            return self.unconstrained
        margin = 2 * self.certifier.accuracy.total
        while margin < slack / (1 + slack):
            found = self.certifier.certificate(self.target, cap * (1 - margin), self.excitation)
            if found.gamma <= cap:
                return found
            margin = 2 * (margin + found.gamma / cap - 1)
        if slack > 0.01 and self.optimum.gamma:
            warnings.warn(
                "No better fit could be certified within the slack, so the worst-case optimum is "
                "returned. Allow more slack or time.",
                KoopmanWarning,
                stacklevel=4,
            )
        return self.optimum

    def misfit(self, B_hat: Array) -> float:
        """Return the RMS output error that B̂'s distance from the least-squares one causes.

        It is for white inputs with the data's covariance.
        """
        modes = self.modes()
        drive = modes.left @ (B_hat - self.target) @ self.excitation
        return float(np.sqrt(max(np.trace(drive.T @ modes.channel.observability() @ drive), 0.0)))
