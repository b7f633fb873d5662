"""Print the table of docs/gallery.md: each model's bound beside its worst simulated error.

Both are for the worst state within 20 steps, as a share of that state's range in the region.
"""

import sys
import time
import warnings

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
    """Return x and u (signals, steps, runs) from random states under random held inputs.

    The states are NaN from where a run leaves the region.
    """
    plant, region = example.plant, example.region
    lower, upper = np.array([region.bounds[name] for name in plant.state_labels]).T
    x = np.full((plant.nstates, STEPS + 1, RUNS), np.nan)
    u = np.empty((plant.ninputs, STEPS + 1, RUNS))
    for run, state in enumerate(draw(region, plant.state_labels, RUNS, rng).T):
        levels = draw(region, plant.input_labels, STEPS + 1, rng)
        u[..., run] = levels[:, np.arange(STEPS + 1) // rng.integers(1, STEPS)]
        for k in range(STEPS + 1):
            if not np.all((lower <= state) & (state <= upper)):
                break
            x[:, k, run], state = state, plant.dynamics(0, state, u[:, k, run])
    return x, u


def worst_errors(model, x, u):
    """Return the largest error (states, steps) in any run."""
    rest, z, errors = model.operating_point, model.lift(x[:, 0]), []
    for k in range(STEPS + 1):
        errors.append(np.fmax.reduce(np.abs(x[:, k] - rest.outputs[:, None] - model.C @ z), axis=1))
        z = model.A @ z + model.B @ (u[:, k] - rest.inputs[:, None])
    return np.nan_to_num(errors).T


def row(name):
    rng, start = np.random.default_rng(0), time.process_time()
    example = getattr(kc.gallery, name)()
    lpv, region = example.lift(), example.region
    models = {"tube": kc.tube_optimal(lpv, region, STEPS)}
    seconds = time.process_time() - start
    models["l2"] = kc.l2_optimal(lpv, region, discount=example.discount)
    models["H2"] = kc.h2_optimal(lpv, region, discount=example.discount)
    models |= rivals(example, lpv, rng)
    spans = np.array([[np.ptp(region.bounds[state])] for state in example.plant.state_labels])
    runs, cells = true_runs(example, rng), []
    for label, model in models.items():
        bounds = kc.error_tube(kc.error_system(lpv, model, region), STEPS) / spans
        errors = worst_errors(model, *runs) / spans
        assert np.all(errors <= bounds + 1e-12), f"A run of {name} left the tube of {label}."
        cells.append(f"{100 * bounds.max():.1f} / {100 * errors.max():.1f}")
    return f"| `{name}` | {' | '.join(cells)} | {seconds:.1f} |"


if __name__ == "__main__":
    print("| Plant | Tube-optimal | ℓ2-optimal | H2-optimal | EDMD | Jacobian | Seconds |")
    print("|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or kc.gallery.__all__:
        print(row(name), flush=True)
