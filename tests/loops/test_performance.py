import itertools

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers.feedback.lqr import lqr
from pykoopctl.controllers.feedback.state_feedback import state_feedback
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.errors import InputError
from pykoopctl.loops.performance import compare_controllers


def test_costs_on_the_papers_plant(paper):
    starts = np.transpose([*itertools.product(np.linspace(-1.5, 1.5, 7), np.linspace(-2, 2, 5))])
    gains = {"none": [0, 0, 0], "LQR": lqr(paper.model, 1, 1)[0]}
    controllers = {name: state_feedback(paper.model, K) for name, K in gains.items()}
    table = compare_controllers(paper.plant, controllers, np.arange(30), starts, 1, 1)
    assert table.to_pandas()["cost"].round(2).to_dict() == {"none": 8.19, "LQR": 7.30}


def test_violations_failures_and_display():
    plant = kc.plant({"x": "2*x + u"}, inputs=["u"], dt=True)
    model = kc.lift(plant).frozen([0], [0])
    bounds = {"input_bounds": (-1, 1), "state_bounds": (-1, 1)}
    controllers = {"<b>$dead": state_feedback(model, 2), "MPC": mpc(model, 3, 1, 1, **bounds)}
    table = compare_controllers(plant, controllers, np.arange(5), [0.1, 0.9, 3], 1, 1, **bounds)
    row = table["<b>$dead"]
    assert row["cost"] == pytest.approx(5 * (0.01 + 0.81 + 9) / 3)
    assert (row["violations"], row["excess"], row["failures"]) == (2, 5, 0)
    assert (table["MPC"]["cost"], table["MPC"]["violations"], table["MPC"]["failures"]) == (
        np.inf,
        0,
        1,
    )
    assert "MPC, start 2: The MPC problem is infeasible" in str(table)
    assert "<b>" not in table._repr_html_()
    plot = table.plot(start=2)
    plot.figure.canvas.draw()
    assert isinstance(plot, ct.ControlPlot)
    np.testing.assert_allclose(plot.lines[1, 0][0].get_ydata(), [-6, 0, 0, 0, 0])


def test_cost_is_measured_from_the_operating_point(tanks, simulate):
    controller, t = mpc(tanks.model, 5, 1, 50, track="h2"), np.arange(10) * 5
    arguments = tanks.plant, {"a": controller}, t, [1, 1], [1, 2], 3
    assert compare_controllers(*arguments)["a"]["cost"] < 1e-20
    point = {"h1": 1.21, "h2": 1.21, "q": 0.044}
    table = compare_controllers(*arguments, reference=1.21, operating_point=point)
    errors = simulate(tanks.plant, controller, 10, [1, 1], 1.21).y.T - list(point.values())
    assert table["a"]["cost"] == pytest.approx(np.sum(errors**2 * [1, 2, 3]))
    with pytest.raises(InputError, match="pass operating_point="):
        compare_controllers(*arguments, reference=1.21)


def test_refusals(tanks, delay_model):
    plant, good = tanks.plant, {"a": mpc(tanks.model, 2, 1, 1)}
    for arguments, message in [
        ((plant, {}, [0, 5], [1, 1]), "dict by name"),
        ((plant, good, [0, 1], [1, 1]), "dt=5 apart"),
        ((plant, good, [0, 5], np.ones((3, 2))), "one row for each"),
        ((plant, {"b": mpc(delay_model, 2, 1, 1)}, [0, 5], [1, 1]), "share no operating point"),
    ]:
        with pytest.raises(InputError, match=message):
            compare_controllers(*arguments, 1, 1)
