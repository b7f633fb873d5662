# %% [markdown]
# # 6. From a noisy log to output-feedback MPC
#
# A pump fills an upper tank, which drains into a lower one. You are to control the lower tank's
# level. Its sensor is noisy, the upper tank has none, and nobody has given you equations. So you
# need a model with a state that you cannot see, and a filter that estimates it. Control that reads
# only the sensors, and not the whole state, is called *output feedback*.
#
# **Learning goals.** After this exercise you can
#
# - identify a state-space model from inputs and noisy outputs, and validate it on other data;
# - write a step of the Kalman filter, and say what its noise settings trade;
# - run model predictive control (MPC) on its estimates, with no steady-state offset.
#
# **How to work.** Run the cells in order, and replace each `...` with your answer. The self-check
# after a task stops with a hint until the answer is right. `help(kc.kalman)` explains a function.
#
# **The logs are simulated, not measured.** The next cell stands in for the laboratory, and records
# two experiments. Run it, but do not use its equations. The pump is in per cent and the level in
# cm. The sensor's noise has a standard deviation of 0.3 cm.

# %%
import control as ct
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display

import pykoopctl as kc

dt, sigma = 10, 0.3
rates = {"upper": "0.006*pump - 0.1*sqrt(upper)", "level": "0.1*sqrt(upper) - drain*sqrt(level)"}
physics = kc.plant(rates, inputs=["pump"], dt=0, params={"drain": 0.1})
rig = kc.sample(physics, dt, region=kc.box(upper=(1, 40), level=(1, 40), pump=(0, 100)))
rng = np.random.default_rng(0)


def experiment(steps):
    """Step the pump every 200 s, and log what the sensor reads."""
    t, pump = dt * np.arange(20 * steps), np.repeat(rng.uniform(35, 80, steps), 20)
    level = ct.input_output_response(rig, t, pump, [12, 12]).outputs["level"]
    reading = level + rng.normal(0, sigma, t.size)
    return ct.TimeResponseData(t, reading, inputs=pump, output_labels="level", input_labels="pump")


training, test = experiment(20), experiment(10)

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4), layout="constrained")
top.plot(training.t, training.y[0])
top.set(ylabel="level (cm)", title="The training log")
bottom.step(training.t, training.u[0], "k", where="post")
bottom.set(xlabel="Time (s)", ylabel="pump (%)")
plt.show()

# %% [markdown]
# ## Task 1: identify
#
# `kc.identify` fits two models to a log: a linear one, `fit.lti`, and a nonlinear one, `fit.plant`.
# It can search for the number of states, but you know how many things in this rig store water. Call
# it on `training`, and give that number as `order=`. It takes a few seconds.

# %% tags=["task"]
fit = ...

# %% tags=["solution"]
fit = kc.identify(training, order=2)

# %% tags=["check"]
assert fit is not ..., "Task 1 is not solved yet: see help(kc.identify)."
assert hasattr(fit, "lti"), "Task 1: keep the whole result of kc.identify."
assert fit.lti.nstates == 2, "Task 1: take one state for each level, measured or not."
assert fit.nonlinear, "Task 1: leave the other options as they are."
print("Task 1 is right. This is what was tried:")
display(fit)

# %% [markdown]
# A name such as "kink" in that table is a fixed nonlinear function that was added to the linear
# model, and fitted with it.
#
# ## Task 2: validate
#
# A model can follow its own training data and still be useless. `kc.validate` estimates the state
# from the first few samples of a log, lets the model run from there on the logged input alone, and
# compares it with the sensor. Score both models, on the log that makes this a fair test.

# %% tags=["task"]
linear_score = ...
nonlinear_score = ...

# %% tags=["solution"]
linear_score = kc.validate(fit.lti, test)
nonlinear_score = kc.validate(fit.plant, test)

# %% tags=["check"]
scores = {"linear": linear_score, "nonlinear": nonlinear_score}
assert ... not in scores.values(), "Task 2 is not solved yet: see help(kc.validate)."
for score in scores.values():
    assert score.runs[0].measured[0, -1] == test.y[0, -1], "Task 2: the models have seen that log."
assert nonlinear_score.rmse < linear_score.rmse, "Task 2: check which model is which."
print("Task 2 is right.")

# %%
_, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.plot(test.t, test.y[0], ".", color="0.6", label="sensor")
for name, score in scores.items():
    run = score.runs[0]
    ax.plot(run.time, run.predicted[0], label=f"{name}: RMS error {score.rmse[0]:.2f} cm")
