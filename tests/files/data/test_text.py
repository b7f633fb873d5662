"""Text files as people save them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.files.data.read_data import read_data

BODY = "0,1.5,10\n0.5,-2.25,20\n1,3,1234.5\n"
CLEAN = "t,u,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, **{"inputs": "u", "outputs": "y", "dt": 0.5} | options)

    return read


FORMS = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("t,u,y (°C)\n" + BODY).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  t (s)   u (V)   y (deg C)\n" + BODY.replace(",", "    "),
    "spaces and units": "t (s) u [V] y (deg C)\n" + BODY.replace(",", " "),
    "semicolons": EUROPEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": 't,u,y\n0,"1,5",10\n"0,5","-2,25",20\n1,3,"1234,5"\n',
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "title": "Step test 3, pump A\n\n" + CLEAN,
    "metadata": "Date,2024-01-02\nRate,2,Hz\nChannels,u,y\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "units": "t,u,y\ns,V,mm\n" + BODY,
    "dashes for units": "t,u,y\n-,-,-\n" + BODY,
    "tabs and notes": "t,u,y,note\n".replace(",", "\t")
    + BODY.replace(",", "\t").replace("\n", "\trun 1 of 2\n"),
    "groups": "Clock,Rig,Rig\n" + CLEAN,
    "hash": "# made on day 3\n# " + CLEAN + "# the end\n",
    "percent": "% " + CLEAN.replace(",", " "),
    "case and spaces": " T , U , Y \n" + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": "t,u,y\n" + BODY.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "notes": 't,u,y,note\n0,1.5,10,"two\nlines"\n0.5,-2.25,20\n1,3,1234.5,valve 2 at 50\n',
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("keys", [("t", "u", "y"), (0, 1, 2)])
def test_every_form_gives_the_clean_result(read, form, keys):
    data = read(FORMS[form], time=keys[0], inputs=keys[1], outputs=keys[2], dt=None)
    assert data.time.tolist() == [0, 0.5, 1]
    assert data.inputs.tolist() == [[1.5, -2.25, 3]]
    assert data.outputs.tolist() == [[10, 20, 1234.5]]
    assert data.input_labels[0][0] in "uU"
    assert data.nstates == 0


@pytest.mark.parametrize(
    ("name", "code"),
    [("Höhe", "cp1252"), ("Уровень", "cp1251"), ("温度", "gbk"), ("表示", "cp932")],
)
def test_names_tell_the_code_page(read, name, code):
    data = read(f"t,u,{name}\n{BODY}".encode(code), outputs=name)
    assert data.outputs.tolist() == [[10, 20, 1234.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,u,y\n", "no rows of numbers"),
        ("t,u,y\n0,1,2\n", "fewer than two samples"),
        (BODY, "no row names each column"),
        ("t,u,yy\n" + BODY, "Did you mean 'yy'"),
        ("y,u,y\n" + BODY, "position 0.*position 2"),
        (CLEAN.replace("1.5", "about 1.5"), "'about 1.5' in row 2"),
        (CLEAN.replace("1.5", "1_5"), "'1_5' in row 2"),
        (CLEAN.replace("1.5", ""), "u has no value in row 2"),
        (CLEAN.replace("-2.25", "#DIV/0!"), "u has no value in row 3"),
        (CLEAN.replace("-2.25", "9.9E+37"), "overload value 9.9e\\+37 in row 3"),
        (CLEAN.replace("-2.25", "-2,25"), "Row 3 has 4 cells"),
        ("u,y\n1,5,2,5\n3,5,4,5\n", "Row 2 has 4 cells"),
        ("t u y z\n0 1 2 3\n1 2 3\n2 1 2 3\n3 1 2 3\n", "no value in row 3"),
        ("t,u,y,z\n0,1,2,3\n1,2,3\n2,1,2,3\n3,1,2,3\n", "no value in row 3"),
        ("u y z w\n1 2 3\n1 2 3\n", "Row 2 has 3 cells"),
        ("t\t\tu\ty\tz\n0\t1\t2\t3\n1\t1\t2\t3\n", "Row 2 has 4 cells"),
        ('u,y,note\n1,2,ok\n3,4,"open\n5,6,ok\n7,8,ok\n', "Row 3 opens a quotation mark"),
        (CLEAN + "Total,2.25,1264.5\n", "Row 5 is a summary"),
        (CLEAN + CLEAN, "no value in row 5"),
        ("u\ty\n1\t1,234\n2\t2,345\n", "1234 with decimal='.' and 1.234 with decimal=','"),
        ("u;y\n0,5;1.234\n1,5;2.345\n", "'1.234' in row 2"),
        (bytes(range(256)) * 4, "not text"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(InputError, match="log.csv: .*" + message):
        read(content)


def test_decimal_settles_an_ambiguous_number(read):
    content = "u\ty\n1\t1,234\n2\t2,345\n"
    assert read(content, decimal=",").outputs.tolist() == [[1.234, 2.345]]
    assert read(content, decimal=".").outputs.tolist() == [[1234, 2345]]
    assert read(content.replace("\t", ";")).outputs.tolist() == [[1.234, 2.345]]


@pytest.mark.parametrize("separator", ", ")
@pytest.mark.parametrize("title", ["", "Step test\n", "# sampled every 0.5 s\n"])
def test_a_file_without_header_keeps_its_first_row(read, title, separator):
    data = read(title + BODY.replace(",", separator), inputs=[0, 1], outputs=-1)
    assert data.outputs.tolist() == [[10, 20, 1234.5]]
    assert (data.input_labels, data.output_labels) == (["u[0]", "u[1]"], ["y[0]"])


def test_a_flawed_first_row_is_not_taken_for_a_header(read):
    with pytest.raises(InputError, match="'ERR' in row 1"):
        read(BODY.replace("1.5", "ERR"), inputs=1, outputs=2)


def test_unquoted_decimal_commas_are_not_read_by_position(read):
    with pytest.raises(InputError, match="Row 2 has 4 cells"):
        read("u,y\n1,5,2,5\n3,5,4,5\n", inputs=0, outputs=1)


@pytest.mark.parametrize("samples", [5, 8000])
def test_signals_in_rows_are_refused(read, samples):
    with pytest.raises(InputError, match="seem to lie in rows"):
        read(("1.234567890123456e+00 " * samples + "\n") * 2, inputs=0, outputs=1)


def test_a_header_of_column_numbers_is_pointed_out(read):
    with pytest.warns(KoopmanWarning, match="Row 1 is read as a sample") as caught:
        read("0,1,2\n" + BODY, inputs=1, outputs=2)
    assert caught[0].filename == __file__


def test_one_column_without_inputs(read):
    data = read("y\n0,5\n1,5\n", inputs=None, decimal=",")
    assert data.outputs.tolist() == [[0.5, 1.5]]
    assert data.inputs is None


def test_columns_may_end_at_different_rows(read):
    assert read("u,y,z\n1,2,3\n4,5,6\n,,7\n").outputs.tolist() == [[2, 5]]


def test_an_exact_name_wins_over_letter_case(read):
    assert read("Y,u,y\n" + BODY, outputs=["y", "Y"]).outputs[:, 1].tolist() == [20, 0.5]


@given(
    values=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=2, max_size=8),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), (" ", ".")]),
)
def test_what_pandas_writes_is_read_exactly(tmp_path_factory, values, style):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    pd.DataFrame(values, columns=["u", "y"]).to_csv(
        path, sep=style[0], decimal=style[1], index=False
    )
    data = read_data(path, inputs="u", outputs="y")
    np.testing.assert_array_equal(np.vstack([data.inputs, data.outputs]).T, values)


def test_a_short_last_row_does_not_turn_the_samples_into_settings(read):
    with pytest.warns(KoopmanWarning, match="Row 6 is cut short"):
        data = read("u,state,y\n" + "1,on,2.5\n" * 4 + "1,2")
    assert data.outputs.tolist() == [[2.5] * 4]
