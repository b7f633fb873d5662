"""The command on a log: what it identifies, what it scores on, and what it writes."""

import inspect
import re
import tomllib
from pathlib import Path

import control as ct
import numpy as np
import pytest
from scipy import signal

import pykoopctl as kc
from pykoopctl.__main__ import main
from pykoopctl.study import results
from pykoopctl.study.data import identified_study, step_trial
from pykoopctl.study.data.data_tables import DELAY_TABLES, IDENTIFIED_TABLES
from pykoopctl.study.data.holdout import Holdout
from pykoopctl.study.flags import DATA_FLAGS
from pykoopctl.study.spelling import for_the_command
from tests.identification.data import closed_loop, filtered, measured, step_test

QUICK = "--order 1 --linear"
SOURCE = 'data = { path = "log.csv", inputs = "u", outputs = "y" }'
#: The models that the first release wrote for a log, each with a plot.
RELEASED = ("lpv", "l2-optimal", "h2-optimal", "edmd")


def write(data, name="log.csv"):
    np.savetxt(name, np.vstack([data.u, data.y]).T, delimiter=",", header="u,y", comments="")


def first_order(samples, pole=0.8, seed=0):
    return measured(*filtered([0, 1], [1, -pole], samples, seed=seed, noise=0.01))


def score(printed, model, table=0):
    return float(re.findall(rf"^{model}  +(\S+) +(?:\S+%|-)$", printed, re.M)[table])


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Note the names of the figures in place of drawing them, which is slow."""
    monkeypatch.chdir(tmp_path)
    names = []
    monkeypatch.setattr(results.Results, "draw", lambda _, some: names.extend(f[0] for f in some))
    return names


@pytest.fixture
def command(drawn, capsys):
    def run(data, flags="", status=0):
        write(data)
        assert main(f"log.csv --inputs u --outputs y --save -o . {flags}".split()) == status
        return capsys.readouterr()

    return run


def test_a_file_and_its_columns_give_the_plant_and_the_released_files(command, drawn):
    out, err = command(first_order(150))
    assert "lti: order 1" in out
    assert not err
    for name in "lti", "l2-optimal", "h2-optimal":
        assert ct.dcgain(kc.load(f"{name}.json")) == pytest.approx(5, rel=0.01)
    assert kc.load("plant.json").dynamics(0, [1], [1]) == pytest.approx([1.8], abs=0.01)
    assert {f"{name}.png" for name in (*RELEASED, "bounds", "plant", "held-out")} <= set(drawn)
    assert all(Path(f"{name}.json").exists() for name in RELEASED)


@pytest.mark.parametrize(
    ("samples", "flags", "table", "sees_it"),
    [(1200, QUICK, 0, False), (400, QUICK, 1, True), (400, "--delays 0", 1, True),
     (400, "--delays 0 --hold-out 0.25", 0, False)],
)  # fmt: skip
def test_the_scored_part_is_not_fitted(command, samples, flags, table, sees_it):
    """The gain doubles in the last quarter, which a model that had seen it would partly know."""
    data = first_order(samples, pole=0)
    data.y[:, 3 * samples // 4 :] *= 2
    out = command(data, flags).out
    assert f"the last {samples // 4} of" in " ".join(out.split())
    assert score(out, "EDMD", table) == pytest.approx(
        data.y[0, -samples // 4 :].std() / 2, rel=0.03
    )
    assert (kc.load("lpv.json").B([0] * 1, [0]).item() > 1.1) == sees_it


def test_a_test_file_is_scored_as_validate_scores_it(command):
    write(test := first_order(100, pole=0.7, seed=1), "other.csv")
    out = command(first_order(200), f"{QUICK} --test other.csv --initial 7 --horizon 3").out
    expected = kc.validate(kc.load("lti.json"), test, initial=7, horizon=3).rmse[0]
    assert score(out, "LTI") == pytest.approx(expected, rel=1e-3)
    assert "3-step RMSE" in out


def test_the_state_is_set_as_validate_sets_it(command):
    write(test := measured(*filtered([0] * 6 + [1], [1, -0.7], 120, seed=1)), "other.csv")
    data = measured(*filtered([0] * 6 + [1], [1, -0.8], 120, noise=0.01))
    out = command(data, f"{QUICK} --dead-time 5 --test other.csv --control").out
    expected = kc.validate(kc.load("lti.json"), test).rmse[0]
    assert score(out, "LTI") == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "count"), [("--hold-out 0.001", 1), ("--hold-out 0.5 --initial 50", 10)]
)
def test_the_scored_samples_are_counted(command, flags, count):
    assert f"the last {count} of" in command(first_order(60), f"{QUICK} {flags}").out


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (step_test(), "one step"),
        (step_test(before=20), "one step"),
        (first_order(60), "cannot spare"),
        (measured(*np.pad(filtered([0, 1], [1, -0.5], 140), [(0, 0), (0, 60)])), "rests in"),
        (measured(*np.pad(filtered([0, 1], [1, -0.5], 40), [(0, 0), (160, 0)])), "hardly moves"),
    ],
)
def test_a_last_part_that_cannot_serve_is_not_held_out(drawn, data, reason):
    write(data)
    holdout = Holdout.read(Path(), {"path": "log.csv", "inputs": "u", "outputs": "y"}, {})
    assert holdout.train is holdout.log
    assert reason in holdout.scope


def test_a_step_test_gives_its_gain_and_says_what_it_assumed(command):
    out, err = command(step_test(), "--order 1")
    assert "pass --input-before" in err
    assert "pass --test" in " ".join(out.split())
    command(step_test(), "--order 1 --input-before 30")
    assert ct.dcgain(kc.load("lti.json")) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("flags", [QUICK, "--delays 0"])
def test_an_unstable_plant_is_scored_a_few_steps_ahead(command, flags):
    out = command(closed_loop(), flags).out
    assert "24-step RMSE" in out
    assert score(out, "EDMD") < 1e-6


def test_a_nonlinear_plant_goes_on_to_its_tube(command):
    rig = kc.plant({"y": "0.5*y + tanh(u)"}, inputs=["u"], dt=1)
    data = ct.input_output_response(rig, np.arange(150), np.random.default_rng(0).normal(size=150))
    out = command(data, "--order 1 --no-feedthrough --dead-time 0 --hold-out 0.2").out
    assert score(out, "plant") < 0.05 * score(out, "LTI")
    certificate = kc.load("tube-optimal.json").certificate
    assert "Relative to the fitted model" in str(certificate)
    assert str(certificate) in out


def test_models_are_given_where_bounds_are_not(command, monkeypatch):
    def refuse(*_, **__):
        raise kc.KoopmanError("It is too hard.")

    monkeypatch.setattr(identified_study, "lift", refuse)
    assert "There are no bounds" in command(first_order(60), QUICK).err
    assert kc.load("lti.json").nstates == 1


def test_a_log_too_short_to_identify_still_gives_models(command):
    assert "No plant could be identified" in command(first_order(20)).err
    assert kc.load("l2-optimal.json").A[0, 0] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(("samples", "delays"), [(300, 8), (70, 15)])
def test_many_delays_give_models(command, samples, delays):
    out, err = command(first_order(samples), f"--delays {delays}")
    assert score(out, "l2-optimal") < 0.05
    assert ("B is taken to be constant" in err) == (samples == 70)


@pytest.fixture
def exported(monkeypatch):
    found, export = [], results.export
    monkeypatch.setattr(results, "export", lambda c, to: found.append(c) or export(c, to))
    return found


def test_the_controller_holds_the_true_plant_from_its_output(command, exported):
    y, u = filtered([0, 0.1, 0.05], [1, -1.5, 0.56], 100, noise=0.002)
    out, err = command(measured(y + 20, u), "--order 2 --linear --control")
    assert "Nothing is proven" in out
    assert not err
    assert Path("controller.c").exists()
    y, u = [0.0, 0.0], [0.0]
    for _ in range(150):  # The true gain is a fifth higher than it was in the log.
        u.append(exported[0].compute([y[-1] + 20], [21])[0])
        y.append(1.5 * y[-1] - 0.56 * y[-2] + 0.12 * u[-1] + 0.06 * u[-2])
    assert y[-1] == pytest.approx(1, abs=1e-3)


def test_a_gain_that_varies_much_gets_nonlinear_mpc(command, exported):
    """Behind a dead time, linear MPC rings where the gain is highest."""
    u = np.random.default_rng(0).uniform(-0.6, 1, 200)
    u[100:103] = 2
    y = signal.lfilter([0] * 5 + [0.5], [1, -0.5], u**2)
    out, err = command(
        measured(y, u), "--order 1 --dead-time 4 --no-feedthrough --hold-out 0 --control"
    )
    assert "nonlinear MPC" in out
    assert not err
    y, u = 0.0, [0.0] * 4
    for _ in range(60):
        u.append(exported[0].compute([y], [2.5])[0])
        y = 0.5 * y + 0.5 * u[-5] ** 2
    assert (y, u[-1]) == pytest.approx((2.5, np.sqrt(2.5)), abs=0.01)


def test_a_slow_plant_is_given_time_to_settle(command):
    t = np.arange(400)
    data = measured(20 - 20 * np.exp(-t / 200), np.full(400, 40.0))
    assert not command(data, "--order 1 --input-before 0 --control").err


def test_a_controller_that_loses_the_plant_is_drawn_and_not_exported(tmp_path, capsys, monkeypatch):
    """Inputs this small cannot hold the unstable plant at any step's end."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(identified_study, "score_figures", lambda *_: [])
    write(kc.cut(closed_loop(1.3, gain=6), 100)[0])
    Path("a.toml").write_text(f"{SOURCE}\ncontrol = {{ R = 1, input_bounds = [0.01, 0.02] }}")
    assert main(f"a.toml --save -o . {QUICK}".split()) == 0
    out, err = capsys.readouterr()
    assert re.search(r"^LTI +diverges", out, re.M)
    assert "loses the identified plant" in err
    assert Path("closed-loop.png").exists()
    assert not list(Path().glob("controller*"))