ax.set(xlabel="Time (s)", ylabel="level (cm)")
ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %% [markdown]
# ## Task 3: a Kalman filter by hand
#
# We go on with the linear model, and see how far feedback makes up for its error. Its signals are
# deviations from its *operating point*, an equilibrium near the middle of the log:
#
# $$x^+ = Ax + Bu + w, \qquad y = Cx + v.$$
#
# The sensor's noise $v$ has the covariance $V$. The process noise $w$, with the covariance $W$,
# stands for all that the model gets wrong. We treat it as an unknown error in the pump's flow, of
# about 5 percentage points, which enters through $B$.

# %%
model = fit.lti
A, B, C = model.A, model.B, model.C
W, V = 5**2 * B @ B.T, np.array([[sigma**2]])
estimator = kc.kalman(model, process_noise=W, sensor_noise=V)

# %% [markdown]
# That was the library's filter. Now write one step of your own. Before a sample, you expect the
# state `x`, with an error whose covariance is `P`.
#
# 1. *Correct* the estimate with the measurement, to $x + L\,(y - Cx)$. On paper, find the
#    covariance of the error that remains, and the gain $L$ that makes its trace least.
# 2. *Predict* the next sample's state from the input `u`, and find that prediction's covariance.
#
# Return the predicted state and its covariance. `x`, `y` and `u` are one-dimensional arrays.


# %% tags=["task"]
def kalman_step(x, P, y, u):
    return ...  # x and P at the next sample


# %% [markdown] tags=["solution"]
# **Solution.** The correction turns the error $e$ into $(I - LC)\,e - Lv$, with the covariance
# $(I - LC)P(I - LC)^\top + LVL^\top$. Its trace is least for $L = PC^\top(CPC^\top + V)^{-1}$, and
# then it simplifies to $(I - LC)P$. The prediction multiplies the error by $A$, and adds $w$.


# %% tags=["solution"]
def kalman_step(x, P, y, u):
    L = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
    x, P = x + L @ (y - C @ x), P - L @ C @ P
    return A @ x + B @ u, A @ P @ A.T + W


# %% tags=["check"]
x, P, zero = np.zeros(2), np.eye(2), np.zeros(1)
assert kalman_step(x, P, zero, zero) is not ..., "Task 3 is not solved yet: correct, then predict."
assert [np.shape(part) for part in kalman_step(x, P, zero, zero)] == [(2,), (2, 2)], (
    "Task 3: return a state of shape (2,), and a 2 by 2 covariance."
)
for _ in range(300):
    P = kalman_step(x, P, zero, zero)[1]
assert np.allclose(P, estimator.P), (
    "Task 3: your covariance does not settle at the library's. Does the measurement shrink it, and "
    "does each noise enter in its own half of the step?"
)
rest = model.operating_point
estimates = estimator.filter(test.y, test.u) - rest.states[:, None]
for y, u, estimate in zip(
    test.y.T - rest.outputs, test.u.T - rest.inputs, estimates.T, strict=True
):
    x, P = kalman_step(x, P, y, u)
    assert np.allclose(x, A @ estimate + B @ u), (
        "Task 3: the covariance is right, but not the state. Predict from the corrected estimate."
    )
print("Task 3 is right: on the whole test log, your filter agrees with the library's.")

# %% [markdown]
# The covariance settles whatever the data are, and so does the gain. The library's filter for a
# linear model uses that constant gain from the start.
#
# ## Task 4: close the loop
#
# Build a `kc.mpc` on `model` that looks 20 samples ahead, with the weights `Q` and `R` below. The
# pump runs between 0 and 100%. Use `track=` to make `"level"` follow a reference, and `estimator=`
# so that the controller needs only the sensor.

# %%
Q, R = {"level": 1}, 0.01

# %% tags=["task"]
controller = ...

# %% tags=["solution"]
options = {"input_bounds": (0, 100), "track": "level"}
controller = kc.mpc(model, 20, Q, R, estimator=estimator, **options)

# %% tags=["check"]
assert controller is not ..., "Task 4 is not solved yet: see help(kc.mpc)."
assert sorted(controller.input_labels) == ["level", "level_ref"], (
    f"Task 4: it should read the level and its reference, but it reads {controller.input_labels}."
)
extremes = [controller.plan(rest.outputs, wanted).u[0, 0] for wanted in (100, -100)]
assert np.allclose(extremes, [100, 0], atol=1e-3), "Task 4: check the pump's bounds."
print("Task 4 is right.")

