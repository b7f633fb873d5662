"""Single missed samples, filled on request."""

import pytest

from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.files.data.read_data import read_data


@pytest.fixture
def read(tmp_path):
    def read(rows, **options):
        path = tmp_path / "log.csv"
        path.write_text("t,u,y\n" + rows.replace(" ", "\n") + "\n")
        return read_data(path, **{"inputs": "u", "outputs": "y", "time": "t"} | options)

    return read


@pytest.mark.parametrize(
    ("third", "place", "u", "y"),
    [
        ("", "after row 3", 2, 30),
        ("2,,33", "in row 4", 2, 33),
        ("2,3,NaN", "in row 4", 3, 30),
        (",3,33", "in row 4", 3, 33),
        ("nan,nan,nan", "in row 4", 2, 30),
    ],
)
def test_inputs_are_held_and_outputs_interpolated(read, third, place, u, y):
    rows = f"0,1,10 1,2,20 {third} 3,4,40 4,5,50"
    with pytest.raises(InputError, match="fill=True.*split=True"):
        read(rows)
    with pytest.warns(KoopmanWarning, match=f"Filled in 1 of 5 samples.*{place}") as caught:
        data = read(rows, fill=True)
    assert caught[0].filename == __file__
    assert data.time.tolist() == [0, 1, 2, 3, 4]
    assert data.inputs.tolist() == [[1, 2, u, 4, 5]]
    assert data.outputs.tolist() == [[10, 20, y, 40, 50]]


@pytest.mark.parametrize(
    "rows",
    [
        "0,1,1 1,1,1 4,1,1 5,1,1 6,1,1",
        "0,1,1 1,1, 2,1, 3,1,1",
        "0,1,1 1,1,1 2,1, 4,1,1 5,1,1",
        "0,1, 1,1,1 2,1,1",
        "0,1,1 1,1,9.9e37 2,1,1",
        "0,1,1 1,1,1 t,u,y 3,1,1 4,1,1",
    ],
    ids=["two rows", "two cells", "a cell and a row", "the first", "an overload", "a restart"],
)
@pytest.mark.parametrize("fill", [False, True])
def test_anything_else_is_refused_and_filling_is_not_offered(read, rows, fill):
    with pytest.raises(InputError, match="split=True") as caught:
        read(rows, fill=fill)
    assert "fill=" not in str(caught.value)


def test_short_gaps_are_filled_and_long_ones_cut(read):
    with pytest.warns(KoopmanWarning, match="2 of 8 samples.*after row 3, in row 6"):
        runs = read("0,1,0 1,1,1 3,1,3 9,1,9 10,1, 11,1,11 12,1,12", fill=True, split=True)
    assert [run.outputs[0].tolist() for run in runs] == [[0, 1, 2, 3], [9, 10, 11, 12]]
