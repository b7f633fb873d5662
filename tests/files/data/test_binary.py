"""Workbooks, MAT files and NPZ files, and the limits on all files."""

import datetime
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.read_data import read_data

U, Y = np.arange(5.0), np.arange(10.0, 20.0).reshape(2, 5)


def cells(*items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


def mat(variables, **options):
    scipy.io.savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def npz(**arrays):
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="log", **options):
        (tmp_path / name).write_bytes(content)
        return read_data(tmp_path / name, **{"inputs": "u", "outputs": "y"} | options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        mat({"u": U, "y": Y, "Ts": 2}),
        mat({"u": U, "y": Y.T, "Ts": 2}, oned_as="column", do_compression=True),
        mat({"u": U, "y": Y, "Ts": 2}, format="4"),
        mat({"log": {"Ts": 2, "signals": {"U": U.astype("int16"), "Y": Y}, "who": "me"}}),
        npz(u=U, y=Y, Ts=2),
        npz(u=U[:, None], y=Y.T, Ts=[2], notes=cells({})),
    ],
    ids=["rows", "columns", "version 4", "struct", "npz", "npz columns"],
)
def test_arrays_in_any_orientation(read, content):
    data = read(content, "log.mat", dt="Ts")
    np.testing.assert_array_equal(data.inputs, [U])
    np.testing.assert_array_equal(data.outputs, Y)
    assert data.time.tolist() == [0, 2, 4, 6, 8]
    assert data.output_labels == ["y[0]", "y[1]"]


@pytest.mark.parametrize(
    "variables",
    [
        {"u": cells(U, U[:3]), "y": cells(Y, Y[:, :3].T)},
        {"runs": cells({"u": U, "y": Y}, {"u": U[:3], "y": Y[:, :3]})},
        {"runs": np.array([(U, Y), (U[:3], Y[:, :3])], dtype=[("u", "O"), ("y", "O")])},
    ],
    ids=["cells", "cells of structs", "struct array"],
)
def test_episodes(read, variables):
    first, second = read(mat(variables | {"Ts": 0.5}), dt="Ts")
    np.testing.assert_array_equal(first.outputs, Y)
    np.testing.assert_array_equal(second.outputs, Y[:, :3])
    assert second.time.tolist() == [0, 0.5, 1]


@pytest.mark.parametrize("keys", [(0, 1, 2), ("log[0]", "log[1]", "log[2]")])
def test_columns_of_one_matrix(read, keys):
    data = read(
        mat({"log": np.c_[U / 2, Y.T], "gain": 3}), time=keys[0], inputs=keys[1], outputs=keys[2]
    )
    assert (data.time[1], data.output_labels) == (0.5, ["log[2]"])
    np.testing.assert_array_equal(data.outputs, Y[1:])


def test_records_and_datetimes_in_npz(read):
    stamps = np.datetime64("2024-01-02") + np.arange(5) * np.timedelta64(250, "ms")
    data = read(npz(log=np.rec.fromarrays([stamps, U, Y[0]], names="t,u,y")), time="t")
    assert (data.time[1], data.outputs[0, -1]) == (0.25, 14)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"u": U[:4], "y": Y}, "u has 4, y\\[0\\] has 5"),
        ({"u": U, "y": np.eye(5)}, "which axis is time"),
        ({"u": U, "y": np.ones((2, 3, 5))}, "which axis is time"),
        ({"u": U * 1j, "y": Y}, "u must hold real numbers"),
        ({"u": scipy.sparse.eye(5), "y": Y}, "sparse"),
        ({"a": {"u": U}, "b": {"u": U}, "y": Y}, "'a.u'.*'b.u'"),
        ({"u": cells(U, U), "y": cells(Y)}, "episodes differ: u has 2, y has 1"),
        ({"u": cells(U, U), "y": cells(Y, U)}, "number of signals"),
        ({"r": cells({"u": U, "y": Y}, {"y": Y})}, "r.u in episode 2 is absent"),
        ({"u": cells(U, [0, 1, np.nan, 3, 4]), "y": cells(Y, Y)}, "sample 3 of episode 2"),
    ],
)
def test_bad_variables_are_refused(read, variables, message):
    with pytest.raises(InputError, match=message):
        read(mat(variables))


def test_positions_do_not_count_variables(read):
    with pytest.raises(InputError, match="Choose by name: y, u"):
        read(npz(y=Y[0], u=U), inputs=0, outputs=1)


