"""Controllers of every kind, and seeded closed loops in which their bounds are active."""

import shutil
from functools import cache
from typing import NamedTuple

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.codegen.compiler import find_compiler
from pykoopctl.codegen.self_test import Sample

needs_compiler = pytest.mark.skipif(not find_compiler(), reason="there is no C compiler")
needs_cross_compiler = pytest.mark.skipif(
    not shutil.which("arm-none-eabi-gcc"), reason="there is no cross compiler arm-none-eabi-gcc"
)

#: A pendulum with a wind on it.
SWING = {"th": "th + 0.05*w", "w": "w + 0.05*(9*sin(th) - 0.5*w + 8*u + wind)"}
#: Two tanks in metres and in cubic metres a second, with the disturbance between the pumps.
TANKS = {"h1": "(q1 - 2e-4*sqrt(h1))/0.02", "h2": "(q2 - leak + 2e-4*(sqrt(h1) - sqrt(h2)))/0.03"}
PUMPS = {"q1": (1.2e-4, 2.6e-4), "q2": (0, 1e-4)}
TANK_REGION = {"h1": (0.5, 1.5), "h2": (0.8, 2), "leak": (0, 4e-5), **PUMPS}


class Case(NamedTuple):
    """A discrete-time plant whose outputs are its states, and what to do with its controller."""

    plant: ct.NonlinearIOSystem
    controller: ct.NonlinearIOSystem
    start: list
    bounds: dict
    references: tuple = ()
    disturbances: tuple = ()


@cache
def swing():
    plant = kc.plant(SWING, inputs=["u", "wind"], dt=0.05)
    region = kc.box(th=(-1, 1), w=(-3, 3), u=(-1, 1), wind=(-1, 1))
    lpv = kc.lift(plant, ["th", "w", "sin(th)"], region=region)
    return plant, lpv, kc.linearize(plant)


@cache
def tanks():
    flow = kc.plant(TANKS, inputs=["q1", "leak", "q2"], dt=0)
    rest = {"q1": 2e-4, "leak": 2e-5, "q2": 5e-5}
    lpv = kc.lift(flow, ["h1", "h2"], region=TANK_REGION, operating_point=rest)
    return kc.sample(flow, 20, region=TANK_REGION), lpv, kc.linearize(flow, operating_point=rest)


def feedback():
    plant = kc.gallery.paper().plant
    model, bounds = kc.lift(plant).frozen([0, 0], [0]), {"u": (-0.2, 0.3)}
    controller = kc.state_feedback(model, kc.lqr(model, 1, 1)[0], input_bounds=bounds)
    return Case(plant, controller, [2, -1], bounds)


def feedback_with_integrals_and_an_extended_filter():
    plant, lpv, linear = tanks()
    K = kc.lqr(linear[:, ["q1", "q2"]], 1, 1e7, integral={"h2": 1e-5})[0]
    estimator = kc.kalman(lpv, process_noise=1e-4, sensor_noise=1e-4, measured="h2")
    options = {"track": "h2", "disturbances": "leak", "estimator": estimator, "dt": 20}
    controller = kc.state_feedback(linear, K, input_bounds=PUMPS, **options)
    return Case(plant, controller, [0.7, 1.0], PUMPS, ([1.0, 1.8],), ([0, 4e-5],))


def linear_with_delays():
    plant = kc.plant({"a": "0.8*a + 0.3*b", "b": "0.5*b - 0.1*a**2 + u"}, inputs=["u"], dt=True)
    t, u = np.arange(200), np.random.default_rng(0).uniform(-0.3, 0.3, 200)
    a = ct.input_output_response(plant, t, u).y[0]
    data = ct.TimeResponseData(t, a, None, u, output_labels=["a"], input_labels=["u"])
    model, bounds = kc.edmd(data, delays=1), {"u": (-0.15, 0.2)}
    options = {"rate_bounds": (-0.1, 0.1), "track": "a", "offset_free": True}
    controller = kc.mpc(model, 8, 1, 0.1, input_bounds=bounds, **options)
    return Case(plant, controller, [1, 0], bounds, ([-0.5, 0.5],))