def test_each_output_gets_a_step_and_the_settings_can_be_copied(drawn, capsys, monkeypatch):
    """The sum of two flows fills a tank, and their difference warms it."""
    trials, run = [], step_trial.StepTrial.run
    monkeypatch.setattr(step_trial.StepTrial, "run", lambda t, c: trials.append(t) or run(t, c))
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, (2, 25)), 4, axis=1)
    y = signal.lfilter([0, 0.5], [1, -0.5], [u[0] + u[1], u[0] - u[1]])
    np.savetxt(
        "log.csv",
        np.vstack([u, y]).T,
        delimiter=",",
        header="a,b,h\\x,T °C",
        comments="",
        encoding="utf-8",
    )
    source = 'data = { path = "log.csv", inputs = [0, 1], outputs = [2, 3] }'
    Path("a.toml").write_text(f"{source}\ncontrol.track = ['T °C', 'h\\x']", encoding="utf-8")
    assert main(["a.toml", "--order", "2", "--linear", "--time-limit", "60"]) == 0
    assert np.all(np.ptp(trials[0].levels, axis=1) > 0.15 * np.ptp(y, axis=1))
    out = capsys.readouterr().out
    settings = tomllib.loads(out[out.index("[control]") :].split("\n\n")[0])["control"]
    assert settings["track"] == list(settings["Q"]) == ["T °C", "h\\x"]
    assert set(settings) <= set(IDENTIFIED_TABLES["control"])
    assert "pass --save" in out


