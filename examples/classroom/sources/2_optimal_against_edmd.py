# %% [markdown]
# # 2. Worst-case-optimal models against EDMD
#
# The exact lifted model of the plant below is $z^+ = Az + B(x, u)\,u$. Linear design tools need a
# constant $\hat B$ in place of $B(x, u)$. Extended dynamic mode decomposition (EDMD) picks the one
# that fits some data best. Optimal synthesis picks the one with the least proven bound $\gamma$ on
# the output error $\varepsilon$, for all runs that stay in a *region* of states and inputs:
#
# | Norm | Bound | Synthesis |
# |---|---|---|
# | $\ell_2$ gain | $\Vert\varepsilon\Vert_2 \le \gamma\Vert u\Vert_2$ | `kc.l2_optimal` |
# | Generalised $H_2$ | $\Vert\varepsilon\Vert_\infty \le \gamma\Vert u\Vert_2$ | `kc.h2_optimal` |
#
# **Learning goals.** After this exercise you can
#
# - fit an EDMD model, synthesise optimal ones, and bound the error of each;
# - tell a good worst case from a good typical case;
# - say what a smaller region gains, and what it gives up.
#
# **How to work.** Run the cells in order, and replace each `...` with your answer. The self-check
# after a task stops with a hint until the answer is right. `help(kc.edmd)` explains a function.
#
# The plant and the method are from Iacob, Tóth and Schoukens, *Optimal Synthesis of LTI Koopman
# Models for Nonlinear Systems with Inputs* (2022). The data are simulated, with a gentle input.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display

import pykoopctl as kc

plant = kc.plant({"x1": "0.7*x1 + u", "x2": "0.7*x2 - 0.5*x1**2 + x1**2*u"}, inputs=["u"], dt=True)
lpv = kc.lift(plant, ["x1", "x2", "x1**2"])
region = kc.box(x1=(-2.5, 2.5), x2=(-10, 2.7), u=(-1.6, 2.1))

rng = np.random.default_rng(0)
data = ct.input_output_response(plant, np.arange(300), rng.uniform(-0.8, 0.8, 300), [0, 0])
display(lpv)

# %% [markdown]
# ## Task 1: three models
#
# Fit `edmd` to `data` with `kc.edmd`. Give it the observables of `lpv` and, with the option `A=`,
# the exact $A$, so that all models differ only in $\hat B$. Then synthesise the two optimal models
# on `region`.

# %% tags=["task"]
edmd = ...
l2 = ...
h2 = ...

# %% tags=["solution"]
edmd = kc.edmd(data, lpv.observables, A=lpv.A)
l2 = kc.l2_optimal(lpv, region)
h2 = kc.h2_optimal(lpv, region)

# %% tags=["check"]
models = {"EDMD": edmd, "l2-optimal": l2, "H2-optimal": h2}
for name, model in models.items():
    assert model is not ..., f"Task 1 is not solved yet: the {name} model is missing."
    assert model.nstates == 3, f"Task 1: the {name} model needs the three observables of lpv."
    assert np.allclose(model.A, lpv.A), f"Task 1: the {name} model should have the exact A."
assert edmd.certificate is None, "Task 1: edmd should be fitted to the data."
table = kc.compare(lpv, models, region)
assert table["l2-optimal"]["l2"] < 23, "Task 1: another model has a lower l2 gain on region."
assert table["H2-optimal"]["gh2"] < 9.25, "Task 1: another model has a lower H2 norm on region."
print("Task 1 is right.")

# %% [markdown]
# The table bounds each model's error. Its last two columns bound the error's peak by the input's
# peak: "amplitude" for the whole lifted state, and "peak to peak" for the outputs. The figure shows
# values that $B(x, u)$ takes in the region, and where each method has put its constant.

# %%
display(table)
table.plot_input_matrix()
plt.show()

# %% [markdown]
# ## Task 2: a typical run
#
# Which model do you expect to predict a fresh input of the same kind as in the data? Decide first.
# Then use `table.simulate(timepts, inputs, x0)` to run the input `gentle` from the origin, and name
# the model with the least error. The function `rms_errors` helps.

