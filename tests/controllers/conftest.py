"""Plants and models that the tests of controllers share."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl import gallery
from pykoopctl.loops.closed_loop import closed_loop


class Case:
    """A gallery plant with its LPV model, and that model frozen at the operating point."""

    def __init__(self, example):
        self.plant, self.region, self.lpv = example.plant, example.region, example.lift()
        self.rest = self.lpv.operating_point
        self.model = self.lpv.frozen(self.rest.states, self.rest.inputs)


@pytest.fixture(scope="session")
def paper():
    return Case(gallery.paper())


@pytest.fixture(scope="session")
def pendulum():
    return Case(gallery.pendulum())


@pytest.fixture(scope="session")
def tanks():
    return Case(gallery.two_tanks())


@pytest.fixture(scope="session")
def reactor():
    return Case(gallery.reactor())


@pytest.fixture(scope="session")
def motor():
    return Case(gallery.dc_motor())


@pytest.fixture(scope="session")
def simulate():
    def simulate(plant, controller, steps, x0, inputs=0.0, params=None):
        loop = closed_loop(plant, controller)
        start = np.append(x0, np.zeros(loop.nstates - len(x0)))
        t = np.arange(steps) * float(loop.dt)
        return ct.input_output_response(loop, t, inputs, start, params=params, squeeze=False)

    return simulate


@pytest.fixture(scope="session")
def delay_model(tanks):
    """A model of the tanks from the pump and the lower level alone."""
    q = np.repeat(np.random.default_rng(0).uniform(0.03, 0.05, 60), 10)
    t = np.arange(len(q)) * 5.0
    h2 = ct.input_output_response(tanks.plant, t, q, [1, 1]).y[1]
    data = ct.TimeResponseData(t, h2, None, q, output_labels=["h2"], input_labels=["q"])
    return kc.edmd(data, delays=2)
