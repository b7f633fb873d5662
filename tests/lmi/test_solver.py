"""The solver's round-off and breakdowns, made to happen on any processor."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxopt.solvers
import numpy as np
import picos
import pytest
import slycot
from cvxopt import matrix, misc

import pykoopctl as kc
from pykoopctl.lmi.cone_program import ConeProgram
from pykoopctl.lmi.interior_point import Descent
from pykoopctl.lmi.solver import Solver
from pykoopctl.progress import Clock

CONELP, UPDATE = cvxopt.solvers.conelp, misc.update_scaling
UNIT = kc.box(x=(-1, 1), u=(-1, 1))
# B = x² has its centre at 0.5 and γ = 2·max|B - B̂|. At x = 0, the data ask for B̂ = 0.
SQUARE = kc.lift(kc.plant({"x": "0.5*x + x**2*u"}, inputs="u", dt=True))
DATA = kc.snapshots([[0, 0]], [[1, -1]], [[0, 0]], dt=True)
#: For each program: the options that lead to it, and the right B̂ and γ.
PROGRAMS = {
    "least gain": ({}, 0.5, 1.0),
    "lfr": ({"method": "lfr"}, 0.5, 1.0),
    "polytope": ({"method": "polytope"}, 0.5, 1.0),
    "nearest centre": ({"data": DATA, "slack": 0.3}, 0.35, 1.3),
}
every_program = pytest.mark.parametrize("program", PROGRAMS)


def assert_solved(program):
    options, B_hat, gamma = PROGRAMS[program]
    model = kc.l2_optimal(SQUARE, UNIT, **options)
    assert model.B[0, 0] == pytest.approx(B_hat, abs=3e-3)
    assert model.certificate.gamma == pytest.approx(gamma, rel=4e-3)
    assert model.certificate.gap < 4e-3
    assert model.certificate.verify()


def largest_eigenvalue():
    """A program whose optimum is 3."""
    level = picos.RealVariable("level")
    return level, [picos.Constant([[2.0, 1.0], [1.0, 2.0]]) << level * picos.I(2), level >= 0]


def break_down(monkeypatch, step, fault, runs):
    """From this step on, let `fault` spoil the solver's runs whose numbers pass `runs`."""
    numbers, state = itertools.count(), {}

    def conelp(*args, **options):
        state.update(spoilt=runs(next(numbers)), step=0)
        return CONELP(*args, **options)

    def update(scaling, eigenvalues, s, z):
        UPDATE(scaling, eigenvalues, s, z)
        state["step"] += 1
        if state["spoilt"] and state["step"] >= step:
            fault(eigenvalues)

    monkeypatch.setattr(cvxopt.solvers, "conelp", conelp)
    monkeypatch.setattr(misc, "update_scaling", update)


def divide_by_zero(_):
    raise ZeroDivisionError("float division by zero")


def turn_to_nan(eigenvalues):
    eigenvalues[:] = np.nan


def drift(eigenvalues):
    eigenvalues[:-1] *= 30


@pytest.mark.parametrize("seed", range(12))
def test_the_papers_table_survives_round_off(seed):
    moved = (1 + 2.2e-16 * np.random.default_rng([seed, 7]).integers(-4, 5, 3)) * [0.7, 0.7, 0.5]
    equations = {"x1": "a*x1 + u", "x2": "b*x2 - c*x1**2 + x1**2*u"}
    plant = kc.plant(equations, inputs="u", dt=True, params=dict(zip("abc", moved, strict=True)))
    lpv = kc.lift(plant, ["x1", "x2", "x1**2"])
    grid = kc.grid(x1=np.linspace(-2.5, 2.5, 101), x2=[0], u=np.linspace(-1.6, 2, 19))
    for synthesise, other, row in (
        (kc.l2_optimal, "gh2", [1, 3.3700, -1.0600, 22.8026, 9.4207]),
        (kc.h2_optimal, "inf", [1, 3.9602, -0.2157, 9.1552, 23.5946]),
    ):
        model = synthesise(lpv, grid)
        crossed = kc.norm(kc.error_system(lpv, model, grid), other)
        found = [*model.B[:, 0], model.certificate.gamma, crossed]
        np.testing.assert_allclose(found, row, atol=5e-5, rtol=0)


@every_program
@pytest.mark.parametrize("fault", [divide_by_zero, turn_to_nan, drift])
@pytest.mark.parametrize("step", [1, 4])
def test_a_breakdown_is_followed_by_another_attempt(monkeypatch, program, fault, step):
    break_down(monkeypatch, step, fault, lambda run: run % 2 == 0)
    assert_solved(program)


