"""The dynamics of the error between a plant and an LTI model of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.certification.alignment import Aligned, align, align_matrices
from pykoopctl.certification.sweep import Sweep, sweep
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, warn
from pykoopctl.lifting.relifting import plant_of_model
from pykoopctl.lifting.residuals import forcing
from pykoopctl.linear.channel import Channel
from pykoopctl.models.certificate import Subject
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV, internals_of, require_lpv
from pykoopctl.models.provenance import FITTED
from pykoopctl.models.regions import Region, as_region
from pykoopctl.symbolic.fields import Field
from pykoopctl.typing import Numbers, Outputs, RegionLike, Values

_SAMPLED = "the sampled plant, whose own integration error is not included"


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    """e⁺ = A e + (B(x, u) - B̂) u + r(x), ε = C e, for (x, u) in a region; from `error_system`.

    Attributes
    ----------
    region : region
    discount : float or None
        If given, norms and certificates weigh every signal by discount**time.
    """

    region: Region
    discount: float | None
    # These, and the members after `frozen`, are for the package's own use.
    lpv: KoopmanLPV = field(repr=False)
    aligned: Aligned = field(repr=False)
    subject: Subject = field(repr=False)

    @property
    def A(self) -> Array:
        """The state matrix, which the lifted plant and the model share."""
        return self.subject.A

    @property
    def B_hat(self) -> Array:
        """The model's constant input matrix."""
        return self.aligned.B_hat

    @property
    def C(self) -> Array:
        """The matrix that picks the outputs whose error counts."""
        return self.subject.C

    @property
    def dt(self) -> bool | float:
        """The time base, as in python-control."""
        return self.lpv.dt

    @property
    def exact(self) -> bool:
        """Whether r is zero, so that a norm of this system bounds the whole error."""
        return self.subject.residual is None

    def frozen(self, x: Values, u: Values) -> ct.StateSpace:
        """Return the LTI system from u to ε, with B held at its value at one state and input."""
        frame = frame_of(self.lpv)
        point = np.append(checks.vector(x, frame.states, "x"), checks.vector(u, frame.inputs, "u"))
        B = self.sweep().evaluate(point[:, None])[..., 0]
        return ct.ss(self.A, B - self.B_hat, self.C, 0, self.dt, inputs=list(frame.inputs))

    @property
    def channel(self) -> Channel:
        return self.subject.channel(self.discount)

    @property
    def plant(self) -> Dynamics:
        """The plant as it is trusted on this region."""
        return self.aligned.plant or plant_of_model(self.lpv)

    def within(self, region: Region) -> "ErrorSystem":
        """Return the same on a part of the region, on which any Python function is checked anew."""
        old = self.aligned
        if region is self.region or (self.subject.has_formulas and not old.trust):
            return replace(self, region=region)
        new = align_matrices(self.lpv, old.frame, old.A, old.B_hat, region)
        subject = replace(
            self.subject, B=new.B, residual=new.residual, trust=new.trust, obstacles=new.obstacles
        )
        return replace(self, aligned=new, subject=subject, region=region)

    def forcing(self) -> Field:
        """Return w = (B - B̂) v + r, which drives the error."""
        return forcing(self.subject.B, self.B_hat, self.subject.residual, self.aligned.frame)

    def sweep(self) -> Sweep:
        return sweep(self.subject.B, self.region, self.subject.signals)


def require_error_system(error: object) -> ErrorSystem:
    if not isinstance(error, ErrorSystem):
        raise InputError(
            f"The first argument must come from error_system(lpv, model, region), but is a "
            f"{type(error).__name__}."
        )
    return error


def error_system(
    lpv: KoopmanLPV,
    model: ct.StateSpace | Numbers,
    region: RegionLike,
    *,
    outputs: Outputs | None = None,
    discount: float | None = None,
) -> ErrorSystem:
    """Form the error between a lifted plant and an LTI model that start from the same state.

    Parameters
    ----------
    lpv : KoopmanLPV
    model : StateSpace or array
        Any Koopman model of the plant, with its own A and observables if it has them; a plain
        `control.StateSpace` on the lifted states or, as from `control.linearize`, on the plant's
        states; or only the matrix B̂ (observables, inputs).
    region : region
        The states and inputs for which bounds are to hold.
    outputs : list of str or dict, optional
        The outputs or states whose error counts, or a dict of their weights. By default, all
        outputs count alike.
    discount : float, optional
        Between 0 and 1. Weigh every signal by discount**time, with time in steps or, in
        continuous time, in its own unit. This gives bounds for plants that are not stable.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> error = kc.error_system(lpv, [[1.0]], kc.box(x=(-1, 1), u=(-1, 1)))
    >>> error.frozen([0.25], [0.0]).B
    array([[0.25]])
    """
    frame, inner = frame_of(require_lpv(lpv)), internals_of(lpv)
    region = as_region(region, frame.signals)
    if discount is not None and (discount := checks.positive(discount, "discount")) > 1:
        raise InputError(
            f"discount must lie between 0 and 1, not be {discount:g}: signals are weighted by "
            "discount**time. For the weight exp(-a*t), pass exp(-a)."
        )
    rest = frame.rest
    if rest.any() and not inner.fitted and not region.covers(frame.signals, rest[:, None])[0]:
        where = checks.describe_point(frame.signals, rest)
        warn(
            f"The region leaves out the operating point {where}. "
            "Regions are in physical units, not in deviations."
        )
    aligned = align(lpv, model, region)
    rows, labels = _weighted(outputs, aligned, frame.states)
    C, D = np.hsplit(rows, [len(aligned.A)])
    same_rest = np.array_equal(aligned.frame.rest, rest)
    subject = Subject(
        aligned.A,
        C,
        D,
        bool(lpv.dt),
        aligned.B,
        aligned.residual,
        replace(aligned.frame, tangent=frame.tangent if same_rest else None),
        frame.signals,
        labels,
        FITTED if inner.fitted or frame.provenance else _SAMPLED if inner.sampled else "",
        aligned.trust,
        aligned.obstacles,
    )
    return ErrorSystem(region, discount, lpv, aligned, subject)


def _weighted(
    outputs: Any, aligned: Aligned, states: tuple[str, ...]
) -> tuple[Array, tuple[str, ...]]:
    """Return the rows of [C D] that count, times their weights, and a label for each."""
    frame = aligned.frame
    recovery = np.pad(frame.observables.recovery, [(0, 0), (0, len(frame.inputs))])
    rows = dict(zip(states, recovery, strict=True))
    rows |= zip(frame.outputs, np.hstack([aligned.C, aligned.D]), strict=True)
    chosen = (
        frame.outputs if outputs is None else [outputs] if isinstance(outputs, str) else outputs
    )
    if not isinstance(chosen, Mapping | list | tuple) or not all(
        isinstance(n, str) for n in chosen
    ):
        raise InputError(
            'outputs must be a list of names or a dict of weights, such as {"x1": 10}.'
        )
    weights = chosen if isinstance(chosen, Mapping) else dict.fromkeys(chosen, 1.0)
    checks.known_names(weights, list(rows), "outputs")
    weights = {
        n: checks.positive(w, f"The weight of {n}", or_zero=True) for n, w in weights.items()
    }
    if not any(weights.values()):
        raise InputError("outputs leaves nothing to count; give at least one a positive weight.")
    labels = tuple(name if w == 1 else f"{w:g}*{name}" for name, w in weights.items())
    return np.array([w * rows[name] for name, w in weights.items()]), labels