def linear_with_everything():
    plant, _, linear = tanks()
    controller = kc.mpc(
        linear,
        10,
        {"h2": 1},
        1e6,
        input_bounds=PUMPS,
        state_bounds={"h1": (None, 1.1)},
        soft=1e3,
        move_weight=1e6,
        moves=4,
        track="h2",
        offset_free=True,
        disturbances="leak",
        estimator=kc.kalman(linear, process_noise=1e-4, sensor_noise=1e-4, measured="h2"),
        dt=20,
    )
    return Case(plant, controller, [0.7, 1.0], PUMPS, ([1.0, 1.9],), ([0, 4e-5],))


def linear_tightened():
    example = kc.gallery.paper()
    region = kc.box(x1=(-0.5, 0.5), x2=(-1, 1), u=(-0.1, 0.1))
    lpv = example.lift()
    model = lpv.frozen([0, 0], [0])
    error = kc.error_system(lpv, model, region)
    controller = kc.mpc(model, 4, 1, 0.01, terminal_cost=2, tighten=error)
    return Case(example.plant, controller, [0.45, 0.5], {"u": (-0.1, 0.1)})


def nonlinear_with_hard_bounds():
    plant, lpv, _ = swing()
    bounds = {"u": (-0.9, 0.9), "wind": (0, 0)}
    limits = {"state_bounds": {"w": (-0.4, 0.4)}, "rate_bounds": {"u": (-0.9, 0.9)}}
    controller = kc.mpc(lpv, 12, [10, 0.1], 0.1, input_bounds=bounds, **limits)
    return Case(plant, controller, [0.7, 0.3], bounds)


def nonlinear_warm_with_more_references_than_inputs():
    plant, lpv, _ = swing()
    bounds = {"u": (-0.75, 0.75)}
    options = {"track": ["th", "w"], "disturbances": "wind", "warm_start": True, "iterations": 2}
    controller = kc.mpc(lpv, 10, [10, 1], 1, input_bounds=bounds, **options)
    return Case(plant, controller, [0.5, 0.3], bounds, ([-0.3, 0.3], [-0.1, 0.1]), ([-0.5, 0.5],))


def nonlinear_with_everything():
    plant, lpv, _ = tanks()
    controller = kc.mpc(
        lpv,
        6,
        {"h2": 1},
        [1e6, 3e6],
        input_bounds=PUMPS,
        state_bounds={"h1": (None, 1.1)},
        soft=1e3,
        move_weight=1e6,
        moves=3,
        track="h2",
        offset_free=True,
        disturbances="leak",
        estimator=kc.kalman(lpv, process_noise=1e-4, sensor_noise=1e-4, measured="h2"),
        warm_start=True,
        dt=20,
    )
    return Case(plant, controller, [0.7, 1.0], PUMPS, ([1.0, 1.9],), ([0, 4e-5],))


CASES = [
    feedback,
    feedback_with_integrals_and_an_extended_filter,
    linear_with_delays,
    linear_with_everything,
    linear_tightened,
    nonlinear_with_hard_bounds,
    nonlinear_warm_with_more_references_than_inputs,
    nonlinear_with_everything,
]


def closed_loop(case, steps, seed=0, ahead=3):
    """Run the controller in Python under noise. Return its samples, and its inputs (steps, ·)."""
    plant, controller, rng = case.plant, case.controller, np.random.default_rng(seed)

    def staircase(ranges):
        levels = [rng.uniform(*ends, steps + ahead) for ends in ranges]
        return np.reshape(levels, (-1, steps + ahead))[:, np.arange(steps + ahead) // 5]

    r, w = staircase(case.references), staircase(case.disturbances)
    read = [plant.state_labels.index(n) for n in controller.input_labels if n in plant.state_labels]
    names = controller.output_labels + controller.input_labels[len(read) + len(r) :]
    x, samples, inputs = np.array(case.start, dtype=float), [], []
    controller.reset()
    for k in range(steps):
        y = x[read] + 1e-3 * rng.normal(size=len(read))
        samples.append(Sample(y, r[:, k : k + ahead], w[:, k : k + ahead]))
        inputs.append(answer(controller, samples[-1]))
        given = dict(zip(names, [*inputs[-1], *w[:, k]], strict=True))
        x = plant.dynamics(0, x, [given[name] for name in plant.input_labels])
    controller.reset()
    return samples, np.array(inputs)


def answer(controller, sample):
    reference, disturbance = (preview if preview.size else None for preview in sample[1:])
    return controller.compute(sample.measured, reference, disturbance=disturbance)
