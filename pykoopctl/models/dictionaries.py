"""Families of observables: monomials, radial basis functions and harmonics."""

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.symbolic.parser import MAX_EXPONENT, quoted
from pykoopctl.typing import Numbers

MAX_OBSERVABLES = 500

Extent = tuple[Array, Array]


@dataclass(frozen=True, kw_only=True)
class Dictionary(ABC):
    """A recipe for observables, which becomes expressions once the states are known."""

    states: tuple[str, ...] | None

    def expand(self, states: Sequence[str], origin: Array, extent: Extent | None) -> list[str]:
        """Return the expressions, for states that work about `origin` and within `extent`."""
        checks.known_names(self.states or (), states, "the dictionary's states")
        chosen = [states.index(name) for name in self.states or states]
        require_size(self._size(len(chosen)))
        within = None if extent is None else (extent[0][chosen], extent[1][chosen])
        return self._terms([quoted(states[i]) for i in chosen], origin[chosen], within)

    @abstractmethod
    def _size(self, states: int) -> int: ...

    @abstractmethod
    def _terms(self, names: list[str], origin: Array, extent: Extent | None) -> list[str]: ...


def require_size(count: int) -> None:
    """Refuse a set of observables that is too large."""
    if count > MAX_OBSERVABLES:
        raise InputError(
            f"There would be {count:,} observables, past the limit of {MAX_OBSERVABLES}. Use a "
            "lower degree or count, or apply the dictionary to fewer states with states=."
        )


def deviation(name: str, centre: float) -> str:
    """Write ``name - centre`` as a factor."""
    return f"({name} {'-' if centre > 0 else '+'} {_number(abs(centre))})" if centre else name


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _names(states: Any) -> tuple[str, ...] | None:
    if isinstance(states, str):
        return (states,)
    if states is not None and not (isinstance(states, list | tuple) and states):
        raise InputError(f"states must be a list of state names, not {states!r}.")
    return None if states is None else tuple(dict.fromkeys(states))


def _widths(extent: Extent | None, maker: str, option: str) -> Array:
    if extent is None:
        raise InputError(
            f"{maker}() takes its scale from a region. Pass region=, or give {option}."
        )
    return np.where(extent[1] > extent[0], extent[1] - extent[0], 1.0)


def _per_state(values: Array, names: list[str], what: str) -> Array:
    return (
        np.full(len(names), values.item())
        if values.size == 1
        else checks.vector(values, names, what)
    )


def _positive(values: Any, what: str) -> Array | None:
    if values is not None and not np.all(checks.real_array(values, what) > 0):
        raise InputError(f"{what} must be positive, not {values!r}.")
    return None if values is None else np.array(values, dtype=float)


@dataclass(frozen=True)
class _Monomials(Dictionary):
    degree: int

    def _size(self, states: int) -> int:
        return math.comb(states + self.degree, states) - 1

    def _terms(self, names: list[str], origin: Array, extent: Extent | None) -> list[str]:
        if extent is not None:  # Any centre gives the same span, so take one that reads well.
            digits = 3 - np.floor(np.log10(_widths(extent, "monomials", "")))
            origin = np.array(
                [round(float(c), int(k)) for c, k in zip(origin, digits, strict=True)]
            )
        factors = [deviation(name, centre) for name, centre in zip(names, origin, strict=True)]
        return names + [
            "*".join(base if k == 1 else f"{base}**{k}" for base, k in Counter(term).items())
            for degree in range(2, self.degree + 1)
            for term in itertools.combinations_with_replacement(factors, degree)
        ]


