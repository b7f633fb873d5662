"""Time steps, timestamps, gaps and episodes."""

import numpy as np
import pytest

from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.files.data.read_data import read_data


@pytest.fixture
def read(tmp_path):
    def read(times, **options):
        path = tmp_path / "log.csv"
        path.write_text("t;u;y\n" + "".join(f"{t};1;{k}\n" for k, t in enumerate(times)))
        return read_data(path, **{"inputs": "u", "outputs": "y", "time": "t"} | options)

    return read


@pytest.mark.parametrize(
    ("times", "step"),
    [
        ([5, 5.1, 5.2], 0.1),
        ([0, 3.0, 6.2, 9.0], 3),
        ([1.7e9, 1.7e9 + 0.25, 1.7e9 + 0.5], 0.25),
        (["2024-01-02T10:00:00.0", "2024-01-02T10:00:00.1", "2024-01-02 10:00:00,2"], 0.1),
        (["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"], 1),
        (["01/02/2024 23:59", "02/02/2024 00:00", "02/02/2024 00:01"], 60),
        (["2/1/2024 11:59:00 PM", "2/2/2024 12:00:00 AM", "2/2/2024 12:01:00 AM"], 60),
        (["12.01.2024 23:59:58", "13.01.2024 00:00:00", "13.01.2024 00:00:02"], 2),
        (["31 Jan 2024 10:00", "31 Jan 2024 11:00"], 3600),
        (["2024/01/02", "2024/01/03"], 86400),
        (["23:59:59", "00:00:00", "00:00:01"], 1),
        (["11:59:59 PM", "12:00:00 AM", "12:00:01 AM"], 1),
        (["59:59.5", "00:00.0", "00:00.5"], 0.5),
        (["10:00:00:998", "10:00:00:999", "10:00:01:000"], 0.001),
        (["2024-01-31 10:00:00 CET", "2024-01-31 10:00:01 CET"], 1),
        (["2024-03-31 01:59:59 CET", "2024-03-31 03:00:00 CEST"], 1),
        (["11/3/2024 1:59:59 AM EDT", "11/3/2024 1:00:00\u202fAM EST"], 1),
        (["2024-01-31 10:00:00 UTC-03:30", "2024-01-31T13:30:01Z"], 1),
        (["2024-01-31 10:00:00.000000001", "2024-01-31 10:00:00.000000003"], 2e-9),
        (np.round(np.arange(60) / 300, 3)[:58], 1 / 300),
        (["00:59.5", "01:00.0", "01:00.5"], 0.5),
    ],
)
def test_times_become_a_uniform_vector_from_zero(read, times, step):
    np.testing.assert_allclose(read(times).time, step * np.arange(len(times)), rtol=1e-11)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0, 1, 2, 4, 5], "a gap at row 5: the step is 2 in place of 1"),
        ([0, 1, 2, 2, 3], "too early at row 5"),
        ([0, 1, "", 3, 4], "t has no value in row 4"),
        ([3, 2, 1], "does not increase"),
        ([4, "", ""], "pass dt='t'"),
        (np.geomspace(1, 1000, 40), "not evenly spaced"),
        (np.cumsum([1.0] * 50 + [1.2] * 50), "changes within the file"),
        (["01/02/2024", "02/02/2024", "03/02/2024"], "the day or the month"),
        (["noon", "2024-01-02 10:01", "2024-01-02 10:02"], "'noon' in row 2"),
        (["2024-01-02 10:00", "2024-13-45 10:01"], "row 3"),
        (["2024-01-31 10:00 CET", "2024-01-31 10:01 JST"], "zones CET, JST"),
        ((40_000 + np.arange(99) / 300).astype("float32").tolist(), "single precision"),
        (["10:01", "10:02"], "hours:minutes or minutes:seconds"),
        (["2024-01-02 10:00", "noon", "2024-01-02 10:02"], "'noon' in row 3"),
    ],
)
def test_bad_times_are_refused(read, times, message):
    with pytest.raises(InputError, match=message):
        read(times)


def test_random_jitter_is_no_change_of_rate(read):
    for seed in range(10):
        steps = np.random.default_rng(seed).uniform(0.85, 1.15, 100)
        assert read(np.cumsum(steps)).time[1] == pytest.approx(steps[1:].mean())


def test_split_cuts_at_gaps_restarts_and_missing_values(read):
    episodes = read([0, 1, 2, 7, 8, 0, 1, 2, "nan", 4, 5, 9], split=True)
    assert [e.outputs[0].tolist() for e in episodes] == [[0, 1, 2], [3, 4], [5, 6, 7], [9, 10]]
    assert episodes[1].time.tolist() == [0, 1]
    assert episodes[1].title == "From row 5 to row 6"


def test_split_always_gives_a_list(read):
    (episode,) = read([0, 1, 2], split=True)
    assert episode.outputs.tolist() == [[0, 1, 2]]


def test_dt_is_checked_against_the_times(read):
    assert read([0, 3.0, 6.2, 9.1], dt=3).time.tolist() == [0, 3, 6, 9]
    with pytest.raises(InputError, match="dt is 0.01, but the times are 10 apart"):
        read([0, 10, 20], dt=0.01)


def test_dt_from_a_column(read):
    assert read([4, "", ""], time=None, dt="t").time.tolist() == [0, 4, 8]
    with pytest.raises(InputError, match="pass it as time="):
        read([0, 4, 8], time=None, dt="t")


def test_an_unused_time_column_is_pointed_out(read):
    assert read([0, 4, 8], time=None, dt=True).time.tolist() == [0, 1, 2]
    with pytest.warns(KoopmanWarning, match="time='t'") as caught:
        read([0, 4, 8], time=None)
    assert caught[0].filename == __file__


def test_spreadsheet_day_numbers_are_pointed_out(read):
    with pytest.warns(KoopmanWarning, match="in days.*dt=10 "):
        read(45293.5 + np.arange(4) * 10 / 86400)
    assert read(45293.5 + np.arange(4) * 0.01).time[1] == pytest.approx(0.01)


@pytest.mark.parametrize(("start", "step"), [(0, 0.1), (3000, 0.001)])
def test_single_precision_gives_the_step_that_was_meant(read, start, step):
    times = (start + step * np.arange(1000)).astype("float32").tolist()
    assert read(times).time[1] == step
    with pytest.raises(InputError, match="a gap"):
        read(times[:500] + times[501:])


def test_seconds_since_1970_give_the_step_that_was_meant(read):
    assert read([f"{1.7e9 + k / 10:.1f}" for k in range(600)]).time[1] == 0.1


def test_exact_times_with_a_gap_are_not_taken_for_rounded_ones(read):
    episodes = read(5e6 + np.r_[0:6, 7:12] / 2, split=True)
    assert [episode.time.tolist() for episode in episodes] == [
        [k / 2 for k in range(count)] for count in (6, 5)
    ]


def test_gaps_that_may_come_of_rounding_are_pointed_out(read):
    with pytest.warns(KoopmanWarning, match="rounded.*dt=0.00111"):
        read(np.round(np.arange(200) / 900, 3), split=True)
