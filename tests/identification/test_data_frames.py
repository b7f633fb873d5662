"""DataFrames are data."""

import re

import control as ct
import numpy as np
import pandas as pd
import pytest

import pykoopctl as kc

U = np.random.default_rng(0).normal(size=60)
RUN = ct.forced_response(ct.ss(0.5, 2, 1, 0, 0.1), inputs=U)
Y, T = RUN.y[0], RUN.t
STAMPS = pd.Timestamp("2024-03-31 01:59:58", tz="Europe/Berlin") + pd.to_timedelta(T, "s")


@pytest.mark.parametrize(
    ("table", "dt", "state"),
    [
        (RUN.to_pandas(), 0.1, "x[0]"),
        (pd.DataFrame({"time": T, "u": U, "level": Y}), 0.1, "level"),
        (pd.DataFrame({"y1": Y, "u_pump": U, "Time (s)": T}), 0.1, "y1"),
        (pd.DataFrame({"U": U, "Y": Y}), 1, "Y"),
        (pd.DataFrame({"T": T, "U": U, "Y": Y}), 0.1, "Y"),
        (pd.DataFrame({"u": U, "y": Y}, index=T), 0.1, "y"),
        (pd.DataFrame({"u": U, "y": Y}, index=STAMPS), 0.1, "y"),
        (pd.DataFrame({"u": U, "y": Y, "t": STAMPS - STAMPS[0]}).convert_dtypes(), 0.1, "y"),
    ],
)
def test_evident_columns_give_the_true_model(table, dt, state):
    train, test = kc.cut(table, 0.5)
    for model in kc.edmd(train), kc.fit_lpv([train]):
        assert (model.A[0, 0], model.dt) == pytest.approx((0.5, dt))
        assert kc.validate(model, test).fit == pytest.approx(100)
    assert kc.data_region(table).bounds[state] == pytest.approx((Y.min(), Y.max()))
    assert len(kc.decimate(table, 2).t) == 30


def test_inputs_are_kept_where_only_the_outputs_are_known():
    table = pd.DataFrame({"u": U, "y": Y})
    again = kc.edmd(table, kc.edmd(table, offsets=False).observables)
    for model in again, kc.identify(table, order=1, nonlinear=False).lti:
        assert (ct.dcgain(model), model.dt) == pytest.approx((4, 1))
        assert model.dt is not True


def test_a_whole_fit_is_refused_with_the_part_to_pass():
    table = pd.DataFrame({"u": U, "y": Y})
    fit = kc.identify(table, order=1, nonlinear=False)
    with pytest.raises(kc.KoopmanError, match=r"Pass fit\.plant or fit\.lti"):
        kc.validate(fit, table)
    with pytest.raises(kc.KoopmanError, match=r"fit\.region"):
        kc.data_region(table, model=fit)
    for call, part in [
        (lambda: kc.lift(fit), "fit.plant"),
        (lambda: kc.mpc(fit, 3, 1, 1), "fit.lti"),
        (lambda: kc.closed_loop(fit, kc.mpc(fit.lti, 3, 1, 1)), "fit.plant"),
        (lambda: kc.tube_optimal(fit, fit.region), r"lift\(fit.plant, region=fit.region\)"),
    ]:
        with pytest.raises(kc.KoopmanError, match=rf"Pass {part}\.$"):
            call()
    with pytest.raises(kc.KoopmanError, match=r"lift\(\) for nonlinear MPC"):
        kc.mpc(fit.plant, 3, 1, 1)


def test_traces_are_episodes():
    steps = ct.step_response(ct.ss([[0.5]], [[1, -2]], [[1]], 0, 1), np.arange(9))
    assert kc.edmd(steps.to_pandas()).B[0] == pytest.approx([1, -2])


def test_a_model_finds_its_signals_by_name():
    model = kc.edmd(RUN(input_labels=["pump"], state_labels=["level"]), delays=1, ridge=1e-14)
    table = pd.DataFrame({"note": "fine", "level": Y, "other": -U, "pump": U})
    assert kc.validate(model, table).fit == pytest.approx(100)
    assert kc.data_region(table, model=model).bounds["pump"] == (U[1:].min(), U[1:].max())
    with pytest.raises(kc.KoopmanError, match="has no column pump"):
        kc.validate(model, table.drop(columns="pump"))
    with pytest.raises(kc.KoopmanError, match="the data have dt=1"):
        kc.validate(model, table.assign(t=range(60)))


def test_a_temperature_is_not_taken_for_the_time():
    model = kc.edmd(RUN(input_labels=["u"], state_labels=["T"]))
    assert kc.validate(model, pd.DataFrame({"T": Y, "u": U})).fit == pytest.approx(100)
    model, table = kc.edmd(RUN(state_labels=["y"], input_labels=["u"])), {"u": U, "y": Y}
    for other in (
        pd.DataFrame({"T (K)": 300 + U} | table),
        pd.DataFrame({"T": 20 + T**2} | table | {"time": T}),
        pd.DataFrame({"T": 20 + T**2} | table, index=STAMPS),
    ):
        assert kc.validate(model, other).fit == pytest.approx(100)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pd.DataFrame({"u": U, "y": Y, "ambient": T}), "does not say which"),
        (pd.DataFrame({"u": U, "x": Y, "y": T}), "does not say which"),
        (pd.DataFrame({"units": U, "year": Y}), "does not say which"),
        (pd.DataFrame({"u": U, "y": Y}).drop(index=7), "steps from 6 to 8"),
        (pd.DataFrame({"u": U, "y": pd.array([None, *Y[1:]])}), "y is nan at index 0"),
        (pd.DataFrame({"u": "on", "y": Y}), "column 'u' holds"),
        (pd.DataFrame({"u": 1j * U, "y": Y}), "column 'u' holds complex"),
        (pd.DataFrame(np.c_[U, Y], columns=["y", "y"]), "Two columns"),
        (pd.DataFrame({"u": [], "y": []}), "no rows"),
        (pd.DataFrame({"u": U, "y": Y}, index=[0 * T, T]), "index holds"),
    ],
)
def test_nothing_is_guessed_or_dropped(table, cause):
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.edmd(table)


def test_the_refusal_gives_a_line_that_works():
    with pytest.raises(kc.KoopmanError) as refusal:
        kc.edmd(pd.DataFrame({"t": T, "pump": U, "level": Y}))
    line = re.search(r"read_data\(.*\)", str(refusal.value))[0]
    assert line == "read_data(frame, inputs='pump', outputs=['level'], time='t')"


def test_a_row_is_read_by_its_labels():
    plant = kc.plant({"a": "0.5*a + u", "b": "0.5*b"}, inputs=["u"], dt=True)
    run = kc.predict(plant, np.arange(2), np.zeros(2), pd.Series({"b": 2.0, "a": 1.0}))
    np.testing.assert_allclose(run.outputs, [[1, 0.5], [2, 1]])
