"""Ready plants, each with observables and a region.

>>> example = kc.gallery.paper()
>>> model = kc.l2_optimal(example.lift(), example.region)
>>> round(model.certificate.gamma, 2)
22.97

Plants from physics are sampled, so that they suit a digital controller; pass ``dt=0`` to keep
continuous time, or another sampling time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import control as ct

from pykoopctl.lifting.lift import lift
from pykoopctl.models.dictionaries import monomials
from pykoopctl.models.discretisation import sample
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.plant import plant
from pykoopctl.models.regions import Region, box

__all__ = [
    "cart_pole",
    "dc_motor",
    "duffing",
    "paper",
    "pendulum",
    "reactor",
    "slow_manifold",
    "two_tanks",
    "van_der_pol",
]


@dataclass(frozen=True, eq=False)
class Example:
    """A plant with what is needed to model it. `discount` is None unless the plant is unstable."""

    plant: ct.NonlinearIOSystem
    observables: Any
    region: Region
    operating_point: ct.OperatingPoint | None = None
    discount: float | None = None

    def lift(self) -> KoopmanLPV:
        """Return the plant's LPV model in these observables."""
        return lift(
            self.plant, self.observables, region=self.region, operating_point=self.operating_point
        )


def _physical(
    name: str, rates: Mapping[str, str], params: Mapping[str, float], region: Region, dt: float
) -> ct.NonlinearIOSystem:
    inputs = [signal for signal in region.bounds if signal not in rates]
    continuous = plant(rates, inputs=inputs, dt=0, params=params, name=name)
    return sample(continuous, dt, region=region) if dt else continuous


def paper() -> Example:
    """The discrete-time example of Iacob, Tóth and Schoukens (2022). Its lifting is exact."""
    equations = {"x1": "a1*x1 + u", "x2": "a2*x2 - a3*x1**2 + x1**2*u"}
    params = {"a1": 0.7, "a2": 0.7, "a3": 0.5}
    return Example(
        plant(equations, inputs=["u"], dt=True, params=params, name="paper"),
        ["x1", "x2", "x1**2"],
        box(x1=(-2.5, 2.5), x2=(-10, 2.7), u=(-1.6, 2.1)),
    )


def slow_manifold(*, dt: float = 0.1) -> Example:
    """A fast state x2 that is drawn to the parabola of a slow state x1. Its lifting is exact."""
    rates = {"x1": "-slow*x1 + u", "x2": "fast*(x1**2 - x2)"}
    region = box(x1=(-1, 1), x2=(-1, 1.5), u=(-0.5, 0.5))
    system = _physical("slow_manifold", rates, {"slow": 0.5, "fast": 2.0}, region, dt)
    return Example(system, ["x1", "x2", "x1**2"], region)


def pendulum(*, dt: float = 0.05) -> Example:
    """A damped pendulum, pushed sideways."""
    rates = {"theta": "omega", "omega": "-g*sin(theta) - damping*omega + u*cos(theta)"}
    region = box(theta=(-1, 1), omega=(-2, 2), u=(-2, 2))
    system = _physical("pendulum", rates, {"g": 9.81, "damping": 0.5}, region, dt)
    return Example(system, monomials(3), region)


def duffing(*, dt: float = 0.1) -> Example:
    """A forced mass on a hardening spring."""
    rates = {"x": "v", "v": "-damping*v - x - hardening*x**3 + u"}
    region = box(x=(-1, 1), v=(-1, 1), u=(-1, 1))
    system = _physical("duffing", rates, {"damping": 0.5, "hardening": 0.5}, region, dt)
    return Example(system, monomials(3), region)


def van_der_pol(*, dt: float = 0.1) -> Example:
    """A forced Van der Pol oscillator. Its origin is unstable, so its norms are discounted."""
    rates = {"x": "v", "v": "mu*(1 - x**2)*v - x + u"}
    region = box(x=(-2.5, 2.5), v=(-3, 3), u=(-1, 1))
    system = _physical("van_der_pol", rates, {"mu": 0.5}, region, dt)
    return Example(system, monomials(3), region, discount=0.3 ** (dt or 1))


def cart_pole(*, dt: float = 0.02) -> Example:
    """An upright pole on a cart that the force F pushes, in SI units. Its norms are discounted."""
    push = "(F + m*sin(theta)*(l*omega**2 - g*cos(theta)))/(M + m*sin(theta)**2)"
    swing = f"(g*sin(theta) - cos(theta)*{push})/l"
    rates = {"x": "v", "v": push, "theta": "omega", "omega": swing}
    params = {"M": 1.0, "m": 0.1, "l": 1.0, "g": 9.8}
    region = box(x=(-1, 1), v=(-1.5, 1.5), theta=(-0.4, 0.4), omega=(-1.5, 1.5), F=(-15, 15))
    system = _physical("cart_pole", rates, params, region, dt)
    return Example(system, [*rates, "theta**3"], region, discount=0.005 ** (dt or 1))


def two_tanks(*, dt: float = 5.0) -> Example:
    """Two tanks in cascade: levels in metres, time in seconds, pump flow q as a rate of level."""
    rates = {"h1": "q - k*sqrt(h1)", "h2": "k*sqrt(h1) - k*sqrt(h2)"}
    region = box(h1=(0.4, 1.8), h2=(0.4, 1.8), q=(0.02, 0.06))
    system = _physical("two_tanks", rates, {"k": 0.04}, region, dt)
    return Example(system, monomials(2), region, ct.OperatingPoint([1.0, 1.0], [0.04]))


def reactor(*, dt: float = 0.05) -> Example:
    """An exothermic stirred tank at its cool steady state: c in mol/L, T and Tc in K, minutes."""
    reaction = "k0*exp(-E/T)*c"
    rates = {"c": f"1 - c - {reaction}", "T": f"350 - T + heat*{reaction} + cooling*(Tc - T)"}
    params = {"k0": 7.2e10, "E": 8750.0, "heat": 209.2, "cooling": 2.092}
    region = box(c=(0.88, 1.0), T=(305, 322), Tc=(280, 298))
    rest = ct.find_operating_point(_physical("reactor", rates, params, region, 0), [0.95, 312], 290)
    return Example(_physical("reactor", rates, params, region, dt), monomials(2), region, rest)


def dc_motor(*, dt: float = 0.02) -> Example:
    """A bilinear DC motor in per-unit values, with armature voltage v and field current f."""
    rates = {"i": "(v - R*i - f*w)/L", "w": "(f*i - friction*w)/J"}
    params = {"R": 0.25, "L": 0.05, "J": 0.5, "friction": 0.4}
    region = box(i=(-1, 2), w=(0.5, 1.5), v=(0.8, 1.4), f=(0.8, 1.2))
    system = _physical("dc_motor", rates, params, region, dt)
    return Example(system, ["i", "w"], region, ct.OperatingPoint([0.4, 1.0], [1.1, 1.0]))
