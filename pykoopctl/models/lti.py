"""The LTI Koopman model."""

import copy
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array, Timebase
from pykoopctl.models.certificate import Certificate, bound_to, voided
from pykoopctl.models.frame import Frame, Framed


class KoopmanStateSpace(Framed, ct.StateSpace):
    """A `control.StateSpace` whose states are observables of a nonlinear plant.

    The syntheses, `linearize`, `identify`, `edmd` and `load` make one. Like any linearisation, it
    runs on deviations from its `operating_point`, and its initial state is ``model.lift(x0)``;
    `predict` takes care of both. A slice keeps the observables and the operating point, but not
    the certificate. Algebra gives a plain `control.StateSpace`.
    """

    def __init__(
        self,
        A: Array,
        B: Array,
        C: Array,
        D: Array,
        dt: Timebase,
        *,
        frame: Frame,
        certificate: Certificate | None = None,
        name: str | None = None,
    ) -> None:
        # python-control refuses several shapes with no inputs, so those are filled in afterwards.
        padded = (B, D) if frame.inputs else (np.zeros((len(A), 1)), np.zeros((len(C), 1)))
        ct.StateSpace.__init__(
            self,
            np.array(A),
            np.array(padded[0]),
            np.array(C),
            np.array(padded[1]),
            dt,
            inputs=list(frame.inputs) or 1,
            outputs=list(frame.outputs),
            states=[f"z[{i}]" for i in range(len(A))],
            name=name,
            remove_useless_states=False,
        )
        if not frame.inputs:
            self.B, self.D = np.zeros((len(A), 0)), np.zeros((len(C), 0))
            self.set_inputs(0)
        self._frame = frame
        self._certificate = certificate and bound_to(certificate, self.A, self.B, self.C, self.D)
        self._certified = copy.deepcopy(self._definition())

    def _definition(self) -> tuple[Any, ...]:
        return self.A, self.B, self.C, self.D, self.dt

    @property
    def certificate(self) -> Certificate | None:
        """The bound on this model's error; None for EDMD, and void once the model is edited."""
        intact = all(map(np.array_equal, self._definition(), self._certified))
        return self._certificate if intact else self._certificate and voided(self._certificate)

    def sample(self, Ts: float, method: str = "zoh", *args: Any, **options: Any) -> ct.StateSpace:
        """Discretise as python-control does.

        A zero-order hold keeps the observables and the operating point, though not the certificate.
        """
        plain = super().sample(Ts, method, *args, **options)
        if method != "zoh":
            return plain
        tangent = self._frame.tangent
        return _framed(plain, replace(self._frame, tangent=tangent and tangent.sampled(plain.dt)))

    def __getitem__(self, key: Any) -> ct.StateSpace:
        """Return ``model[outputs, inputs]``. The inputs left out rest at the operating point."""
        plain = super().__getitem__(key)
        outputs = [self.output_index[label] for label in plain.output_labels]
        inputs = [self.input_index[label] for label in plain.input_labels]
        if plain.D.shape != (len(outputs), len(inputs)):  # A repeated signal has no one name.
            return plain
        plain.update_names(states=self.state_labels)
        return _framed(plain, self._frame.sliced(outputs, inputs))

    def __reduce__(self) -> tuple[Any, ...]:
        # A StateSpace holds lambdas bound to itself: they cannot be pickled, and a copy that
        # shared them would simulate the original. So every copy is built anew.
        labels = self.input_labels, self.output_labels, self.state_labels
        name = None if self._generic_name_check() else self.name
        return _rebuild, (self._definition(), self._frame, self.certificate, name, labels)


def without_bound(model: KoopmanStateSpace) -> KoopmanStateSpace:
    """Void the model's certificate, and return the model."""
    model._certificate = model._certificate and voided(model._certificate)
    return model


def _framed(plain: ct.StateSpace, frame: Frame) -> KoopmanStateSpace:
    labels = plain.input_labels, plain.output_labels, plain.state_labels
    return _rebuild((plain.A, plain.B, plain.C, plain.D, plain.dt), frame, None, plain.name, labels)


def _rebuild(
    definition: tuple[Any, ...],
    frame: Frame,
    certificate: Certificate | None,
    name: str | None,
    labels: tuple[list[str], ...],
) -> KoopmanStateSpace:
    model = KoopmanStateSpace(*definition, frame=frame, certificate=certificate, name=name)
    model.update_names(inputs=labels[0], outputs=labels[1], states=labels[2])
    return model
