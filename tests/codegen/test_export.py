"""The exported files, built as a user would build them."""

import inspect
import os
import re
import subprocess
from pathlib import Path

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.codegen.compiler import find_compiler
from pykoopctl.codegen.generation import translation
from pykoopctl.codegen.generation.sources import sources
from pykoopctl.codegen.self_test import self_test
from tests.codegen import cases
from tests.codegen.cases import needs_compiler, needs_cross_compiler

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITISERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(folder, *command):
    # The C has no heap, and the search for leaks fails where a process may not be traced.
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, env=environment)


def built_and_run(folder, *flags):
    files = sorted(path.name for path in folder.glob("*.c"))
    build = run(folder, *find_compiler(), *STRICT, *flags, *files, "-lm", "-o", "program")
    assert (build.returncode, build.stderr) == (0, "")
    return run(folder, str(folder / "program"))


@pytest.fixture(scope="module")
def sanitisers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("probe")
    (folder / "probe.c").write_text("int main(void) { return 0; }\n")
    if run(folder, *find_compiler(), *SANITISERS, "probe.c").returncode:
        pytest.skip("the C compiler has no address and undefined-behaviour sanitisers")
    return SANITISERS


@needs_compiler
@pytest.mark.parametrize("build", cases.CASES)
def test_the_c_is_clean_and_follows_python_in_a_closed_loop(build, sanitisers, tmp_path):
    case = build()
    samples, inputs = cases.closed_loop(case, 16)
    bounds = np.array([case.bounds[name] for name in case.controller.output_labels]).T
    assert np.isclose(inputs[:, None, 0], bounds[:, 0], rtol=1e-9, atol=1e-14).sum() >= 2
    found = sources(case.controller, "loop", {})
    for name, text in {**found.files, "test.c": self_test(case.controller, found, samples)}.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    result = built_and_run(tmp_path, *sanitisers)
    assert (result.stdout, result.stderr) == ("16 of 16 samples agree with Python.\n", "")


@needs_compiler
def test_the_optimiser_finds_nothing_to_warn_of(tmp_path):
    kc.export(kc.mpc(cases.swing()[1], 1, 1, 1), tmp_path)
    assert built_and_run(tmp_path, "-O2").returncode == 0


@needs_compiler
def test_the_self_test_passes_and_notices_a_wrong_gain(tmp_path):
    source = kc.export(cases.feedback().controller, tmp_path)[0]
    assert built_and_run(tmp_path).returncode == 0
    source.write_text(re.sub(r"0\.392\d+", "0.3923", source.read_text()))
    result = built_and_run(tmp_path)
    assert result.returncode == 1
    assert "input 0 is" in result.stdout


@needs_compiler
def test_a_failed_step_gives_a_status_and_no_input_and_keeps_the_memory(tmp_path):
    lpv = kc.lift(
        kc.plant({"x": "0.5*sqrt(x) + 0.5*u"}, inputs=["u"], dt=1),
        ["x", "log(x)"],
        region=kc.box(x=(0.5, 2), u=(0, 2)),
        operating_point=([1], [1]),
    )
    estimator = kc.kalman(lpv, process_noise=1, sensor_noise=1e-6)
    limits = {"input_bounds": (0, 2), "state_bounds": (None, 2), "rate_bounds": (-0.1, 0.1)}
    controller = kc.mpc(lpv, 3, 1, 1, track="x", estimator=estimator, name="c", **limits)
    kc.export(controller, tmp_path)[-1].write_text("""
        #include <math.h>
        #include <stdio.h>
        #include <string.h>
        #include "c.h"
        static c_state state;
        static void step(double x, double reference, const double *disturbance) {
            double u = 7, before[sizeof state.memory / sizeof(double)];
            memcpy(before, state.memory, sizeof before);
            const int status = c_step(&state, &x, &reference, disturbance, &u);
            printf("%d %d %.9f\\n", status, !memcmp(before, state.memory, sizeof before), u);
        }
        int main(void) {
            double last = 0.5, x = 1.5, bad = NAN;
            c_reset(&state, &last);
            if (c_set_estimate(&state, &x) != C_OK) return 1;
            if (c_set_estimate(&state, &bad) != C_BAD_SIGNAL) return 1;
            step(NAN, 1, NULL), step(1, INFINITY, NULL), step(1, 1, &x);
            step(100, 1, NULL), step(-1, 1, NULL), step(1, -1, NULL), step(1.2, 1, NULL);
            c_get_estimate(&state, &x);
            printf("0 0 %.9f\\n", x);
            return 0;
        }
    """)
    statuses, kept, values = np.loadtxt(built_and_run(tmp_path).stdout.splitlines()).T
    assert statuses.tolist() == [1, 1, 1, 2, 3, 4, 0, 0]
    assert kept[:6].all()
    assert np.isnan(values[:6]).all()
    controller.reset(last_input=0.5, estimate=1.5)
    np.testing.assert_allclose(values[6:], [*controller.compute(1.2), *controller.estimate])


