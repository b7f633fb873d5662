"""The arguments and result of read_data, and the public data sets."""

import control as ct
import numpy as np
import pytest

from pykoopctl.errors import InputError
from pykoopctl.files.data.read_data import read_data


@pytest.fixture
def path(tmp_path):
    (tmp_path / "log.csv").write_text(
        "-u,pump.speed,pump_speed,Level 1\n1,2,3,4\n0,6,7,8\n0,1,1,1\n"
    )
    return tmp_path / "log.csv"


def test_python_control_accepts_the_result(path):
    data = read_data(path, inputs=0, outputs=np.arange(1, 4), dt=0.1)
    assert data.output_labels == ["pump_speed", "pump_speed_", "Level 1"]
    labels = {"inputs": data.input_labels, "outputs": data.output_labels}
    system = ct.interconnect([ct.ss(0.5, 1, np.ones((3, 1)), 0, 0.1, **labels)], **labels)
    assert ct.input_output_response(system, data.time, data.inputs).y[0].tolist() == [0, 1, 0.5]
    assert data.plot().axes.size == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": []}, "at least one column"),
        ({"outputs": 1.0}, "a name or a position"),
        ({"outputs": True}, "a name or a position"),
        ({"outputs": {1, 2}}, "a name or a position"),
        ({"outputs": 4}, "positions run from 0 to 3"),
        ({"outputs": "-u"}, "chosen twice"),
        ({"dt": 0}, "positive"),
        ({"dt": np.nan}, "positive"),
        ({"split": "no"}, "True or False"),
        ({"decimal": ";"}, "decimal must be"),
        ({"sheet": 0}, "for xlsx"),
    ],
)
def test_bad_arguments(path, options, message):
    with pytest.raises(InputError, match=message):
        read_data(path, **{"inputs": 0, "outputs": 1} | options)


def test_bad_paths(path):
    for bad, message in [
        (path.parent, "not a regular"),
        (f"{path}x", "No such file"),
        (3, "path must"),
    ]:
        with pytest.raises(InputError, match=message):
            read_data(bad, inputs=0, outputs=1)


def test_tanks(measured_data):
    path = measured_data / "dataBenchmark.csv"
    data = read_data(path, inputs="uEst", outputs="yEst", dt="Ts")
    expected = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 2)).T
    np.testing.assert_array_equal(np.vstack([data.inputs, data.outputs]), expected)
    np.testing.assert_array_equal(data.time, 4 * np.arange(1024))


def test_silverbox_is_the_same_in_both_formats(measured_data):
    text, binary = (
        read_data(measured_data / name, inputs="V1", outputs="V2", dt=1 / 610.35)
        for name in ("SNLS80mV.csv", "SNLS80mV.mat")
    )
    assert text.outputs.shape == (1, 131072)
    np.testing.assert_allclose(text.outputs, binary.outputs, rtol=1e-4)
    np.testing.assert_allclose(text.inputs, binary.inputs, rtol=1e-4)


def test_temperature_control_lab(measured_data):
    path = measured_data / "tclab.txt"
    data = read_data(path, inputs=["Heater 1", "Heater 2"], outputs=[3, 4], time="Time")
    expected = np.loadtxt(path, delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(np.vstack([data.inputs, data.outputs]), expected[1:])
    np.testing.assert_allclose(data.time, np.linspace(0, expected[0, -1], 201))
    assert data.output_labels == ["Temperature 1", "Temperature 2"]
