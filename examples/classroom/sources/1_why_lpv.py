# %% [markdown]
# # 1. Why inputs make a Koopman model LPV
#
# *Observables* are functions of the state, such as $x_1^2$. To *lift* a system is to take a list of
# them, $z = \Phi(x)$, as its new state. The right ones can make a nonlinear system exactly linear,
# $z^+ = Az$, which is called a Koopman model.
#
# It is tempting to add $Bu$ for an input. Here you find out what really has to be added.
#
# **Learning goals.** After this exercise you can
#
# - lift a polynomial system by hand, with and without its input;
# - explain why the result is linear parameter-varying (LPV), and what the parameter is;
# - work out the error that a constant $B$ leaves;
# - show by experiment that no linear time-invariant (LTI) model of this plant is exact.
#
# **How to work.** Run the cells in order, and replace each `...` with your answer. The self-check
# after a task stops with a hint until the answer is right. `help(kc.lift)` explains a function.
#
# The plant is the example of Iacob, Tóth and Schoukens, *Optimal Synthesis of LTI Koopman Models
# for Nonlinear Systems with Inputs* (2022). A plus marks the value at the next step.
#
# $$x_1^+ = 0.7x_1 + u, \qquad x_2^+ = 0.7x_2 - 0.5x_1^2 + x_1^2u$$

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display

import pykoopctl as kc

plant = kc.plant({"x1": "0.7*x1 + u", "x2": "0.7*x2 - 0.5*x1**2 + x1**2*u"}, inputs=["u"], dt=True)


def phi(x):
    return np.array([x[0], x[1], x[0] ** 2])


def phi_next(x, u):
    return phi(plant.dynamics(0, x, [u]))


trials = np.random.default_rng(0).uniform(-2, 2, (20, 3))  # (x1, x2, u) for the self-checks

# %% [markdown]
# ## Task 1: lift the plant without its input
#
# Take $\Phi(x) = (x_1, x_2, x_1^2)$ and $u = 0$. On paper, write each observable at the next step
# as a linear combination of the observables now. Enter the matrix $A$ of $\Phi(x^+) = A\Phi(x)$.

# %% tags=["task"]
A = ...  # a 3 by 3 array

# %% [markdown] tags=["solution"]
# **Solution.** The first two rows are the plant's equations. The third is
# $(x_1^+)^2 = 0.49x_1^2$. No new term appears, so the observables *close*.

# %% tags=["solution"]
A = np.array([[0.7, 0, 0], [0, 0.7, -0.5], [0, 0, 0.49]])

# %% tags=["check"]
assert A is not ..., "Task 1 is not solved yet: enter A, with a row for each observable."
assert np.shape(A) == (3, 3), "Task 1: three observables need a 3 by 3 matrix."
for *x, _ in trials:
    wrong = np.flatnonzero(~np.isclose(A @ phi(x), phi_next(x, 0))) + 1
    assert not wrong.size, f"Task 1: row {wrong[0]} is wrong. Expand that observable at x+."
print("Task 1 is right.")

# %% [markdown]
# ## Task 2: put the input back
#
# Expand $\Phi(x^+)$ again, now with $u$. Everything beyond $A\Phi(x)$ has a factor $u$, so
#
# $$\Phi(x^+) = A\Phi(x) + B(x, u)\,u.$$
#
# Find the three entries of $B(x, u)$. In Python, $x_1$ is `x[0]`.


# %% tags=["task"]
def B(x, u):
    return ...  # three entries


# %% [markdown] tags=["solution"]
# **Solution.** The second entry comes straight from the plant. For the third,
# $(0.7x_1 + u)^2 = 0.49x_1^2 + (1.4x_1 + u)\,u$.


# %% tags=["solution"]
def B(x, u):
    return np.array([1, x[0] ** 2, 1.4 * x[0] + u])


