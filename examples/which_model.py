# %% [markdown]
# # Which model and region to design on
#
# The same LQR and MPC are designed on several models of one plant, and judged on the plant itself.

# %%
import itertools

import control as ct
import numpy as np

import pykoopctl as kc


def snapshots_in(plant, region):
    """Return 2,000 steps of the plant from uniformly drawn states and inputs."""
    lower, upper = np.transpose([region.bounds[n] for n in plant.state_labels + plant.input_labels])
    points = np.random.default_rng(0).uniform(lower, upper, (2000, len(lower))).T
    x, u = np.split(points, [plant.nstates])
    following = [plant.dynamics(0, state, push) for state, push in zip(x.T, u.T, strict=True)]
    return kc.snapshots(x, u, np.transpose(following), dt=plant.dt)


def models_of(example):
    """Return the linearisation, and lifted models on the example's region at three scales."""
    plant, lpv = example.plant, example.lift()
    rest = np.zeros(plant.nstates), np.zeros(plant.ninputs)
    models = {"linearisation": ct.linearize(plant, *rest), "B at the origin": lpv.frozen(*rest)}
    for scale in 1, 0.5, 0.2:
        region = kc.box({n: np.multiply(scale, ends) for n, ends in example.region.bounds.items()})
        label = f"region × {scale}"
        lifted = kc.lift(plant, example.observables, region=region)
        models[f"l2, {label}"] = kc.l2_optimal(lifted, region)
        models[f"H2, {label}"] = kc.h2_optimal(lifted, region)
        models[f"EDMD, {label}"] = kc.edmd(snapshots_in(plant, region), lifted.observables)
    return models


def compared(example, axes, steps, Q, R):
    """Compare no control, LQR and MPC on each LTI model, and tuned gains and MPC on LPV models."""
    models, limits = models_of(example), example.region.bounds["u"]
    idle = kc.state_feedback(models["linearisation"], np.zeros(example.plant.nstates))
    controllers = {"no control": idle}
    for name, model in models.items():
        K, _, _ = kc.lqr(model, Q, R)
        controllers[f"LQR, {name}"] = kc.state_feedback(model, K, input_bounds=limits)
    for name, model in {**models, "LPV": example.lift()}.items():
        controllers[f"MPC, {name}"] = kc.mpc(model, 15, Q, R, input_bounds=limits)
    around = kc.box(dict(zip(example.plant.state_labels, [a[[0, -1]] for a in axes], strict=True)))
    for degree in 1, 2, 3:
        lpv = kc.lift(example.plant, kc.monomials(degree), region=example.region)
        tuned = kc.optimal_feedback(lpv, Q, R, example.region, starts=around)
        controllers[f"tuned gain, degree {degree}"] = tuned
    starts = np.transpose(list(itertools.product(*axes)))
    timepts = np.arange(steps) * example.plant.dt
    return kc.compare_controllers(
        example.plant, controllers, timepts, starts, Q, R, input_bounds=limits
    )


# %% [markdown]
# The paper's plant. Its input matrix varies widely, and its region is far larger than the
# part of it that the closed loop visits.

# %%
axes = np.linspace(-1.5, 1.5, 7), np.linspace(-2, 2, 5)
print(compared(kc.gallery.paper(), axes, 30, 1, 1))

# %% [markdown]
# A plant whose nonlinearity is in its drift, with the weight on the state that the drift moves.

# %%
axes = np.linspace(-1, 1, 5), np.linspace(-1, 1, 3)
print(compared(kc.gallery.slow_manifold(), axes, 60, [0.1, 10], 1))

# %% [markdown]
# The pendulum, which is only mildly nonlinear in its region.

# %%
axes = np.linspace(-0.6, 0.6, 4), np.linspace(-1, 1, 3)
print(compared(kc.gallery.pendulum(), axes, 80, [10, 1], 1))
