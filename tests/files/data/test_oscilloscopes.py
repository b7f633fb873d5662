"""Oscilloscope exports, in the layouts of their makers."""

import numpy as np
import pytest

from pykoopctl.errors import InputError, KoopmanWarning

U, Y, STEP = [0.5, 0.25, -1, 2], [3.5, 4, 4.5, 5.25], 2e-6


def rows(form):
    return "".join(form.format(k=k, t=(k - 1) * STEP, u=U[k], y=Y[k]) + "\n" for k in range(4))


PLAIN = rows("{t:e},{u},{y}")
RIGOL = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-2e-06,2.000000e-06\n" + rows(
    "{k},{u},{y},"
)
BESIDE = "".join(
    f"{setting.format(1)},{k * STEP:e},  {U[k]},,{setting.format(2)},{k * STEP:e},{Y[k]},\n"
    for k, setting in enumerate(
        ["Record Length,4,", "Sample Interval,2e-06,s", "Source,CH{},", ",,"]
    )
)
EXPORTS = {
    "Rigol": (RIGOL, "X", "CH1", "CH2", "Increment"),
    "Rigol, without times": (
        "CH1V,CH2V,t0 =-2e-06, tInc = 2e-06,\n" + rows("{u},{y},,"),
        *(None, "CH1V", "CH2V", "tInc"),
    ),
    "Tektronix, settings beside": (BESIDE, "Time", "CH1", "CH2", "Sample Interval"),
    "Tektronix, settings above": (
        "Model,MSO2024\nFirmware Version,1.25\n\nSample Interval,2e-06,\nProbe Attenuation,10,10\n"
        "Vertical Scale,1,0.5\nLabel,,\nTIME,CH1,CH2\n" + PLAIN,
        *("TIME", "CH1", "CH2", "Sample Interval"),
    ),
    "Tektronix, four channels": (
        "Record Length,4,4,4,4\nTIME,CH1,CH2,CH3,CH4\n" + rows("{t:e},{u},{y},0,0"),
        *("TIME", "CH1", "CH2", None),
    ),
    "Keysight": ("x-axis,1,3\nsecond,Volt,Volt\n" + PLAIN, "x-axis", "1", "3", None),
    "Keysight, no header": ("Points:,4,4\nXInc:,2e-6,2e-6\n" + PLAIN, 0, 1, 2, "XInc"),
    "Siglent": (
        "Record Length,Analog:4\nSample Interval,CH1:0.000002,CH2:0.000002\n"
        "Horizontal Scale,0.00001\nSource,CH1,CH2\nSecond,Volt,Volt\n" + PLAIN,
        *("Second", "CH1", "CH2", "Sample Interval"),
    ),
    "PicoScope": (
        "Time,Channel A,Channel B\n(s),(V),(V)\n\n" + PLAIN,
        "Time",
        "Channel A",
        2,
        None,
    ),
    "LeCroy": (
        "LECROYWR,5,Waveform\nSegments,1,SegmentSize,4,Bits,8\nTime,C1,C2\n" + PLAIN,
        *("Time", "C1", "C2", None),
    ),
    "settings under the names": (
        "Time,A,B\nRange,5,10\nTime interval :,2.0uS\n" + PLAIN,
        *("Time", "A", "B", "Time interval"),
    ),
}


@pytest.mark.parametrize("maker", EXPORTS)
@pytest.mark.parametrize("european", [False, True])
def test_the_samples_and_their_step_are_read(read_text, maker, european):
    text, time, u, y, dt = EXPORTS[maker]
    text = text.replace(",", ";").replace(".", ",") if european else text
    for timing in [{"time": time}] * (time is not None) + [{"dt": dt}] * (dt is not None):
        data = read_text(text, inputs=u, outputs=y, **timing)
        assert (data.inputs.tolist(), data.outputs.tolist()) == ([U], [Y])
        np.testing.assert_allclose(data.time, STEP * np.arange(4))


@pytest.mark.parametrize("maker", [maker for maker in EXPORTS if "without" not in maker])
def test_positions_pass_over_the_settings(read_text, maker):
    time, y = (3, 10) if "beside" in maker else (0, 2)
    data = read_text(EXPORTS[maker][0], time=time, inputs=None, outputs=y)
    assert (data.outputs.tolist(), data.time[1]) == ([Y], STEP)


def test_a_stated_step_that_is_not_used_is_pointed_out(read_text):
    with pytest.warns(KoopmanWarning, match="dt='Increment'"):
        read_text(RIGOL, inputs="CH1", outputs="CH2")


def test_a_first_row_that_may_be_a_setting_is_pointed_out(read_text):
    with pytest.warns(KoopmanWarning, match="Row 1 holds text"):
        assert read_text("x-axis,1,3\n" + PLAIN, inputs=1, outputs=2, dt=1).y.tolist() == [Y]
    with pytest.warns(KoopmanWarning, match="Row 2 holds text"):
        assert read_text("t,u,y\noffset,1,3\n" + PLAIN, dt=1).y.tolist() == [Y]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RIGOL.replace("4.5", "∞"), "CH2 has the overload value inf in row 5"),
        (RIGOL.replace(",-2e-06,2.000000e-06", ""), "no Increment is given"),
        (BESIDE.replace("2e-06,s", "1e-06,s", 1), "differ in their Sample Interval"),
    ],
    ids=["over range", "no increment", "two rates"],
)
def test_refusals_name_the_cause(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text, inputs="CH1", outputs="CH2", time=0)
