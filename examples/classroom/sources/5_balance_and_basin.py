# %% [markdown]
# # 5. Balancing a pendulum, and proving from where
#
# A pendulum stands upright, at the angle $\theta = 0$. Its motor is weak, $|u| \le 5$, so no
# controller can catch it from every state. From which states does *yours*? That set is its *basin*,
# or region of attraction. Eigenvalues only tell you that the basin is not empty, and a simulation
# tests one start at a time. Here you prove a whole set.
#
# The plant takes a step every $h = 0.05$ s:
#
# $$\theta^+ = \theta + h\,\omega, \qquad
# \omega^+ = \omega + h\,(9.81\sin\theta - 0.5\,\omega + u)$$
#
# A run counts as a success if it comes to rest upright, and keeps $|\theta| \le 1.5$ rad and
# $|\omega| \le 4$ rad/s on the way. These limits, with the motor's, are the *region*.
#
# **Learning goals.** After this exercise you can
#
# - estimate a basin by hand, as a level set of a Lyapunov function;
# - have a basin proven on the nonlinear plant, saturation included, and say what the proof covers;
# - tell whether the controller or the motor is what limits it.
#
# **How to work.** Run the cells in order, and replace each `...` with your answer. The self-check
# after a task stops with a hint until the answer is right. `help(kc.lqr)` explains a function.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display

import pykoopctl as kc

h, u_max = 0.05, 5
step = {"theta": "theta + h*omega", "omega": "omega + h*(9.81*sin(theta) - 0.5*omega + u)"}
plant = kc.plant(step, inputs=["u"], dt=h, params={"h": h})
region = kc.box(theta=(-1.5, 1.5), omega=(-4, 4), u=(-u_max, u_max))

# %% [markdown]
# ## Task 1: linearise
#
# On paper, linearise the plant about the upright position, as $x^+ = Ax + Bu$ with
# $x = (\theta, \omega)$.

# %% tags=["task"]
A = ...  # a 2 by 2 array
B = ...  # a 2 by 1 array

# %% tags=["solution"]
A = np.array([[1, h], [9.81 * h, 1 - 0.5 * h]])
B = np.array([[0], [h]])

# %% tags=["check"]
assert A is not ... and B is not ..., "Task 1 is not solved yet: differentiate both equations."
assert (np.shape(A), np.shape(B)) == ((2, 2), (2, 1)), "Task 1: A is 2 by 2, and B is 2 by 1."
model = kc.linearize(plant)
wrong = np.flatnonzero(~np.isclose(np.hstack([A, B]), np.hstack([model.A, model.B])).all(axis=1))
assert not wrong.size, f"Task 1: row {wrong[0] + 1} is wrong. It gives the next state, not a rate."
print("Task 1 is right. The poles are", np.linalg.eigvals(A).round(3))

# %% [markdown]
# ## Task 2: balance it
#
# `model` is now the library's linearisation. Design a linear-quadratic regulator (LQR) on it with
# `kc.lqr`, for $Q = I$ and $R = 1$. Keep the gain `K` and the Riccati matrix `P`. Then turn the
# gain into a controller with `kc.state_feedback`, and clip its input to what the motor can give.

# %% tags=["task"]
K = ...
P = ...
controller = ...

# %% tags=["solution"]
K, P, _ = kc.lqr(model, 1, 1)
controller = kc.state_feedback(model, K, input_bounds=(-u_max, u_max))

# %% tags=["check"]
assert all(answer is not ... for answer in (K, P, controller)), (
    "Task 2 is not solved yet: see help(kc.lqr) and help(kc.state_feedback)."
)
assert np.allclose(K, ct.dlqr(A, B, np.eye(2), 1)[0]), "Task 2: check the weights."
assert np.allclose(P, ct.dlqr(A, B, np.eye(2), 1)[1]), "Task 2: P is the second result of kc.lqr."
assert np.allclose(controller.compute([0.1, 0.1]), -K @ [0.1, 0.1]), "Task 2: use the gain K."
assert np.allclose([controller.compute([1, 0]), -controller.compute([-1, 0])], -u_max), (
    "Task 2: clip the input on both sides, with input_bounds."
)
print("Task 2 is right.")

# %% [markdown]
# Release the pendulum from rest at three angles. The linear loop is stable from all of them, but
# this loop is not linear.