# %% tags=["check"]
assert B([1, 1], 1) is not ..., "Task 2 is not solved yet: make B return three entries."
assert np.size(B([1, 1], 1)) == 3, "Task 2: B needs one entry for each observable."
for *x, u in trials:
    wrong = np.flatnonzero(~np.isclose(A @ phi(x) + np.ravel(B(x, u)) * u, phi_next(x, u))) + 1
    assert not wrong.size, f"Task 2: entry {wrong[0]} is wrong. Keep every term that contains u."
print("Task 2 is right.")

# %% [markdown]
# The model is linear in $z$ and $u$ only if we treat $p = (x, u)$ inside $B$ as a parameter that
# varies in time. That is an LPV model, and $p$ is its *scheduling variable*.
#
# ## Task 3: freeze the parameter
#
# Let `kc.lift` derive the LPV model; given no observables, it searches for a set that closes. Then
# use the model's method `frozen(x, u)` to get the LTI model that keeps $B$ at its value at the
# origin.

# %% tags=["task"]
lpv = ...
lti = ...

# %% tags=["solution"]
lpv = kc.lift(plant)
lti = lpv.frozen([0, 0], [0])

# %% tags=["check"]
assert lpv is not ... and lti is not ..., "Task 3 is not solved yet: see help(kc.lift)."
assert isinstance(lpv, kc.KoopmanLPV), "Task 3: lpv should be the result of kc.lift."
assert list(lpv.observables) == ["x1", "x2", "x1**2"], "Task 3: use the observables of task 1."
assert np.allclose(lpv.A, A) and all(
    np.allclose(lpv.B(x, [u]).ravel(), np.ravel(B(x, u))) for *x, u in trials
), "Task 3: the A and B of lpv are not yours. Lift plant."
assert isinstance(lti, kc.KoopmanStateSpace), "Task 3: lti should be the result of frozen."
assert np.allclose(lti.B.ravel(), np.ravel(B([0, 0], 0))), "Task 3: freeze B at x = 0 and u = 0."
print("Task 3 is right.")

# %% [markdown]
# Compare the library's equations with yours. Then watch both models follow the plant, first without
# an input and, after step 15, with one.

# %%
display(lpv)

t = np.arange(50)
wave, start = np.where(t < 15, 0, 0.8 * np.sin(0.4 * (t - 15))), [1.5, 1]
truth = ct.input_output_response(plant, t, wave, start)
runs = {"LPV": kc.predict(lpv, t, wave, start), "LTI": kc.predict(lti, t, wave, start)}

_, axes = plt.subplots(3, sharex=True, figsize=(7, 6), layout="constrained")
for i, name in enumerate(["x1", "x2"]):
    axes[i].plot(t, truth.y[i], color="0.75", linewidth=5, label="plant")
    axes[i].plot(t, runs["LPV"].y[i], label="LPV")
    axes[i].plot(t, runs["LTI"].y[i], "--", label="LTI, B frozen at the origin")
    axes[i].set_ylabel(name)
axes[2].step(t, wave, "k", where="post")
axes[2].set(xlabel="Step", ylabel="u")
axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

for name, run in runs.items():
    print(f"{name}: the largest error is {np.abs(run.y - truth.y).max():.2g}")

# %% [markdown]
# ## Task 4: predict the error on paper
#
# The LTI model is $\hat z^+ = A\hat z + \hat Bu$, with $\hat B = B(0, 0)$. Subtract it from the LPV
# model to get a recursion for the error $e = \Phi(x) - \hat z$.
#
# Now hold the input at a constant $u$, and wait until everything has settled. Where does $x_1$ come
# to rest, and where does $e$? Return the three entries of that $e$, without simulating. The check
# compares them with long simulations by the library.


# %% tags=["task"]
def settled_error(u):
    return ...  # three entries


# %% [markdown] tags=["solution"]
# **Solution.** The error obeys $e^+ = Ae + (B(x, u) - \hat B)\,u$: a stable linear system, driven
# by the part of $B$ that we left out. At rest $x_1 = u/0.3$, which is all that $B$ needs, and
# $(I - A)\,e = (B - \hat B)\,u$. Written out, $e = (0,\ u^2(u - 0.5)/0.027,\ u^2/0.09)$. So the
# error in $x_2$ is of second order for small inputs, and grows with the cube of large ones. Every
# error bound in the later exercises starts from this recursion.


