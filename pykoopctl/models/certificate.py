"""A bound on a model's error, with all that is needed to check it again."""

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.display import html_table
from pykoopctl.linear.channel import Channel
from pykoopctl.models.frame import Frame
from pykoopctl.models.regions import Box, Points, Region
from pykoopctl.read_only import ReadOnlyArrays
from pykoopctl.symbolic.fields import Field, Opaque
from pykoopctl.symbolic.tracing import Traced

#: A label, and the text beside it.
Row = tuple[str, str]

_METHODS = {
    "auto": "branch and bound on enclosures of {}",
    "polytope": "the vertices of a polytope around B, confirmed by enclosures",
    "lfr": "a linear fractional representation of B, confirmed by enclosures",
    "grid": "a check of every point; nothing is proven between them",
    "sampled": "{} has no formula, as for a Python function, so the box was only searched",
}


@dataclass(frozen=True, eq=False)
class Trust:
    """Formulas traced from Python functions, and at how many points they were `compared`."""

    compared: int
    parts: tuple[Traced, ...] = ()

    def __str__(self) -> str:
        if not self.compared:
            return "traced from a Python function that is no longer at hand to compare it with"
        return (
            f"traced from Python code, and compared with it at {self.compared:,} points of the "
            "region. The bound is for that formula"
        )


@dataclass(frozen=True, eq=False)
class Subject(ReadOnlyArrays):
    """The error dynamics e⁺ = A e + (B(p) - B̂) u + r(p), ε = C e, less B̂ and the region.

    `outputs` labels the rows of C and of the feedthrough D, weights included. `frame` is the
    model's, and `signals` has the plant's names for its states and inputs. `caveat` says what B
    stands for, if that is not simply the plant.
    """

    A: Array
    C: Array
    D: Array
    discrete: bool
    B: Field
    residual: Field | None
    frame: Frame
    signals: tuple[str, ...]
    outputs: tuple[str, ...]
    caveat: str = ""
    trust: Trust | None = None
    #: Why the plant or an observable has no formula.
    obstacles: tuple[str, ...] = ()

    def __deepcopy__(self, memo: object) -> "Subject":
        return self

    def __getstate__(self) -> dict[str, object]:
        frame = replace(self.frame, observables=self.frame.observables.picklable())
        return vars(self) | {"frame": frame}

    @property
    def is_opaque(self) -> bool:
        """Whether B or r can only be evaluated."""
        return isinstance(self.B, Opaque) or isinstance(self.residual, Opaque)

    @property
    def has_formulas(self) -> bool:
        """Whether B and r are formulas that are known to be the plant's."""
        return not (self.is_opaque or (self.trust and not self.trust.compared))

    def ranges(self, region: Region) -> Array:
        """Return how far each output varies on the region.

        That is exact for a state. Otherwise it is sampled, so a share of it errs on the large side.
        """
        points = region.spread(self.signals, 4096)
        if isinstance(region, Points):
            ends = [pick(v) for v in region.values.values() for pick in (np.argmin, np.argmax)]
            points = np.hstack([points, region.take(self.signals, np.array(ends))])
        else:
            points = np.hstack([points, np.column_stack(region.limits(self.signals))])
        x, u = np.split(points, [len(self.frame.states)])
        with np.errstate(all="ignore"):
            values = self.C @ self.frame.observables(x) + self.D @ u
        return np.ptp(values[:, np.isfinite(values).all(axis=0)], axis=1)

    def channel(self, discount: float | None) -> Channel:
        """Return the dynamics of the error weighted by discount**time."""
        if discount is None:
            return Channel(self.A, self.C, self.discrete)
        if self.discrete:  # The weight that B gains is moved to C, which gives the same outputs.
            return Channel(discount * self.A, discount * self.C, True)
        return Channel(self.A + math.log(discount) * np.eye(len(self.A)), self.C, False)


