# %% [markdown]
# # 3. A pendulum from equations to constrained MPC
#
# A load hangs from a crane and swings by an angle $\theta$. A sideways push $u$ is to bring it to
# rest. The push is limited to $|u| \le 4$, and the load must never swing faster than
# $|\omega| = 1$ rad/s.
#
# $$\dot\theta = \omega, \qquad \dot\omega = -9.81\sin\theta - 0.5\,\omega + u\cos\theta$$
#
# **Learning goals.** After this exercise you can
#
# - take a plant from differential equations to a sampled, lifted model;
# - bound a model's prediction error when its observables do not close;
# - design a linear-quadratic regulator (LQR) and model predictive control (MPC) on it;
# - make a constraint hold for the true plant, and say what that costs and what it does not promise.
#
# **How to work.** Run the cells in order, and replace each `...` with your answer. The self-check
# after a task stops with a hint until the answer is right. `help(kc.mpc)` explains a function.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display
from scipy.integrate import solve_ivp

import pykoopctl as kc

dt, horizon = 0.05, 10
region = kc.box(theta=(-1, 1), omega=(-2, 2), u=(-4, 4))  # where the model must be good
Q, R = {"theta": 100, "omega": 0.1}, 0.1
push, speed = (-4, 4), {"omega": (-1, 1)}

# %% [markdown]
# ## Task 1: the plant
#
# Enter the equations with `kc.plant`, with the states `theta` and `omega`, the input `u`, and
# `dt=0` for continuous time. Then `kc.sample` it every `dt` seconds. From here on, the sampled
# plant is our "true" one.

# %% tags=["task"]
pendulum = ...
plant = ...

# %% tags=["solution"]
rates = {"theta": "omega", "omega": "-9.81*sin(theta) - 0.5*omega + u*cos(theta)"}
pendulum = kc.plant(rates, inputs=["u"], dt=0)
plant = kc.sample(pendulum, dt, region=region)

# %% tags=["check"]
assert ... not in (pendulum, plant), "Task 1 is not solved yet: see help(kc.plant)."
names = plant.state_labels + plant.input_labels
assert names == ["theta", "omega", "u"], "Task 1: name the signals theta, omega and u, in order."
assert pendulum.dt == 0 and plant.dt == dt, "Task 1: pendulum is continuous, and plant sampled."
assert np.allclose(pendulum.dynamics(0, [0.7, -1.2], [2]), [-1.2, -4.19009]), (
    "Task 1: the derivatives are wrong. Check each sign, and the factor on u."
)
flow = solve_ivp(pendulum.dynamics, (0, dt), [0.7, -1.2], args=([2],), rtol=1e-8).y[:, -1]
assert np.allclose(plant.dynamics(0, [0.7, -1.2], [2]), flow, atol=1e-4), "Task 1: sample pendulum."
print("Task 1 is right.")

# %% [markdown]
# ## Task 2: a model, and how wrong it can be
#
# Observables $\Phi(x)$ *close* if, with no input, their next values are linear in their present
# ones. But the derivative of $\sin\theta$ is $\omega\cos\theta$, whose derivative brings in
# $\omega^2\sin\theta$, and so on. The search for observables that close fails:

# %%
try:
    kc.lift(plant)
except kc.KoopmanError as refusal:
    print(refusal)

# %% [markdown]
# So we fit $A$ on the region and keep what is left over as a *residual* $r$:
# $\Phi(x^+) = A\Phi(x) + B(x, u)\,u + r(x)$.
#
# Lift the plant on `region` with `kc.monomials` up to degree 3. Synthesise its `kc.h2_optimal` LTI
# model, and form the `kc.error_system` of the two.

# %% tags=["task"]
lpv = ...
model = ...
error = ...

# %% tags=["solution"]
lpv = kc.lift(plant, kc.monomials(3), region=region)
model = kc.h2_optimal(lpv, region)
error = kc.error_system(lpv, model, region)

# %% tags=["check"]
assert ... not in (lpv, model, error), "Task 2 is not solved yet: start with help(kc.lift)."
assert isinstance(model, kc.KoopmanStateSpace), "Task 2: model should be the LTI model."
assert model.nstates == 9, "Task 2: two states have nine monomials of degree 1 to 3."
assert isinstance(error, kc.ErrorSystem), "Task 2: error should come from kc.error_system."
assert error.region.bounds == region.bounds, "Task 2: form the error system on region."
print("Task 2 is right.")

# %% [markdown]
# The *error tube* bounds each state's prediction error at each step, residual included, for every
# run in the region. Here it is for your model, and for the plain linearisation.

