"""Models of the cascaded tanks, with every setting chosen on the training run.

    python examples/tanks.py path/to/dataBenchmark.csv

The data are the benchmark of Schoukens, Mattsson, Wigren and Noël. This takes a few minutes.
"""

import argparse
import itertools
import warnings

import control as ct
import numpy as np

import pykoopctl as kc

INITIAL = 50  # The benchmark leaves these samples unscored.
FOLDS = 8
# Outflow goes with the square root of the level, and the tank overflows at 10 V.
PHYSICAL = ["sqrt(abs(y))", "max(y - 9.9, 0)"]
PRODUCTS = ["(y - y_lag1)*y", "u_lag1*y", "u_lag1*(y - y_lag1)", "(y - y_lag1)**2"]


def part(data, start, stop):
    t, y, u = data.t[start:stop], data.y[:, start:stop], data.u[:, start:stop]
    return ct.TimeResponseData(t, y, inputs=u, output_labels="y", input_labels="u")


def choose_linear(train):
    """Choose by Schwarz's criterion on the free-run error over the whole training run."""
    count = len(train.t)

    def criterion(settings):
        model = kc.edmd(train, **settings)
        error = kc.validate(model, train, initial=INITIAL).rmse[0]
        return 2 * count * np.log(error) + model.nstates * np.log(count)

    candidates = [
        {"delays": delays, "refine": steps}
        for delays in (1, 2, 3, 4, 6, 8)
        for steps in (None, 100, count)
    ]
    return min(candidates, key=criterion)


def choose_lifted(train):
    """Choose by cross-validation, since these models can fit one run far too well."""
    candidates = [
        {"observables": PHYSICAL + PRODUCTS[:n], "delays": delays, "refine": 60, "relift": True}
        for delays in (2, 3, 4)
        for n in (0, 1, 4)
    ]
    return min(candidates, key=lambda settings: cross_validated(train, settings))


def cross_validated(train, settings):
    """Return the re-lifted RMSE on each eighth of the run, of models fitted to the rest."""
    count, errors = len(train.t), []
    for start, stop in itertools.pairwise(np.linspace(0, count, FOLDS + 1, dtype=int)):
        rest = [part(train, a, b) for a, b in ((0, start), (stop, count)) if a < b]
        try:
            model = kc.edmd(rest, **settings)
        except kc.KoopmanError:  # It diverges too soon to be refined.
            return np.inf
        held_out = part(train, max(start - INITIAL, 0), stop)
        errors.append(kc.validate(model, held_out, initial=INITIAL, relift=True).rmse)
    return np.sqrt(np.mean(np.square(errors)))


def main(path):
    train, test = (
        part(kc.read_data(path, inputs=f"u{run}", outputs=f"y{run}", dt="Ts"), 0, None)
        for run in ("Est", "Val")
    )
    # A model that is made to be re-lifted need not be stable as an LTI system.
    warnings.filterwarnings("ignore", "The fitted model is unstable")
    for title, choose, relift in ("LTI", choose_linear, False), ("Re-lifted", choose_lifted, True):
        settings = choose(train)
        result = kc.validate(kc.edmd(train, **settings), test, initial=INITIAL, relift=relift)
        print(f"{title}: {settings}\n  test RMSE {result.rmse[0]:.3f} V", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="dataBenchmark.csv")
    main(parser.parse_args().path)
