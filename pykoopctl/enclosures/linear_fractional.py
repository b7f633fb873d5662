"""Linear fractional representations of polynomial and rational matrices."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.algebra import describe_step
from pykoopctl.symbolic.fields import Formula, RayMean
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.polynomial import Polynomial, Ring, exponents

MAX_CHANNELS = 24
MAX_PARAMETERS = 6


@dataclass(frozen=True)
class Fraction:
    """F(δ) = D22 + D21 Δ (I - D11 Δ)⁻¹ D12, with Δ = diag(δ[parameters]) and each |δ| ≤ 1."""

    D11: Array
    D12: Array
    D21: Array
    D22: Array
    parameters: np.ndarray


@np.errstate(all="ignore")
def fraction(
    field: Formula | RayMean, lower: Array, upper: Array, names: Sequence[str]
) -> Fraction:
    """Represent `field` on a box. Raises `NoFormulaError`, with the term, if it is not rational."""
    axes = [axis for axis in field.axes if upper[axis] > lower[axis]]
    program = field.entries() if isinstance(field, Formula) else field.ends
    for index, (op, _, number) in enumerate(program.steps):
        rational = op in ("arg", "const", "add", "mul") or (op == "pow" and number % 1 == 0)
        if not rational and program.dependence[index] & set(axes):
            raise NoFormulaError(f"the term {describe_step(program, index, names)} is not rational")
    if isinstance(field, RayMean):
        raise NoFormulaError("it is an integral over the inputs, which is not rational")
    if len(axes) > MAX_PARAMETERS:
        raise NoFormulaError(
            f"it varies along {len(axes)} axes, past the limit of {MAX_PARAMETERS}"
        )

    ring = Ring(len(axes))
    rows, columns = field.shape
    network = _Network(ring, columns)
    entries = ring.expand(program, ring.on_box(lower, upper, axes))
    outputs = [
        sum(network.through(entries[i * columns + j], j) for j in range(columns))
        for i in range(rows)
    ]
    return network.solved(np.array(outputs))


class _Network:
    """Signals joined by linear equations; a signal is a row of weights on numbered slots.

    The first slots are the inputs. Each later one is w = δ·z for an earlier slot z, or the unknown
    y of a division, which obeys denominator·y = z.
    """

    def __init__(self, ring: Ring, inputs: int) -> None:
        self.ring, self.inputs = ring, inputs
        self.unit = np.eye(inputs + 2 * MAX_CHANNELS)
        self.slots: dict[tuple[int, int], int] = {}
        self.divisions: dict[int, Array] = {}

    def through(self, polynomial: Polynomial, slot: int) -> Array:
        """Return the signal that is `polynomial` times a slot."""
        signal = np.zeros(len(self.unit))
        for monomial, c in polynomial.terms.items():
            end = slot
            for generator, count in reversed(exponents(monomial).items()):
                for _ in range(count):
                    end = self._times(generator, end)
            signal[end] += c
        return signal

    def _times(self, generator: int, source: int) -> int:
        if (generator, source) not in self.slots:
            slot = self.slots[generator, source] = self.inputs + len(self.slots)
            if slot >= len(self.unit) or len(self._channels()) > MAX_CHANNELS:
                raise NoFormulaError(f"it needs more than the limit of {MAX_CHANNELS} channels")
            if generator >= self.ring.arity:
                denominator = self.ring.calls[generator - self.ring.arity][1]
                self.divisions[slot] = self.through(denominator, slot) - self.unit[source]
        return self.slots[generator, source]

    def _channels(self) -> list[tuple[int, int, int]]:
        return [(*key, slot) for key, slot in self.slots.items() if key[0] < self.ring.arity]

    def solved(self, outputs: Array) -> Fraction:
        """Eliminate the unknowns of the divisions."""
        parameters, sources, slots = np.array(self._channels(), dtype=int).reshape(-1, 3).T
        basis = self.unit[:, [*slots, *range(self.inputs)]]
        if unknown := list(self.divisions):
            equations = np.array(list(self.divisions.values()))
            try:
                basis[unknown] = -np.linalg.solve(equations[:, unknown], equations @ basis)
            except np.linalg.LinAlgError:
                raise NoFormulaError("a denominator rounds to zero at the box's centre") from None
        if not (np.isfinite(basis).all() and np.isfinite(outputs @ basis).all()):
            raise NoFormulaError("its coefficients overflow")
        D11, D12 = np.split(basis[sources], [len(slots)], axis=1)
        D21, D22 = np.split(outputs @ basis, [len(slots)], axis=1)
        return Fraction(D11, D12, D21, D22, parameters)
