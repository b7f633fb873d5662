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
# - derive the matrix inequality behind such a bound, and check it yourself;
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
# peak: "amplitude" for the whole lifted state, and "peak to peak" for the outputs. The note below
# it warns that on so wide a region, the error may be as large as the prediction: the plant is far
# from linear. The figure shows values that $B(x, u)$ takes in the region, and where each method has
# put its constant.

# %%
display(table)
table.plot_input_matrix()
plt.show()

# %% [markdown]
# ## Task 2: check the proof yourself
#
# Why should you believe $\gamma$? With $D = B(x, u) - \hat B$, the error in the lifted state obeys
#
# $$e^+ = Ae + Du, \qquad \varepsilon = Ce, \qquad e_0 = 0.$$
#
# Suppose that $V(e) = e^\top Pe$ is never negative, and that for all $e$ and $u$
#
# $$V(e^+) - V(e) + \varepsilon^\top\varepsilon - \gamma^2u^2 \le 0.$$
#
# On paper, add this up over all steps to see that it proves the $\ell_2$ bound. Then write its left
# side as $v^\top Mv$, where $v$ stacks $e$ on top of $u$, and return the symmetric matrix $M$. The
# condition that $M$ has no positive eigenvalue is a *linear matrix inequality* (LMI), because $M$
# is linear in $P$ and $\gamma^2$. Here $D$ is a 3 by 1 array, and `np.block` joins blocks.

# %%
A, C = l2.A, l2.C


# %% tags=["task"]
def lmi(P, gamma, D):
    return ...  # a symmetric 4 by 4 array


# %% [markdown] tags=["solution"]
# **Solution.** In the sum, all values of $V$ cancel but the first, which is zero, and the last,
# which is not negative. That leaves $\Vert\varepsilon\Vert_2^2 \le \gamma^2\Vert u\Vert_2^2$.
# Expanding $V(Ae + Du)$ gives
#
# $$M = \begin{bmatrix} A^\top PA - P + C^\top C & A^\top PD \\
# D^\top PA & D^\top PD - \gamma^2 \end{bmatrix}.$$


# %% tags=["solution"]
def lmi(P, gamma, D):
    return np.block(
        [[A.T @ P @ A - P + C.T @ C, A.T @ P @ D], [D.T @ P @ A, D.T @ P @ D - gamma**2]]
    )


# %% tags=["check"]
some_P, some_D = np.array([[4, 1, -1], [1, 3, 2], [-1, 2, 5]]), np.array([[0.3], [-1.1], [0.8]])
M = lmi(some_P, 3, some_D)
assert M is not ..., "Task 2 is not solved yet: put Ae + Du into V, and collect the terms."
assert np.shape(M) == (4, 4) and np.allclose(M, np.transpose(M)), (
    "Task 2: M must be 4 by 4, and symmetric."
)
parts = {"e alone": [1, 1, 1, 0], "u alone": [0, 0, 0, 1], "both e and u": [1, 1, 1, 1]}
for part, mask in parts.items():
    for v in mask * np.random.default_rng(1).normal(size=(10, 4)):
        e, u = v[:3], v[3:]
        after = A @ e + some_D @ u
        left_side = after @ some_P @ after - e @ some_P @ e + np.sum((C @ e) ** 2) - 9 * u @ u
        assert np.isclose(v @ M @ v, left_side), f"Task 2: the terms in {part} are wrong."
print("Task 2 is right.")

# %% [markdown]
# An optimal model carries its proof in `certificate`: the bound `gamma`, and a matrix `X` with
# $P = \gamma X^{-1}$. Put them into your LMI on a grid of the region. (Here $B$ does not depend on
# $x_2$. The library's own check also covers the points between those of any grid.) Then try to
# claim 1% less with the same $P$.

# %%
gamma = l2.certificate.gamma
P = gamma * np.linalg.inv(l2.certificate.X)
x1_grid, u_grid = np.linspace(-2.5, 2.5, 21), np.linspace(-1.6, 2.1, 11)
Ds = [lpv.B([x1, 0], [u]) - l2.B for x1 in x1_grid for u in u_grid]