# %%
linearised = ct.linearize(plant, [0, 0], [0], copy_names=True)
tubes = {
    "linearisation": kc.error_tube(kc.error_system(lpv, linearised, region), horizon),
    "lifted model": kc.error_tube(error, horizon),
}
_, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for i, label in enumerate(["theta (rad)", "omega (rad/s)"]):
    for name, tube in tubes.items():
        axes[i].plot(tube[i], "o-", label=name)
    axes[i].set(xlabel="Steps ahead", ylabel=f"Error bound on {label}")
axes[0].legend()
plt.show()

# %% [markdown]
# ## Task 3: a tube by hand
#
# Find the linearisation's tube yourself. Its matrices $A$ and $B$ miss the plant's next state by
# $w = f(x, u) - Ax - Bu$. The next cell evaluates $w$ on a grid of the region.
#
# Plant and model start from the same state, and get the same inputs. On paper, find a recursion for
# their difference $e$, and write $e_1$, $e_2$ and $e_3$ in terms of $w_0$, $w_1$ and $w_2$. How
# large can each entry of $e_k$ be, if every $w_j$ may be *any* column of `misses`? Return these
# bounds for $k = 0$ to `steps`.

# %%
grid = np.meshgrid(np.linspace(-1, 1, 11), np.linspace(-2, 2, 5), np.linspace(-4, 4, 5))
states, inputs = np.split(np.reshape(grid, (3, -1)), [2])
following = np.transpose([plant.dynamics(0, x, u) for x, u in zip(states.T, inputs.T, strict=True)])
misses = following - linearised.A @ states - linearised.B @ inputs  # a column for each point


# %% tags=["task"]
def tube_by_hand(A, misses, steps):
    return ...  # a row for each state, and steps + 1 columns


# %% [markdown] tags=["solution"]
# **Solution.** From $e^+ = Ae + w$ and $e_0 = 0$ follows $e_3 = w_2 + Aw_1 + A^2w_0$, and so on.
# Each term has a $w$ of its own, so each can be at its worst:
#
# $$|e_{k,i}| \le \sum_{j<k} \max_w |(A^jw)_i|.$$
#
# Take the absolute value last. Bounding $|e|$ step by step with $|A|$ is valid too, but it forgets
# that $A$ rotates the error, and gives a wider tube.


# %% tags=["solution"]
def tube_by_hand(A, misses, steps):
    worst = [np.abs(np.linalg.matrix_power(A, j) @ misses).max(axis=1) for j in range(steps)]
    return np.cumsum([np.zeros(len(A)), *worst], axis=0).T


# %% tags=["check"]
by_hand = tube_by_hand(linearised.A, misses, horizon)
assert by_hand is not ..., "Task 3 is not solved yet: start from e = 0, and take one step."
assert np.shape(by_hand) == (2, horizon + 1), "Task 3: give a column for each of k = 0 to steps."
wrong = np.flatnonzero(~np.isclose(by_hand, tubes["linearisation"], rtol=0.02).all(axis=0))
assert not wrong.size, (
    f"Task 3: step {wrong[0]} differs from the library's tube. Which w have acted by then, and "
    "what has happened to each since?"
)
assert np.allclose(tube_by_hand(linearised.A, -2 * misses, horizon), 2 * np.array(by_hand)), (
    "Task 3: misses that are twice as large, of either sign, should give twice the tube."
)
print(f"Task 3 is right. After {horizon} steps, your bounds are {np.array(by_hand)[:, -1]},")
print(
    f"and the library's, which hold between the grid's points too, {tubes['linearisation'][:, -1]}."
)

# %% [markdown]
# ## Task 4: LQR
#
# Compute the gain for `model`, `Q` and `R` with `kc.lqr`. Turn it into a controller with
# `kc.state_feedback`, and clip its input to `push`.

# %% tags=["task"]
regulator = ...

# %% tags=["solution"]
K, _, _ = kc.lqr(model, Q, R)
regulator = kc.state_feedback(model, K, input_bounds=push)

# %% tags=["check"]
assert regulator is not ..., "Task 4 is not solved yet: see help(kc.state_feedback)."
assert np.allclose(regulator.compute([0, -2]), 4), "Task 4: clip the input with input_bounds."
near = [0.01, 0.02]
assert np.allclose(regulator.compute(near), kc.mpc(model, 1, Q, R).compute(near)), (
    "Task 4: the gain should be the LQR gain for model, Q and R."
)
print("Task 4 is right.")

# %% [markdown]
# We judge each controller on the true plant, with the load released from rest at four angles. The
# figure shows the release from 0.5 rad.

# %%
t = np.arange(40) * dt
starts = [[0.5, 0.4, -0.3, -0.45], [0, 0, 0, 0]]


