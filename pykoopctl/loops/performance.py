"""Several controllers on the true plant, side by side."""

from collections.abc import Mapping
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy import linalg

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import intervals
from pykoopctl.controllers.controller import Controller
from pykoopctl.controllers.weights import weight
from pykoopctl.display import NamedRows
from pykoopctl.errors import InputError
from pykoopctl.loops.rollout import Rollout, run
from pykoopctl.loops.wiring import Wiring, require_plant
from pykoopctl.models.operating_point import read_operating_point
from pykoopctl.models.plant import provenance_of
from pykoopctl.models.provenance import FITTED
from pykoopctl.plotting.time_series import plot_runs
from pykoopctl.simulation.prediction import read_signals
from pykoopctl.typing import Axes, Bounds, Numbers, OperatingPoint, Values, Weight

#: An excess below this share of a bound's size is a solver's tolerance, not a violation.
_TOLERANCE = 1e-6
_COLUMNS = {
    "cost": ("mean cost", 1, "#.4g"),
    "violations": ("violations", 1, "d"),
    "excess": ("largest excess", 1, ".2g"),
    "failures": ("failures", 1, "d"),
    "time": ("ms a step", 1000, ".3f"),
}


@dataclass(frozen=True, eq=False, repr=False)
class ControllerComparison(NamedRows):
    """From `compare_controllers`. It prints as a table, and ``comparison[name]`` is a row.

    A row is a dict: "cost", the mean over the runs, inf if any failed; "violations", the number of
    runs that broke a bound; "excess", the most by which one did; "failures", the number of runs
    that diverged or that the controller refused to go on with; "time", the median seconds a step.
    """

    _rows: dict[str, dict[str, float]]
    _runs: dict[str, list[Rollout]]
    _labels: list[str]
    _bounds: Array
    _fitted: bool

    def plot(self, *, start: int = 0, ax: Axes | None = None) -> ct.ControlPlot:
        """Plot every controller's states and inputs from the initial state number `start`."""
        first = next(iter(self._runs.values()))
        start = checks.integer(start, "start", most=len(first) - 1)
        chosen = {name: runs[start] for name, runs in self._runs.items()}
        curves = {name: (one.t, np.vstack([one.x, one.u])) for name, one in chosen.items()}
        return plot_runs(curves, self._labels, len(first[0].x), self._bounds, ax)

    def _table(self) -> tuple[list[str], list[list[str]], list[str]]:
        rows = [
            [name, *(format(row[key] * unit, form) for key, (_, unit, form) in _COLUMNS.items())]
            for name, row in self._rows.items()
        ]
        notes = [f"Violations and failures count runs, of {len(next(iter(self._runs.values())))}."]
        notes += [f"The runs are relative to {FITTED}."] * self._fitted
        for name, runs in self._runs.items():
            notes += [f"{name}, start {i}: {r.failure}" for i, r in enumerate(runs) if r.failure][
                :1
            ]
        return ["controller", *(title for title, _, _ in _COLUMNS.values())], rows, notes


