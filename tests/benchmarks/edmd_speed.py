"""Time edmd and a linear free run against pykoop, on one model of the Silverbox.

    OPENBLAS_NUM_THREADS=1 python tests/benchmarks/edmd_speed.py path/to/SNLS80mV.csv

It fails unless both libraries predict the same, fitting is twice and simulation 100 times as fast,
ten times the samples cost at most twelve times the time, and memory grows far less than the
lifted data would.
"""

import argparse
import sys
import time
import tracemalloc

import control as ct
import numpy as np
import pykoop

import pykoopctl as kc

DELAYS, DT = 3, 1 / 610.35
TRAIN, TEST = slice(40650, 105712), slice(105712, 127400)


def race(first, second, rounds):
    """Run two functions in turn, so that both meet the same load. Return results and best times."""
    results, seconds = [None, None], [np.inf, np.inf]
    for _ in range(rounds):
        for i, function in enumerate([first, second]):
            start = time.perf_counter()
            results[i] = function()
            seconds[i] = min(seconds[i], time.perf_counter() - start)
    return results, seconds


def response(columns):
    t = DT * np.arange(len(columns))
    return ct.TimeResponseData(t, columns[:, 0], inputs=columns[:, 1], output_labels="y")


def fit_ours(data):
    powers = [f"{y}**{k}" for y in ["y"] + [f"y_lag{i + 1}" for i in range(DELAYS)] for k in (2, 3)]
    return kc.edmd(data, powers, delays=DELAYS, offsets=False)


def fit_theirs(columns):
    """Fit the same model: y, y², y³ and u, each with its delays."""
    cubic = pykoop.SplitPipeline(lifting_functions_state=[("y", pykoop.PolynomialLiftingFn(3))])
    steps = [("cubic", cubic), ("delay", pykoop.DelayLiftingFn(DELAYS, DELAYS))]
    return pykoop.KoopmanPipeline(steps, pykoop.Edmd()).fit(columns, n_inputs=1)


def against_pykoop(train, test):
    data, test_data = response(train), response(test)
    (ours, theirs), (our_fit, their_fit) = race(
        lambda: fit_ours(data), lambda: fit_theirs(train), 30
    )
    (result, predicted), (our_run, their_run) = race(
        lambda: kc.validate(ours, test_data),
        lambda: theirs.predict_trajectory(test, relift_state=False),
        2,
    )
    difference = np.abs(result.runs[0].predicted[0] - predicted[DELAYS + 1 :, 0]).max()
    print(f"{ours.nstates} observables, {len(train):,} and {len(test):,} samples")
    for task, fast, slow in ("fit", our_fit, their_fit), ("free run", our_run, their_run):
        print(f"  {task}: {1e3 * fast:.1f} ms, pykoop {1e3 * slow:.0f} ms: {slow / fast:.1f} times")
    print(f"  largest difference between the predictions: {difference:.1e} V")
    return difference < 1e-6 and their_fit >= 2 * our_fit and their_run >= 100 * our_run


def against_the_number_of_samples(train):
    short, long, peaks = response(train), response(np.tile(train, (10, 1))), []
    (model, _), seconds = race(lambda: fit_ours(short), lambda: fit_ours(long), 10)
    for data in short, long:
        tracemalloc.start()
        fit_ours(data)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    per_sample = (peaks[1] - peaks[0]) / (9 * len(train))
    print(f"Ten times the samples: {seconds[1] / seconds[0]:.1f} times the time")
    print(f"  {per_sample:.0f} bytes a sample, where a lifted sample takes {8 * model.nstates}")
    return seconds[1] <= 12 * seconds[0] and per_sample < 4 * model.nstates


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="SNLS80mV.csv")
    record = kc.read_data(parser.parse_args().path, inputs="V1", outputs="V2", dt=DT)
    both = np.vstack([record.y, record.u]).T
    passed = [against_pykoop(both[TRAIN], both[TEST]), against_the_number_of_samples(both[TRAIN])]
    sys.exit(not all(passed))
