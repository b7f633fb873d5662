"""Time a step of nonlinear MPC against CasADi's solvers, on the same closed loops.

Run it with OPENBLAS_NUM_THREADS=1, and name problems to run only those. Times are CPU time. Each
loop is run several times, in turn with the others, and each of its steps counts with its median.
It fails if a cost is 0.2% off that of CasADi's fastest solver, or a speed is below its target.
"""

import sys
import time
from functools import partial
from types import SimpleNamespace

import casadi
import control as ct
import numpy as np

import pykoopctl as kc

HORIZON, STEPS, DT, REPEATS = 20, 60, 0.05, 5


def pendulum(x, u, lib):
    return [x[1], (0.73575 * lib.sin(x[0]) + u[0] - 0.1 * x[1]) / 0.0375]


def cart_pole(x, u, lib):
    sin, cos, spin = lib.sin(x[1]), lib.cos(x[1]), x[3] ** 2
    mass = 1 + 0.1 * sin**2
    push, turn = u[0] + 0.1 * sin * (spin - 9.8 * cos), -u[0] * cos - 0.1 * spin * cos * sin
    return [x[2], x[3], push / mass, (turn + 10.78 * sin) / mass]


#: The rate of the state, the bound on the input, its weight, and the start.
PROBLEMS = {
    "pendulum": (pendulum, 0.75, 1.0, [1.2, 1.0]),
    "cart_pole": (cart_pole, 30.0, 0.1, [0.5, 0.7, 0.0, 0.0]),
}
SILENT = {"print_header": False, "print_iter": False, "print_info": False, "error_on_fail": False}
SOLVERS = {
    "ipopt": {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}},
    "fatrop": {"structure_detection": "auto", "fatrop": {"print_level": 0, "tol": 1e-6}},
    "sqpmethod": {
        "qpsol": "qrqp",
        "qpsol_options": SILENT,
        **dict.fromkeys(["print_header", "print_iteration", "print_status"], False),
    },
}
#: How many times as fast as CasADi's fastest solver a controller's median step must be.
TARGETS = {"pykoopctl, warm start": 0.5, "compiled": 10, "compiled, warm start": 10}


def problem(rate, bound, R, start):
    def euler(x, u, lib=np):
        return [x[i] + DT * change for i, change in enumerate(rate(x, u, lib))]

    n = len(start)
    states = [f"x{i}" for i in range(n)]
    plant = ct.nlsys(lambda t, x, u, _: np.array(euler(x, u)), states=states, inputs="u", dt=DT)
    linear = kc.linearize(plant)
    P = ct.dlqr(linear.A, linear.B, np.eye(n), R)[1]
    return SimpleNamespace(step=euler, n=n, bound=bound, R=R, P=P, start=start, plant=plant)


def ours(p):
    """Return, by name, functions that each start a controller afresh."""
    region = dict.fromkeys(p.plant.state_labels, (-1, 1)) | {"u": (-p.bound, p.bound)}
    lpv = kc.lift(p.plant, p.plant.state_labels, region=region)
    cold, warm = (
        kc.mpc(lpv, HORIZON, 1, p.R, input_bounds=(-p.bound, p.bound), warm_start=warm_start)
        for warm_start in (False, True)
    )
    controllers = {"pykoopctl": cold, "pykoopctl, warm start": warm}
    controllers |= {"compiled": cold.compile(), "compiled, warm start": warm.compile()}
    return {name: lambda c=c: c.reset() or c.compute for name, c in controllers.items()}


