"""Time the way from equations to a proven tube, with no option but region and operating point.

Run it from the checkout as ``python -m tests.benchmarks.tube_speed FILE [CASE ...]``, with
OPENBLAS_NUM_THREADS=1. FILE is a Python script, which is run. Its dict PLANTS maps each name to a
function that returns a continuous-time ``plant``, its ``region``, its operating point ``op`` and a
sampling time ``dt``, as attributes. Each line is a row of the table in docs/gallery.md.
"""

import runpy
import sys
import time
import warnings

import numpy as np

import pykoopctl as kc

STEPS, RUNS = 20, 100


def worst_run(plant, model, region):
    """Return the largest error in seeded runs, as a share of the tube at its step."""
    rng, rest, worst = np.random.default_rng(0), model.operating_point, 0.0
    lower, upper = region.limits(plant.state_labels)
    for _ in range(RUNS):
        x, u = rng.uniform(lower, upper), rng.uniform(*region.limits(plant.input_labels))
        z = model.lift(x)
        for width in model.certificate.tube.T[1:]:
            x, z = plant.dynamics(0, x, u), model.A @ z + model.B @ (u - rest.inputs)
            worst = max(worst, (np.abs(x - rest.outputs - model.C @ z) / width).max())
            if np.any((x < lower) | (x > upper)):
                break
    return worst


def row(name, case):
    region, start = case.region, time.process_time()
    plant = kc.sample(case.plant, case.dt, region=region)
    lpv = kc.lift(plant, region=region, operating_point=case.op)
    model = kc.tube_optimal(lpv, region, STEPS)
    seconds = time.process_time() - start
    assert model.certificate.proven
    assert worst_run(plant, model, region) <= 1, f"A run of {name} left its tube."

    jacobian = kc.linearize(plant, operating_point=lpv.operating_point)
    rival = kc.error_tube(kc.error_system(lpv, jacobian, region), STEPS)[:, -1]
    rival = (rival / np.ptp(region.limits(plant.state_labels), axis=0)).max()
    added = ", ".join(f"`{term}`" for term in lpv.observables[plant.nstates :]) or "None"
    cells = f"{100 * model.certificate.gamma:.1f} | {100 * rival:.1f} | {seconds:.1f}"
    return f"| `{name}` | {plant.nstates}, {plant.ninputs} | {added} | {cells} |"


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    plants = runpy.run_path(sys.argv[1])["PLANTS"]
    warnings.filterwarnings("ignore", "The plant is unstable", kc.KoopmanWarning)
    print("| Plant | States, inputs | Observables added | Tube-optimal | Jacobian | Seconds |")
    print("|---|---|---|---|---|---|")
    for name in sys.argv[2:] or plants:
        print(row(name, plants[name]()), flush=True)
