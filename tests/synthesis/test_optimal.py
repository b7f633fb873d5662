"""Synthesis on plants beyond the paper's, against independent answers."""

import control as ct
import cvxopt.solvers
import numpy as np
import picos
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pykoopctl as kc
from tests.plants import chain, dense, paper_lmis, random_plant, random_points

SYNTHESES = {"inf": kc.l2_optimal, "gh2": kc.h2_optimal}
both_norms = pytest.mark.parametrize("p", SYNTHESES)
UNIT = kc.box(x=(-1, 1), u=(-1, 1))


def scalar(equation, dt=True):
    return kc.lift(kc.plant({"x": equation}, inputs="u", dt=dt), ["x"])


def plain_optimum(lpv, B, p, B_hat=None):
    """One LMI for each point, as the paper writes it."""
    (n, m), gamma = B.shape[:2], picos.RealVariable("gamma")
    X = picos.SymmetricVariable("X", n)
    B_hat = picos.RealVariable("B", (n, m)) if B_hat is None else picos.Constant(B_hat)
    A, C, Im, Iq = picos.Constant(lpv.A), picos.Constant(lpv.C), picos.I(m), picos.I(len(lpv.C))
    problem = picos.Problem()
    problem.minimize = gamma
    for i in range(B.shape[2]):
        D = picos.Constant(B[..., i]) - B_hat
        if lpv.dt:
            rows = [
                [X, A * X, D, 0],
                [X * A.T, X, 0, X * C.T],
                [D.T, 0, gamma * Im, 0],
                [0, C * X, 0, gamma * Iq],
            ]
        else:
            rows = [[-A * X - X * A.T, D, X * C.T], [D.T, gamma * Im, 0], [C * X, 0, gamma * Iq]]
        problem.require(picos.block(rows if p == "inf" else [row[:-1] for row in rows[:-1]]) >> 0)
    problem.require(picos.block([[X, X * C.T], [C * X, gamma * Iq]]) >> 0 if p == "gh2" else X >> 0)
    problem.solve(solver="cvxopt", primals=None, rel_ipm_opt_tol=1e-7)
    return gamma.value


@both_norms
@pytest.mark.parametrize("dt", [True, 0])
@pytest.mark.parametrize(("seed", "inputs"), [(0, 1), (1, 2), (2, 3)])
def test_agrees_with_the_plain_lmis(p, dt, seed, inputs):
    _, lpv, region = random_plant(seed, dt=dt, inputs=inputs)
    x, u = random_points(lpv, region, 12)
    points = kc.points(dict(zip(region.bounds, [*x, *u], strict=True)))
    model = SYNTHESES[p](lpv, points)
    assert model.dt == dt
    assert model.certificate.gamma == pytest.approx(plain_optimum(lpv, lpv.B(x, u), p), rel=2e-5)
    origin = lpv.frozen([0, 0], np.zeros(inputs))
    analysed = kc.norm(kc.error_system(lpv, origin, points), p)
    assert analysed == pytest.approx(plain_optimum(lpv, lpv.B(x, u), p, origin.B), rel=2e-5)


@given(
    st.integers(0, 10_000),
    st.sampled_from(["inf", "gh2"]),
    st.sampled_from([True, 0]),
    st.integers(1, 2),
)
def test_no_point_of_a_box_violates_its_certificate(seed, p, dt, inputs):
    _, lpv, region = random_plant(seed, dt=dt, inputs=inputs)
    model = SYNTHESES[p](lpv, region)
    c = model.certificate
    assert c.lower <= c.gamma
    assert c.gap <= 1e-3
    assert c.verify()
    for B in np.moveaxis(lpv.B(*random_points(lpv, region, 200)), -1, 0):
        for lmi in paper_lmis(lpv.A, lpv.C, B - model.B, c.X, c.gamma, p, bool(dt)):
            np.linalg.cholesky(lmi)


