import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.errors import InfeasibleError, InputError

BOUNDS = {"input_bounds": (-2, 2), "state_bounds": {"theta": (None, 0.25)}}


@pytest.fixture(scope="module")
def error(pendulum):
    return kc.error_system(pendulum.lpv, pendulum.model, pendulum.region, outputs={"omega": 3})


def test_1000_runs_that_press_against_a_bound(pendulum):
    model = kc.h2_optimal(pendulum.lpv, pendulum.region)
    error = kc.error_system(pendulum.lpv, model, pendulum.region, outputs={"omega": 3})
    rng = np.random.default_rng(0)
    starts, references = rng.uniform(-0.15, 0.15, (2, 1000)), rng.uniform(0.3, 0.6, 1000)

    def step(x, u, h=0.05 / pendulum.plant.substeps):
        def rate(x):
            return np.array([x[1], -9.81 * np.sin(x[0]) - 0.5 * x[1] + u * np.cos(x[0])])

        for _ in range(pendulum.plant.substeps):
            k = [rate(x)]
            for share in (0.5, 0.5, 1):
                k.append(rate(x + share * h * k[-1]))
            x = x + h / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3])
        return x

    def peaks(tighten):
        controller = mpc(model, 8, {"theta": 100}, 0.01, track="theta", tighten=tighten, **BOUNDS)
        x, highest = starts, starts[0]
        for _ in range(25):
            x = step(x, np.concatenate([*map(controller.compute, x.T, references)]))
            highest = np.maximum(highest, x[0])
        return highest

    tightened, plain = peaks(error), peaks(None)
    assert np.median(tightened) > 0.23
    assert tightened.max() <= 0.25
    assert np.sum(plain > 0.25) > 900


def test_margins_are_the_tube_and_the_region_is_kept():
    plant = kc.plant({"x": "0.5*x + (1 + 0.1*x)*u"}, inputs=["u"], dt=True)
    lpv = kc.lift(plant)
    model = lpv.frozen([0], [0])
    error = kc.error_system(lpv, model, kc.box(x=(-1, 1), u=(-1, 1)))
    controller = mpc(model, 3, 1, 0.01, state_bounds=(None, 0.8), tighten=error)
    tube = np.array([0.1, 0.15, 0.175])
    np.testing.assert_allclose(controller.plan([0], 5).x[0, 1:], 0.8 - tube, atol=1e-3)
    np.testing.assert_allclose(controller.plan([0], -5).x[0, 1:], tube - 1, atol=1e-3)
    assert controller.compute([1], -5) == pytest.approx(-1)
    with pytest.raises(InfeasibleError, match=r"outside \[-1, 1\], the region"):
        controller.compute([1.01])


def test_no_room(pendulum, error):
    with pytest.raises(InputError, match=r"no room for omega at step \d.*horizon of at most"):
        mpc(pendulum.model, 8, 1, 1, state_bounds={"omega": (-0.1, 0.1)}, tighten=error)


def test_refusals(pendulum, error):
    lpv, model = pendulum.lpv, pendulum.model
    on_grid = kc.error_system(lpv, model, kc.grid(theta=[0, 1], omega=[0, 1], u=[0, 1]))
    lifted = ct.optimal.state_poly_constraint(model, np.eye(model.nstates)[-1], 1)
    for options, message in [
        ({"model": lpv.frozen([0.5, 0], [0])}, "another model"),
        ({"model": lpv}, "discrete-time KoopmanStateSpace"),
        ({"tighten": True}, "must come from error_system"),
        ({"tighten": on_grid}, "on a box"),
        ({"offset_free": True}, "void"),
        ({"soft": 10}, "void"),
        ({"state_bounds": lifted}, "linear in the plant's states"),
        ({"state_bounds": {"theta": (2, 3)}}, "outside the error system's region"),
    ]:
        with pytest.raises(InputError, match=message):
            mpc(**{"model": model, "horizon": 1, "Q": 1, "R": 1, "tighten": error} | options)


def test_a_sampled_tube_comes_with_a_warning():
    plant = ct.nlsys(
        lambda t, x, u, p: [0.5 * x[0] + (1 + 0.1 * float(x[0])) * u[0]],
        states=["x"],
        inputs=["u"],
        dt=True,
    )
    lpv = kc.lift(plant, ["x"])
    model = lpv.frozen([0], [0])
    error = kc.error_system(lpv, model, kc.box(x=(-1, 1), u=(-1, 1)))
    with pytest.warns(kc.KoopmanWarning, match="no guarantee"):
        mpc(model, 2, 1, 1, tighten=error)
