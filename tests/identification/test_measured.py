"""The public benchmarks, with the settings that the scripts in examples/ choose."""

import pytest

import pykoopctl as kc
from examples import silverbox, tanks


@pytest.fixture
def tank_runs(measured_data):
    path = measured_data / "dataBenchmark.csv"
    runs = (kc.read_data(path, inputs=f"u{r}", outputs=f"y{r}", dt="Ts") for r in ("Est", "Val"))
    return [tanks.part(run, 0, None) for run in runs]


def test_the_lti_model_of_the_tanks_beats_pykoop_s(tank_runs):
    train, test = tank_runs
    assert kc.validate(kc.edmd(train, delays=1, refine=1024), test, initial=50).rmse[0] < 0.611


@pytest.mark.filterwarnings("ignore:The fitted model is unstable")
def test_the_relifted_model_of_the_tanks(tank_runs):
    train, test = tank_runs
    model = kc.edmd(train, tanks.PHYSICAL + tanks.PRODUCTS, delays=3, refine=60, relift=True)
    assert kc.validate(model, test, initial=50, relift=True).rmse[0] <= 0.45


@pytest.mark.filterwarnings("ignore:The fitted model is unstable")
@pytest.mark.parametrize(("cubic_in", "most"), [(None, 7e-3), (["y", "y_lag1", "y_lag2"], 0.45e-3)])
def test_the_silverbox(measured_data, cubic_in, most):
    data = kc.read_data(measured_data / "SNLS80mV.mat", inputs="V1", outputs="V2", dt=1 / 610.35)
    model = silverbox.fit(silverbox.part(data, *silverbox.TRAIN), 16, cubic_in=cubic_in)
    test = silverbox.part(data, *silverbox.TEST)
    assert kc.validate(model, test, initial=50, relift=bool(cubic_in)).rmse[0] <= most
