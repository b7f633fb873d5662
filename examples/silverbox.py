"""Models of the Silverbox, with every setting chosen on the last quarter of the training part.

    python examples/silverbox.py path/to/SNLS80mV.csv

The data are the benchmark of Wigren and Schoukens (2013), an electronic Duffing oscillator.
"""

import argparse

import control as ct

import pykoopctl as kc

INITIAL = 50  # The benchmark leaves these samples unscored.
TRAIN, TEST = (40650, 105712), (105712, 127400)


def part(data, start, stop):
    t, y, u = data.t[start:stop], data.y[:, start:stop], data.u[:, start:stop]
    return ct.TimeResponseData(t, y, inputs=u, output_labels="y", input_labels="u")


def fit(data, delays, refine=None, cubic_in=None):
    observables = kc.monomials(3, states=cubic_in) if cubic_in else None
    return kc.edmd(data, observables, delays=delays, feedthrough=True, refine=refine)


def choose(train, candidates, *, relift):
    split = 3 * len(train.t) // 4
    first, last = part(train, 0, split), part(train, split, None)

    def error(settings):
        return kc.validate(fit(first, **settings), last, initial=INITIAL, relift=relift).rmse[0]

    return min(candidates, key=error)


def main(path):
    data = kc.read_data(path, inputs="V1", outputs="V2", dt=1 / 610.35)
    train, test = part(data, *TRAIN), part(data, *TEST)
    newest = ["y", "y_lag1", "y_lag2"]
    linear = [{"delays": d, "refine": steps} for d in (2, 4, 8, 16) for steps in (None, 100)]
    lifted = [{"delays": d, "cubic_in": newest[:n]} for d in (2, 4, 8, 16) for n in (1, 2, 3)]
    for title, candidates, relift in ("LTI", linear, False), ("Re-lifted", lifted, True):
        settings = choose(train, candidates, relift=relift)
        result = kc.validate(fit(train, **settings), test, initial=INITIAL, relift=relift)
        print(f"{title}: {settings}\n  test RMSE {1e3 * result.rmse[0]:.3f} mV")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="SNLS80mV.csv or SNLS80mV.mat")
    main(parser.parse_args().path)