def compare_controllers(
    plant: ct.NonlinearIOSystem,
    controllers: Mapping[str, Controller],
    timepts: Numbers,
    initial_states: Values,
    Q: Weight,
    R: Weight,
    *,
    input_bounds: Bounds | None = None,
    state_bounds: Bounds | None = None,
    operating_point: OperatingPoint | None = None,
    reference: Values | None = None,
) -> ControllerComparison:
    """Run sampled controllers on the plant, and measure cost, violations and time per step.

    The cost of a run is Σ (xᵀQx + uᵀRu) over `timepts`, in deviations from `operating_point`.

    Parameters
    ----------
    plant : control.NonlinearIOSystem
        Inputs that a controller does not drive are held at zero or, if they were sliced off its
        model, at their operating values.
    controllers : dict
        By name, controllers from `state_feedback` or `mpc`.
    timepts : array (times,)
        One sample apart.
    initial_states : array (states,) or (states, runs)
    Q, R : float, array or dict
        The weights on the plant's states and inputs.
    input_bounds, state_bounds : (lower, upper) or dict, optional
        What counts as a violation, at the samples after the first for states. They are not
        enforced, nor passed to the controllers.
    operating_point : control.OperatingPoint, (x, u) or dict, optional
        By default, the one that the controllers share.
    reference : array or dict, optional
        A constant reference for every controller. It needs `operating_point`, the steady state
        that it should lead to.

    Examples
    --------
    >>> plant = kc.plant({"x": "0.5*x + u"}, inputs=["u"], dt=True)
    >>> model = kc.lift(plant).frozen([0], [0])
    >>> controllers = {"none": kc.state_feedback(model, 0), "MPC": kc.mpc(model, 5, 1, 1)}
    >>> table = kc.compare_controllers(plant, controllers, np.arange(30), [1.0], 1, 1)
    >>> round(table["none"]["cost"], 3), round(table["MPC"]["cost"], 3)
    (1.333, 1.133)
    """
    states, inputs = require_plant(plant).state_labels, plant.input_labels
    if not isinstance(controllers, Mapping) or not controllers:
        raise InputError('controllers must be a dict by name, such as {"MPC": mpc(...)}.')
    starts, _ = checks.batch(initial_states, states, "initial_states")
    if not starts.size:
        raise InputError("initial_states is empty; give at least one state.")
    W = linalg.block_diag(weight(Q, states, "Q"), weight(R, inputs, "R"))
    bounds = np.hstack(
        [
            intervals(state_bounds, states, "state_bounds"),
            intervals(input_bounds, inputs, "input_bounds"),
        ]
    )
    wirings = {name: Wiring(plant, controller) for name, controller in controllers.items()}
    for name, wiring in wirings.items():
        if not wiring.dt:
            raise InputError(f"{name} runs in continuous time; build it with dt= to compare it.")
        t, _ = read_signals(timepts, 0.0, (), wiring.dt)
    if operating_point is not None:
        centre = np.concatenate(read_operating_point(operating_point, states, inputs))
    elif reference is None:
        centre = _shared_point(controllers, wirings)
    else:
        raise InputError("With reference=, pass operating_point=: the cost is measured from it.")
    wanted = {name: one._reference(reference) for name, one in controllers.items()}
    if any(one is not None and one.shape[1] > 1 for one in wanted.values()):
        raise InputError("reference= must be constant here: give one value for each signal.")
    runs = {
        str(name): [run(wirings[name], one, t, x, wanted[name]) for x in starts.T]
        for name, one in controllers.items()
    }
    rows = {name: _scores(some, W, centre, bounds) for name, some in runs.items()}
    return ControllerComparison(rows, runs, states + inputs, bounds, bool(provenance_of(plant)))


def _shared_point(controllers: Mapping[str, Controller], wirings: Mapping[str, Wiring]) -> Array:
    points = []
    for name, wiring in wirings.items():
        frame, x = controllers[name]._frame, np.full(wiring.plant.nstates, np.nan)
        if not frame.observables.origin.any():
            x[:] = 0.0
        elif set(frame.states) <= set(states := wiring.plant.state_labels):
            x[[states.index(name) for name in frame.states]] = frame.observables.origin
        elif not wiring.reads_outputs and len(wiring.read) == len(frame.states):
            x[wiring.read] = frame.observables.origin
        points.append(np.append(x, wiring.inputs(frame.u_op, wiring.resting)))
    if not np.allclose(points, points[0], rtol=1e-6, atol=0):
        raise InputError(
            "The controllers share no operating point for all the plant's states. Pass the "
            "operating_point= from which the cost is measured."
        )
    return points[0]


def _scores(runs: list[Rollout], W: Array, centre: Array, bounds: Array) -> dict[str, float]:
    sizes = np.where(np.isfinite(bounds), np.abs(bounds), 0.0).max(axis=0)
    costs, excesses = [], []
    for one in runs:
        signals = np.vstack([one.x, one.u]).T
        with np.errstate(all="ignore"):
            cost = np.sum((signals - centre) @ W * (signals - centre))
        costs.append(cost if np.isfinite(cost) and not one.failure else np.inf)
        excess = np.maximum(bounds[0] - signals, signals - bounds[1])
        excess[0, : len(one.x)] = 0.0
        excesses.append(excess[excess > _TOLERANCE * np.where(sizes, sizes, 1e-3)].max(initial=0))
    seconds = [value for one in runs for value in one.seconds]
    return {
        "cost": float(np.mean(costs)),
        "violations": int(np.count_nonzero(excesses)),
        "excess": float(max(excesses)),
        "failures": sum(one.failure is not None for one in runs),
        "time": float(np.median(seconds)) if seconds else np.inf,
    }
