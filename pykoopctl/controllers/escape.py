"""A search for a start near the operating point from which a loop runs away.

Huge gains on lifted states can leave the Jacobian stable, with next to no basin around it.
"""

from collections.abc import Callable, Generator, Iterator

import numpy as np
from scipy import integrate

from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.models.frame import Equations, Frame
from pykoopctl.symbolic.evaluator import Evaluator

#: The starts lie within this share of the way from the operating point to the region's edge.
NEAR = 0.1
#: In widths of the region. A run has escaped if it is ever gone, or is far out at the end. It may
#: pass far out on its way back, as under a fast controller.
_GONE, _FAR, _BACK = 1e6, 10, NEAR / 10
_STARTS = 16
_STEPS = 80


def escaping_start(
    frame: Frame, plant: Equations, law: LinearLaw, dt: Timebase, extent: tuple[Array, Array]
) -> Array | None:
    """Return a state from which the plant runs away under a law on z, if a few trials find one."""
    origin, loop = frame.observables.origin[:, None], _Loop(frame, plant, law)
    widths = np.ptp([*extent, origin[:, 0]], axis=0)[:, None]
    starts = origin + NEAR * (scatter(*extent, _STARTS) - origin)
    with np.errstate(all="ignore"):
        for _, x in zip(range(_STEPS), loop.run(starts, dt, widths), strict=False):
            # A run that leaves the plant's domain is NaN, and shows nothing.
            distances = (np.abs(x - origin) / widths)[widths[:, 0] > 0].max(axis=0, initial=0)
            if (distances > _GONE).any() or not (distances > _BACK).any():
                break
    return starts[:, np.nanargmax(distances)] if (distances > _FAR).any() else None


class _Loop:
    """The plant under the law, for many runs at once: each is a column."""

    def __init__(self, frame: Frame, plant: Equations, law: LinearLaw) -> None:
        phi, self.law, self.discrete = frame.observables, law, bool(plant.dt)
        self.update = Evaluator(plant.update, plant.update.arity)
        self.lift = Evaluator(phi.program or phi, len(phi.states))
        resting = frame.held | dict(zip(frame.inputs, frame.u_op, strict=True))
        self.u_op = np.array([[resting[name]] for name in plant.inputs])
        self.driven = np.equal.outer(plant.inputs, frame.inputs)

    def step(self, x: Array, memory: Array) -> tuple[Array, Array]:
        """Return all the plant's inputs, and the law's next memory."""
        law, z = self.law, self.lift(x)
        return self.u_op + self.driven @ (law.C @ memory + law.D @ z), law.A @ memory + law.B @ z

    def run(self, x: Array, dt: Timebase, widths: Array) -> Iterator[Array]:
        """Yield the states after each sample, or each step of the integrator."""
        memory, n = self.law.start @ self.lift(x), len(x)
        if not dt:
            scales = np.vstack([widths, np.full((len(memory), 1), np.inf)])
            for joint in _flow(self._rate, np.vstack([x, memory]), np.inf, scales):
                yield joint[:n]
            return
        while True:
            u, memory = self.step(x, memory)
            if self.discrete:
                yield (x := self.update(np.vstack([x, u])))
            else:
                x = yield from _flow(lambda x, u=u: self.update(np.vstack([x, u])), x, dt, widths)

    def _rate(self, joint: Array) -> Array:
        x, memory = np.vsplit(joint, [len(joint) - len(self.law.A)])
        u, change = self.step(x, memory)
        return np.vstack([self.update(np.vstack([x, u])), change])


def _flow(
    rate: Callable[..., Array], x: Array, duration: float, scales: Array
) -> Generator[Array, None, Array]:
    """Yield x along x' = rate(x) and return its end, which is NaN if that cannot be reached."""

    def flat(_: float, y: Array) -> Array:
        return np.nan_to_num(rate(y.reshape(x.shape))).ravel()

    if np.isfinite(x).all():
        atol = np.broadcast_to(1e-6 * np.where(scales > 0, scales, 1.0), x.shape).ravel()
        solver = integrate.RK45(flat, 0.0, x.ravel(), duration, atol=atol)
        while solver.status == "running":
            solver.step()
            yield solver.y.reshape(x.shape)
        if solver.status == "finished":
            return solver.y.reshape(x.shape)
    yield x * np.nan
    return x * np.nan
