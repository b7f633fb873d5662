"""What a model with unmeasured states remembers of the data that it was fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.read_only import ReadOnlyArrays

#: What every claim about a fit is relative to.
FITTED = "the fitted model, not the plant that the data came from"


@dataclass(frozen=True, eq=False)
class Provenance(ReadOnlyArrays):
    """Marks a plant or a model as identified, and is the prior for estimating its state.

    `mean` (states,) and `covariance` (states, states) are those of the state over the data.
    `noise` (outputs,) is the RMS error of the fit. `periods` (outputs,) is a full turn for an
    output that was measured as a wrapped angle, and otherwise zero.
    """

    mean: Array
    covariance: Array
    noise: Array
    periods: Array

    def of_outputs(self, outputs: list[int]) -> "Provenance":
        """Return the provenance of a model that keeps only these outputs."""
        return replace(self, noise=self.noise[outputs], periods=self.periods[outputs])


def mean_other_states(first: Provenance | None, second: Provenance | None) -> bool:
    """Tell whether two fits give their states different meanings, whatever they call them."""
    if first is None or second is None:
        return False
    own, other = (np.vstack([one.mean, one.covariance]) for one in (first, second))
    return own.shape != other.shape or not np.allclose(own, other, rtol=1e-9, atol=0)


def is_whole_fit(value: object) -> bool:
    """Tell the result of `identify`, which users pass where one of its two models is meant."""
    return hasattr(value, "plant") and hasattr(value, "lti")


def refuse_whole_fit(value: object, part: str) -> None:
    """Refuse the result of `identify`, and name the `part` of it to pass."""
    if is_whole_fit(value):
        raise InputError(f"The result of identify() holds two models. Pass {part}.")
