"""A plant of the form that `identify` gives, along the whole path."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pykoopctl as kc
from pykoopctl.errors import InputError
from pykoopctl.models.frame import frame_of
from tests.stand_ins import logged, marked

CAVEAT = "the fitted model, not the plant that the data came from"
EQUATIONS = {"x1": "0.7*x1 + 0.2*x2 + 90", "x2": "0.5*x2 + tanh(0.2*(u - 40))"}
OUTPUTS = {"y": "x1 + 0.1*sqrt((x1 - 300.2)**2 + 1)"}
REGION = kc.box(x1=(298, 302), x2=(-2, 2), u=(35, 45))
PLANT = marked(EQUATIONS, OUTPUTS, region=REGION, mean=np.array([300.0, 0.0]), noise=0.01)


def says_so(result):
    return CAVEAT in " ".join(str(result).replace("*", " ").split())


@pytest.fixture(scope="module")
def lpv():
    return kc.lift(PLANT, ["x1", "x2"], region=REGION)


@pytest.fixture(scope="module")
def model(lpv):
    return kc.h2_optimal(lpv, REGION)


def test_the_operating_point_is_an_equilibrium_amid_the_data(lpv):
    for point in lpv.operating_point, kc.linearize(PLANT).operating_point:
        assert_allclose(PLANT.dynamics(0, point.states, point.inputs), point.states, atol=1e-10)
        assert_allclose(point.states, [300, 0], atol=0.01)
        assert_allclose(point.outputs, PLANT.output(0, point.states, point.inputs))


def test_an_integrator_rests_at_the_input_that_stops_it():
    plant = marked({"y": "y + 0.1*u - 0.3"}, {"y": "y"}, mean=50.0)
    point = kc.lift(plant).operating_point
    assert_allclose([*point.states, *point.inputs], [50, 3])


@pytest.mark.parametrize("count", [1, 30])
def test_an_output_of_long_coefficients_is_lifted_and_saved(count, tmp_path):
    terms = np.random.default_rng(0).normal(size=(count, 5))
    y = "".join(" + {}*tanh(({})*({}*x1 + {}*x2 + {}))".format(*term) for term in terms)
    plant = marked({"x1": "0.5*x1 + u + 1", "x2": "0.3*x1"}, {"y": f"0.1*u - x2^3 {y}"}, mean=0.3)
    kc.save(
        kc.lift(plant, ["x1"], region=kc.box(x1=(-1, 1), x2=(-1, 1), u=(-2, 2))), tmp_path / "m"
    )
    lpv, x = kc.load(tmp_path / "m"), [0.2, -0.7]
    assert_allclose(lpv.output(0, lpv.lift(x), [0.4]), plant.output(0, x, [0.4]))


def test_the_linearisation_keeps_the_outputs():
    assert_allclose(kc.linearize(PLANT).C, [[1 - 0.02 / np.sqrt(1.04), 0]], atol=1e-4)


def test_every_claim_says_that_it_is_relative_to_the_fit(lpv, model, tmp_path):
    error, t = kc.error_system(lpv, model, REGION), np.arange(5)
    table = kc.compare(lpv, {"H2": model}, REGION, steps=3)
    controller = kc.state_feedback(model, kc.lqr(model, 1, 1)[0], name="c")
    log = logged(PLANT, [300, 0], u=40 + np.sin(np.arange(30)))[0]
    kc.export(controller, tmp_path)
    for result in (
        model.certificate,
        kc.tube_optimal(lpv, REGION, 3).certificate,
        table,
        table.simulate(t, 41, [300, 0]),
        kc.tradeoff(lpv, REGION, log, slack=[0]),
        kc.worst_case(error, "gh2", steps=3),
        kc.region_of_attraction(PLANT, controller, REGION, time_limit=0.5),
        kc.compare_controllers(PLANT, {"LQR": controller}, t, [301, 0], 1, 1),
        (tmp_path / "c.h").read_text(),
    ):
        assert says_so(result)
    with pytest.warns(kc.KoopmanWarning, match="no guarantee"):
        kc.mpc(model, 2, 1, 1, tighten=error)


def test_a_synthesis_fits_the_states_behind_a_log():
    plant = marked({"x": "0.5*x + (1 + x)*u"}, {"y": "10 - 3*x"})
    log, run = logged(plant, [0.0], u=np.random.default_rng(0).uniform(0, 0.2, 100))
    model = kc.h2_optimal(kc.lift(plant), kc.grid(x=[-1, 1], u=[0]), data=log, slack=10)
    x, u = run.x[0, 19:], run.u[0, 19:]
    assert_allclose(model.B[0, 0], np.sum((1 + x) * u**2) / np.sum(u**2), rtol=1e-4)


def test_the_same_equations_by_hand_are_no_fit():
    plant = kc.plant(EQUATIONS, inputs="u", outputs=OUTPUTS, dt=1.0)
    lpv = kc.lift(plant, ["x1", "x2"], region=REGION, operating_point={"u": 40})
    assert not says_so(kc.h2_optimal(lpv, REGION).certificate)


def test_provenance_survives(lpv, model):
    copied = kc.linearize(pickle.loads(pickle.dumps(copy.deepcopy(PLANT))))
    frozen = lpv.frozen([300, 0], 40)
    for other in model[0, 0], copy.copy(model), pickle.loads(pickle.dumps(model)), frozen, copied:
        assert_allclose(frame_of(other).provenance.mean, [300, 0])


def test_a_slice_is_validated_on_its_own_output():
    outputs = {"a": "x1", "b": "x2"}
    plant = marked({"x1": "0.5*x1 + u", "x2": "0.8*x2 + x1"}, outputs, noise=np.array([1.0, 0.0]))
    assert kc.validate(kc.linearize(plant)["b", "u"], logged(plant, [1, 2])[0]).rmse[0] < 1e-6


def test_the_states_of_two_fits_are_not_confused(lpv):
    other = marked(EQUATIONS, OUTPUTS, region=REGION, mean=np.array([300.0, 0.1]))
    estimator = kc.kalman(other, process_noise=1, sensor_noise=1)
    with pytest.raises(InputError, match="different fits"):
        kc.mpc(lpv, 3, 1, 1, estimator=estimator)
    for plant in other, kc.plant(EQUATIONS, inputs="u", outputs=OUTPUTS, dt=1.0):
        with pytest.raises(InputError, match="share only their names"):
            kc.closed_loop(plant, kc.mpc(lpv, 3, 1, 1))