# %%
t = np.arange(60)
gentle = rng.uniform(-0.8, 0.8, t.size)


def rms_errors(simulation):
    """Return each model's root-mean-square output error."""
    misses = {name: y - simulation.plant.y for name, y in simulation.outputs.items()}
    return {name: round(float(np.sqrt(np.mean(miss**2))), 2) for name, miss in misses.items()}


# %% tags=["task"]
typical = ...
winner = ...  # "EDMD", "l2-optimal" or "H2-optimal"

# %% tags=["solution"]
typical = table.simulate(t, gentle, [0, 0])
winner = "EDMD"

# %% tags=["check"]
assert typical is not ... and winner is not ..., "Task 2 is not solved yet: simulate, then choose."
assert np.array_equal(typical.plant.u[0], gentle), "Task 2: use the input gentle."
assert not typical.plant.x[:, 0].any(), "Task 2: start from the origin."
errors = rms_errors(typical)
assert winner == min(errors, key=errors.get), "Task 2: look at rms_errors(typical) again."
print("Task 2 is right. RMS errors:", errors)

# %%
typical.plot()
plt.show()

# %% [markdown] tags=["solution"]
# **Solution.** The model with the worst bounds has about a quarter of the others' error. This run
# stays near the origin, where the second entry of $B$, $x_1^2$, is small. EDMD has learnt that. The
# optimal models hedge against $x_1^2 = 6.25$, which never happens here.

# %% [markdown]
# ## Task 3: a hostile run
#
# `kc.worst_case` searches for a run of the true plant, inside the region, with a large ratio
# $\Vert\varepsilon\Vert_2 / \Vert u\Vert_2$. It takes a model's `kc.error_system`. Attack the EDMD
# model and the $\ell_2$-optimal one. Each search takes a few seconds.

# %% tags=["task"]
against_edmd = ...
against_l2 = ...

# %% tags=["solution"]
against_edmd = kc.worst_case(kc.error_system(lpv, edmd, region))
against_l2 = kc.worst_case(kc.error_system(lpv, l2, region))

# %% tags=["check"]
attacks = {"EDMD": against_edmd, "l2-optimal": against_l2}
for name, attack in attacks.items():
    assert attack is not ..., f"Task 3 is not solved yet: attack the {name} model."
    assert np.isclose(attack.bound, table[name]["l2"], rtol=0.01), (
        f"Task 3: use the error system of the {name} model on region, and the default norm."
    )
    print(f"{name}: {attack}")
print("Task 3 is right.")

# %% [markdown]
# Here is the run that was found against EDMD, with all three models.

# %%
run = against_edmd.response
hostile = table.simulate(run.t, run.u, run.x[:, 0])
print("RMS errors:", rms_errors(hostile))
hostile.plot()
plt.show()

# %% [markdown] tags=["solution"]
# **Solution.** The order is now reversed: this run holds $x_1$ where $x_1^2$ is about 3, while
# EDMD has learnt a value below 0.5. Each model's own worst run is a fairer test, and there the
# optimal model's lead is smaller than the bounds suggest. A bound lets $B$ take any value of the
# region at any step, which the plant cannot do. And a search may miss the worst run, so the true
# worst case lies somewhere between the ratio and the bound.

# %% [markdown]
# ## Task 4: shrink the region
#
# Make a box `small` with $|x_1| \le 1$, $|x_2| \le 2$ and $|u| \le 0.8$, and synthesise the
# $\ell_2$-optimal model `local` on it. Then use `kc.norm(..., "inf")` on an error system to bound
# the $\ell_2$ gain of that same model on the wide `region`.

# %% tags=["task"]
small = ...
local = ...
gamma_wide = ...

# %% tags=["solution"]
small = kc.box(x1=(-1, 1), x2=(-2, 2), u=(-0.8, 0.8))
local = kc.l2_optimal(lpv, small)
gamma_wide = kc.norm(kc.error_system(lpv, local, region), "inf")

