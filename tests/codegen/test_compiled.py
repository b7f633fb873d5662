"""A compiled controller, wherever the original can go."""

import copy
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from pykoopctl.controllers.controller import Controller
from tests.codegen import cases
from tests.codegen.cases import needs_compiler


@pytest.fixture(autouse=True)
def _quick_builds(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0")


def outcome(controller, *signals):
    try:
        return controller.compute(*signals)
    except kc.InfeasibleError:
        return np.full(controller.noutputs, np.nan)


def only_c(monkeypatch):
    """Make Python's own step give the verdict of infeasibility, and nothing else."""

    def refuse(*_):
        raise kc.InfeasibleError

    monkeypatch.setattr(Controller, "_step", refuse)


@needs_compiler
@pytest.mark.parametrize("soft", [None, 1])
def test_the_qp_solver_agrees_with_daqp_on_degenerate_and_infeasible_problems(soft, monkeypatch):
    rng = np.random.default_rng(0)
    units = np.array([1e-4, 1, 1e3, 1])
    A, B = rng.normal(size=(4, 4)) / 2, rng.normal(size=(4, 3))
    model = ct.ss(A * units[:, None] / units, B * units[:, None], np.eye(4), 0, True)
    limits = {"input_bounds": ([-1, -1, 0.2], [1, 0.5, 0.2]), "rate_bounds": (-0.5, 0.5)}
    limits |= {"state_bounds": (-2 * units, 2 * units)}
    original = kc.mpc(model, 6, units**-2, 0.01, soft=soft, **limits)
    compiled, states = original.compile(), rng.normal(size=(150, 4)) * units * 1.5
    expected = np.array([[*outcome(original, x), original.violation] for x in states])
    only_c(monkeypatch)
    found = np.array([[*outcome(compiled, x), compiled.violation] for x in states])
    np.testing.assert_allclose(found, expected, atol=1e-6, rtol=1e-6)
    assert 20 < np.count_nonzero(expected[:, 3] if soft else np.isnan(expected[:, 0])) < 130


@needs_compiler
def test_gauss_newton_agrees_from_states_that_break_the_bounds(monkeypatch):
    original = cases.nonlinear_with_hard_bounds().controller
    compiled, states = original.compile(), np.random.default_rng(0).uniform(-1, 1, (12, 2))
    expected = np.array([outcome(original, x) for x in states])
    only_c(monkeypatch)
    np.testing.assert_allclose([outcome(compiled, x) for x in states], expected, atol=1e-6)
    assert 2 <= np.isnan(expected[:, 0]).sum() <= 10


@needs_compiler
def test_it_runs_in_loops_in_tables_in_threads_and_as_a_copy():
    plant, original = cases.linear_with_delays()[:2]
    sensed = ct.nlsys(
        plant.updfcn, lambda t, x, u, _: x[:1], states=2, inputs="u", outputs="a", dt=True
    )
    compiled, t = original.compile(), np.arange(12)

    def simulated(controller):
        loop = kc.closed_loop(sensed, controller)
        return ct.input_output_response(loop, t, 0.3, np.eye(loop.nstates)[0]).outputs

    expected = simulated(original)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(simulated, [compiled, compiled, copy.deepcopy(compiled)]):
            np.testing.assert_allclose(found, expected, atol=1e-9)
    wired = ct.interconnect([sensed, compiled], inputs="a_ref", outputs=["a", "u"])
    found = ct.input_output_response(wired, t, 0.3, np.eye(wired.nstates)[0]).outputs
    np.testing.assert_allclose(found, expected, atol=1e-9)
    both = {"C": compiled, "Python": original}
    table = kc.compare_controllers(sensed, both, t, [1, 0], 1, 1, operating_point=([0, 0], [0]))
    assert table["C"]["cost"] == pytest.approx(table["Python"]["cost"])
    assert type(compiled) is type(original)
    np.testing.assert_allclose(compiled.plan(0.2).u, original.plan(0.2).u)


@needs_compiler
def test_it_takes_over_the_memory_and_refuses_as_the_original_does():
    original = cases.linear_with_delays().controller
    original.compute(1.0)
    compiled = original.compile()
    with pytest.raises(kc.KoopmanError, match="must be finite"):
        compiled.compute(np.nan)
    np.testing.assert_allclose(compiled.compute(0.1, [[0, 0.3]]), original.compute(0.1, [[0, 0.3]]))
    with pytest.raises(kc.InfeasibleError, match="x1 is outside"):
        cases.linear_tightened().controller.compile().compute([0.6, 0])


@needs_compiler
def test_feedback_keeps_its_gain_its_program_and_its_export(tmp_path, monkeypatch):
    monkeypatch.delenv("CFLAGS")
    original = cases.feedback().controller
    compiled = original.compile()
    np.testing.assert_array_equal(compiled.K, original.K)
    assert compiled._program() == original._program()
    for signals in ([0.1, 0.2],), ([0.1, 0.2], [0.2, -0.1]):
        np.testing.assert_allclose(compiled.compute(*signals), original.compute(*signals))
    texts = [[path.read_text() for path in kc.export(c, tmp_path)] for c in (compiled, original)]
    assert texts[0] == texts[1]


@needs_compiler
def test_a_continuous_controller_gives_the_derivative_of_its_memory():
    original = kc.state_feedback(ct.ss(-1, 1, 1, 0, states=["x"]), [2, 3], track="x")
    for method in "dynamics", "output":
        found, expected = (
            getattr(c, method)(0, [1], [2, 5]) for c in (original.compile(), original)
        )
        np.testing.assert_allclose(found, expected)


def test_with_no_compiler_it_says_how_to_get_one_and_export_still_works(monkeypatch, tmp_path):
    controller = cases.feedback().controller
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.raises(kc.KoopmanError, match="needs a C compiler, and none.*apt install gcc"):
        controller.compile()
    monkeypatch.setenv("CC", "absent-cc")
    with pytest.raises(kc.KoopmanError, match="CC='absent-cc' is not on the PATH"):
        controller.compile()
    assert len(kc.export(controller, tmp_path)) == 4


@needs_compiler
def test_a_failing_compiler_is_quoted(monkeypatch):
    monkeypatch.setenv("CFLAGS", "-ffast-math")
    with pytest.raises(kc.KoopmanError, match="(?s)failed.*without -ffast-math"):
        cases.feedback().controller.compile()