@pytest.mark.parametrize("method", ["polytope", "lfr"])
@pytest.mark.parametrize("dt", [True, 0])
def test_the_papers_methods_on_a_rational_plant_with_two_inputs(method, dt):
    equations = {"a": "-0.5*a + u/(2 + a) + b*v", "b": "-0.3*b + 0.4*a + a*b/(1 + b**2)*u + v"}
    lpv = kc.lift(kc.plant(equations, inputs=["u", "v"], dt=dt))
    region = kc.box(dict.fromkeys("abuv", (-1, 1)))
    best = kc.l2_optimal(lpv, region).certificate.gamma
    certificate = kc.l2_optimal(lpv, region, method=method).certificate
    assert best / 1.001 <= certificate.gamma <= 1.1 * best
    assert certificate.verify()


@both_norms
@pytest.mark.parametrize(("state", "input"), [(1e-9, 1), (1e6, 1e-6), (1e-5, 1e7)])
def test_units_do_not_matter(paper, paper_lpv, p, state, input):
    # x1, x2 and u in units that make their values `state`, 1/`state` and `input` times as large.
    s, k = state, input
    equations = {"x1": f"0.7*x1 + {s / k}*u", "x2": f"0.7*x2 + (u/{k} - 0.5)*(x1/{s})**2/{s}"}
    lpv = kc.lift(kc.plant(equations, inputs="u", dt=True))
    region = kc.box(x1=(-2.5 * s, 2.5 * s), x2=(0, 1), u=(-1.6 * k, 2.1 * k))
    model = SYNTHESES[p](lpv, region, outputs={"x1": 1 / s, "x2": s})
    reference = SYNTHESES[p](paper_lpv, paper.region)
    assert model.certificate.gamma * k == pytest.approx(reference.certificate.gamma, rel=3e-4)
    np.testing.assert_allclose(model.B * k / [[s], [1 / s], [s**2]], reference.B, atol=0.03)
    assert model.certificate.verify()


@pytest.mark.parametrize("rate", [1e-6, 1.0, 1e6])
def test_closed_forms_in_continuous_time(rate):
    lpv = scalar(f"-{rate}*x + (1 + x**2)*u", dt=0)
    assert kc.l2_optimal(lpv, UNIT).certificate.gamma == pytest.approx(0.5 / rate, rel=1e-3)
    assert kc.h2_optimal(lpv, UNIT).certificate.gamma == pytest.approx(
        0.5 / (2 * rate) ** 0.5, rel=1e-3
    )


@pytest.mark.parametrize("pole", [0, -0.9, 0.999999])
def test_closed_forms_in_discrete_time(pole):
    lpv = scalar(f"{pole}*x + (1 + x**2)*u")
    model = kc.l2_optimal(lpv, UNIT)
    assert model.B[0, 0] == pytest.approx(1.5, abs=1e-3)
    assert model.certificate.gamma == pytest.approx(0.5 / (1 - abs(pole)), rel=1e-3)
    assert kc.h2_optimal(lpv, UNIT).certificate.gamma == pytest.approx(
        0.5 / (1 - pole**2) ** 0.5, rel=1e-3
    )


def test_a_narrow_peak_sets_the_bound():
    model = kc.l2_optimal(scalar("0.5*x + 10*exp(-1e12*(x - 0.3137)**2)*u"), UNIT)
    assert 10 <= model.certificate.gamma <= 10.01
    assert model.B[0, 0] == pytest.approx(5, abs=0.01)


def test_a_constant_input_matrix_needs_no_solver(monkeypatch):
    monkeypatch.delattr(picos.Problem, "solve")
    model = kc.l2_optimal(scalar("1.5*x + 2*u"), UNIT)
    assert (model.B[0, 0], model.certificate.gamma, model.certificate.verify()) == (2, 0, True)


def test_unobserved_rows_take_the_middle_of_their_range(paper):
    lpv = kc.lift(paper.plant, ["x1", "x2", "x1**2", "x1**3"])
    region = kc.grid(x1=np.linspace(-2.5, 2.5, 11), x2=[0], u=[-1.6, 0, 2])
    row = lpv.B(*np.split(np.array(np.meshgrid(*region.values.values())).reshape(3, -1), [2]))[3]
    assert kc.l2_optimal(lpv, region).B[3, 0] == pytest.approx((row.min() + row.max()) / 2)