# %%
loop, t = kc.closed_loop(plant, controller), h * np.arange(60)
_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 4.5), layout="constrained")
for angle in 0.2, 0.52, 0.55:
    run = ct.input_output_response(loop, t, 0, [angle, 0])
    top.plot(t, run.outputs["theta"], label=f"from {angle} rad")
    bottom.step(t, run.outputs["u"], where="post")
top.set(ylabel="theta (rad)", ylim=(-0.1, 1.5))
bottom.set(xlabel="Time (s)", ylabel="u")
top.legend()
plt.show()

# %% [markdown]
# ## Task 3: a basin by hand
#
# On the linear loop, $V(x) = x^\top Px$ falls at every step. So a run that starts in an ellipse
# $V(x) \le c$ stays in it and converges, provided that $u = -Kx$ is never clipped there. The
# ellipse must also keep the limits on $\theta$ and $\omega$. All three conditions have the form
# $|rx| \le b$, for a row $r$ and a limit $b$.
#
# Derive a formula for the largest level $c$ at which all of them hold on the whole ellipse, and one
# for its area. It helps to change to coordinates $y = P^{1/2}x$, in which the ellipse is a disc.

# %%
rows, limits = np.vstack([K, np.eye(2)]), np.array([u_max, 1.5, 4])  # u, theta and omega


# %% tags=["task"]
def largest_ellipse(P, rows, limits):
    return ...  # the level, and the area


# %% [markdown] tags=["solution"]
# **Solution.** The disc has the radius $\sqrt c$, and on it $rx = rP^{-1/2}y$ is largest when $y$
# points along $P^{-1/2}r^\top$. That gives $\max |rx|^2 = c\,rP^{-1}r^\top$, and so
#
# $$c = \min_i \frac{b_i^2}{r_iP^{-1}r_i^\top}, \qquad \text{area} = \frac{\pi c}{\sqrt{\det P}}.$$


# %% tags=["solution"]
def largest_ellipse(P, rows, limits):
    level = np.min(limits**2 / np.diag(rows @ np.linalg.solve(P, rows.T)))
    return level, np.pi * level / np.sqrt(np.linalg.det(P))


# %% tags=["check"]
def outline(P, level):
    """Return points (2, 720) around the ellipse x'Px = level."""
    angles = np.linspace(0, 2 * np.pi, 720)
    circle = np.array([np.cos(angles), np.sin(angles)])
    return np.sqrt(level) * np.linalg.solve(np.linalg.cholesky(P).T, circle)


assert largest_ellipse(P, rows, limits) is not ..., "Task 3 is not solved yet: start with one row."
for some_limits in limits * [0.1, 1, 1], limits * [1, 0.1, 1], limits:
    level, area = largest_ellipse(P, rows, some_limits)
    assert np.ndim(level) == 0 and level > 0, "Task 3: the level is one positive number."
    edge = outline(P, level)
    used = np.abs(rows @ edge).max(axis=1) / some_limits
    assert used.max() < 1.001, f"Task 3: the ellipse breaks one of the limits {some_limits}."
    assert used.max() > 0.999, f"Task 3: a larger ellipse would keep the limits {some_limits}."
    assert np.isclose(area, abs(np.trapezoid(*edge)), rtol=1e-3), (
        "Task 3: the level is right, but not the area. How does the change of coordinates scale it?"
    )
print(f"Task 3 is right: the level is {level:.1f}, and the area {area:.2f}.")
print("The ellipse uses these shares of the limits on u, theta and omega:", used.round(2))

# %% [markdown]
# ## Task 4: a proof on the nonlinear plant
#
# Your ellipse rests on $\sin\theta \approx \theta$, and cannot reach where the motor saturates.
# `kc.region_of_attraction` has neither weakness. It starts as you did, with a small ellipse, on
# which it bounds what the linearisation leaves out. Then it cuts the region into boxes, and carries
# each *whole box* forward in time, with arithmetic on sets. A box is proven when it lands in what
# is proven already, and has not left the region on the way.
#
# Prove the basin of `controller` on `plant`, within `region`. It takes a few seconds.

# %% tags=["task"]
basin = ...

# %% tags=["solution"]
basin = kc.region_of_attraction(plant, controller, region)