@pytest.mark.parametrize(
    ("call", "keys", "elsewhere"),
    [
        (kc.read_data, IDENTIFIED_TABLES["data"], {"path"}),
        (kc.identify, IDENTIFIED_TABLES["identify"], {"data", "name"}),
        (kc.fit_lpv, DELAY_TABLES["fit"], {"data", "name", "observables"}),
        (kc.validate, IDENTIFIED_TABLES["validation"], {"model", "data", "relift"}),
    ],
)
def test_every_option_has_a_key_and_a_flag(call, keys, elsewhere):
    options = set(inspect.signature(call).parameters) - elsewhere
    assert options <= set(keys)
    assert options - set(DATA_FLAGS) <= {"nonlinear", "time_limit", "operating_point"}


@pytest.mark.parametrize(
    ("text", "flags"),
    [("identify.horizon = 12", ""), ("identify.horizon = 20", "--fit-horizon 12")],
)
def test_the_fit_and_the_score_each_have_a_horizon(drawn, capsys, text, flags):
    write(first_order(100))
    Path("a.toml").write_text(f"{SOURCE}\n{text}")
    assert main(f"a.toml {QUICK} --horizon 3 --control {flags}".split()) == 0
    out = capsys.readouterr().out
    assert "runs of 12 samples" in out
    assert "3-step RMSE" in out