# %% tags=["solution"]
def settled_error(u):
    left_out = B([u / 0.3, 0], u) - B([0, 0], 0)
    return np.linalg.solve(np.eye(3) - A, left_out * u)


# %% tags=["check"]
assert settled_error(1) is not ..., "Task 4 is not solved yet: at rest, e+ equals e."
assert np.size(settled_error(1)) == 3, "Task 4: e has one entry for each observable."
for u in -0.7, 0.2, 1.1:
    exact, frozen = (ct.input_output_response(m, np.arange(80), u).x[:, -1] for m in (lpv, lti))
    wrong = np.flatnonzero(~np.isclose(np.ravel(settled_error(u)), exact - frozen)) + 1
    assert not wrong.size, (
        f"Task 4: entry {wrong[0]} is wrong for u = {u}. Take B where the plant rests, and mind "
        "that A carries old errors forward."
    )
print("Task 4 is right.")

# %% [markdown]
# ## Task 5: could a better LTI model be exact?
#
# Perhaps we only chose a poor constant, or too few observables. Test that on the plant itself.
#
# Take any model $z^+ = Az + Bu$, $y = Cz$, and write $y[u]$ for its response to $u$ from a fixed
# initial state. By superposition, $d = y[u] + y[-u] - 2y[0]$ is zero at every step.
#
# Compute $d$ for the plant's output $x_2$, with the input `wave` and the initial state `start`.
# The cell after task 3 shows how to simulate the plant.

# %% tags=["task"]
defect = ...  # one value for each step


# %% tags=["solution"]
def x2_under(inputs):
    return ct.input_output_response(plant, t, inputs, start).y[1]


defect = x2_under(wave) + x2_under(-wave) - 2 * x2_under(0 * wave)

# %% tags=["check"]
assert defect is not ..., "Task 5 is not solved yet: simulate the plant three times."
assert np.shape(defect) == t.shape, "Task 5: give one value for each step, for x2 only."
assert np.allclose(defect[:17], 0), "Task 5: d must be zero before the input acts. Mind the 2."
misses = [kc.predict(lpv, t, u, start).y - kc.predict(lti, t, u, start).y for u in (wave, -wave)]
assert np.allclose(defect, sum(misses)[1]), "Task 5: simulate the plant, and take its output x2."
print(f"Task 5 is right: |d| reaches {np.abs(defect).max():.2f}.")

# %% [markdown]
# ## Questions
#
# 1. In the figure, the LTI model is exact for $x_1$ throughout, and for $x_2$ until the input
#    starts. Why?
# 2. An LTI model of any size predicts the three runs of task 5. How small can its largest error be,
#    at best?
# 3. Lift the *linear* plant $x^+ = 0.5x + u$ with $\Phi(x) = (x, x^2)$. Is $B$ constant?

# %% [markdown] tags=["solution"]
# **Answers.**
#
# 1. The first entry of $B$ is constant, and $A$ passes nothing from the other observables to
#    $x_1$. While $u = 0$, the term $Bu$ vanishes whatever $B$ is.
# 2. The model's own $d$ is zero, so its errors obey $e[u] + e[-u] - 2e[0] = d$. One of them is at
#    least $|d|/4$, or $|d|/2$ if the model is exact without an input. More observables cannot help.
# 3. No: $B = (1,\ x + u)$, as the next cell shows. A nonlinear observable mixes the state with the
#    input, even where the plant does not.

# %% tags=["solution"]
linear = kc.plant({"x": "0.5*x + u"}, inputs=["u"], dt=True)
display(kc.lift(linear, ["x", "x**2"]))

# %% [markdown]
# An LTI Koopman model of this plant is always an approximation. Exercise 2 asks which one is best.