def judge(controllers, starts=starts):
    return kc.compare_controllers(
        plant, controllers, t, starts, Q, R, input_bounds=push, state_bounds=speed
    )


display(judge({"LQR": regulator}))

# %% [markdown]
# ## Task 5: MPC
#
# LQR knows nothing of the speed limit. Build a `kc.mpc` on `model` with the same weights, which
# looks `horizon` steps ahead and keeps both `push` and `speed`.

# %% tags=["task"]
predictive = ...

# %% tags=["solution"]
predictive = kc.mpc(model, horizon, Q, R, input_bounds=push, state_bounds=speed)

# %% tags=["check"]
assert predictive is not ..., "Task 5 is not solved yet: see help(kc.mpc)."
assert np.allclose(predictive.compute(near), regulator.compute(near)), (
    "Task 5: far from all bounds, MPC equals LQR. Use the same model and weights."
)
assert np.abs(predictive.plan([0.5, 0]).u).max() < 4.001, "Task 5: pass input_bounds."
assert judge({"MPC": predictive})["MPC"]["excess"] < 0.05, "Task 5: pass state_bounds."
print("Task 5 is right.")

# %% [markdown]
# ## Task 6: a limit that holds for the true plant
#
# MPC keeps its *prediction* within the limit, and the plant differs from that by the model's error.
# Build the same controller with the option `tighten=`, which takes an error system and moves each
# state bound inwards by the error tube.

# %% tags=["task"]
safe = ...

# %% tags=["solution"]
safe = kc.mpc(model, horizon, Q, R, input_bounds=push, state_bounds=speed, tighten=error)

# %% tags=["check"]
assert safe is not ..., "Task 6 is not solved yet: add one option to the call of task 5."
planned = np.abs(safe.plan([0.5, 0]).x[1])
assert planned.size == horizon + 1, "Task 6: keep the horizon."
assert np.all(planned <= 1.001 - tubes["lifted model"][1]), (
    "Task 6: the planned speed should stay below the limit by the width of the tube."
)
print("Task 6 is right.")

# %% [markdown]
# Two rivals join the comparison: MPC on the linearisation, and MPC on the LPV model, which predicts
# with the full nonlinear map and so has to iterate.

# %%
limits = {"input_bounds": push, "state_bounds": speed}
results = judge(
    {
        "LQR": regulator,
        "MPC": predictive,
        "tightened MPC": safe,
        "linearised MPC": kc.mpc(linearised, horizon, Q, R, **limits),
        "LPV MPC": kc.mpc(lpv, horizon, Q, R, **limits),
    }
)
display(results)
results.plot()
plt.show()

# %% [markdown]
# ## Questions
#
# 1. LQR has the lowest cost. Why is it not the best controller?
# 2. Neither "MPC" nor "tightened MPC" broke the limit. What does tightening buy, and at what price?
# 3. Did lifting pay off against the linearisation?
# 4. The next cell releases the load from 0.8 rad, which is inside the region. Has the guarantee
#    failed? What should a real controller do?

# %%
try:
    safe.compute([0.8, 0])
except kc.InfeasibleError as refusal:
    print(refusal)

# %% [markdown] tags=["solution"]
# **Answers.**
#
# 1. It is cheap because it swings back too fast: it breaks the speed limit.
# 2. Plain MPC kept the limit on these four runs, because its model happens to err on the safe side.
#    With tightening there is a proof: whenever the controller returns an input, the next state
#    keeps the limit. That assumes the sampled plant, exact measurements and no disturbance. The
#    price is a cost that is a few percent higher.
# 3. Not in cost: MPC on the linearisation is slightly cheaper than on the lifted LTI model, though
#    it exceeds the limit by less than 1%. The lifted model, which is fitted to the whole region,
#    has the narrower tube, and so needs less tightening. LPV MPC is the cheapest of those that keep
#    the limit, but the slowest to compute.
# 4. No. The guarantee is about the inputs that the controller returns, and not that it always finds
#    one. At 0.8 rad, gravity gives 7.0 rad/s² and the push at most 2.8, so even full braking breaks
#    the limit. A real controller catches the error and falls back on `soft=` bounds, which give way
#    at a cost. The next cell shows both.

# %% tags=["solution"]
braking = ct.input_output_response(plant, t[:10], 4, [0.8, 0])
print(f"Under full braking, the speed reaches {np.abs(braking.y[1]).max():.2f} rad/s.")

fallback = kc.mpc(model, horizon, Q, R, soft=1e4, **limits)
rescue = judge({"LQR": regulator, "soft MPC": fallback}, [0.8, 0])
display(rescue)