@both_norms
@pytest.mark.parametrize("dt", [True, 0])
@pytest.mark.parametrize("observables", [["x", "s", "1"], ["x + s", "x - 2*s", "1 + x"]])
def test_harmless_marginal_modes(p, dt, observables):
    equations = {"x": "-0.5*x + s + 1 + x**2*u", "s": "s + u" if dt else "u"}
    lpv = kc.lift(kc.plant(equations, inputs="u", dt=dt), observables)
    region = kc.box(x=(-1, 1), s=(-1, 1), u=(-1, 1))
    model = SYNTHESES[p](lpv, region)
    expected = 1.0 if p == "inf" else 0.5 / 0.75**0.5 if dt else 0.5
    assert model.certificate.gamma == pytest.approx(expected, rel=1e-3)
    assert model.certificate.verify()
    assert kc.norm(kc.error_system(lpv, model, region), "peak") == pytest.approx(1, rel=2e-3)
    assert (
        kc.norm(kc.error_system(lpv, model.B + np.array([[0], [1e-6], [0]]), region), p) == np.inf
    )


def test_an_integrator_excited_only_in_a_narrow_peak_is_refused():
    with pytest.raises(kc.KoopmanError, match="eigenvalue 1,"):
        kc.l2_optimal(scalar("x + (1 + exp(-1e12*(x - 0.3137)**2))*u"), UNIT)


def test_an_unstable_plant_needs_a_discount():
    lpv = scalar("1.25*x + x*u")
    with pytest.raises(kc.KoopmanError, match=r"eigenvalue 1.25.*discount= below 0.8"):
        kc.l2_optimal(lpv, UNIT)
    certificate = kc.l2_optimal(lpv, UNIT, discount=0.4).certificate
    assert certificate.gamma == pytest.approx(0.4 / (1 - 0.5), rel=1e-3)
    assert "weighted by 0.4**t" in str(certificate)
    assert certificate.verify()
    weighted = kc.l2_optimal(scalar("x + x*u", dt=0), UNIT, discount=np.exp(-3))
    assert weighted.certificate.gamma == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("degree", "l2", "h2"), [(3, 1.9401, 0.7474), (5, 4.7580, 1.9480), (9, 32.238, 14.415)]
)
def test_chains(degree, l2, h2):
    lpv, region = chain(degree)
    for synthesise, expected in ((kc.l2_optimal, l2), (kc.h2_optimal, h2)):
        certificate = synthesise(lpv, region).certificate
        assert certificate.gamma == pytest.approx(expected, rel=4e-5)
        assert certificate.X.shape == lpv.A.shape


def test_a_time_limit_gives_a_valid_looser_bound():
    lpv, region = dense(14, 1, count=2000)
    best = kc.l2_optimal(lpv, region).certificate
    hurried = kc.l2_optimal(lpv, region, time_limit=1e-9).certificate
    assert hurried.verify()
    assert best.gamma < hurried.gamma <= (1 + hurried.gap) * best.gamma


def test_too_many_states_are_refused_with_their_number():
    with pytest.raises(kc.KoopmanError, match=r"keeps \d+ states.*limit of 50"):
        kc.l2_optimal(*dense(70, 1, count=500))


@both_norms
def test_another_solver_agrees(paper_lpv, paper_grid, p):
    pytest.importorskip("qics")
    gammas = [
        SYNTHESES[p](paper_lpv, paper_grid, solver=s).certificate.gamma for s in ("cvxopt", "qics")
    ]
    assert gammas[1] == pytest.approx(gammas[0], rel=1e-5)


