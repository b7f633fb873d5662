"""Print the table of docs/gallery.md: each model's bound beside its worst simulated error.

Both are for the worst state within 20 steps, as a share of that state's range in the region.
"""

import sys
import time
import warnings

import control as ct
import numpy as np

import pykoopctl as kc

STEPS, RUNS = 20, 2000


def draw(region, names, count, rng):
    lower, upper = np.array([region.bounds[name] for name in names]).T
    return rng.uniform(lower, upper, (count, len(names))).T


def rivals(example, lpv, rng):
    """EDMD on 2,000 snapshots spread over the region, and the Jacobian linearisation."""
    plant, rest = example.plant, lpv.operating_point
    x, u = (
        draw(example.region, names, 2000, rng) for names in (plant.state_labels, plant.input_labels)
    )
    moved = np.transpose([plant.dynamics(0, *point) for point in zip(x.T, u.T, strict=True)])
    data = kc.snapshots(
        x, u, moved, dt=plant.dt, states=plant.state_labels, inputs=plant.input_labels
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kc.KoopmanWarning)  # Van der Pol's fit is rightly unstable.
        edmd = kc.edmd(data, lpv.observables, operating_point=example.operating_point)
    return {"EDMD": edmd, "Jacobian": kc.linearize(plant, operating_point=rest)}


def true_runs(example, rng):
    """Yield runs from random states under random held inputs, cut where they leave the region."""
    plant, region = example.plant, example.region
    t = np.arange(STEPS + 1) * float(plant.dt)
    for x0 in draw(region, plant.state_labels, RUNS, rng).T:
        levels = draw(region, plant.input_labels, STEPS + 1, rng)
        with np.errstate(all="ignore"):
            run = ct.input_output_response(
                plant, t, levels[:, np.arange(STEPS + 1) // rng.integers(1, STEPS)], x0
            )
        left = region.exit_time(run)
        count = len(t) if left is None else np.searchsorted(t, left)
        if count > 1:
            yield t[:count], run.u[:, :count], run.x[:, :count]


def row(name):
    rng, start = np.random.default_rng(0), time.perf_counter()
    example = getattr(kc.gallery, name)()
    lpv, region = example.lift(), example.region
    models = {"l2": kc.l2_optimal(lpv, region, discount=example.discount)}
    seconds = time.perf_counter() - start
    models["H2"] = kc.h2_optimal(lpv, region, discount=example.discount)
    models |= rivals(example, lpv, rng)
    spans = np.array([np.ptp(region.bounds[state]) for state in example.plant.state_labels])[
        :, None
    ]
    runs, cells = list(true_runs(example, rng)), []
    for model in models.values():
        bound = (kc.error_tube(kc.error_system(lpv, model, region), STEPS) / spans).max()
        errors = (x - kc.predict(model, t, u, x[:, 0]).x for t, u, x in runs)
        cells.append(
            f"{100 * bound:.1f} / {100 * max(np.abs(e / spans).max() for e in errors):.1f}"
        )
    return f"| `{name}` | {' | '.join(cells)} | {seconds:.1f} |"


if __name__ == "__main__":
    print(
        "| Plant | ℓ2-optimal | H2-optimal | EDMD | Jacobian | Seconds |\n|---|---|---|---|---|---|"
    )
    for name in sys.argv[1:] or kc.gallery.__all__:
        print(row(name), flush=True)
