"""Long text files, whose body goes to pandas: the result must be that of reading row by row."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pykoopctl.errors import InputError
from pykoopctl.files.data import headers, limits
from pykoopctl.files.data.read_data import read_data
from pykoopctl.files.data.text import bulk_reading

FORMS = {
    "commas": "{t},{u},{y},7",
    "no other column": "{t},{u},{y}",
    "trailing": "{t}, {u}, {y}, 7,",
    "quoted": '"{t}","{u}","{y}","a, b"',
    "semicolons": "{t};{u};{y};7",
    "tabs": "{t}\t{u}\t{y}\t7",
    "spaces": "{t} {u} {y} 7",
    "aligned": "  {t}   {u}   {y}   7",
}
CELLS = ["", "nan", "n/a", "-", "inf", "#DIV/0!", "true", "ERR", "1_0", "1,234", "1.5", "0,5", "1e"]
CELLS += ["−2", '"3"', '"4', "1\0002", "1 2", "9" * 30, "0x10", "1d2", " 5 ", "+.5e1", "NULL"]
LINES = ["", "  ", ",,,", ";;;", "# 1,2,3,4", "% 1 2 3 4", "Heater on", "1", "1,2,3,4,5,6", "1 2 3"]


def table(form, t, u, y):
    header = FORMS[form].format(t="t", u="u", y="y").replace("7", "z").removesuffix(",")
    rows = [FORMS[form].format(t=a, u=b, y=c) for a, b, c in zip(t, u, y, strict=True)]
    return [header, *(row.replace(".", ",") if form == "semicolons" else row for row in rows)]


@pytest.mark.parametrize("form", FORMS)
def test_values_are_exact_and_pandas_reads_nearly_all(read_text, form, monkeypatch):
    rng, counts, parse = np.random.default_rng(0), [], bulk_reading._parse
    u, y = rng.normal(size=(2, 1000)) * 10.0 ** rng.integers(-30, 30, (2, 1000))
    t = np.datetime64("2024-01-31T23:59:00") + np.arange(1000) * np.timedelta64(100, "ms")
    monkeypatch.setattr(
        bulk_reading, "_numbers", lambda cells, _: cells.astype(float, casting="safe")
    )
    monkeypatch.setattr(bulk_reading, "_parse", lambda *a: counts.append(a[1]) or parse(*a))
    data = read_text("\r\n".join(table(form, t, u, y)), time="t")
    np.testing.assert_array_equal(
        [data.time, *data.inputs, *data.outputs], [np.arange(1000) * 0.1, u, y]
    )
    assert sum(counts) > 650


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    form=st.sampled_from(list(FORMS)),
    cells=st.dictionaries(
        st.tuples(st.integers(1, 2), st.integers(12, 39)), st.sampled_from(CELLS), max_size=2
    ),
    lines=st.dictionaries(st.integers(12, 40), st.sampled_from([*LINES, "header"]), max_size=2),
    options=st.sampled_from([{"time": "t"}, {"dt": 1, "split": True}]),
    block=st.sampled_from([100, 10_000]),
)
def test_flaws_have_the_same_effect_as_row_by_row(
    tmp_path_factory, form, cells, lines, options, block
):
    columns = [list(range(40)), [k + 0.5 for k in range(40)], [k / 4 for k in range(40)]]
    for (column, row), cell in cells.items():
        columns[column][row] = cell
    text = table(form, *columns)
    for row, line in lines.items():
        text.insert(row, text[0] if line == "header" else line)
    path = tmp_path_factory.getbasetemp() / "flawed.csv"
    path.write_bytes("\n".join([*text, ""]).encode())

    def outcome(**changes):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(headers, "HEAD_ROWS", 10)
            for name, value in changes.items():
                patch.setattr(bulk_reading, name, value)
            try:
                runs = read_data(path, inputs="u", outputs="y", **options)
            except InputError as error:
                return str(error)
        return [
            (r.title, r.u.tolist(), r.y.tolist()) for r in (runs if "split" in options else [runs])
        ]

    assert outcome(BLOCK=block) == outcome(_LAST_LINES=100)


def test_a_short_line_does_not_make_up_for_a_long_one(read_text):
    with pytest.raises(InputError, match="Row 402 has 3 cells"):
        read_text("u,y\n" + "1,2\n" * 400 + "1,2,3\n1\n" + "1,2\n" * 20, dt=1, split=True)


@pytest.mark.parametrize("blank", ["\n", "\r\n", " \n", '""\n'])
def test_one_column_with_empty_lines(read_text, blank):
    data = read_text("y\n" + f"1.5\n{blank}" * 400, inputs=None, dt=1)
    assert data.outputs.tolist() == [[1.5] * 400]


def test_a_header_of_numbers_that_comes_again_is_no_sample(read_text):
    run = "time,1,2\n" + "0.5,0.5,0.5\n" * 400
    runs = read_text(run * 2, inputs="1", outputs="2", dt=1, split=True)
    assert [run.outputs.tolist() for run in runs] == [[[0.5] * 400]] * 2


def test_decimal_commas_that_first_show_late(read_text):
    text = "u;y\n" + "0;0\n" * 400 + "1,234;0,5\n" * 20
    assert read_text(text, dt=1).inputs.tolist() == [[0] * 400 + [1.234] * 20]
    with pytest.raises(InputError, match="'1,234' in row 412"):
        read_text(text.replace("1,234", "1.234", 10), dt=1)


def test_too_many_values_are_refused_before_the_body_is_read(read_text, monkeypatch):
    monkeypatch.setattr(limits, "MOST_VALUES", 1000)
    assert read_text("u,y\n" + "1,2\n\n# a\n" * 500, dt=1).outputs.shape == (1, 500)
    monkeypatch.setattr(bulk_reading, "_parse", None)
    with pytest.raises(InputError, match="1,000 chosen values"):
        read_text("u,y\n" + "1,2\n" * 900, dt=1)