def peer(p, name):
    """Multiple shooting, started from the last solution and multipliers, one sample on.

    Return the solver as Python calls it, and wrapped with the shift in one function of CasADi's.
    """
    x = [casadi.SX.sym(f"x{k}", p.n) for k in range(HORIZON + 1)]
    u, now = [casadi.SX.sym(f"u{k}") for k in range(HORIZON)], casadi.SX.sym("now", p.n)
    cost = casadi.bilin(p.P, x[-1]) + sum(
        casadi.sumsqr(x[k]) + p.R * u[k] ** 2 for k in range(HORIZON)
    )
    gaps = [x[k + 1] - casadi.vertcat(*p.step(x[k], u[k], casadi)) for k in range(HORIZON)]
    unknowns = casadi.vertcat(*(part for pair in zip(x, u, strict=False) for part in pair), x[-1])
    equations = casadi.vertcat(gaps[0], x[0] - now, *gaps[1:])
    options = {"print_time": False, "equality": [True] * equations.numel(), **SOLVERS[name]}
    solver = casadi.nlpsol(
        name, name, {"x": unknowns, "p": now, "f": cost, "g": equations}, options
    )
    limit = np.resize([np.inf] * p.n + [p.bound], unknowns.numel())

    stage, rows = p.n + 1, np.arange(equations.numel()).reshape(-1, p.n)
    onwards = [*range(stage, len(limit)), *range(len(limit) - stage, len(limit))]
    shifts = {
        "x": onwards,
        "lam_x": onwards,
        "lam_g": rows[[2, 0, *range(3, len(rows)), -1]].ravel().tolist(),
    }
    bounds = {"lbx": casadi.DM(-limit), "ubx": casadi.DM(limit), "lbg": 0, "ubg": 0}

    def sample(state, x, lam_x, lam_g):
        found = solver(p=state, x0=x, lam_x0=lam_x, lam_g0=lam_g, **bounds)
        return [found["x"][p.n], *(found[key][shift] for key, shift in shifts.items())]

    symbols = [casadi.MX.sym("given", size) for size in (p.n, *map(len, shifts.values()))]
    wrapped = casadi.Function("sample", symbols, sample(*symbols))

    def started(function):
        guess = np.resize([*p.start, 0.0], len(limit))
        memory = [casadi.DM(guess), casadi.DM.zeros(len(limit)), casadi.DM.zeros(rows.size)]

        def compute(state):
            first, *memory[:] = function(state.tolist(), *memory)
            return [float(first)]

        return compute

    return partial(started, sample), partial(started, wrapped)


def run(p, compute):
    """Return the closed loop's cost, and the seconds of each step."""
    x, cost, seconds = np.array(p.start), 0.0, []
    for _ in range(STEPS):
        start = time.process_time()
        u = compute(x)
        seconds.append(time.process_time() - start)
        cost, x = cost + x @ x + p.R * u[0] ** 2, np.array(p.step(x, u))
    return cost, seconds


def compare(title):
    p = problem(*PROBLEMS[title])
    peers, entrants = {}, {}
    for name in SOLVERS:
        peers[f"CasADi, {name}"], entrants[f"CasADi, {name}, wrapped"] = peer(p, name)
    del entrants["CasADi, ipopt, wrapped"]  # Its own time dwarfs Python's.
    entrants = peers | entrants | ours(p)
    rounds = [{name: run(p, start()) for name, start in entrants.items()} for _ in range(REPEATS)]
    costs = {name: rounds[0][name][0] for name in entrants}
    steps = {name: np.median([one[name][1] for one in rounds], axis=0) for name in entrants}
    fastest, passed = min(peers, key=lambda name: np.median(steps[name])), True
    print(f"{title:30}{'cost':>10}{'median us':>11}{'speed':>7}{'worst us':>10}{'speed':>7}")
    for name, seconds in steps.items():
        speed, worst = (of(steps[fastest]) / of(seconds) for of in (np.median, np.max))
        print(
            f"  {name:28}{costs[name]:10.3f}{1e6 * np.median(seconds):11.0f}{speed:7.2f}"
            f"{1e6 * seconds.max():10.0f}{worst:7.2f}"
        )
        if name in TARGETS:
            passed &= speed >= TARGETS[name] and abs(costs[name] / costs[fastest] - 1) <= 0.002
    return passed


if __name__ == "__main__":
    results = [compare(title) for title in sys.argv[1:] or PROBLEMS]
    sys.exit(not all(results))