@pytest.mark.parametrize(
    ("advice", "call", "flag", "key"),
    [
        ("Pass horizon=12.", "identify", "--fit-horizon 12", "horizon = 12 (under [identify])"),
        ("Validate with horizon=.", "identify", "--horizon", "horizon (under [validation])"),
        ("Pass a lower order=.", "identify", "--order", "order (under [identify])"),
        ("Pass a shorter horizon=.", "mpc", "horizon (under [control])", "(under [control])"),
        ("Pass dt=True.", "read_data", "--dt 1", "dt = true (under [data])"),
    ],
)
def test_advice_names_the_option_that_is_meant(advice, call, flag, key):
    for from_toml, expected in (False, flag), (True, key):
        text = for_the_command(f"It failed. {advice}", call, IDENTIFIED_TABLES, from_toml=from_toml)
        assert f" {expected}." in text


def test_flags_reach_the_reader_and_the_fit_and_go_before_a_file(drawn, capsys):
    u = np.repeat(np.random.default_rng(0).normal(size=60), 6)
    y = ct.forced_response(ct.tf(0.02, [1, -0.98, 0, 0], 1), inputs=u).outputs
    rows = [f"{k};{u[k]};{y[k]}".replace(".", ",") for k in range(360) if k != 100]
    Path("in").mkdir()
    Path("in/log.csv").write_text("\n".join(["t;u;y", *rows]))
    source = 'data = { path = "log.csv", inputs = "u", outputs = "y", time = "t", decimate = 3 }'
    Path("in/a.toml").write_text(source)
    flags = f"in/a.toml --save -o . --fill --decimal , --decimate 2 {QUICK} --dead-time 1"
    assert main([*flags.split(), "--hold-out", "0"]) == 0
    model = kc.load("lti.json")
    assert (model.dt, model.nstates) == (2, 2)
    assert max(model.poles().real) == pytest.approx(0.98**2, abs=1e-3)

    flags = "in/a.toml --save -o . --split --feedthrough --no-offsets --ridge 1e-9 --rank 9"
    flags += " --max-radius 0.5 --refine 2 --relift --scheduling u"
    assert main(flags.split()) == 0
    lpv = kc.load("lpv.json")
    assert abs(lpv.A[0, 0]) <= 0.5
    assert lpv.D.any()
    assert lpv.B([0], [1]) == lpv.B([1], [1]) != lpv.B([0], [0])
    assert "LPV, re-lifted" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--order 1 --delays 2", "Keep one kind"),
        ("--dead-time 1 2", "one for each of u"),
        ("--hold-out 1", "below 1"),
        ("--hold-out 0.2 --test log.csv", "Pass --test, or pass --hold-out"),
        ("--test log.csv", "no test. To score on those, pass --hold-out 0"),
        ("--outputs -2", "chosen twice"),
        ("--test none.csv", "none.csv"),
        ("--decimate 100", "Lower the factor"),
        ("--order 0", "order must be"),
        ("--horizon 0", "horizon must be"),
    ],
)
def test_bad_flags_give_one_line(command, flags, cause):
    (line,) = command(first_order(60), flags, status=1).err.splitlines()
    assert cause in line


def test_a_log_without_inputs_gives_its_free_motion(drawn, capsys):
    write(measured(3 * 0.9 ** np.arange(60), np.zeros(60)))
    source = 'data = { path = "log.csv", inputs = [], outputs = "y" }'
    Path("a.toml").write_text(f"{source}\nidentify = {{ order = 1, nonlinear = false }}")
    assert main(["a.toml", "--save", "-o", "."]) == 0
    assert "no inputs" in capsys.readouterr().err
    assert kc.load("lti.json").A[0, 0] == pytest.approx(0.9)