def test_nothing_is_unpickled(read, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    with pytest.raises(InputError, match="u is pickled"):
        read(npz(u=cells(Marker()), y=Y))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("keys", [("Time", "u", "y"), (0, 1, 2)])
def test_a_workbook_with_notes_margins_dates_and_numbers_as_text(read, keys):
    start, second = datetime.datetime(2024, 1, 2, 23, 59, 59), datetime.timedelta(seconds=1)
    rows = [[None, "Rig 2"], [], [None, "Time", "U ", "y"], [None, None, "V", "mm"]]
    rows += [[None, start + k * second, f"{k},5", 1.234 * k] for k in range(3)]
    content = xlsx(notes=[["Read me"]], run=rows)
    data = read(content, time=keys[0], inputs=keys[1], outputs=keys[2])
    assert data.time.tolist() == [0, 1, 2]
    assert data.inputs.tolist() == [[0.5, 1.5, 2.5]]
    assert data.outputs.tolist() == [[0, 1.234, 2.468]]


@pytest.mark.parametrize("form", ["mm:ss.000", "[h]:mm:ss", "yyyy-mm-dd hh:mm:ss"])
@pytest.mark.parametrize(("day", "wraps"), [(0, True), (0, False), (45_000, False)])
@pytest.mark.parametrize("rate", [10, 900])
def test_spreadsheet_times_are_not_rounded_and_pass_midnight(read, form, day, wraps, rate):
    book = openpyxl.Workbook()
    book.active.append(["t", "u", "y"])
    for k in range(40):
        days = day + 1 + (k - 20) / rate / 86_400
        book.active.append([days % 1 if wraps else days, 1, k])
        book.active.cell(k + 2, 1).number_format = form
    book.save(stream := io.BytesIO())
    step = read(stream.getvalue(), time="t").time[1]
    assert step == (0.1 if rate == 10 else pytest.approx(1 / rate, rel=1e-4))


def test_several_sheets_need_a_choice(read):
    content = xlsx(a=[["u", "y"], [1, 2], [3, 4]], b=[["u", "y"], [5, 6], [7, 8]])
    assert read(content, sheet="B").outputs.tolist() == [[6, 8]]
    with pytest.raises(InputError, match="a, b all hold data"):
        read(content)


FILES = {
    "mat": mat({"u": np.zeros(9000), "y": np.zeros(9000)}, do_compression=True),
    "npz": npz(u=np.zeros(9000), y=np.zeros(9000)),
    "xlsx": xlsx(a=[["u", "y"]] + [["1" * 30_000, 2]] * 4),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_that_are_cut_short(read, kind):
    for share in (0.1, 0.5, 0.99):
        with pytest.raises(InputError, match="cut short"):
            read(FILES[kind][: int(share * len(FILES[kind]))], "log." + kind)


@pytest.mark.parametrize("kind", FILES)
def test_files_that_unpack_past_the_limit(read, kind, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 40_000)
    with pytest.raises(InputError, match="limit of 40,000 unpacked bytes"):
        read(FILES[kind])


def test_a_false_size_in_a_zip_file_does_not_pass(read, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 40_000)
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("u.npy", bytes(60_000))
        archive.infolist()[0].file_size = 10
    with pytest.raises(InputError, match="unpacked bytes"):
        read(stream.getvalue())


def test_a_false_shape_in_a_mat_file_is_not_allocated(read):
    content = mat({"s": {"u": cells(U, U, U)}})
    with pytest.raises(InputError, match="smaller than its declared shape"):
        read(content.replace(struct.pack("4i", 5, 8, 1, 3), struct.pack("4i", 5, 8, 1, 10**7)))


def test_a_false_type_in_a_mat_file_does_not_crash_scipy(read):
    content = mat({"u": U, "y": Y})
    with pytest.raises(InputError, match="lacks its numbers"):
        read(content.replace(struct.pack("2i", 9, 40), struct.pack("2i", 199, 40)))


def test_an_oversized_file_is_not_read(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256,000,000 bytes"):
        read_data(tmp_path / "big.csv", inputs=0, outputs=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), "'-v7'"),
        (b"\xd0\xcf\x11\xe0" + bytes(400), "old or encrypted Excel"),
        (b"1," * 600_000, "characters a line"),
        (b"1," * 20_000, "16,384 columns"),
        (b"\n" * 5_000_001, "5,000,000 rows"),
    ],
    ids=["hdf5", "xls", "long line", "wide", "long"],
)
def test_files_that_cannot_be_read(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_mat_files_that_scipy_would_misread_are_refused(tmp_path):
    path, signals = tmp_path / "log.mat", {"u": np.arange(5.0), "y": np.ones(5)}
    scipy.io.savemat(path, signals)
    twice = path.read_bytes() + path.read_bytes()[128:]
    scipy.io.savemat(path, signals, format="4")
    vax = (2000).to_bytes(4, "little") + path.read_bytes()[4:]
    for content, cause in (twice, "same name"), (vax, "IEEE"):
        path.write_bytes(content)
        with pytest.raises(InputError, match=cause):
            read_data(path, inputs="u", outputs="y")
