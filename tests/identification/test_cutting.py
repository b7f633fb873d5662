"""Cutting and decimating logs."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pykoopctl as kc


def log(y, u=None, dt=1.0):
    y = np.asarray(y, dtype=float)
    return ct.TimeResponseData(
        dt * np.arange(len(y)), y, inputs=0 * y if u is None else u, output_labels="level"
    )


def test_the_parts_hold_every_sample_with_its_time_states_and_names():
    system = ct.ss(ct.drss(3, 2, 2), dt=0.5, states=list("abc"), inputs=["p", "q"])
    data = ct.forced_response(system, 0.5 * np.arange(40), np.arange(80).reshape(2, 40))
    parts = kc.cut(data, [0.25, 25, -3])
    assert [len(part.t) for part in parts] == [10, 15, 12, 3]
    for member in "txyu":
        whole = np.concatenate([getattr(part, member) for part in parts], axis=-1)
        assert np.array_equal(whole, getattr(data, member))
    assert (parts[2].state_labels, parts[2].input_labels) == (list("abc"), ["p", "q"])
    parts[0].u[:] = -1
    assert data.u.min() == 0


def test_episodes_are_cut_end_to_end_or_each():
    def lengths(parts):
        return [[len(episode.t) for episode in part] for part in parts]

    episodes = [log(np.arange(n)) for n in (10, 20, 10)]
    assert lengths(kc.cut(episodes, 0.75)) == [[10, 20], [10]]
    assert lengths(kc.cut(episodes, 15)) == [[10, 5], [15, 10]]
    assert lengths(kc.cut(episodes, -4, each=True)) == [[6, 16, 6], [4, 4, 4]]


def test_traces_and_snapshots_are_cut_too():
    steps = ct.step_response(ct.ss(np.eye(2) / 2, np.eye(2), np.eye(2), 0, 1), np.arange(20))
    assert np.array_equal(kc.cut(steps, 15)[1].y, steps.y[..., 15:])
    assert kc.decimate(steps, 2).x.shape == (2, 2, 10)
    x = np.arange(10.0)
    assert kc.cut(kc.snapshots(x, None, -x, dt=True), 0.8)[1].x_next.tolist() == [[-8, -9]]


@pytest.mark.parametrize("at", [0, 10, -10, 0.01, [5, 5], [6, 3], 1.0, 5.0, True, "half", np.nan])
def test_a_place_that_is_none_is_refused(at):
    with pytest.raises(kc.KoopmanError, match=r"leave a part empty|index of a sample"):
        kc.cut(log(np.arange(10)), at)


@given(st.integers(1, 12), st.integers(13, 200))
def test_offsets_and_ramps_are_exact_up_to_the_ends(factor, samples):
    k = np.arange(samples)
    slow = kc.decimate(log(1e4 - 3 * k, np.full(samples, 0.1), dt=0.5), factor)
    assert np.array_equal(slow.t, 0.5 * k[::factor])
    assert slow.y[0] == pytest.approx(1e4 - 3 * k[::factor], abs=1e-8)
    assert set(slow.u[0]) == {0.1}
    assert slow.output_labels == ["level"]


@pytest.mark.parametrize("cycles", [0.51, 0.98, 1.02, 3.3])
def test_what_would_alias_is_removed(cycles):
    k = np.arange(2000)
    wanted, tone = np.sin(k / 40), np.cos(2 * np.pi * cycles * k / 10)
    slow = kc.decimate(log(wanted + tone, tone), 10)
    assert np.abs(slow.y[0] - wanted[::10])[10:-10].max() < 3e-3
    assert np.abs(slow.u[0, 10:-10]).max() < 3e-3


def test_the_first_sample_is_filtered_too():
    assert np.abs(kc.decimate(log((-1.0) ** np.arange(2000)), 100).y).max() < 0.05


@pytest.mark.parametrize("factor", [7, 10])
@pytest.mark.parametrize("hold", [1, 70, 93])
def test_the_slow_log_obeys_the_plant_sampled_slowly(factor, hold):
    """Half a new sample of shift between input and output would leave an error of 8% or more."""
    plant = ct.ss(ct.tf(1, [1, 0.6, 1]))
    u = np.repeat(np.random.default_rng(0).uniform(size=4000), hold)[:4000] - 0.5
    u[:200] = 0
    slow = kc.decimate(ct.forced_response(plant.sample(0.03), inputs=u), factor)
    expected = ct.forced_response(plant.sample(0.03 * factor), inputs=slow.u).y
    assert np.std(slow.y - expected) < 0.01 * np.std(expected)
    assert hold == 1 or u.min() <= slow.u.min() <= slow.u.max() <= u.max()


@pytest.mark.parametrize(
    ("turn", "lowest"), [(2 * np.pi, -np.pi), (2 * np.pi, 0), (360, 0), (360, -90)]
)
def test_an_angle_is_filtered_across_its_jumps(turn, lowest):
    angle = (turn * (0.003 + np.arange(1000) / 130) - lowest) % turn + lowest
    assert kc.decimate(log(angle), 8).y[0] == pytest.approx(angle[::8])


def test_a_step_as_high_as_a_turn_is_no_angle():
    assert 1 < kc.decimate(log(2 * np.pi * (np.arange(400) >= 200)), 10).y[0, 20] < 5


@pytest.mark.parametrize("levels", [range(8), range(2, 8), range(0, 401, 80)])
def test_a_staircase_that_falls_by_about_a_turn_keeps_its_levels(levels):
    u = np.repeat([*levels, *levels], 20)
    slow = kc.decimate(ct.TimeResponseData(np.arange(len(u)), np.zeros(len(u)), inputs=u), 10)
    assert slow.u[0] == pytest.approx(u[::10])


def test_what_cannot_be_decimated_is_refused():
    gap = ct.TimeResponseData(np.r_[0:10, 15:25], np.ones(20), inputs=np.ones(20))
    for data, factor, cause in [
        (gap, 2, "steps from 9 to 15"),
        (log([1, np.nan, 3, 4]), 2, "level is nan at index 1"),
        (log(np.ones(10)), 10, "only one"),
        (log(np.ones(10)), 2.5, "whole number"),
    ]:
        with pytest.raises(kc.KoopmanError, match=cause):
            kc.decimate(data, factor)
