"""Time a step of MPC, lifting included, against control.optimal and against the model's size.

Run it with OPENBLAS_NUM_THREADS=1. It fails if the inputs differ from those of control.optimal by
more than 1e-3, or if the step is less than 1,000 times faster.
"""

import sys
import time

import numpy as np
from control import optimal

import pykoopctl as kc

HORIZON = 20
STARTS = [[2.0, 1.0], [-2.0, 2.0], [1.5, -2.0], [-1.5, -1.0], [2.4, 0.0]]


def timed(function, states):
    """Return the function's results, and its median seconds a call."""
    results, seconds = [], []
    for x in states:
        start = time.perf_counter()
        results.append(function(x))
        seconds.append(time.perf_counter() - start)
    return np.ravel(results), np.median(seconds)


def against_control_optimal():
    example = kc.gallery.paper()
    model, Q = kc.h2_optimal(example.lift(), example.region), np.diag([1.0, 1.0, 0.0])
    bounds = optimal.input_range_constraint(model, [-0.1], [0.1])
    ours = kc.mpc(model, HORIZON, Q, 1, input_bounds=bounds, terminal_cost=Q)
    problem = optimal.OptimalControlProblem(
        model,
        np.arange(HORIZON + 1),
        optimal.quadratic_cost(model, Q, 1),
        [bounds],
        terminal_cost=optimal.quadratic_cost(model, Q, None),
    )

    def solve(x):
        return problem.compute_trajectory(model.lift(x), print_summary=False).inputs.ravel()[:-1]

    theirs, slow = timed(solve, STARTS)
    _, fast = timed(ours.compute, np.tile(STARTS, (1000, 1)))
    plans = np.array([ours.plan(x).u[0, :-1] for x in STARTS])
    active = np.isclose(np.abs(plans), 0.1).sum(axis=1)
    difference = np.abs(plans.ravel() - theirs).max()
    print(f"3 observables, horizon {HORIZON}, active bounds in each plan: {active.tolist()}")
    print(
        f"  control.optimal {1e3 * slow:.0f} ms, mpc {1e6 * fast:.0f} us: {slow / fast:,.0f} times"
    )
    print(f"  largest difference in any planned input: {difference:.1e}")
    return active.all() and difference <= 1e-3 and slow / fast >= 1000


def against_the_number_of_observables():
    example, rng = kc.gallery.pendulum(), np.random.default_rng(0)
    points = rng.uniform([-1, -2, -2], [1, 2, 2], (3000, 3)).T
    following = [example.plant.dynamics(0, p[:2], p[2:]) for p in points.T]
    data = kc.snapshots(points[:2], points[2:], np.transpose(following), dt=0.05)
    states, first = points[:2].T / 2, None
    print(f"Pendulum, horizon {HORIZON}, random states")
    for degree in 1, 3, 6, 9, 13:
        model = kc.edmd(data, kc.monomials(degree), ridge=1e-6, max_radius=0.999)
        controller = kc.mpc(model, HORIZON, 1, 0.01, input_bounds=(-0.5, 0.5))
        _, seconds = timed(controller.compute, states)
        first = first or seconds
        print(
            f"  {model.nstates:3} observables: {1e6 * seconds:.0f} us, {seconds / first:.2f} times"
        )
    controller = kc.mpc(example.lift(), HORIZON, 1, 0.01, input_bounds=(-0.5, 0.5))
    _, seconds = timed(controller.compute, states[:200])
    print(f"  LPV model: {1e6 * seconds:.0f} us, {seconds / first:.0f} times")


if __name__ == "__main__":
    passed = against_control_optimal()
    against_the_number_of_observables()
    sys.exit(not passed)
