"""Draw the manual's figures into a folder: ``python examples/figures.py docs/images``."""

import sys
from pathlib import Path

import control as ct
import numpy as np

import pykoopctl as kc


def figures():
    paper = kc.gallery.paper()
    lpv, t = paper.lift(), np.arange(200)
    data = ct.input_output_response(
        paper.plant, t, np.random.default_rng(0).normal(0, 0.5, len(t)), [1, 1]
    )
    models = {
        "ℓ2-optimal": kc.l2_optimal(lpv, paper.region),
        "H2-optimal": kc.h2_optimal(lpv, paper.region),
        "EDMD": kc.edmd(data, lpv.observables, A=lpv.A),
    }
    table = kc.compare(lpv, models, paper.region)
    yield "input-matrix", table.plot_input_matrix()
    yield "frequency-response", table.plot_frequency_response()
    yield "tradeoff", kc.tradeoff(lpv, paper.region, data).plot()

    pendulum = kc.gallery.pendulum()
    lpv, t = pendulum.lift(), np.arange(41) * pendulum.plant.dt
    models = {
        "Koopman model": kc.l2_optimal(lpv, pendulum.region),
        "linearisation": kc.linearize(pendulum.plant),
    }
    run = kc.compare(lpv, models, pendulum.region).simulate(t, 2.0, [0.8, 0])
    yield "tube", run.plot_error()
    yield "trajectories", run.plot()

    rates = {"theta": "omega", "omega": "4*sin(theta) - 0.5*omega + u"}
    region = kc.box(theta=(-2, 2), omega=(-4, 4), u=(-3, 3))
    plant = kc.sample(kc.plant(rates, inputs="u", dt=0), 0.1, region=region)
    controller = kc.optimal_feedback(kc.lift(plant, list(rates), region=region), 1, 1, region)
    yield "basin", kc.region_of_attraction(plant, controller, region, time_limit=5).plot()

    push = "(F + 0.1*sin(theta)*(omega**2 - 9.8*cos(theta)))/(1 + 0.1*sin(theta)**2)"
    rates = {"x": "v", "v": push, "theta": "omega", "omega": f"9.8*sin(theta) - cos(theta)*{push}"}
    region = kc.box(x=(-1, 1), v=(-2, 2), theta=(-0.4, 0.4), omega=(-1.5, 1.5), F=(-15, 15))
    plant = kc.sample(kc.plant(rates, inputs=["F"], dt=0), 0.05, region=region)
    controller = kc.optimal_feedback(kc.lift(plant, region=region), Q=1, R=0.1, region=region)
    yield "cart-pole", kc.region_of_attraction(plant, controller, region).plot(["theta", "omega"])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, plot in figures():
        plot.figure.savefig(folder / f"{name}.png", dpi=100)
