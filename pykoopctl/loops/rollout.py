"""One timed run of a controller on the true plant."""

import time
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.controller import Controller
from pykoopctl.errors import KoopmanError
from pykoopctl.loops.wiring import Wiring, advance


class Rollout(NamedTuple):
    """The samples up to the end, or up to the `failure` that stopped the run."""

    t: Array
    x: Array
    u: Array
    seconds: list[float]
    failure: str | None


def run(
    wiring: Wiring, controller: Controller, t: Array, x: Array, reference: Array | None
) -> Rollout:
    """Simulate with a fresh memory, which leaves that of `compute` alone."""
    memory, others = np.zeros(len(controller._memory_labels)), wiring.resting
    states, inputs, seconds, failure = [x], [], [], None
    try:
        for now in t:
            y = wiring.measure(now, states[-1], others, None, memory)
            start = time.perf_counter()
            u, memory = controller._step(memory, *controller._read(y, reference))
            seconds.append(time.perf_counter() - start)
            inputs.append(wiring.inputs(u, others))
            if len(states) < len(t):
                with np.errstate(all="ignore"):
                    x = advance(wiring.plant, wiring.dt, now, states[-1], inputs[-1], None)
                if not np.isfinite(x).all():
                    raise KoopmanError("The plant's state is no longer finite.")
                states.append(x)
    except KoopmanError as error:
        failure = str(error)
    inputs += [np.full(wiring.plant.ninputs, np.nan)] * (len(states) - len(inputs))
    return Rollout(t[: len(states)], np.transpose(states), np.transpose(inputs), seconds, failure)
