"""A typed program that calls every public function. mypy must pass it, and it must run.

Each call in `wrong_calls` must be rejected, or its ignore comment is reported as unused.
"""

import tempfile
from pathlib import Path

import control as ct
import numpy as np

import pykoopctl as kc
from pykoopctl.typing import Bounds, Data, Observables, Weight

flow = kc.plant({"x": "-a*x + (1 + x/4)*u"}, inputs=["u"], dt=0, params={"a": 2})
region = kc.box(x=(-1, 1), u=[-1.0, 1.0])
plant = kc.sample(flow, 0.1, region={"x": (-1, 1), "u": (-1, 1)})
grid = kc.grid(x=np.linspace(-1, 1, 5), u=[-1, 0, 1])
points = kc.points({"x": [0, 1], "u": np.zeros(2)})
observables: Observables = ["x", kc.monomials(2), lambda x: x[0] ** 3]
dictionaries: Observables = [kc.rbf(2, width=0.5), kc.fourier(1, period=[6.0])]
Q: Weight = {"x": 2.0}
bounds: Bounds = (None, [1.0])


def models() -> float:
    lpv = kc.lift(plant, observables, region=region, operating_point=([0], [0]))
    kc.lift(plant, dictionaries, region=region, operating_point={"u": 0})
    model = kc.l2_optimal(lpv, region, method="grid", resolution={"x": 3, "u": 3}, outputs="x")
    rivals = {"h2": kc.h2_optimal(lpv, grid, outputs={"x": 2}), "jacobian": kc.linearize(plant)}
    error = kc.error_system(lpv, model, points)
    exact = kc.error_system(kc.lift(plant), np.zeros((1, 1)), grid)
    kc.compare(lpv, rivals, grid).simulate(np.arange(5) / 10, 0.1, {"x": 0}).plot(ax=None)
    kc.worst_case(exact, steps=2)
    kc.error_tube(error, 2)
    return kc.certify(error, "inf").gamma + kc.norm(exact, "peak") + kc.amplitude_bound(exact, 1)


def data(folder: Path) -> None:
    lpv, t = kc.lift(plant), np.arange(50) / 10
    run = kc.predict(lpv, t, np.sin(9 * t**2), [0.0])
    np.savetxt(folder / "log.csv", np.c_[run.u[0], run.y[0]], header="u y", comments="")
    log: Data = kc.read_data(folder / "log.csv", inputs="u", outputs=[1], dt=0.1)
    train, test = kc.cut(kc.decimate(log, 2), 0.75)
    kc.validate(kc.edmd(train, delays=0), kc.cut([test], [2, -2], each=True)[1])
    fit = kc.identify(log, order=1, dead_time={"u": 0}, nonlinear=False)
    kc.validate(fit.lti, log, initial=3)
    pairs = kc.snapshots(run.x[:, :-1], run.u[:, :-1], run.x[:, 1:], dt=0.1)
    kc.data_region(pairs, model=kc.fit_lpv(pairs))
    kc.tube_optimal(lpv, grid, 3, outputs=None, time_limit=60)
    kc.tradeoff(lpv, grid, run, slack=[0, 0.1])
    kc.save(lpv, folder / "model.json")
    kc.load(str(folder / "model.json")).lift([0.5])


def control() -> ct.NonlinearIOSystem:
    model = kc.linearize(plant)
    K, _, _ = kc.lqr(model, Q, [[1]])
    feedback = kc.state_feedback(model, K, input_bounds=bounds, track="x")
    kc.optimal_feedback(kc.lift(plant), Q, 1, region, starts={"x": (-0.5, 0.5)}).compute([0.5])
    mpc = kc.mpc(model, 5, np.eye(1), 1, state_bounds={"x": (-1, None)}, rate_bounds=(-1, 1))
    mpc.compute({"x": 0.5}, [0.1])
    estimator = kc.kalman(model, process_noise={"x": 0.1}, sensor_noise=0.01, measured="x")
    kc.mpc(model, 5, 1, 0, estimator=estimator, move_weight=1, moves=2).compute(0.5, [[0, 1]])
    kc.compare_controllers(plant, {"mpc": mpc}, [0, 0.1], [[0.5, 0.2]], Q, 1)["mpc"]["cost"]
    basin: kc.Basin = kc.region_of_attraction(plant, feedback, region, params={}, time_limit=0.1)
    basin.contains([0.0])
    with tempfile.TemporaryDirectory() as folder:
        kc.export(feedback, folder, units={"x": "m"})[0].read_text()
    return kc.closed_loop(plant, feedback)


def guaranteed(lpv: kc.KoopmanLPV, basin: kc.Basin) -> ct.NonlinearIOSystem:
    return kc.mpc(lpv, 5, Q, 1, terminal_set=basin)


def wrong_calls(lpv: kc.KoopmanLPV) -> None:
    kc.lqr(lpv.frozen(0, 0), "heavy", 1)  # type: ignore[arg-type]
    kc.mpc(lpv, 10, 1, 1, track=3)  # type: ignore[arg-type]
    kc.mpc(lpv, 2.5, 1, 1)  # type: ignore[arg-type]
    kc.state_feedback(lpv.frozen(0, 0), 1, input_bounds=5)  # type: ignore[arg-type]
    kc.l2_optimal(lpv, [(-1, 1), (-1, 1)])  # type: ignore[arg-type]
    kc.l2_optimal(lpv, region, outputs=1)  # type: ignore[arg-type]
    kc.box(x="wide")  # type: ignore[arg-type]
    kc.predict(lpv, None, 0, [0])  # type: ignore[arg-type]
    kc.certify(lpv, "inf").verfy()  # type: ignore[attr-defined]


if __name__ == "__main__":
    models()
    control()
    with tempfile.TemporaryDirectory() as scratch:
        data(Path(scratch))