@dataclass(frozen=True, eq=False)
class _Gaussians(Dictionary):
    centers: int | Array
    width: Array | None

    def _size(self, states: int) -> int:
        return self.centers if isinstance(self.centers, int) else self.centers.size // states

    def _terms(self, names: list[str], origin: Array, extent: Extent | None) -> list[str]:
        if isinstance(self.centers, int):
            span = _widths(extent, "rbf", "the centers as an array")
            assert extent is not None
            unit = qmc.Halton(len(names), rng=0).random(self.centers).T
            centers = extent[0][:, None] + span[:, None] * unit
        else:
            centers, _ = checks.batch(self.centers, names, "centers")
        if self.width is None:
            width = _widths(extent, "rbf", "width=") / centers.shape[1] ** (1 / len(names))
        else:
            width = _per_state(self.width, names, "width")
        squares = [
            [f"({deviation(name, c)}/{_number(w)})**2" for c in row]
            for name, row, w in zip(names, centers, width, strict=True)
        ]
        return [f"exp(-{' - '.join(column)})" for column in zip(*squares, strict=True)]


@dataclass(frozen=True, eq=False)
class _Harmonics(Dictionary):
    harmonics: int
    period: Array

    def _size(self, states: int) -> int:
        return 2 * self.harmonics * states

    def _terms(self, names: list[str], origin: Array, extent: Extent | None) -> list[str]:
        rates = 2 * math.pi / _per_state(self.period, names, "period")
        return [
            f"{wave}({name})" if k * rate == 1 else f"{wave}({_number(k * rate)}*{name})"
            for k in range(1, self.harmonics + 1)
            for name, rate in zip(names, rates, strict=True)
            for wave in ("sin", "cos")
        ]


def monomials(degree: int, *, states: Sequence[str] | None = None) -> Dictionary:
    """All monomials of degree 1 to `degree`, in the deviations from the operating point.

    Parameters
    ----------
    degree : int
        The highest total degree. For a constant, add the observable ``"1"``.
    states : list of str, optional
        The states to use; by default all.

    Examples
    --------
    >>> plant = kc.plant({"a": "0.5*a + u", "b": "0.2*b"}, inputs=["u"], dt=True)
    >>> list(kc.lift(plant, kc.monomials(2)).observables)
    ['a', 'b', 'a**2', 'a*b', 'b**2']
    """
    degree = checks.integer(degree, "The degree", least=1, most=MAX_EXPONENT)
    return _Monomials(degree, states=_names(states))


def rbf(
    centers: Numbers, *, width: Numbers | None = None, states: Sequence[str] | None = None
) -> Dictionary:
    """Gaussian radial basis functions, exp(-Σ((x - center)/width)²).

    Parameters
    ----------
    centers : int or array (states, centers)
        The centres, or how many to spread evenly over the region or the data.
    width : float or array (states,), optional
        By default, about the distance between evenly spread centres.
    states : list of str, optional
        The states to use; by default all.

    Examples
    --------
    >>> plant = kc.plant({"x": "0.5*sin(x) + u"}, inputs=["u"], dt=True)
    >>> len(kc.lift(plant, kc.rbf(4), region=kc.box(x=(-1, 1), u=(-1, 1))).observables)
    5
    """
    if not np.asarray(centers, dtype=object).ndim:
        centers = checks.integer(centers, "The number of centers", least=1, most=MAX_OBSERVABLES)
    elif not (centers := checks.real_array(centers, "centers")).size:
        raise InputError("rbf() needs at least one center.")
    return _Gaussians(centers, _positive(width, "width"), states=_names(states))


def fourier(
    harmonics: int, *, period: Numbers = 2 * math.pi, states: Sequence[str] | None = None
) -> Dictionary:
    """The sine and the cosine of 2πkx/period, for each state x and k = 1 to `harmonics`.

    Parameters
    ----------
    harmonics : int
        The highest multiple of the base frequency.
    period : float or array (states,)
        The longest period. The default suits angles in radians.
    states : list of str, optional
        The states to use; by default all.

    Examples
    --------
    >>> plant = kc.plant({"x": "0.5*sin(x) + u"}, inputs=["u"], dt=True)
    >>> list(kc.lift(plant, kc.fourier(1), region=kc.box(x=(-1, 1), u=(-1, 1))).observables)
    ['x', 'sin(x)', 'cos(x)']
    """
    harmonics = checks.integer(harmonics, "The number of harmonics", least=1, most=MAX_OBSERVABLES)
    periods = _positive(checks.real_array(period, "period"), "period")
    assert periods is not None
    return _Harmonics(harmonics, periods, states=_names(states))
