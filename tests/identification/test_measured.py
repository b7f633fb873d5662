"""The figures that the manual gives for the public benchmarks."""

import pytest

import pykoopctl as kc
from examples import public_data

pytestmark = pytest.mark.filterwarnings("ignore:The fitted model is unstable")

# Outflow goes with the square root of the level, and the tank overflows at 10 V.
TANK_TERMS = [
    "sqrt(abs(y))",
    "max(y - 9.9, 0)",
    "(y - y_lag1)*y",
    "u_lag1*y",
    "u_lag1*(y - y_lag1)",
    "(y - y_lag1)**2",
]


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({"delays": 1, "refine": 1024}, 0.611),
        ({"observables": TANK_TERMS, "delays": 3, "refine": 60, "relift": True}, 0.45),
    ],
)
def test_the_tanks(measured_data, settings, most):
    path = measured_data / "dataBenchmark.csv"
    runs = (kc.read_data(path, inputs=f"u{r}", outputs=f"y{r}", dt="Ts") for r in ("Est", "Val"))
    train, test = (run(input_labels=["u"], output_labels=["y"]) for run in runs)
    model = kc.edmd(train, **settings)
    assert kc.validate(model, test, initial=50, relift="relift" in settings).rmse[0] <= most


@pytest.mark.parametrize(
    ("cubic", "most"),
    [(None, 7e-3), (kc.monomials(3, states=["V2", "V2_lag1", "V2_lag2"]), 0.45e-3)],
)
def test_the_silverbox(measured_data, cubic, most):
    data = kc.read_data(measured_data / "SNLS80mV.mat", inputs="V1", outputs="V2", dt=1 / 610.35)
    _, train, test, _ = kc.cut(data, [40650, 105712, 127400])
    model = kc.edmd(train, cubic, delays=16, feedthrough=True)
    assert kc.validate(model, test, initial=50, relift=cubic is not None).rmse[0] <= most


def test_identify_on_the_tanks(measured_data):
    _, _, errors = public_data.scores("tanks", measured_data)
    lti, plant = errors["Tanks (V)"]
    assert lti < 1.03 * 0.588
    assert plant < 0.5  # Round-off may lead the search to other terms.
