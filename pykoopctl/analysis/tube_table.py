"""The tubes of several models, output by output, beside the linearisation's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.verdict import (
    horizon_text,
    in_own_units,
    linearisation_widths,
    too_wide,
    width_text,
)
from pykoopctl.certification.error_system import ErrorSystem, error_system
from pykoopctl.checks import Array
from pykoopctl.display import Table
from pykoopctl.models.frame import Tangent, frame_of
from pykoopctl.progress import Clock
from pykoopctl.typing import Outputs


@dataclass(frozen=True, eq=False)
class TubeTable:
    """Where each model's tubes end. The linearisation's are only found when they are shown."""

    errors: dict[str, ErrorSystem]
    widths: dict[str, Array]
    steps: int
    dt: float | None
    outputs: Outputs | None
    time_limit: float | None

    @property
    def _first(self) -> ErrorSystem:
        return next(iter(self.errors.values()))

    @cached_property
    def _ranges(self) -> Array:
        return self._first.subject.ranges(self._first.region)

    @property
    def shares(self) -> dict[str, float]:
        """Each row's widest tube, as a share of its output's range."""
        ranged = self._ranges > 0
        return {
            name: float((row[ranged] / self._ranges[ranged]).max(initial=0.0))
            for name, row in (self.widths | self._rival).items()
        }

    @cached_property
    def _rival(self) -> dict[str, Array]:
        """The linearisation's row, unless there is none or it is among the models."""
        lpv, region = self._first.lpv, self._first.region
        tangent, errors = frame_of(lpv).tangent, self.errors.values()
        if tangent is None or any(_is_linearisation(error, tangent) for error in errors):
            return {}
        unknown = np.zeros((lpv.nstates, lpv.ninputs))
        error = next((error for error in errors if error.subject.frame.tangent), None)
        error = error or error_system(lpv, unknown, region, outputs=self.outputs)
        with Clock("Bounding the tube", self.time_limit) as clock:
            widths = linearisation_widths(error.subject, region, self.steps, self.dt, clock)
        return {"(linearisation)": widths} if np.isfinite(widths).any() else {}

    def table(self) -> Table:
        weighted = self.widths | self._rival
        figures = np.vstack([self._ranges, *weighted.values()])
        outputs, (ranges, *others) = in_own_units(self._first.subject, figures)
        widths = dict(zip(weighted, others, strict=True))
        rows = [[name, *map(width_text, row, ranges)] for name, row in widths.items()]
        notes = [
            f"Each tube bounds an output's whole error {horizon_text(self.steps, self.dt)}, in its "
            "units and as a share of its range."
        ]
        wide = {name: list(outputs[too_wide(row, ranges)]) for name, row in widths.items()}
        notes += [
            f"For {who}, the tube says nothing about {what}: from side to side, it is wider than "
            "the region."
            for who, what in grouped(wide)
        ]
        return ["tube", *outputs.tolist()], rows, notes


def grouped(findings: dict[str, list[str]]) -> list[tuple[str, str]]:
    """Return the models that share the same findings, and those findings, both as text."""
    groups: dict[str, list[str]] = {}
    for name, found in findings.items():
        if found:
            groups.setdefault(checks.listing(found), []).append(name)
    return [
        ("every model" if len(names) == len(findings) > 1 else checks.listing(names), what)
        for what, names in groups.items()
    ]


def _is_linearisation(error: ErrorSystem, tangent: Tangent) -> bool:
    """Allow for the differences that `control.linearize` takes."""
    own, exact = np.hstack([error.A, error.B_hat]), np.hstack([tangent.A, tangent.B])
    allowed = 1e-5 * np.abs(exact).max(axis=1, keepdims=True)
    return own.shape == exact.shape and bool(np.all(np.abs(own - exact) <= allowed))