@needs_cross_compiler
@pytest.mark.parametrize("build", [cases.linear_with_delays, cases.nonlinear_with_hard_bounds])
def test_it_builds_for_a_cortex_m4_with_no_heap_and_no_globals(build, tmp_path):
    kc.export(build().controller, tmp_path)
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
    result = run(tmp_path, "arm-none-eabi-gcc", *STRICT, *target, "-c", "controller.c")
    assert (result.returncode, result.stderr) == (0, "")
    listing = run(tmp_path, "arm-none-eabi-nm", "controller.o").stdout
    symbols = [line.split()[-2:] for line in listing.splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    needed = {name for kind, name in symbols if kind == "U" and not name.startswith("__aeabi")}
    assert needed <= {"memcpy", "memset", "memmove", "sqrt", "sin", "cos", "fabs"}


@needs_compiler
@pytest.mark.parametrize("name", ["math", "3 */ #error $x", "/θ/up"])
def test_names_stay_in_their_comments_and_identifiers(name, tmp_path):
    states = ["*/ int x; /*", "a\\", "a??/", "$name\n#error\u202e"]
    model = ct.ss(np.eye(4) / 2, np.ones((4, 1)), np.eye(4), 0, 1, states=states, inputs=["θ"])
    controller = kc.mpc(model, 2, 1, 1, state_bounds=(-9, 9), track=states[0], name=name)
    paths = kc.export(controller, tmp_path, units={"θ": "N*/m"})
    assert all(re.fullmatch(r"[A-Za-z]\w*\.[ch]", path.name, re.ASCII) for path in paths)
    assert paths[1].name != "math.h"
    assert '_INPUT_THETA, /* "θ" in N* /m: rests at 0' in paths[1].read_text(encoding="utf-8")
    assert built_and_run(tmp_path).returncode == 0


def test_a_name_that_would_clash_with_the_runtime_is_lengthened():
    assert sources(cases.linear_with_delays().controller, "most", {}).name == "most"
    assert sources(cases.feedback().controller, "remembered", {}).name == "remembered_controller"


def test_exporting_leaves_the_controller_alone_and_repeats_itself(tmp_path):
    controller = cases.linear_with_everything().controller
    controller.compute(1.0, 1.9)
    before = controller.violation, controller.estimate.tolist()
    first = [path.read_bytes() for path in kc.export(controller, tmp_path)]
    assert (controller.violation, controller.estimate.tolist()) == before
    assert [path.read_bytes() for path in kc.export(controller, tmp_path)] == first


def lifted(rate, observables):
    plant = ct.nlsys(lambda t, x, u, _: rate(x[0], u[0]), states=["x"], inputs=["u"], dt=True)
    return kc.lift(plant, observables, region=kc.box(x=(-1, 1), u=(-1, 1)))


@pytest.mark.parametrize(
    ("rate", "observables", "message"),
    [
        (lambda x, u: x / 2 + u, ["x", lambda x: float(x[0]) ** 2], "Python functions"),
        (lambda x, u: x / 2 + u, ["x", lambda x: x[0] ** 2], "Python functions"),
        (lambda x, u: float(x) / 2 + u, ["x"], "plant has no formula"),
        (lambda x, u: x / 2 + u + np.sign(x - 0.5) / 9 + 1 / 9, ["x"], r"sign\(\) has none"),
    ],
)
def test_what_has_no_formula_is_refused(rate, observables, message, tmp_path):
    controller = kc.mpc(lifted(rate, observables), 3, 1, 1)
    with pytest.raises(kc.KoopmanError, match=message):
        kc.export(controller, tmp_path)
    assert not list(tmp_path.iterdir())


def test_an_option_that_the_c_does_not_know_is_refused_by_name(monkeypatch, tmp_path):
    known = translation.PLANNED_OPTIONS
    assert known <= set(inspect.signature(kc.mpc).parameters)
    monkeypatch.setattr(translation, "PLANNED_OPTIONS", known - {"rate_bounds", "soft"})
    with pytest.raises(kc.KoopmanError, match="no counterpart of rate_bounds="):
        kc.export(cases.linear_with_delays().controller, tmp_path)


def test_other_bad_input_is_refused(tmp_path):
    model = ct.ss(-1, 1, 1, 0, states=["x"])
    both_bounds = {"input_bounds": (-1, 1), "state_bounds": (-1, 1)}
    with pytest.raises(kc.KoopmanError, match="not a StateSpace"):
        kc.export(model, tmp_path)
    with pytest.raises(kc.KoopmanError, match="pass dt="):
        kc.export(kc.state_feedback(model, [1, 1], track="x"), tmp_path)
    with pytest.raises(kc.KoopmanError, match="numbers, past the limit"):
        kc.export(kc.mpc(model, 520, 1, 1, dt=1, track="x", **both_bounds), tmp_path)
    for units, message in ({"X": "m"}, "Did you mean 'x'"), ({"x": 1}, "dict of text"):
        with pytest.raises(kc.KoopmanError, match=message):
            kc.export(kc.state_feedback(model, 1), tmp_path, units=units)


def test_the_runtime_is_plain_ascii_within_the_line_length():
    for file in Path(kc.codegen.__file__).parent.rglob("*.[ch]"):
        assert max(map(len, file.read_text("ascii").splitlines())) <= 100, file.name