def failures(claim):
    """Count the points of the grid at which the LMI fails by more than round-off."""
    return sum(np.linalg.eigvalsh(lmi(P, claim, D)).max() > 1e-6 for D in Ds)


print(f"The least eigenvalue of P is {np.linalg.eigvalsh(P).min():.3g}.")
for claim in gamma, 0.99 * gamma:
    print(f"With gamma = {claim:.2f}, the LMI fails at {failures(claim)} of {len(Ds)} points.")

# %% [markdown]
# ## Task 3: a typical run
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
assert typical is not ... and winner is not ..., "Task 3 is not solved yet: simulate, then choose."
assert np.array_equal(typical.plant.u[0], gentle), "Task 3: use the input gentle."
assert not typical.plant.x[:, 0].any(), "Task 3: start from the origin."
errors = rms_errors(typical)
assert winner == min(errors, key=errors.get), "Task 3: look at rms_errors(typical) again."
print("Task 3 is right. RMS errors:", errors)

# %%
typical.plot()
plt.show()

# %% [markdown] tags=["solution"]
# **Solution.** The model with the worst bounds has about a quarter of the others' error. This run
# stays near the origin, where the second entry of $B$, $x_1^2$, is small. EDMD has learnt that. The
# optimal models hedge against $x_1^2 = 6.25$, which never happens here.

# %% [markdown]
# ## Task 4: a hostile run
#
# `kc.worst_case` searches for a run of the true plant, inside the region, with a large ratio
# $\Vert\varepsilon\Vert_2 / \Vert u\Vert_2$. It takes a model's `kc.error_system`, which is the
# recursion of task 2 on a region. Attack the EDMD model and the $\ell_2$-optimal one.

# %% tags=["task"]
against_edmd = ...
against_l2 = ...

# %% tags=["solution"]
against_edmd = kc.worst_case(kc.error_system(lpv, edmd, region))
against_l2 = kc.worst_case(kc.error_system(lpv, l2, region))

# %% tags=["check"]
attacks = {"EDMD": against_edmd, "l2-optimal": against_l2}
for name, attack in attacks.items():
    assert attack is not ..., f"Task 4 is not solved yet: attack the {name} model."
    assert np.isclose(attack.bound, table[name]["l2"], rtol=0.01), (
        f"Task 4: use the error system of the {name} model on region, and the default norm."
    )
    print(f"{name}: {attack}")
print("Task 4 is right.")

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
# ## Task 5: shrink the region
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
assert ... not in (small, local, gamma_wide), "Task 5 is not solved yet: start with kc.box."
both = {"local": local, "wide": l2, "EDMD": edmd}
on_small, on_wide = kc.compare(lpv, both, small), kc.compare(lpv, both, region)
assert np.isclose(on_small["local"]["l2"], 7.354, rtol=0.01), (
    "Task 5: check the bounds of small, and that local is l2-optimal on it."
)
assert np.isclose(gamma_wide, on_wide["local"]["l2"], rtol=0.01), (
    "Task 5: gamma_wide is the bound for local on region, which its certificate does not cover."
)
print("Task 5 is right.")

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
# ## Task 6: a compromise
#
# With `data=` and `slack=`, `kc.l2_optimal` returns the best fit to the data among the models whose
# $\gamma$ is at most `1 + slack` times the least. Find the one that gives up 30% on `region`.

# %% tags=["task"]
blend = ...

# %% tags=["solution"]
blend = kc.l2_optimal(lpv, region, data=data, slack=0.3)

# %% tags=["check"]
assert blend is not ..., "Task 6 is not solved yet: see help(kc.l2_optimal)."
blended = kc.compare(lpv, {"blend": blend, "wide": l2, "EDMD": edmd}, region)
price = blended["blend"]["l2"] / blended["wide"]["l2"]
assert 1.28 < price < 1.31, f"Task 6: the bound is {price:.2f} times the least, and not 1.3 times."
print("Task 6 is right. RMS errors:", rms_errors(blended.simulate(t, gentle, [0, 0])))

# %%
kc.tradeoff(lpv, region, data, slack=[0, 0.3, 0.6]).plot()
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
