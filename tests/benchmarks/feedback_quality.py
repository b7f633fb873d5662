"""Judge optimal_feedback by simulation, and print the tables of docs/gallery.md.

    python -m tests.benchmarks.feedback_quality costs
    python -m tests.benchmarks.feedback_quality basins [case ...]
    python -m tests.benchmarks.feedback_quality plants FILE [case ...]

FILE is a Python file, which is run. Its dict PLANTS maps names to functions that return a case
with a continuous-time `plant`, its `op`, `region`, `dt`, a start `x0` and a number of `steps`.
The exit status is 1 if a target is missed.
"""

import itertools
import runpy
import sys
import time
import warnings

import numpy as np

import pykoopctl as kc
from tests.basin_plants import BENCHMARKS


def timed(*arguments, **options):
    start = time.process_time()
    return kc.optimal_feedback(*arguments, **options), time.process_time() - start


def costs():
    print("| Plant | Cost | Target | CPU seconds |")
    for name, axes, steps, Q, target in [
        ("paper", [np.linspace(-1.5, 1.5, 7), np.linspace(-2, 2, 5)], 30, 1, 6.18),
        ("slow_manifold", [np.linspace(-1, 1, 5), np.linspace(-1, 1, 3)], 60, [0.1, 10], 25.6),
    ]:
        example = getattr(kc.gallery, name)()
        plant, starts = example.plant, kc.box(x1=axes[0][[0, -1]], x2=axes[1][[0, -1]])
        lpv = kc.lift(plant, kc.monomials(3), region=example.region)
        tuned, seconds = timed(lpv, Q, 1, example.region, starts=starts)
        points, t = np.transpose(list(itertools.product(*axes))), np.arange(steps) * plant.dt
        cost = kc.compare_controllers(plant, {name: tuned}, t, points, Q, 1)[name]["cost"]
        print(f"| {name} | {cost:.4g} | {target} | {seconds:.1f} |", flush=True)
        yield cost <= target and seconds < 5


def basins(*names):
    print("| Plant | Simulated basin: LQR | tuned | To be proven | CPU seconds |")
    for name in names or BENCHMARKS:
        case = BENCHMARKS[name]()
        lpv = case.lift()
        tuned, seconds = timed(lpv, 1, 1, case.region)
        K = kc.lqr(kc.linearize(case.plant, operating_point=case.operating_point), 1, 1)[0]
        before, after = map(case.simulated_volume, (K @ lpv.observables.recovery, tuned.K))
        print(
            f"| {name} | {before:.3g} | {after:.3g} | {case.volume} | {seconds:.1f} |", flush=True
        )
        yield after > case.volume


def plants(path, *names):
    """Weigh each signal by its half range, and compare the costs from the case's own start."""
    cases = runpy.run_path(path)["PLANTS"]
    warnings.filterwarnings("ignore", "The plant is unstable")  # That concerns only the fitted A.
    print("| Plant | Tuned / LQR | LPV MPC / LQR | CPU seconds |")
    for name in names or cases:
        case = cases[name]()
        plant, region, bounds = case.plant, case.region, case.region.bounds
        Q, R = (
            [4 / np.ptp(bounds[signal]) ** 2 for signal in signals]
            for signals in (plant.state_labels, plant.input_labels)
        )
        limits = {signal: bounds[signal] for signal in plant.input_labels}
        observables = kc.monomials(3 if plant.nstates <= 2 else 2 if plant.nstates <= 4 else 1)
        lpv = kc.lift(plant, observables, region=region, operating_point=case.op)
        rest = lpv.operating_point
        linear = kc.linearize(plant, operating_point=rest).sample(case.dt)
        tuned, seconds = timed(lpv, Q, R, region, dt=case.dt)
        controllers = {
            "lqr": kc.state_feedback(linear, kc.lqr(linear, Q, R)[0], input_bounds=limits),
            "tuned": tuned,
            "mpc": kc.mpc(lpv, 15, Q, R, input_bounds=limits, dt=case.dt),
        }
        t, x0 = np.arange(case.steps) * case.dt, np.transpose([case.x0])
        table = kc.compare_controllers(plant, controllers, t, x0, Q, R, operating_point=rest)
        ours, mpc = (table[key]["cost"] / table["lqr"]["cost"] for key in ("tuned", "mpc"))
        print(f"| {name} | {ours:.3f} | {mpc:.3f} | {seconds:.0f} |", flush=True)
        yield ours <= 1.02


if __name__ == "__main__":
    part, *arguments = sys.argv[1:] or ["costs"]
    met = list({"costs": costs, "basins": basins, "plants": plants}[part](*arguments))
    sys.exit(not all(met))