@every_program
def test_a_breakdown_after_the_last_step_loses_nothing(monkeypatch, program):
    def conelp(*args, **options):
        CONELP(*args, **options | {"options": options["options"] | {"reltol": 1e-30, "abstol": 0}})
        raise ZeroDivisionError

    monkeypatch.setattr(cvxopt.solvers, "conelp", conelp)
    assert_solved(program)


@pytest.mark.parametrize("fault", [divide_by_zero, turn_to_nan, drift])
@pytest.mark.parametrize(("step", "looseness"), [(6, 2), (13, 1.01)])
def test_if_every_attempt_breaks_down_the_best_iterate_gives_a_bound(
    monkeypatch, paper_lpv, paper_grid, fault, step, looseness
):
    break_down(monkeypatch, step, fault, lambda run: True)
    certificate = kc.l2_optimal(paper_lpv, paper_grid).certificate
    assert certificate.verify()
    assert 22.8026 <= certificate.gamma <= 22.8027 * min(1 + certificate.gap, looseness)


def garbage(kind, runs):
    """A solver that claims to have found the optimum."""
    numbers, rng = itertools.count(), np.random.default_rng(0)

    def conelp(c, G, h, *args, **options):
        if not runs(next(numbers)):
            return CONELP(c, G, h, *args, **options)
        x, z = (matrix(kind * rng.normal(size=len(like))) for like in (c, h))
        return {"status": "optimal", "x": x, "z": z}

    return conelp


KINDS = [np.nan, np.inf, 0.0, 1.0, 1e300]


@every_program
@pytest.mark.parametrize("kind", KINDS)
def test_garbage_is_noticed(monkeypatch, program, kind):
    monkeypatch.setattr(cvxopt.solvers, "conelp", garbage(kind, lambda run: run % 2 == 0))
    assert_solved(program)


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_but_garbage_is_refused(monkeypatch, kind):
    monkeypatch.setattr(cvxopt.solvers, "conelp", garbage(kind, lambda run: True))
    with pytest.raises(kc.KoopmanError, match="stalled or failed"):
        kc.l2_optimal(SQUARE, UNIT)


def test_a_fit_whose_program_always_fails_keeps_to_its_slack(monkeypatch):
    def conelp(c, G, h, dims, **options):
        if dims["q"]:
            raise ArithmeticError
        return CONELP(c, G, h, dims, **options)

    monkeypatch.setattr(cvxopt.solvers, "conelp", conelp)
    with pytest.warns(kc.KoopmanWarning, match="may fit less well"):
        assert_solved("nearest centre")


def test_a_norm_that_does_not_converge_is_asked_for_fewer_digits(monkeypatch):
    def ab13dd(*args, real=slycot.ab13dd):
        if args[-1] < 1e-9:
            raise ArithmeticError
        return real(*args)

    monkeypatch.setattr(slycot, "ab13dd", ab13dd)
    assert_solved("least gain")


@pytest.mark.parametrize("kkt", ["qr", "chol", "ldl"])
def test_every_iterate_is_seen(kkt):
    run, seen = Descent(ConeProgram(*largest_eigenvalue()), 100), []
    run.with_cvxopt(kkt, 1e-9, lambda best: seen.append(best.error))
    assert seen[-1] < 1e-5 < seen[0]
    assert run.best.x == pytest.approx([3], rel=1e-8)


@pytest.mark.parametrize("name", ["cvxopt", "qics"])
def test_the_floor_is_just_below_the_optimum(name):
    pytest.importorskip(name)
    level, constraints = largest_eigenvalue()
    assert 3 - 1e-5 < Solver(name, 1e-7, Clock("")).minimise(level, constraints) <= 3 + 1e-12
    assert level.value == pytest.approx(3, rel=1e-6)


def test_threads_give_the_serial_results_and_touch_no_settings(monkeypatch, paper_lpv, paper_grid):
    def synthesis(i):
        model = (kc.l2_optimal, kc.h2_optimal)[i % 2](paper_lpv, paper_grid)
        return [*model.B[:, 0], model.certificate.gamma]

    serial = [synthesis(0), synthesis(1)]
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 1)
    settings, seen = (list(warnings.filters), dict(cvxopt.solvers.options)), []

    def update(*args):  # What another thread would find in the middle of a solve.
        seen.append((list(warnings.filters), dict(cvxopt.solvers.options)))
        UPDATE(*args)

    monkeypatch.setattr(misc, "update_scaling", update)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(synthesis, range(8))), 4 * serial, rtol=1e-9)
    assert seen
    assert all(found == settings for found in seen)
    assert (warnings.filters, cvxopt.solvers.options) == settings
