"""Proposals of a nonlinear term to add, or of a shape to add to a term."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem
from pykoopctl.identification.state_space.fitting.static_terms import StaticTerm, shape_values
from pykoopctl.identification.state_space.structure.screening import Screen

_DRIVES = ("x", "y", "xy")
_QUANTILES = (0.08, 0.28, 0.5, 0.72, 0.92)
_MOST_FORMS = 14


def with_another_term(
    screen: Screen, count: int, radians: Array, rng: np.random.Generator
) -> list[ShootingFit]:
    """Return the fit with each of the `count` most promising terms, of different shapes if it can.

    `radians` is the angle that a unit of each output would stand for, if it were one.
    """
    fit, s = screen.fit, screen.fit.signals
    system, n, rows = fit.system, fit.system.order, np.eye(len(fit.system.G))
    terms = list(_terms(fit, radians, rng))
    gains = screen.gains(np.array([term(s) for term in terms]), [rows[:, :n], rows[:, n:], rows])
    # First-order gains fall short of the final ones, so only half of each price is asked.
    reading = np.array(["u" in term.reads for term in terms])
    merits = np.log1p(-gains) + fit.unit_price * np.array([[n], [1], [n + 1]])
    merits[1:] += fit.choice_price * (not any("y" in term.drives for term in system.terms))
    merits[1:, reading] += 0.3 if system.feedthrough else np.inf
    taken: dict[object, int] = {}
    ranked = []
    for j in np.argsort(merits.min(axis=0)):
        kind = terms[j].shapes, terms[j].is_product, terms[j].reads
        taken[kind] = taken.get(kind, 0) + 1
        if "sine" in terms[j].shapes and len(taken) > 2:  # The output is hardly an angle.
            taken[kind] += count
        ranked.append((taken[kind], replace(terms[j], drives=_DRIVES[merits[:, j].argmin()])))
    ranked.sort(key=lambda entry: entry[0])
    return [ShootingFit(system.with_term(term), fit.runs, fit.x) for _, term in ranked[:count]]


def with_another_shape(screen: Screen, count: int) -> list[ShootingFit]:
    """Return the fit with each of the `count` most promising shapes added to one of its terms."""
    fit, s, found = screen.fit, screen.fit.signals, []
    for index, (term, h) in enumerate(zip(fit.system.terms, fit.system.H.T, strict=True)):
        z, *factor = term.forms @ s
        shapes = [*_shapes(z), ("fourth power", -z.mean(), 0.0), ("fifth power", -z.mean(), 0.0)]
        values = np.array([shape_values(shape, z + t, a) for shape, t, a in shapes])
        if h.any():
            gains = screen.gains(values * (factor[0] if factor else 1), [h[:, None]])[0]
            found += [(g, index, term.with_shape(*c)) for g, c in zip(gains, shapes, strict=True)]
    best = {(i, term.shapes): (g, i, term) for g, i, term in sorted(found, key=lambda f: f[0])}
    return [
        ShootingFit(fit.system.with_replaced(index, term), fit.runs, fit.x)
        for _, index, term in sorted(best.values(), key=lambda f: -f[0])[:count]
    ]


def with_a_shape_swapped(fit: ShootingFit) -> Iterator[LureSystem]:
    """Replace each term's function by the closest one of each other shape, alone."""
    s = fit.signals
    for index, term in enumerate(fit.system.terms):
        if term.is_product:
            continue
        z, w = term.forms[0] @ s, term(s)
        closest: dict[str, tuple[float, StaticTerm]] = {}
        for shape, t, a in _shapes(z):
            basis = np.column_stack([shape_values(shape, z + t, a), -z, -s[-1]])
            c, *trend = solution = np.linalg.lstsq(basis, w)[0]
            misfit = float(np.linalg.norm(basis @ solution - w))
            record = closest[shape][0] if shape in closest else 0.7 * float(np.linalg.norm(w))
            if (shape,) != term.shapes and misfit < record:
                other = replace(term, shapes=(shape,), weights=np.array([[c, t, a]]))
                closest[shape] = misfit, replace(other, trend=tuple(trend))
        yield from (fit.system.with_replaced(index, other) for _, other in closest.values())


def _terms(fit: ShootingFit, radians: Array, rng: np.random.Generator) -> Iterator[StaticTerm]:
    s, n = fit.signals, fit.system.order
    natural, others = _forms(fit, rng)

    def term(forms: list[Array], shape: str, t: float, a: float) -> StaticTerm:
        used = np.any(forms, axis=0)
        reads = "x" * int(used[:n].any()) + "u" * int(used[n:-1].any())
        return StaticTerm(np.array(forms), (shape,), np.array([[1.0, t, a]]), reads, "x")

    for form in natural:
        yield from (term([form], *shape) for shape in _shapes(form @ s))
    for form in others:
        yield from (term([form], shape, 0.0, 0.0) for shape in ("square", "cube"))
    for i, form in enumerate(natural):
        yield from (term([form, other], "line", 0.0, 0.0) for other in natural[:i][:4])
    yield from sines(fit, radians)


def sines(fit: ShootingFit, radians: Array) -> Iterator[StaticTerm]:
    """Propose the sine of each output that may be an angle, at four phases."""
    for output, angle in zip(_outputs(fit.system), radians, strict=True):
        if angle and np.ptp(output @ fit.signals) > 0:
            for phase in np.arange(4) * np.pi / 4:
                weights = np.array([[1.0, phase / angle, angle]])
                yield StaticTerm(output[None], ("sine",), weights, "x", "x")


def _outputs(system: LureSystem) -> Array:
    """The forms that give the outputs, as far as the states do so linearly."""
    forms = system.G[system.order :].copy()
    forms[:, system.order :] = 0
    return forms


def _forms(fit: ShootingFit, rng: np.random.Generator) -> tuple[list[Array], list[Array]]:
    """Return forms of unit spread: those that physics suggests, and others.

    The first are the inputs, the outputs, their rates, and the arguments of the present terms.
    """
    system, n, s = fit.system, fit.system.order, fit.signals
    outputs, units = _outputs(system), np.eye(len(s))
    rates = outputs.copy()
    rates[:, :n] = outputs[:, :n] @ (system.A - np.eye(n))
    present = [term.forms[0] for term in system.terms]
    natural = [*units[n:-1], *outputs, *rates, *present][:_MOST_FORMS]
    ahead = outputs[:, :n] @ system.G[:n]
    drawn = rng.normal(size=(4 * (n - 1), len(s)))
    drawn[:, n:] = 0

    def distinct(forms: list[Array]) -> list[Array]:
        kept: list[Array] = []
        for form in forms:
            z = form @ s
            if z.std() > 1e-9:
                form = (form - z.mean() * units[-1]) / z.std()
                if all(abs(np.mean((form @ s) * (other @ s))) < 0.9999 for other in kept):
                    kept.append(form)
        return kept

    return distinct(natural), distinct([*ahead, *drawn])


def _shapes(z: Array) -> list[tuple[str, float, float]]:
    """Return shapes (name, t, a) that bend within the range of z."""
    spread, middle, places = z.std() + 1e-12, z.mean(), np.quantile(z, _QUANTILES)
    return [
        ("square", -middle, 0.0),
        ("cube", -middle, 0.0),
        *(("kink", -place, 0.2 * spread) for place in places),
        *(("tanh", -place, 3 / spread) for place in places),
        *(("saturation", -(a + b) / 2, (b - a) / 2) for a, b in (places[[0, -1]], places[[1, -2]])),
        ("tanh", -places[2], 1 / spread),
        ("tanh", -places[2], 12 / spread),
    ]
