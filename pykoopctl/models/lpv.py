"""The LPV Koopman model."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Frame, Framed
from pykoopctl.models.latex import lifting_latex
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.provenance import refuse_whole_fit
from pykoopctl.models.regions import Region
from pykoopctl.read_only import ReadOnlyArrays, read_only
from pykoopctl.symbolic.fields import Field, finite_values
from pykoopctl.typing import Values


@dataclass(frozen=True)
class Internals:
    """The parts of an LPV model that the package needs and users do not."""

    B: Field  # It and the residual (one column) are functions of the physical signals.
    residual: Field | None = None
    plant: Dynamics | None = None
    fitted: bool = False
    sampled: bool = False
    traced: bool = False
    _: KW_ONLY
    region: Region | None = None  # The one that it was lifted on.
    chosen: bool = False  # Whether `lift` chose the observables.


class KoopmanLPV(ReadOnlyArrays, Framed, ct.NonlinearIOSystem):
    """The lifted plant z⁺ = A z + B(x, u)(u - u_op) + r(x), y = C z + D (u - u_op) + y_op.

    `lift` and `fit_lpv` make one. In continuous time, z⁺ is the derivative. python-control can
    simulate it, from the initial state ``lpv.lift(x0)`` and with physical inputs and outputs. A
    simulation leaves the residual r out, so it follows the plant to round-off only if `exact`.

    Attributes
    ----------
    A : array (observables, observables)
    C : array (outputs, observables)
    D : array (outputs, inputs)
        All three are read-only, since `exact` and every bound rest on them.
    """

    def __init__(
        self, A: Array, inner: Internals, C: Array, D: Array, dt: Timebase, frame: Frame, name: Any
    ) -> None:
        self.A, self.C, self.D = read_only(A), read_only(C), read_only(D)
        self._frame, self._inner = frame, inner
        ct.NonlinearIOSystem.__init__(
            self,
            self._update,
            self._output,
            inputs=list(frame.inputs),
            outputs=list(frame.outputs),
            states=[f"z[{i}]" for i in range(len(A))],
            dt=dt,
            name=name,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("A", "C", "D", "dt") and name in vars(self):
            raise InputError(
                f"The {name} of a KoopmanLPV cannot be changed: it would no longer be its plant. "
                "Lift the changed plant, or edit an LTI model such as lpv.frozen(x, u)."
            )
        super().__setattr__(name, value)

    @property
    def exact(self) -> bool:
        """Whether the observables close, so that the model is the plant. False if from data."""
        return self._inner.residual is None and not self._inner.fitted

    def B(self, x: Values, u: Values) -> Array:
        """Return the input matrix (observables, inputs) at a physical state and input.

        For batches (states, points) and (inputs, points), it is (observables, inputs, points).
        """
        return self._evaluate(self._inner.B, "B", x, u)

    def residual(self, x: Values) -> Array:
        """Return r(x) = Φ(f(x, u_op)) - AΦ(x), as (observables,) or (observables, points)."""
        if self._inner.fitted:
            raise InputError("A model fitted to data has no known residual; use validate().")
        if self._inner.residual is None:
            return np.zeros_like(self.lift(x))
        return self._evaluate(self._inner.residual, "The residual", x, self._frame.u_op)[:, 0]

    def frozen(self, x: Values, u: Values) -> KoopmanStateSpace:
        """Return the LTI model with B held at its value at one state and input."""
        frame = self._frame
        B = self.B(checks.vector(x, frame.states, "x"), checks.vector(u, frame.inputs, "u"))
        return KoopmanStateSpace(self.A, B, self.C, self.D, self.dt, frame=frame)

    def _evaluate(self, field: Field, what: str, x: Any, u: Any) -> Array:
        frame = self._frame
        x, one_state = checks.batch(x, frame.states, "x")
        u, one_input = checks.batch(u, frame.inputs, "u")
        if not (one_state or one_input) and x.shape[1] != u.shape[1]:
            raise InputError(f"x holds {x.shape[1]} points and u holds {u.shape[1]}; match them.")
        count = u.shape[1] if one_state else x.shape[1]
        points = np.vstack([np.broadcast_to(part, (len(part), count)) for part in (x, u)])
        values = finite_values(field, what, frame.signals, points)
        return values[..., 0] if one_state and one_input else values

    def _update(self, t: float, z: Array, u: Array, params: Any) -> Array:
        point = np.vstack([self.observables.recover(z[:, None]), u[:, None]])
        return self.A @ z + self._inner.B(point)[..., 0] @ (u - self._frame.u_op)

    def _output(self, t: float, z: Array, u: Array, params: Any) -> Array:
        return self.C @ z + self.D @ (u - self._frame.u_op) + self._frame.y_op

    def _kind(self) -> str:
        if self._inner.fitted:
            return "fitted to data"
        kind = "exact" if self.exact else "inexact"
        return f"{kind}, relative to a fit" if self._frame.provenance else kind

    def __str__(self) -> str:
        frame = self._frame
        depends = [frame.signals[axis] for axis in self._inner.B.axes]
        count = f"{len(self.observables)}" + ", chosen for a narrow tube" * self._inner.chosen
        return (
            f"<KoopmanLPV>: {self.name} ({self._kind()}), dt = {self.dt}\n"
            f"Observables ({count}): {checks.listing(self.observables, most=30)}\n"
            f"Inputs: {checks.listing(frame.inputs)}\n"
            f"Outputs: {checks.listing(frame.outputs)}\n"
            f"B depends on: {checks.listing(depends)}\n\n"
            f"A = {np.array2string(self.A, prefix='A = ')}"
        )

    def _repr_markdown_(self) -> None:
        return None

    def _repr_html_(self) -> None:
        return None

    def _repr_latex_(self) -> str:
        return lifting_latex(self._frame, self.A, self._inner.B, self.dt, self._kind())


def internals_of(lpv: KoopmanLPV) -> Internals:
    return lpv._inner


def require_lpv(lpv: Any) -> KoopmanLPV:
    """Return `lpv` if it is an LPV model with an input."""
    refuse_whole_fit(lpv, "lift(fit.plant, region=fit.region)")
    if not isinstance(lpv, KoopmanLPV):
        raise InputError(
            f"The first argument must be a KoopmanLPV, from lift(plant, observables) or "
            f"fit_lpv(data, observables), not a {type(lpv).__name__}."
        )
    if not lpv.ninputs:
        raise InputError("The plant has no inputs, so there is no input matrix to approximate.")
    return lpv
