# %% [markdown]
# # 4. From a log file to a controller
#
# A valve lets hot water into a tank. You are to control the tank's temperature, and all you have is
# the export of a data logger.
#
# **Learning goals.** After this exercise you can
#
# - read a messy log without inventing or joining samples;
# - fit a model by least squares, by hand and with the library;
# - compare LTI and LPV models, and validate them on data that they have not seen;
# - design model predictive control (MPC) on a fitted model, and remove its steady-state offset.
#
# **How to work.** Run the cells in order, and replace each `...` with your answer. The self-check
# after a task stops with a hint until the answer is right. `help(kc.edmd)` explains a function.
#
# **The log is simulated, not measured.** The next cell stands in for the laboratory: it simulates a
# tank, adds sensor noise and the faults of real loggers, and writes `tank_log.csv` to the current
# folder. Run it, but do not use its equation until the questions at the end.

# %%
from datetime import datetime, timedelta
from pathlib import Path

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import pykoopctl as kc


def tank(supply):
    """Return the simulated tank, for hot water at `supply` °C."""
    rate = "(20 - temp)/200 + 0.00012*valve*(supply - temp)"
    physics = kc.plant({"temp": rate}, inputs=["valve"], dt=0, params={"supply": supply})
    return kc.sample(physics, 10, region=kc.box(temp=(20, 80), valve=(0, 100)))


def write_log(path):
    rng = np.random.default_rng(1)
    seconds, valve = 10 * np.arange(900), np.repeat(rng.uniform(0, 100, 45).round(), 20)
    temp = ct.input_output_response(tank(80), seconds, valve, 20).y[0] + rng.normal(0, 0.2, 900)
    readings = [f"{value:.1f}".replace(".", ",") for value in temp]
    readings[620:623] = "n/a", "9,9E+37", ""  # a loose sensor cable
    seconds += rng.random(900) < 0.1  # some samples are stamped a second late
    lines = ["Simulated tank, step tests", "", "Time;Valve [%];Temp [°C];Status"]
    for k in [*range(300), *range(330, 900)]:  # the logger is down for five minutes
        stamp = datetime(2025, 3, 14, 9) + timedelta(seconds=int(seconds[k]))
        lines.append(f"{stamp:%d.%m.%Y %H:%M:%S};{valve[k]:.0f};{readings[k]};RUN")
    path.write_text("\n".join(lines) + "\n", encoding="cp1252")


log = Path("tank_log.csv")
write_log(log)

# %% [markdown]
# Look at a file before you parse it. Here are three excerpts, and a first attempt to read it.

# %%
rows = log.read_text(encoding="cp1252").splitlines()
print(*rows[:6], "...", *rows[301:305], "...", *rows[592:597], "", sep="\n")

try:
    kc.read_data(log, inputs="valve", outputs="temp", time="time")
except kc.KoopmanError as refusal:
    print(refusal)

# %% [markdown]
# ## Task 1: read the log
#
# A fit learns from pairs of consecutive samples, so a pair that spans a gap teaches it something
# false. Read the log as a list of unbroken *episodes*, with the signals named `valve` and `temp`.
#
# The logger was set to sample every 10 s, but some time stamps are a second late. Pass `dt=` as
# well as `time=`, or the sampling time is estimated from them and comes out slightly wrong.

# %% tags=["task"]
episodes = ...

# %% tags=["solution"]
episodes = kc.read_data(log, inputs="valve", outputs="temp", time="time", dt=10, split=True)

# %% tags=["check"]
assert episodes is not ..., "Task 1 is not solved yet: the message above names the option."
assert isinstance(episodes, list) and len(episodes) == 3, (
    "Task 1: the log breaks twice. Only the time column reveals one of the breaks."
)
names = episodes[0].input_labels + episodes[0].output_labels
assert names == ["valve", "temp"], 'Task 1: ask for the input "valve" and the output "temp".'
assert episodes[0].t[1] == 10, f"Task 1: the sampling time is {episodes[0].t[1]:.4f} s. Pass dt."
print("Task 1 is right.")

# %% [markdown]
# We fit on the first two episodes, and keep the third for testing.

# %%
training, test = episodes[:2], episodes[2]

_, axes = plt.subplots(2, 3, sharex="col", sharey="row", figsize=(9, 4), layout="constrained")
for (top, bottom), episode in zip(axes.T, episodes, strict=True):
    top.plot(episode.t, episode.y[0])
    top.set_title(episode.title, fontsize="medium")
    bottom.step(episode.t, episode.u[0], "k", where="post")
    bottom.set_xlabel("Time (s)")
axes[0, 0].set_ylabel("temp (°C)")
axes[1, 0].set_ylabel("valve (%)")
plt.show()