@dataclass(frozen=True, eq=False)
class ResidualShare:
    """What a residual r adds to the bound: `gain` times ‖r‖₂, where each |r| is at most `peak`."""

    gain: float
    peak: float
    X: Array = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Certificate:
    """A bound on the error ε between a plant and an LTI model that start from the same state.

    It holds while the plant's states and inputs stay in `region`. Print it to read the claim,
    which starts with each output's tube if there is a residual.

    Attributes
    ----------
    gamma : float
        ‖ε‖ ≤ gamma·‖u‖₂, plus ``residual.gain``·‖r‖₂ if there is a residual. For a tube, no
        output's error exceeds gamma times its range.
    p : str
        How ε is measured: by its energy ("inf"), by its peak ("gh2"), or step by step ("tube").
        A tube rests on no LMI, so `lower`, `gap`, `X` and `residual` say nothing of it.
    lower : float
        The largest norm found among the frozen error systems. No valid gamma is below it.
    gap : float
        The share by which gamma may exceed the least that the LMIs allow.
    X, B_hat : array
        With gamma, they satisfy the LMIs at every point of the region.
    region : region
    method : str
        "auto", "polytope" or "lfr" on a box, "grid" on finitely many points, or "sampled".
    discount : float or None
        If given, every signal in the bound is weighted by discount**time.
    residual : object or None
        For an inexact model: its ``gain``, and the ``peak`` of r on the region.
    tube : array (outputs, steps + 1) or None
        For a tube: the bound on each output's whole error at each step, as from `error_tube`.
    dt : float or None
        For a tube in continuous time: the time between its steps.
    """

    gamma: float
    p: str
    lower: float
    gap: float
    X: Array
    B_hat: Array
    region: Region
    method: str
    discount: float | None
    residual: ResidualShare | None
    _subject: Subject
    _witnesses: Array
    _check: Callable[["Certificate"], bool]
    tube: Array | None = None
    dt: float | None = None
    #: Gives the rows of the verdict. That takes a search, so it waits until they are shown.
    _judge: Callable[["Certificate"], list[Row]] | None = None
    #: What that search found, kept for a plant whose function was not saved.
    _widths: Array | None = None
    #: The model's own arrays, each beside a copy from when it was certified.
    _ties: tuple[tuple[Array, Array], ...] = ()

    @property
    def _void(self) -> bool:
        return not (math.isfinite(self.gamma) and all(np.array_equal(*tie) for tie in self._ties))

    @property
    def proven(self) -> bool:
        """Whether the bound covers every point of `region`, and is not just sampled."""
        trust = self._subject.trust
        return not (self._void or self.method == "sampled" or (trust and not trust.compared))

    def verify(self) -> bool:
        """Check the claim again, over the whole region, with NumPy and no solver."""
        return not self._void and self._check(self)

    @cached_property
    def _verdict(self) -> list[Row]:
        return self._judge(self) if self._judge else []

    def _rows(self) -> list[Row]:
        if self._void:
            return [("Void", "the model was edited after it was certified; call certify() again")]
        subject, share, by_lmis = self._subject, self.residual, self.tube is None
        bound = [("Bound", self._gain_bound())] * by_lmis
        rows = self._verdict + bound if share else bound + self._verdict
        rows += [
            ("Error e", f"plant minus model in {', '.join(subject.outputs)}, from the same state"),
        ]
        if share:
            rows += [(
                "Residual r",
                f"what the observables miss, |r| <= {rounded_up(share.peak)} on the region. The "
                "bound's first term is only the input's share",
            )]  # fmt: skip
        if self.discount is not None:
            weight = f"is exponentially weighted by {self.discount:g}**t"
            rows += [("Discount", f"every signal {weight}{', except in the tube' * bool(share)}")]
        stays = "stay in" if isinstance(self.region, Box) else "stay on"
        rows += [("Region", f"trajectories must {stays} {self.region}")]
        rows += [("Relative to", subject.caveat)] if subject.caveat else []
        rows += [("Formula", str(subject.trust))] if subject.trust else []
        rows += [("No formula", obstacle) for obstacle in subject.obstacles]
        method = self.method if self.proven else f"{self.method}, not proven"
        how = _METHODS[self.method].format("B" if by_lmis else "the error of one step")
        tight = f"frozen systems reach {self.lower:.6g}; gap to the LMI optimum {self.gap:.2%}"
        return [*rows, ("Method", f"{method} ({how})")] + [("Tightness", tight)] * by_lmis

    def _gain_bound(self) -> str:
        name, size = ("l2 gain", "2") if self.p == "inf" else ("generalised H2", "inf")
        bound = f"||e||_{size} <= {rounded_up(self.gamma)} ||u||_2"
        if self.residual:
            bound += f" + {rounded_up(self.residual.gain)} ||r||_2"
        return f"{bound}  ({name})"

    def __repr__(self) -> str:
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=f"{label:<12}", subsequent_indent=" " * 12)
            for label, text in self._rows()
        )

    def _repr_html_(self) -> str:
        return html_table(["Certificate", ""], self._rows())


def rounded_up(value: float, digits: int = 7) -> str:
    """Write a bound so that rounding never makes it smaller."""
    if not 1e-300 < value < math.inf:
        return repr(float(value)) if value else "0"
    step = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return f"{math.ceil(value / step) * step:.{digits}g}"


def bound_to(certificate: Certificate, A: Array, B: Array, C: Array, D: Array) -> Certificate:
    """Return the certificate tied to a model's own arrays, so that editing them voids it."""
    if not (np.array_equal(A, certificate._subject.A) and np.array_equal(B, certificate.B_hat)):
        return voided(certificate)
    return replace(certificate, B_hat=B, _ties=tuple((M, M.copy()) for M in (A, B, C, D)))


def settles(
    certificate: Certificate, subject: Subject, region: Region, discount: float | None, p: str
) -> bool:
    """Tell whether a model's certificate is already the tight bound of this error system."""
    own = certificate._subject
    return (
        (certificate.p, certificate.region, certificate.discount) == (p, region, discount)
        and certificate.gap <= 1e-3
        and own.B is subject.B
        and np.array_equal(own.C, subject.C)
    )


def voided(certificate: Certificate) -> Certificate:
    """Return a certificate that claims nothing."""
    return replace(certificate, gamma=math.inf, lower=0.0, gap=math.inf)
