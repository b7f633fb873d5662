"""DataFrames in place of files."""

import numpy as np
import pandas as pd
import pytest

from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.files.data.read_data import read_data

FRAME = pd.DataFrame({"u": [True, False, True, True, False], "y": [1.0, 2, 3, 4, 5]})


def read(frame, **options):
    return read_data(frame, **{"inputs": "u", "outputs": "y"} | options)


@pytest.mark.parametrize(
    ("index", "step"),
    [
        (pd.RangeIndex(5), 1),
        (pd.Index(5 * np.arange(5), name="ms"), 5),
        (0.25 * np.arange(5), 0.25),
        (pd.date_range("2024-03-31 01:59:58", periods=5, freq="s", tz="Europe/Paris"), 1),
        (pd.timedelta_range(0, periods=5, freq="250us"), 0.00025),
        (pd.period_range("2024-01-01", periods=5, freq="h"), 3600),
        ([f"2024-01-01 10:00:0{2 * k}" for k in range(5)], 2),
    ],
)
def test_an_index_or_a_column_is_the_time(index, step):
    frame = FRAME.set_axis(index)
    named = frame.rename_axis("when")
    for data in read(frame), read(named, time="when"), read(named.reset_index(), time=0):
        np.testing.assert_allclose(data.time, step * np.arange(5))
        assert (data.inputs.tolist(), data.outputs.tolist()) == (
            [[1, 0, 1, 1, 0]],
            [[1, 2, 3, 4, 5]],
        )
    assert read(frame, dt=7).time[1] == 7


@pytest.mark.parametrize("dtype", [float, "Int64", object, "string"])
def test_missing_values_are_filled_in_a_copy(dtype):
    frame = FRAME.assign(y=pd.array([1, 2, None, 4, 5], dtype=dtype))
    with pytest.warns(KoopmanWarning, match="in position 2"):
        assert read(frame, fill=True).outputs.tolist() == [[1, 2, 3, 4, 5]]
    assert frame.y.isna().sum() == 1
    assert len(read(frame, split=True)) == 2


def test_dropped_rows_are_pointed_out():
    with pytest.warns(KoopmanWarning, match="from 1 to 3") as caught:
        read(FRAME.drop(2))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME.assign(y=list("12x45")), {}, r"Column 1 \(y\) has 'x'"),
        (FRAME.assign(y=1j), {}, "real numbers"),
        (FRAME.set_axis([1, 2], axis=1), {"inputs": None, "outputs": 1}, "position or the name"),
        (FRAME.set_axis([0.0, 1, 2, 6, 7]), {}, "a gap at position 3"),
        (FRAME[:0], {}, "fewer than two samples"),
        (FRAME, {"sheet": 0}, "for xlsx"),
    ],
)
def test_refusals_name_the_cause(frame, options, message):
    with pytest.raises(InputError, match="DataFrame: .*" + message):
        read(frame, **options)