# %% [markdown]
# ## Task 2: LTI models
#
# Extended dynamic mode decomposition (EDMD) fits a linear model whose states are *observables*:
# functions of what is measured. With `kc.edmd`, fit two models to `training`: `linear` with the
# temperature as its only observable, and `cubic` with `kc.monomials` up to degree 3.

# %% tags=["task"]
linear = ...
cubic = ...

# %% tags=["solution"]
linear = kc.edmd(training)
cubic = kc.edmd(training, kc.monomials(3))

# %% tags=["check"]
assert ... not in (linear, cubic), "Task 2 is not solved yet: see help(kc.edmd)."
assert (linear.nstates, cubic.nstates) == (1, 3), "Task 2: they need one and three observables."
assert np.allclose(
    [kc.validate(m, test).rmse[0] for m in (linear, cubic)], [1.1, 1.23], rtol=0.01
), "Task 2: fit on both training episodes with the default options, and keep the test one out."
print("Task 2 is right.")

# %% [markdown]
# ## Task 3: the same fit by hand
#
# There is no magic in `linear`. Write $T$ for the temperature and $v$ for the valve, and find the
# $a$, $b$ and $c$ that minimise the squared error of
#
# $$T_{k+1} = a\,T_k + b\,v_k + c$$
#
# over a list of episodes, with NumPy alone. An episode has its temperatures in `episode.y[0]`, and
# its valve positions in `episode.u[0]`. The check compares your fit with that of `kc.edmd`.


# %% tags=["task"]
def least_squares(episodes):
    return ...  # a, b, c


# %% [markdown] tags=["solution"]
# **Solution.** Each pair of consecutive samples gives one equation, with the row $(T_k, v_k, 1)$.
# Form the pairs within each episode, and only then stack them. The library keeps no $c$: its model
# is in deviations from an *operating point*, a $T$ and $v$ at which this equation is at rest.


# %% tags=["solution"]
def least_squares(episodes):
    now = np.hstack([[e.y[0, :-1], e.u[0, :-1], np.ones(e.t.size - 1)] for e in episodes])
    following = np.hstack([e.y[0, 1:] for e in episodes])
    return np.linalg.lstsq(now.T, following)[0]


# %% tags=["check"]
assert least_squares(training) is not ..., "Task 3 is not solved yet: see help(np.linalg.lstsq)."
assert np.shape(least_squares(training)) == (3,), "Task 3: return three numbers."
hints = ["Pair each temperature with the sample before it.", "No pair may span a gap."]
for some, hint in zip([training[:1], training], hints, strict=True):
    (a, b, c), fitted = least_squares(some), kc.edmd(some)
    one_step = kc.predict(fitted, [0, 10], 70, [40]).y[0, 1]
    assert np.allclose([a, b, 40 * a + 70 * b + c], [fitted.A.item(), fitted.B.item(), one_step]), (
        f"Task 3: on {len(some)} of the episodes, your fit differs from the library's. {hint}"
    )
print(f"Task 3 is right. The model's time constant is {-10 / np.log(a):.0f} s.")

# %% [markdown]
# `kc.validate` scores a model on the test episode. By default the model runs free from the first
# sample. With `horizon=1` it predicts only one step ahead of each measurement.

# %%
for name, model in {"linear": linear, "cubic": cubic}.items():
    one_step, free = kc.validate(model, test, horizon=1), kc.validate(model, test)
    print(f"{name}: RMS error {one_step.rmse[0]:.2f} °C one step ahead, {free.rmse[0]:.2f} °C free")

kc.validate(linear, test).plot()
plt.show()

# %% [markdown]
# ## Task 4: an LPV model
#
# More observables did not help. Perhaps it is the *valve's effect* that depends on the temperature.
# Use `kc.fit_lpv` to fit $z^+ = Az + B(x)\,u$ to `training`, with `"temp"` as the only observable.
# The sensor's noise is 0.2 °C; get the free run's RMS error below 0.3 °C.

# %% tags=["task"]
lpv = ...

# %% tags=["solution"]
lpv = kc.fit_lpv(training, ["temp"])

# %% tags=["check"]
assert lpv is not ..., "Task 4 is not solved yet: see help(kc.fit_lpv)."
assert isinstance(lpv, kc.KoopmanLPV), "Task 4: lpv should be the result of kc.fit_lpv."
assert np.allclose(lpv.operating_point.inputs, linear.operating_point.inputs), (
    "Task 4: fit on the same episodes as in task 2."
)
score = kc.validate(lpv, test)
assert score.rmse[0] < 0.3, f"Task 4: the RMS error is still {score.rmse[0]:.2f} °C."
print(f"Task 4 is right: the RMS error is {score.rmse[0]:.2f} °C.")

# %%
score.plot()
plt.show()
for temp in 30, 45, 60:
    print(f"At {temp} °C, 1% more valve adds {lpv.B([temp], [50]).item():.3f} °C in one step.")

