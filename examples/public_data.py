"""Run identify, with no options, on each public data set that has a split, and score it.

    python examples/public_data.py path/to/folder [NAME ...]

It prints the table in docs/identify.md, which also says where the files come from. Each model
runs free over a test part, from the state that the first, unscored samples give.
"""

import argparse
import time
from pathlib import Path

import pykoopctl as kc

SIGNALS = {"input_labels": ["u"], "output_labels": ["y"]}


def read(path, u, y, **timing):
    return kc.read_data(path, inputs=u, outputs=y, **timing)(**SIGNALS)


def tanks(folder):
    path = folder / "dataBenchmark.csv"
    train, test = (read(path, f"u{run}", f"y{run}", dt="Ts") for run in ("Est", "Val"))
    return train, {"Tanks (V)": (test, 50, 1)}


def silverbox(folder):
    log = read(folder / "SNLS80mV.mat", "V1", "V2", dt=1 / 610.35)
    _, arrow, _, train, multisine, _ = kc.cut(log, [100, 40575, 40650, 105712, 127400])
    return train, {
        "Silverbox, multisine (mV)": (multisine, 50, 1000),
        "Silverbox, arrow (mV)": (arrow, 50, 1000),
    }


def wiener_hammerstein(folder):
    log = read(folder / "WienerHammerBenchMark.mat", "uBenchMark", "yBenchMark", dt=1 / 51200)
    _, train, test, _ = kc.cut(log, [5200, 105200, 184000])
    return train, {"Wiener-Hammerstein (mV)": (test, 50, 1000)}


def drives(folder):
    logs = [read(folder / "DATAUNIF.csv", f"u{run}", f"z{run}", dt=0.02) for run in (11, 12)]
    trains, tests = zip(*(kc.cut(log, 400) for log in logs), strict=True)
    return list(trains), {f"Drives, test {k}": (test, 10, 1) for k, test in enumerate(tests, 1)}


def ball_and_beam(folder):
    train, test = kc.cut(read(folder / "ball-and-beam.csv", "u", "y", dt=0.1), 700)
    return train, {"Ball and beam": (test, 20, 1)}


def buck(folder):
    files = (folder / f"buck_{part}.csv" for part in ("id", "valid"))
    train, test = (read(path, "input", "y", time="sampling_time") for path in files)
    return train, {"Buck converter (V)": (test, 20, 1)}


#: Each gives the training data, and for each test its data, its unscored samples and its unit.
SETS = {f.__name__: f for f in (tanks, silverbox, wiener_hammerstein, drives, ball_and_beam, buck)}


def scores(name, folder):
    """Return the fit, its CPU seconds, and the RMSE of the linear model and the plant by test."""
    train, tests = SETS[name](folder)
    start = time.process_time()
    fit = kc.identify(train)
    seconds = time.process_time() - start
    errors = {
        label: [unit * kc.validate(m, test, initial=initial).rmse[0] for m in (fit.lti, fit.plant)]
        for label, (test, initial, unit) in tests.items()
    }
    return fit, seconds, errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=SETS, help=", ".join(SETS))
    options = parser.parse_args()
    print("| Test | `lti` | `plant` | Their states | CPU seconds |\n|---|---|---|---|---|")
    for name in options.names:
        fit, seconds, errors = scores(name, options.folder)
        states = f"{fit.lti.nstates}, {fit.plant.nstates}"
        for label, (lti, plant) in errors.items():
            print(f"| {label} | {lti:.4g} | {plant:.4g} | {states} | {seconds:.0f} |", flush=True)
