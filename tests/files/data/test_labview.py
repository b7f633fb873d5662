"""LabVIEW measurement files, with every choice that the writer offers."""

import itertools

import numpy as np
import pytest

from pykoopctl.errors import InputError


def lvm(x_columns="One", starts=(0,), *, by_clock=False, deltas=(0.25, 0.25), samples=3):
    """Return a file with a segment at each start, in which u = 1 + t and y = 10 + t."""
    gap = "\t\t" if x_columns == "Multi" else "\t"
    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab", "Decimal_Separator\t."]
    lines += [f"X_Columns\t{x_columns}", "Date\t2024/01/31", "***End_of_Header***\t"]
    for start in starts:
        origin = 0 if by_clock else start
        settings = {
            "Samples": [samples] * 2,
            "Date": ["2024/01/31"] * 2,
            "Time": [f"10:00:{start:022.19f}"] * 2,
            "X0": [f"{origin:.16E}"] * 2,
            "Delta_X": [f"{delta:f}" for delta in deltas],
        }
        lines += ["\t", "Notes\tX values guaranteed valid only for u", "Channels\t2\t"]
        lines += ["***Start_Special***", "5\t6\t7", "***End_Special***"]
        lines += [f"{name}\t{a}{gap}{b}\t" for name, (a, b) in settings.items()]
        lines += ["***End_of_Header***", "X_Value\tu\t" + "X_Value\t" * len(gap[1:]) + "y\tComment"]
        for k in range(samples):
            x, t = f"{origin + k / 4:f}" * (x_columns != "No"), start + k / 4
            cells = [x, f"{1 + t:f}", *[x] * len(gap[1:]), f"{10 + t:f}", *["run 2"] * (k == 0)]
            lines.append("\t".join(cells))
    return "\r\n".join([*lines, ""])


STYLES = {
    "tabs": str,
    "decimal commas": lambda text: text.replace(".", ","),
    "commas": lambda text: text.replace("\t", ",").replace("Tab", "Comma"),
}
X_COLUMNS = ["No", "One", "Multi"]


@pytest.mark.parametrize(("x_columns", "style"), list(itertools.product(X_COLUMNS, STYLES)))
@pytest.mark.parametrize("starts", [(0,), (0, 0.75, 1.5)])
def test_segments_that_follow_each_other_are_one_run(read_text, x_columns, style, starts):
    t = np.arange(3 * len(starts)) / 4
    timings = [{"time": "X_Value"}, {"dt": "Delta_X"}, {"dt": 0.25, "inputs": 1, "outputs": -2}]
    for by_clock, timing in itertools.product([False, True], timings):
        data = read_text(STYLES[style](lvm(x_columns, starts, by_clock=by_clock)), **timing)
        np.testing.assert_array_equal([data.time, *data.inputs, *data.outputs], [t, 1 + t, 10 + t])


@pytest.mark.parametrize("x_columns", X_COLUMNS)
@pytest.mark.parametrize("by_clock", [False, True])
@pytest.mark.parametrize("timing", [{"time": "X_Value"}, {"dt": 0.25}])
def test_a_pause_between_segments_is_a_break(read_text, x_columns, by_clock, timing):
    text = lvm(x_columns, (0, 20), by_clock=by_clock)
    with pytest.raises(InputError, match="split=True"):
        read_text(text, **timing)
    runs = read_text(text, split=True, **timing)
    assert [run.outputs[0].tolist() for run in runs] == [[10, 10.25, 10.5], [30, 30.25, 30.5]]


@pytest.mark.parametrize("x_columns", X_COLUMNS)
def test_a_loop_that_writes_single_samples(read_text, x_columns):
    text = lvm(x_columns, (0, 0.5, 1, 1.5), by_clock=True, deltas=(1, 1), samples=1)
    assert read_text(text, time="X_Value").time.tolist() == [0, 0.5, 1, 1.5]
    assert read_text(text, dt=0.5).outputs.tolist() == [[10, 10.5, 11, 11.5]]
    with pytest.raises(InputError, match="Delta_X does not give.*time='X_Value'"):
        read_text(text, dt="Delta_X")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lvm("Multi", deltas=(0.25, 0.5)), "Delta_X is 0.5 for y and 0.25 for u"),
        (lvm(starts=(0, 0.75)).replace("\tu\t", "\tv\t", 1), "row 37 has other channels"),
        (lvm().replace("Samples\t3\t3", "Samples\t3\t0"), r"Column 2 \(y\) has no samples"),
        (lvm().replace("10.25", "ten"), r"Column 2 \(y\) has 'ten.*' in row 22"),
        (lvm()[:200], "no row X_Value"),
        (lvm(samples=0).replace("Samples\t0\t0", ""), "no rows of numbers"),
    ],
    ids=["two rates", "other channels", "idle", "text", "cut", "empty"],
)
def test_refusals_name_the_cause(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, dt=1)
