"""Time both syntheses beside the paper's recipe, and on problems far larger than the paper's.

Run it from the checkout as ``python -m tests.benchmarks.synthesis_speed [CASE ...]``, with
OPENBLAS_NUM_THREADS=1 and the `benchmark` extra. Each line runs in a process of its own, so that
the peak memory is its own. Times include the lifting, and exclude imports.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import pykoopctl as kc
from tests.plants import PAPER_GRID, chain, dense, paper_lmis

SYNTHESES = {"inf": kc.l2_optimal, "gh2": kc.h2_optimal}


def paper(region=None):
    example = kc.gallery.paper()
    return example.lift(), region or example.region


def full_grid(points):
    """A grid of about this many points, on every axis of which B depends."""
    equations = {"a": "0.6*a + (1 + b**2/2)*u", "b": "0.5*b - 0.4*a**2 + sin(a)*u"}
    axis = np.linspace(-1, 1, round(points ** (1 / 3)))
    return kc.lift(kc.plant(equations, inputs="u", dt=True)), kc.grid(a=axis, b=axis, u=axis)


def large_box():
    """Six states and two inputs, with a polynomial B that varies along all eight axes."""
    equations = {
        "a": "0.6*a + (1 + 0.3*c*d)*u + 0.2*e*v",
        "b": "0.5*b + 0.2*a + (1 - 0.4*f**2)*v + 0.3*a*u",
        "c": "0.7*c - 0.3*a**2 + (b**2 - 0.5*e)*u",
        "d": "-0.4*d + 0.3*a*b + (0.5*c*f + d**2)*v",
        "e": "0.3*e + 0.2*c + 0.4*a*e*u + 0.2*b*c*v",
        "f": "0.8*f - 0.2*d + 0.3*(e**2 - a*d)*u + 0.3*v",
    }
    lpv = kc.lift(kc.plant(equations, inputs=["u", "v"], dt=True))
    return lpv, kc.box(dict.fromkeys("abcdefuv", (-1, 1)))


CASES = {
    "paper-grid": lambda: paper(kc.grid(PAPER_GRID)),
    "paper-box": paper,
    "chain-5": lambda: chain(5),
    "chain-9": lambda: chain(9),
    "chain-13": lambda: chain(13),
    "dense-10-1": lambda: dense(10, 1),
    "dense-20-1": lambda: dense(20, 1),
    "dense-30-1": lambda: dense(30, 1),
    "dense-10-2": lambda: dense(10, 2),
    "dense-10-3": lambda: dense(10, 3),
    "grid-1e6": lambda: full_grid(1e6),
    "grid-1e7": lambda: full_grid(1e7),
    "box-6-2": large_box,
}


def recipe(p):
    """One LMI for each of 7,000 random grid points, in CVXPY with Clarabel."""
    import cvxpy as cp

    start, (lpv, region) = time.perf_counter(), paper(kc.grid(PAPER_GRID))
    points = np.array(np.meshgrid(*PAPER_GRID.values())).reshape(3, -1)
    points = np.random.default_rng(0).choice(points, 7000, replace=False, axis=1)
    X, B_hat, gamma = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 1)), cp.Variable()
    blocks = [
        paper_lmis(lpv.A, lpv.C, B - B_hat, X, gamma, p, True, cp.bmat)
        for B in np.moveaxis(lpv.B(points[:2], points[2:]), -1, 0)
    ]
    constraints = [lmis[0] >> 0 for lmis in blocks] + [lmi >> 0 for lmi in blocks[0][1:]]
    cp.Problem(cp.Minimize(gamma), constraints).solve(solver="CLARABEL")
    seconds = time.perf_counter() - start
    # Its own γ holds only on its subset, so report what its B̂ achieves on the whole grid.
    achieved = kc.norm(kc.error_system(lpv, B_hat.value, region), p)
    return {"seconds": seconds, "gamma": achieved, "gap": np.nan, "observables": 3}


def ours(case, p):
    kc.l2_optimal(*paper())  # This imports the solver.
    times = []
    while len(times) < 5 and sum(times) < 2:
        start = time.perf_counter()
        model = SYNTHESES[p](*CASES[case]())
        times.append(time.perf_counter() - start)
    c = model.certificate
    assert c.verify()
    return {
        "seconds": np.median(times),
        "gamma": c.gamma,
        "gap": c.gap,
        "observables": model.nstates,
    }


def in_own_process(case, p):
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, "--measure", case, p]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def import_seconds():
    code = "import control, time; t = time.time(); import pykoopctl; print(time.time() - t)"
    return np.median(
        [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    )


def main(cases):
    print(f"{'case':12}{'norm':5}{'n':>4}{'seconds':>9}{'MB':>7}{'gamma':>12}{'gap':>9}  ratio")
    results = {}
    for case in cases:
        for p in SYNTHESES:
            r = results[case, p] = in_own_process(case, p)
            ratio = ""
            if case.startswith("paper") and ("recipe", p) in results:
                ratio = f"recipe / {results['recipe', p]['seconds'] / r['seconds']:,.0f}"
            if case == "grid-1e7" and ("grid-1e6", p) in results:
                ratio = f"{r['seconds'] / results['grid-1e6', p]['seconds']:.1f} times grid-1e6"
            figures = f"{r['seconds']:9.3f}{r['MB']:7.0f}{r['gamma']:12.5f}{r['gap']:9.1e}"
            print(f"{case:12}{p:5}{r['observables']:4}{figures}  {ratio}", flush=True)
    print(f"import pykoopctl takes {import_seconds():.3f} s beyond import control")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        case, p = sys.argv[2:]
        result = recipe(p) if case == "recipe" else ours(case, p)
        unit = 1e6 if sys.platform == "darwin" else 1e3
        print(
            json.dumps(result | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit})
        )
    else:
        main(sys.argv[1:] or ["recipe", *CASES])