# %% [markdown]
# Back in the laboratory, the controller runs on the nonlinear rig, with the noisy sensor. The
# rig's drain has meanwhile clogged a little, which no model of the log can know. The figure
# shows the true level, which the controller never sees.

# %%
t, reference = dt * np.arange(200), np.repeat([18, 9], 100)
noise, settled = rng.normal(0, sigma, t.size), np.r_[60:100, 160:200]


def trial(controllers):
    """Plot closed loops. Return the larger offset (cm) and the pump's jitter (%) of each."""
    _, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    top.step(t, reference, "k:", where="post", label="reference")
    results = {}
    for name, candidate in controllers.items():
        loop = kc.closed_loop(rig, candidate, sensor_noise=True)
        start = [12, 12] + [0] * (loop.nstates - 2)  # the rig, and then the controller's memory
        run = ct.input_output_response(loop, t, [reference, noise], start, params={"drain": 0.09})
        level, pump = run.outputs["level"], run.outputs["pump"]
        offset = np.abs((level - reference)[settled].reshape(2, -1).mean(axis=1)).max()
        jitter = np.diff(pump)[settled - 1].std()
        results[name] = offset, jitter
        print(f"{name}: the offset is {offset:.2f} cm, and the pump jitters by {jitter:.1f}%.")
        top.plot(t, level, label=name)
        bottom.step(t, pump, where="post", linewidth=1)
    top.set(ylabel="level (cm)")
    bottom.set(xlabel="Time (s)", ylabel="pump (%)")
    top.legend()
    plt.show()
    return results


plain = trial({"MPC": controller})

# %% [markdown]
# ## Task 5: remove the offset
#
# The filter assumes that the model's errors average out, but this one persists. With
# `offset_free=True`, the filter also estimates a constant disturbance, and MPC plans around it.
#
# Build two such controllers: `calm` with the same estimator, and `nervous` with a new one whose
# process noise is `100 * W`. Before you run the check, decide which will move the pump more.

# %% tags=["task"]
calm = ...
nervous = ...

# %% tags=["solution"]
distrustful = kc.kalman(model, process_noise=100 * W, sensor_noise=V)
calm = kc.mpc(model, 20, Q, R, estimator=estimator, offset_free=True, **options)
nervous = kc.mpc(model, 20, Q, R, estimator=distrustful, offset_free=True, **options)

# %% tags=["check"]
assert ... not in (calm, nervous), "Task 5 is not solved yet: add one option to task 4's call."
corrected = trial({"nervous": nervous, "calm": calm})
for name, (offset, _) in corrected.items():
    assert offset < 0.2, f"Task 5: {name} still has an offset."
assert corrected["nervous"][1] > 2 * corrected["calm"][1], (
    "Task 5: give nervous an estimator of its own, with more process noise."
)
print("Task 5 is right.")

# %% [markdown]
# ## Questions
#
# 1. Could a better model bring the RMS error of task 2 down to 0.1 cm?
# 2. The model has two states, and one of them is the measured level. Is the other the level of the
#    upper tank? Could this MPC keep that tank from overflowing?
# 3. Why does more *process* noise in the filter's settings bring more *sensor* noise to the pump?
#    When would you want it?
# 4. The controller used the worse of the two models. Why did it still reach both set points?

# %% [markdown] tags=["solution"]
# **Answers.**
#
# 1. No. The error is measured against the sensor, whose noise no model can predict. Even the rig's
#    own equations would score about 0.3 cm, and the nonlinear model is already close to that.
# 2. No, and no. Any invertible change of the state's coordinates gives the same inputs and outputs,
#    so a log cannot tell which coordinates are the physical ones. A limit on the upper tank needs a
#    sensor there, or equations from physics.
# 3. Only the ratio of $W$ to $V$ sets the gain. A filter that distrusts its model follows each
#    reading, noise included, and MPC acts on what the filter says. In return it notices a real
#    disturbance sooner, so it suits a plant whose disturbances are large and sudden.
# 4. At rest, the estimated disturbance absorbs whatever the model gets wrong, be it the square
#    roots or the clogged drain. The model has to be good enough for the loop to settle; how good
#    it is shows in the transients. None of this is a proof: it was one run of one rig.
