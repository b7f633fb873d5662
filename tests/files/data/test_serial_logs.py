"""What a microcontroller prints, as terminals save it."""

import pytest

from pykoopctl.errors import InputError, KoopmanWarning

U, Y = [1, 2, 1, 2, 1], [10.25, 10.5, 10.75, 11, 11.25]
BOOT = [
    "=~= PuTTY log 2024.01.31 10:00:00 =~=",
    "ets Jun  8 2016 00:22:57",
    "rst:0x1 (POWERON_RESET),boot:0x13",
    "Ready, go on!",
]
PREFIXES = ["", "23:59:{s} -> ", "23:59:{s} > ", "[2024-01-31 23:59:{s}] "]
LABELLED = [
    "u:{u},y:{y}",
    "u: {u}, y: {y}",
    "u={u} y={y}",
    "u = {u} V\ty = {y}°C",
    "on:yes u:{u} y:{y}",
    "\x1b[0;32mI ({u}0) rig: u={u} y={y}\x1b[0m",
]
BARE = ["{u},{y}", "{u}\t{y}", "{u} {y}", "7, {u}, {y}", "DATA: {u},{y}", "I ({u}0) rig: {u};{y}"]


def log(form, prefix="", above=()):
    lines = [*above, *(form.format(u=u, y=f"{y:.2f}") for u, y in zip(U, Y, strict=True))]
    return "".join(
        f"{prefix.format(s=f'{10 + k / 2:.3f}')}{line}\r\n" for k, line in enumerate(lines)
    )


@pytest.mark.parametrize("form", LABELLED + BARE)
@pytest.mark.parametrize("prefix", PREFIXES)
def test_prefixes_labels_and_banners(read_text, form, prefix):
    timing = {"time": "time"} if prefix else {"dt": 0.5}
    for above in (), BOOT:
        for u, y in [(-2, -1)] + [("u", "y")] * (form in LABELLED):
            data = read_text(log(form, prefix, above), inputs=u, outputs=y, **timing)
            assert (data.inputs.tolist(), data.outputs.tolist(), data.time[1]) == ([U], [Y], 0.5)


def test_a_stamped_header_names_the_columns_and_its_own_time_wins(read_text):
    text = "".join(f"12:00:00.000 -> {line}\n" for line in ["time,u,y", "0,1,5", "20,2,6"])
    data = read_text(text, time="time")
    assert (data.time.tolist(), data.outputs.tolist()) == ([0, 20], [[5, 6]])


def test_a_stamp_counts_as_cells_only_between_spaces(read_text):
    for form, u in ("{u},{y}", 0), ("{u} {y}", 2):
        assert read_text(log(form, PREFIXES[1]), inputs=u, outputs=u + 1, dt=1).y.tolist() == [Y]
    with pytest.raises(InputError, match="part of the time stamp.*position 2"):
        read_text(log("{u} {y}", PREFIXES[1]), inputs=0, outputs=1, dt=1)


@pytest.mark.parametrize("form", ["7,{u},{y}", "k:7,u:{u},y:{y}", "7 {u} {y}"])
def test_a_capture_may_stop_anywhere_in_a_line(read_text, form):
    above, line, options = log(form) * 8, form.format(u=2, y="11.50"), {"inputs": 1, "outputs": 2}
    for length in range(3, len(line)):
        with pytest.warns(KoopmanWarning, match="Row 41 is cut short"):
            assert read_text(above + line[:length], **options).y.tolist() == [Y * 8]
    assert read_text(above + line, **options).y.tolist() == [[*Y * 8, 11.5]]


@pytest.mark.parametrize(("first", "count"), [(0.5, 4), (0.25, 100)])
def test_a_typed_column_keeps_a_last_number_with_fewer_decimals(read_text, first, count):
    y = [*(first + k for k in range(count)), 4]
    assert read_text("u,y" + "".join(f"\n1,{value}" for value in y)).y.tolist() == [y]


def test_a_last_number_that_may_be_cut_is_kept_with_a_warning(read_text):
    with pytest.warns(KoopmanWarning, match="Row 7 ends in '12'"):
        assert read_text(log("{u},{y}", above=["u,y"]) + "2,12").y.tolist() == [[*Y, 12]]


@pytest.mark.parametrize(
    ("form", "first"), [("7,{u},{y}", "2,9.75"), ("7,{u},{y}", "75"), ("u:{u},y:{y}", ",y:9.75")]
)
def test_a_capture_may_start_within_a_line(read_text, form, first):
    with pytest.warns(KoopmanWarning, match="Row 1 is cut short"):
        assert read_text(log(form, above=[first]), inputs=-2, outputs=-1, dt=1).y.tolist() == [Y]


def test_old_samples_before_the_header(read_text):
    with pytest.warns(KoopmanWarning, match="above the header in row 4"):
        assert read_text(log("{u},{y}", above=["1,2", "3,4", "Boot", "u,y"]), dt=1).y.tolist() == [
            Y
        ]


def test_noise_before_the_first_line(read_text):
    text = b"\xff\x02\x00\x93\x04l\x01\r\n" + log("{u},{y}").encode()
    assert read_text(text, inputs=0, outputs=1, dt=1).y.tolist() == [Y]


@pytest.mark.parametrize("form", ["{},1,{}\n", "t:{},u:1,y:{}\n"])
def test_a_message_is_a_break_unless_times_show_that_nothing_is_lost(read_text, form):
    lines = [form.format(k, k + 5) for k in range(4)]
    text, keys = "".join([*lines[:2], "Heater on\n", *lines[2:], "Done\n"]), {"outputs": 2}
    assert read_text(text, time=0, inputs=1, **keys).y.tolist() == [[5, 6, 7, 8]]
    with pytest.raises(InputError, match="row 3 .a header or a message"):
        read_text(text, dt=1, inputs=1, fill=True, **keys)
    assert len(read_text(text, dt=1, inputs=1, split=True, **keys)) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log(">u:{u}\n>y:{y}"), "printed on other lines"),
        (log("u:{u},5 y:{y}"), "'1,5'.*decimal=','"),
        (log("u:{u} V,y:{y}").replace("2 V", "2 mV"), "u is in mV in row 2, but in V"),
        (log("u:{u},y:{y}").replace("10.75", "ovf"), "y has the overload value inf in row 3"),
        (log("u:{u},y:{y}").replace("10.75\r\n", "1"), "u has no value in row 3"),
        (log("u:{u},y:{y}").replace("10.75", "low"), r"Column 1 \(y\) has 'low' in row 3"),
        (log("<{u},{y}>"), "row 3 is '<1,10.75>'.*prefixes"),
        (log("u:{u},yy:{y}"), "Did you mean 'yy'"),
    ],
    ids=[
        "a line each",
        "commas",
        "units",
        "overflow",
        "lines run together",
        "text",
        "brackets",
        "label",
    ],
)
def test_refusals_name_the_cause(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, dt=1)