# %% tags=["check"]
assert ... not in (small, local, gamma_wide), "Task 4 is not solved yet: start with kc.box."
both = {"local": local, "wide": l2, "EDMD": edmd}
on_small, on_wide = kc.compare(lpv, both, small), kc.compare(lpv, both, region)
assert np.isclose(on_small["local"]["l2"], 7.354, rtol=0.01), (
    "Task 4: check the bounds of small, and that local is l2-optimal on it."
)
assert np.isclose(gamma_wide, on_wide["local"]["l2"], rtol=0.01), (
    "Task 4: gamma_wide is the bound for local on region, which its certificate does not cover."
)
print("Task 4 is right.")

# %% [markdown]
# Compare the bounds on both regions. Then see what the small region's bounds are worth under a step
# to −0.7. That input is allowed, but it drives $x_1$ out of the box.

# %%
display(on_small, on_wide)
print("RMS errors on the gentle run:", rms_errors(on_small.simulate(t, gentle, [0, 0])))

escape = kc.compare(lpv, {"local": local}, small).simulate(t[:25], -0.7, [0, 0])
escape.plot_error()
plt.show()

# %% [markdown] tags=["solution"]
# **Solution.** On the small box, the local model's bound is about a third of what the wide model
# promises on the wide one. On the gentle run it comes close to EDMD, which still wins. On the wide
# region its bound is worse than the wide model's. Once the plant has left the small box, the error
# in $x_2$ breaks through its bound: the promise was only for runs that stay inside.

# %% [markdown]
# ## Task 5: a compromise
#
# With `data=` and `slack=`, `kc.l2_optimal` returns the best fit to the data among the models whose
# $\gamma$ is at most `1 + slack` times the least. Find the one that gives up 30% on `region`.

# %% tags=["task"]
blend = ...

# %% tags=["solution"]
blend = kc.l2_optimal(lpv, region, data=data, slack=0.3)

# %% tags=["check"]
assert blend is not ..., "Task 5 is not solved yet: see help(kc.l2_optimal)."
blended = kc.compare(lpv, {"blend": blend, "wide": l2, "EDMD": edmd}, region)
price = blended["blend"]["l2"] / blended["wide"]["l2"]
assert 1.28 < price < 1.31, f"Task 5: the bound is {price:.2f} times the least, and not 1.3 times."
print("Task 5 is right. RMS errors:", rms_errors(blended.simulate(t, gentle, [0, 0])))

# %%
kc.tradeoff(lpv, region, data, slack=[0, 0.15, 0.3, 0.45, 0.6]).plot()
plt.show()

# %% [markdown]
# ## Questions
#
# The next cell designs a linear-quadratic regulator (LQR) on each model, and runs it on the true
# plant from nine initial states.
#
# 1. Does the least error bound give the best controller? Explain with the figure of $B(x, u)$.
# 2. You must *guarantee* the prediction error, for any operator who keeps the plant in `region`.
#    Which model do you take? Which, if only the average error in gentle operation counts?

# %%
controllers = {"no control": kc.state_feedback(l2, np.zeros((1, 3)))}
for name, model in both.items():
    controllers[name] = kc.state_feedback(model, kc.lqr(model, 1, 1)[0])
starts = np.reshape(np.meshgrid([-1.5, 0, 1.5], [-2, 0, 2]), (2, 9))
costs = kc.compare_controllers(plant, controllers, np.arange(30), starts, Q=1, R=1)
display(costs)

# %% [markdown] tags=["solution"]
# **Answers.**
#
# 1. No. The LQR on the wide optimal model costs more than no control at all, while those on the
#    local model and on EDMD cost less. The wide model takes the gain from $u$ to $x_2$ to be about
#    3.4. A regulator spends its time near the origin, where the true gain $x_1^2$ is almost zero,
#    so it pays for inputs that do not have the planned effect.
# 2. The wide optimal model, in the norm that matters to you, has the least error bound. For
#    gentle operation, take EDMD or the local model. Either can still be given a bound on `region`,
#    only a larger one.
