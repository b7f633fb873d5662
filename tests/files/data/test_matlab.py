"""Simulink's structures, and MAT files that hold objects."""

import io
import struct

import numpy as np
import pytest
import scipy.io

from pykoopctl.errors import InputError

U, Y = np.array([[1.0, 2, 1, 2]]), np.arange(8.0).reshape(2, 4)


def mat(**variables):
    scipy.io.savemat(stream := io.BytesIO(), variables)
    return stream.getvalue()


def scope(time=(0, 0.5, 1, 1.5), signals=((U.T, "u"), (Y.T, "<y>"))):
    signals = np.array(list(signals), dtype=[("values", "O"), ("label", "O")])
    return {"time": np.array(time), "signals": signals, "blockName": "rig/Scope"}


def matlab_object(name, kind):
    def element(code, body):
        return struct.pack("<II", code, len(body)) + body + bytes(-len(body) % 8)

    numbers = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    numbers += element(1, b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, numbers))


@pytest.mark.parametrize(
    ("u", "y"),
    [
        ("u", "y"),
        ("Scope.signals[0].values", "signals[1].values"),
        ("Scope.signals(1).values", "Scope.signals(2).values"),
    ],
)
def test_the_signals_of_a_structure_with_time(read_text, u, y):
    data = read_text(mat(Scope=scope()), inputs=u, outputs=y, time="time")
    np.testing.assert_array_equal([data.time, *data.u, *data.y], [np.arange(4) / 2, *U, *Y])


@pytest.mark.parametrize("key", ["out.signals.values", "out.signals(1).values"])
def test_a_structure_with_one_signal(read_text, key):
    content = mat(out=scope(signals=[(Y[:, None, :], "")]))
    np.testing.assert_array_equal(read_text(content, inputs=None, outputs=key, dt=1).y, Y)


def test_a_structure_without_time(read_text):
    assert read_text(mat(Scope=scope(time=[])), dt=2).time.tolist() == [0, 2, 4, 6]
    with pytest.raises(InputError, match="Scope.time is empty.*Pass dt="):
        read_text(mat(Scope=scope(time=[])), time="time")


def test_structures_in_cells_are_episodes(read_text):
    runs = read_text(mat(runs=np.array([scope(), scope()])), time="time")
    assert [run.outputs.tolist() for run in runs] == [Y.tolist()] * 2


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("speed", "speed is a MATLAB timeseries object.*Time and Data"),
        ("speed.Data", "speed is a MATLAB timeseries object"),
        ("logsout.y", "Simulink.SimulationData.Dataset object.*Structure With Time"),
    ],
)
def test_objects_are_named_and_do_not_hide_the_arrays(read_text, key, message):
    content = mat(u=U, y=Y) + matlab_object("speed", "timeseries")
    content += matlab_object("logsout", "Simulink.SimulationData.Dataset")
    np.testing.assert_array_equal(read_text(content, dt=1).outputs, Y)
    with pytest.raises(InputError, match=message):
        read_text(content, outputs=key, dt=1)
