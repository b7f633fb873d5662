"""Run identify with no options on simulated rigs, and time it on long logs.

Run it from the checkout as ``python -m tests.benchmarks.identify_rigs [WORD ...]`` for the rigs
whose names hold those words, or with ``--samples N`` for one rig's log of that length. Errors are
on a second log, as multiples of the sensor's noise: 1 is all that can be reached in a free run.
"""

import argparse
import resource
import time
import warnings

import numpy as np

import pykoopctl as kc
from tests.identification.rigs import RIGS


def row(name, samples, seed):
    rig = RIGS[name]
    train, test = rig.log(seed, samples), rig.log(seed + 1000)
    start = time.process_time()
    fit = kc.identify(train)
    seconds = time.process_time() - start
    scores = (kc.validate(m, test, initial=100, horizon=rig.horizon) for m in (fit.lti, fit.plant))
    linear, best = (np.max(score.rmse / rig.noise) for score in scores)
    kind = "nonlinear" if fit.nonlinear else "linear"
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    cells = name, len(train.time), f"{linear:.2f}", f"{best:.2f}", f"{kind}, {fit.plant.nstates}"
    return f"| {' | '.join(map(str, cells))} | {seconds:.0f} | {memory:.0f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--samples", type=int)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", kc.KoopmanWarning)
    print("| Rig | Samples | `lti` | `plant` | Kind, states | CPU seconds | Peak MB so far |")
    print("|---" * 7 + "|")
    for name in RIGS:
        if any(word in name for word in options.words):
            print(row(name, options.samples, options.seed), flush=True)