def test_solver_trouble(paper_lpv, paper_grid, monkeypatch):
    monkeypatch.setitem(cvxopt.solvers.options, "maxiters", 7)
    monkeypatch.setattr("pykoopctl.lmi.solver.MAX_ITERATIONS", 4)
    stalled = kc.l2_optimal(paper_lpv, paper_grid).certificate
    assert stalled.verify()
    assert 22.8026 <= stalled.gamma <= 22.8027 * (1 + stalled.gap)
    assert cvxopt.solvers.options["maxiters"] == 7

    def failing(kind):
        def solve(*args, **options):
            raise kind("singular")

        return solve

    monkeypatch.setattr(cvxopt.solvers, "conelp", failing(ArithmeticError))
    with pytest.raises(kc.KoopmanError, match="cvxopt stalled or failed"):
        kc.l2_optimal(paper_lpv, paper_grid)
    monkeypatch.setattr(cvxopt.solvers, "conelp", failing(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        kc.l2_optimal(paper_lpv, paper_grid)


@pytest.mark.parametrize(
    ("gain", "region", "options", "cause"),
    [
        ("1/(x - 0.3137)", UNIT, {}, r"1/\(x - 0.3137\).*x=0.3137.*grid"),
        ("1/(x - 0.3137)", UNIT, {"method": "lfr"}, r"1/\(x - 0.3137\)"),
        ("tan(2*x)", UNIT, {"method": "polytope"}, r"cos\(2\*x\)"),
        ("sqrt(x)", UNIT, {}, r"not finite at x=-.*sqrt\(x\)"),
        ("1/x", kc.grid(x=[-1, 0, 1], u=[0]), {}, "not finite at x=0"),
        ("sin(x)", UNIT, {"method": "lfr"}, r'sin\(x\) is not rational.*"auto"'),
        ("x", UNIT, {"method": "best"}, "method must be one of"),
        ("x", UNIT, {"resolution": 5}, 'goes with method="grid"'),
        ("x", UNIT, {"solver": "magic"}, "solver must be one of"),
        ("x", UNIT, {"slack": 0.1}, "needs data="),
        ("x", UNIT, {"discount": 2}, "between 0 and 1"),
        ("x", UNIT, {"outputs": ["y"]}, "Unknown name 'y'"),
        ("x", kc.grid(x=[0], u=[0]), {"method": "lfr"}, "needs a box"),
    ],
)
def test_refusals(gain, region, options, cause):
    with pytest.raises(kc.KoopmanError, match=cause):
        kc.l2_optimal(scalar(f"0.5*x + {gain}*u"), region, **options)


def test_slack_finds_the_nearest_fit_within_the_bound():
    # B = x² has its centre at 0.5 and γ = 2·max|B - B̂|. At x = 0, the data ask for B̂ = 0.
    lpv, data = scalar("0.5*x + x**2*u"), kc.snapshots([[0, 0]], [[1, -1]], [[0, 0]], dt=True)
    for slack, expected in ((0, 0.5), (0.3, 0.35), (5, 0)):
        model = kc.l2_optimal(lpv, UNIT, data=data, slack=slack)
        assert model.B[0, 0] == pytest.approx(expected, abs=2e-3)
        assert model.certificate.gamma <= (1 + slack) * 1.001


@both_norms
@pytest.mark.parametrize("dt", [True, 0])
def test_the_tradeoff_is_monotone(p, dt):
    plant, lpv, region = random_plant(5, dt=dt, inputs=2)
    u = np.random.default_rng(0).normal(0, 0.2, (2, 60))
    data = ct.input_output_response(plant, np.arange(60) * (1 if dt else 0.1), u)
    front = kc.tradeoff(lpv, region, data, p=p, slack=[0, 0.02, 0.1, 10])
    assert np.all(front.gamma <= (1 + front.slack) * front.gamma[0])
    assert np.all(np.diff(front.misfit) <= 0)
    assert front.misfit[1] < front.misfit[0]
    assert front.misfit[-1] == 0
    assert all(model.certificate.verify() for model in front.models)
    np.testing.assert_array_equal(front.plot().lines[0, 0][0].get_xdata(), front.gamma)


@both_norms
@given(seed=st.integers(0, 10_000))
def test_round_off_in_the_zeros_of_A_changes_nothing(paper_lpv, paper_grid, p, seed):
    # This is what a fit to exact data returns.
    rng = np.random.default_rng(seed)
    A = paper_lpv.A + 10 ** rng.uniform(-18, -13) * rng.normal(size=(3, 3))
    model = ct.ss(A, [[1 + 1e-16 * rng.integers(5)], [3.37], [-1.06]], paper_lpv.C, 0, True)
    certificate = kc.certify(kc.error_system(paper_lpv, model, paper_grid), p)
    assert certificate.gamma == pytest.approx({"inf": 22.8026, "gh2": 9.4207}[p], abs=3e-4)
    assert certificate.verify()
