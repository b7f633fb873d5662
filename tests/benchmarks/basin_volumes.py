"""Prove the benchmark basins, and report their volumes against CPU seconds.

    python -m tests.benchmarks.basin_volumes [NAME[:SECONDS] ...] [--verify] [--random COUNT]

Run it with OPENBLAS_NUM_THREADS=1. The time limit counts CPU time here, so that other work on the
machine matters less. It fails if a volume or the memory misses its target, or a proof is refuted.
`--random` proves so many random loops instead, and holds each to an independent simulation.
"""

import argparse
import itertools
import resource
import sys
import time
from types import SimpleNamespace

import numpy as np

import pykoopctl as kc
from pykoopctl import progress
from tests.basin_plants import BENCHMARKS
from tests.random_loops import RATES, RandomLoop

SECONDS = dict.fromkeys([*BENCHMARKS, "van_der_pol"], 20) | {"cart_pole": 60, "pvtol": 300}


def problem(name):
    """Return the plant, the controller, the region and the volume to reach."""
    if name in BENCHMARKS:
        case = BENCHMARKS[name]()
        return case.plant, case.controller(), case.region, case.volume
    region = kc.box(x=(-2.5, 2.5), y=(-3.5, 3.5))
    flow = kc.plant({"x": "-y", "y": "x - (1 - x^2)*y"}, inputs=[], dt=0)
    return kc.sample(flow, 0.05, region=region), None, region, 13.2


def measure(name, seconds, verify):
    plant, controller, region, target = problem(name)
    whole, history = np.prod(np.ptp(region.limits(plant.state_labels), axis=0)), [(0.0, 0.0)]

    def note(clock, stage, gap=None):
        if "%" in stage:
            history.append((clock.elapsed, whole * float(stage.split("%")[0]) / 100))

    progress.Clock.show, start = note, time.process_time()
    basin = kc.region_of_attraction(plant, controller, region, time_limit=seconds)
    history.append((time.process_time() - start, basin.volume))
    times, volumes = np.transpose(history)
    reached = f"after {times[volumes >= target][0]:.1f} s" if basin.volume >= target else "MISSED"
    print(f"{name}: {basin.volume:.4g} in {times[-1]:.1f} s, {basin.share:.1%} of the simulated")
    print(f"  target {target:g} {reached}; on the way:", end="")
    for share in 1 / 8, 1 / 4, 1 / 2:
        print(
            f" {volumes[times <= share * times[-1]][-1]:.4g} at {share * times[-1]:.1f} s", end=";"
        )
    start = time.process_time()
    valid = not verify or basin.verify()
    print(f" verify() is {valid} in {time.process_time() - start:.1f} s" * verify, flush=True)
    return valid and basin.volume >= target


def audit(count):
    options = itertools.cycle(itertools.product((False, True), repeat=3))
    totals = np.zeros(3, dtype=int)
    for seed, kind, (integral, params, noise) in zip(range(count), itertools.cycle(RATES), options):
        integral &= kind in ("pendulum", "drag")
        loop = RandomLoop.draw(kind, seed, params=params, noise=noise, integral=integral)
        basin = loop.basin(time_limit=3)
        totals += (found := loop.audit(basin) if basin.volume else (0, 0, 0))
        print(seed, kind, f"{integral=} {params=} {noise=}", *found, flush=True)
    print("Starts that are proven: {}; that fail: {}; both: {}".format(*totals))
    return totals[0] > 0 and totals[2] == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(SECONDS))
    parser.add_argument("--verify", action="store_true")
    parser.add_argument("--random", type=int)
    given = parser.parse_args()
    progress.time = SimpleNamespace(monotonic=time.process_time)
    passed = [audit(given.random)] if given.random else []
    for case in [] if given.random else given.cases:
        name, _, seconds = case.partition(":")
        passed.append(measure(name, float(seconds or SECONDS[name]), given.verify))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024 ** (
        2 if sys.platform == "darwin" else 1
    )
    print(f"Peak memory: {megabytes:.0f} MB")
    sys.exit(not (all(passed) and megabytes < 2000))