# %% tags=["check"]
assert basin is not ..., "Task 4 is not solved yet: see help(kc.region_of_attraction)."
assert isinstance(basin, kc.Basin), "Task 4: basin should be what kc.region_of_attraction returns."
assert basin.plant is plant and basin.controller is controller, "Task 4: use plant and controller."
assert basin.region.bounds == region.bounds, "Task 4: prove it within region."
print("Task 4 is right.")

# %% [markdown]
# Now check your ellipse, which is dashed in the figure, against the proof. A start that is not
# proven either fails in simulation, or is undecided.

# %%
display(basin)
filled = np.hstack([outline(P, share * level) for share in np.linspace(0.01, 1, 30)])
print(f"Of {filled.shape[1]} starts in your ellipse, {basin.contains(filled).sum()} are proven.")
print(f"The proven area is {basin.volume / area:.1f} times that of your ellipse.")

_, ax = plt.subplots(figsize=(7, 5), layout="constrained")
basin.plot(ax=ax)
ax.plot(*edge, "k--")
plt.show()

# %% [markdown]
# ## Task 5: would a better controller help?
#
# Someone kicks the upright pendulum, so that it starts from $x = (0, \omega_0)$. On the *linear*
# model, what is the largest $\omega_0$ that any input within $\pm u_{\max}$ can recover from?
#
# Only the unstable mode matters. Take a row $w$ with $wA = \lambda w$ and $\lambda > 1$, and write
# down how $\xi = wx$ moves. From which $\xi$ can the motor no longer make it shrink? Compute the
# answer from $A$ and $B$, without simulating.

# %% tags=["task"]
kick = ...  # in rad/s

# %% [markdown] tags=["solution"]
# **Solution.** The mode obeys $\xi^+ = \lambda\xi + wBu$. It can be made to shrink only while
# $(\lambda - 1)\,|\xi| < |wB|\,u_{\max}$, which is a strip in the plane of the states. After the
# kick, $\xi = w_2\omega_0$. The rows $w$ are the eigenvectors of $A^\top$, not those of $A$.

# %% tags=["solution"]
poles, vectors = np.linalg.eig(A.T)
pole, w = poles.max(), vectors[:, poles.argmax()]
kick = abs(w @ B[:, 0]) * u_max / ((pole - 1) * abs(w[1]))

# %% tags=["check"]
assert kick is not ..., "Task 5 is not solved yet: multiply x+ = Ax + Bu by w from the left."
less, more = (
    kc.predict(model, h * np.arange(100), -u_max, [0, factor * np.squeeze(kick)]).y[0, -1]
    for factor in (0.999, 1.001)
)
assert less < 0, "Task 5: even the full torque cannot stop a slightly smaller kick than that."
assert more > 0, "Task 5: the full torque can stop a larger kick than that."
kicks = np.linspace(0, 4, 4001)
proven_kick = kicks[basin.contains([0 * kicks, kicks])].max()
print(f"Task 5 is right: the linear model's limit is {np.squeeze(kick):.2f} rad/s.")
print(f"On the true plant, your controller is proven up to {proven_kick:.2f} rad/s.")

# %% [markdown]
# ## Questions
#
# 1. Why is the basin so much larger than your ellipse?
# 2. Would another controller survive a much harder kick? And how can the proven kick be *above* the
#    limit of task 5?
# 3. From the figure of the three releases, the edge of the basin lies between 0.52 and 0.55 rad.
#    Find it exactly, from the plant's equations.
# 4. `basin.contains(x)` is `False` for some start. Will the pendulum fall from there? And if it is
#    `True`, will a pendulum in the laboratory stay up?

# %% [markdown] tags=["solution"]
# **Answers.**
#
# 1. The basin is a band, and an ellipse has to stop growing as soon as one of its points meets a
#    limit, here that on the speed. And saturation is not failure: from about half of the basin the
#    motor is clipped at first, and still wins.
# 2. No. Near the edge of the basin, this controller already gives the full torque: the motor is the
#    limit. The true plant allows slightly more than the linear model, because
#    $|\sin\theta| < |\theta|$, so the model overstates gravity.
# 3. At rest, the motor must beat gravity: $9.81\sin\theta < 5$, or $\theta < 0.535$ rad.
# 4. Not necessarily: `False` means "not proven", and in the thin undecided band some starts
#    succeed. `True` is a proof for these equations, with exact measurements and no disturbance. A
#    real pendulum differs from them. The option `params=` proves a basin for a whole range of a
#    parameter, and an input that the controller does not drive counts as a bounded disturbance.