# %% [markdown]
# ## Task 5: a controller
#
# Build a `kc.mpc` on `lpv` with a horizon of 15, `Q=1` and `R=0.01`. The valve moves between 0 and
# 100%, and the option `track=` makes `"temp"` follow a reference.

# %% tags=["task"]
controller = ...

# %% tags=["solution"]
controller = kc.mpc(lpv, 15, Q=1, R=0.01, input_bounds=(0, 100), track="temp")

# %% tags=["check"]
assert controller is not ..., "Task 5 is not solved yet: see help(kc.mpc)."
assert "temp_ref" in controller.input_labels, "Task 5: make the controller track the temperature."
extremes = [controller.compute([20], 60), controller.compute([60], 25)]
assert np.allclose(extremes, [[100], [0]]), "Task 5: check the valve's bounds, and the weights."
print("Task 5 is right.")

# %% [markdown]
# Back in the laboratory, we run it on the simulated tank, beside the same design on the linear
# model. These runs have no sensor noise, so any offset that you see is due to the model.

# %%
t = 10 * np.arange(100)
reference = np.repeat([35, 50], 50)


def trial(controllers, supply):
    """Plot closed loops on the tank, and return each one's offset at the end of both set points."""
    _, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    top.step(t, reference, "k:", where="post", label="reference")
    offsets = {}
    for name, candidate in controllers.items():
        loop = kc.closed_loop(tank(supply), candidate)
        cold = [20] + [0] * (loop.nstates - 1)  # the tank, and then the controller's memory
        run = ct.input_output_response(loop, t, reference, cold)
        offsets[name] = (run.outputs["temp"] - reference)[[49, 99]].round(2).tolist()
        top.plot(t, run.outputs["temp"], label=name)
        bottom.step(t, run.outputs["valve"], where="post")
    top.set(ylabel="temp (°C)", title=f"Hot water at {supply} °C")
    bottom.set(xlabel="Time (s)", ylabel="valve (%)")
    top.legend(loc="lower right")
    plt.show()
    return offsets


on_linear = kc.mpc(linear, 15, 1, 0.01, input_bounds=(0, 100), track="temp")
as_logged = trial({"LPV": controller, "linear": on_linear}, supply=80)
print("Offsets in °C:", as_logged)

# %% [markdown]
# ## Task 6: the plant changes
#
# In winter the hot water arrives at 70 °C and not 80 °C, which no model of the log can know. With
# `offset_free=True`, MPC estimates its own prediction error and corrects for it. Build such a
# controller on each of `lpv` and `linear`.

# %% tags=["task"]
corrected_lpv = ...
corrected_linear = ...

# %% tags=["solution"]
options = {"input_bounds": (0, 100), "track": "temp", "offset_free": True}
corrected_lpv = kc.mpc(lpv, 15, Q=1, R=0.01, **options)
corrected_linear = kc.mpc(linear, 15, Q=1, R=0.01, **options)

# %% tags=["check"]
corrected = {"LPV, offset-free": corrected_lpv, "linear, offset-free": corrected_linear}
assert ... not in corrected.values(), "Task 6 is not solved yet: add one option to task 5's call."
winter = trial({"LPV": controller, **corrected}, supply=70)
print("Offsets in °C:", winter)
for name in corrected:
    assert np.abs(winter[name]).max() < 0.05, f"Task 6: '{name}' still has an offset."
print("Task 6 is right.")

# %% [markdown]
# ## Questions
#
# 1. Why do the LTI models look so much better one step ahead than in a free run?
# 2. Now read the tank's equation in the first cell. Why does the LPV model fit, where the cubic one
#    does not?
# 3. Is the LPV model worth having, if all you need is to hold a set point?
# 4. `kc.l2_optimal(lpv, ...)` would give an LTI model with an error bound. Would that bound hold
#    for the tank?

# %% [markdown] tags=["solution"]
# **Answers.**
#
# 1. The temperature changes little in ten seconds, and each one-step prediction starts from a
#    measurement. In a free run the errors add up, as they do over the horizon of MPC.
# 2. The valve enters as valve × (80 − temp): hot water warms a cold tank more than a hot one. That
#    is a product of input and state, which $B(x)\,u$ can express and a constant $B$ cannot. The
#    gains printed after task 4 fall with the temperature accordingly.
# 3. Hardly. With offset-free control, both models reach both set points, and the linear one needs
#    only one quadratic program a step. The LPV model is the better *predictor*, and has the
#    smaller offset without correction, as long as the plant stays as it was logged.
# 4. Not as a proof. It bounds the distance between the LTI model and the *fitted* LPV model. How
#    far that is from the tank, only validation can tell, and only for conditions like the log's.
