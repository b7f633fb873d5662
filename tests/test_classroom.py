"""The classroom kit: its notebooks are current, they run, and what they say is true."""

import os
import re
import runpy
from pathlib import Path

import pytest

pytest.importorskip("ipykernel")
pytest.importorskip("jupytext")
nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")
jupyter_client = pytest.importorskip("jupyter_client")

KIT = Path(__file__).parent.parent / "examples" / "classroom"
EXERCISES = sorted(source.stem for source in (KIT / "sources").glob("*.py"))
build = runpy.run_path(str(KIT / "build.py"))["build"]
new_cell = nbformat.v4.new_code_cell
MAY_RAISE = {"tags": ["raises-exception"]}
KEEP_THE_ANSWERS = "globals().update({f'correct_{k}': v for k, v in globals().items()})"

# For each task, a mistake that a student might make, or a tuple of several. It may spoil the
# solution's `answer`, which is kept as `correct_answer`.
MISTAKES = {
    "1_why_lpv": [
        "A = np.array([[0.7, 0, 0], [0, 0.7, -0.5], [0, 0, 0.7]])",
        "def B(x, u): return [1, x[0] ** 2, 1.4 * x[0]]",
        "lti = lpv.frozen([1, 0], [0])",
        (
            "def settled_error(u): return (B([u / 0.3, 0], u) - B([0, 0], 0)) * u",
            "def settled_error(u): return [0, u**3 / 0.027, u**2 / 0.09]",
            "def settled_error(u): return 0",
        ),
        "defect = np.zeros(50)",
    ],
    "2_optimal_against_edmd": [
        "l2, h2 = h2, l2",
        (
            "def lmi(P, g, D): return correct_lmi(P, np.sqrt(g), D)",
            "def lmi(P, g, D): return correct_lmi(P, g, D) - np.pad(C.T @ C, (0, 1))",
            "def lmi(P, g, D): return correct_lmi(P, g, D) * (np.c_[0:4] // 3 == np.r_[0:4] // 3)",
            "def lmi(P, g, D): return np.triu(correct_lmi(P, g, D))",
        ),
        "winner = 'l2-optimal'",
        "against_l2 = against_edmd",
        "gamma_wide = local.certificate.gamma",
        "blend = l2",
    ],
    "3_pendulum_mpc": [
        "pendulum = kc.plant(rates | {'omega': '-9.81*sin(theta) + u'}, inputs=['u'], dt=0)\n"
        "plant = kc.sample(pendulum, dt)",
        "model = lpv",
        (
            "def tube_by_hand(A, w, n): return correct_tube_by_hand(np.eye(2), w, n)",
            "def tube_by_hand(A, w, n): return correct_tube_by_hand(abs(A), abs(w), n)",
            "def tube_by_hand(A, w, n): return correct_tube_by_hand(A, A @ w, n)",
            "def tube_by_hand(A, w, n): return tubes['linearisation']",
        ),
        "regulator = kc.state_feedback(model, K)",
        "predictive = kc.mpc(model, horizon, Q, R, input_bounds=push)",
        "safe = predictive",
    ],
    "4_log_to_controller": [
        "episodes = kc.read_data(log, inputs='valve', outputs='temp', time='time', split=True)",
        "linear, cubic = kc.edmd(episodes), kc.edmd(episodes, kc.monomials(3))",
        (
            "def least_squares(some): return correct_least_squares(some[:1])",
            "def least_squares(some): return correct_least_squares(some) * [1, 1, 0]",
            "def least_squares(some):\n"
            "    T, v = np.hstack([[e.y[0], e.u[0]] for e in some])\n"
            "    return np.linalg.lstsq(np.c_[T, v, T**0][:-1], T[1:])[0]",
        ),
        "lpv = kc.fit_lpv(episodes, ['temp'])",
        "controller = kc.mpc(lpv, 15, 1, 0.01, track='temp')",
        "corrected_lpv, corrected_linear = controller, on_linear",
    ],
    "5_balance_and_basin": [
        ("A = np.array([[0, 1], [9.81, -0.5]])", "A, B = model.A, np.array([[0], [1]])"),
        "controller = kc.state_feedback(model, K)",
        (
            "def largest_ellipse(P, r, b): return correct_largest_ellipse(P, r[:1], b[:1])",
            "def largest_ellipse(P, r, b): return correct_largest_ellipse(P, r, np.sqrt(b))",
            "def largest_ellipse(P, r, b): return correct_largest_ellipse(P, r, b)[0], np.pi",
        ),
        "controller = kc.state_feedback(model, 2 * K)  # and the proof is not repeated",
        ("kick = proven_kick", "kick = 1.7"),
    ],
    "6_noisy_log_to_mpc": [
        ("fit = fit.lti", "fit = kc.identify(training, order=1, nonlinear=False)"),
        (
            "linear_score = kc.validate(fit.lti, training)",
            "linear_score, nonlinear_score = correct_nonlinear_score, correct_linear_score",
        ),
        (
            "def kalman_step(x, P, y, u): return A @ x + B @ u, A @ P @ A.T + W",
            "def kalman_step(x, P, y, u): return correct_kalman_step(x, P + W, y, u)",
            "def kalman_step(x, P, y, u): return correct_kalman_step(x, P, C @ x, u)",
            "def kalman_step(x, P, y, u): return correct_kalman_step(x, P, y, 0 * u)",
        ),
        (
            "controller = kc.mpc(model, 20, Q, R, **options)",
            "controller = kc.mpc(model, 20, Q, R, estimator=estimator, track='level')",
        ),
        ("calm = controller", "calm = nervous"),
    ],
}

# What the prose says of the results, in the variables that each solution leaves behind.
CLAIMS = {
    "1_why_lpv": [
        "np.allclose(runs['LPV'].y, truth.y)",
        "np.allclose(runs['LTI'].y[0], truth.y[0])",
        "np.allclose(runs['LTI'].y[1, :16], truth.y[1, :16])",
        "np.allclose(settled_error(2), [0, 4 * 1.5 / 0.027, 4 / 0.09])",
        "np.abs(defect).max() > 1",
        "np.allclose(kc.lift(linear, ['x', 'x**2']).B([2], [3]).ravel(), [1, 5])",
    ],
    "2_optimal_against_edmd": [
        "(table.to_pandas().idxmax() == 'EDMD').all()",
        "'says nothing' in str(table)",
        "np.linalg.eigvalsh(P).min() > 0 and failures(gamma) == 0 < failures(0.99 * gamma)",
        "all(0.2 < errors['EDMD'] / errors[name] < 0.3 for name in ['l2-optimal', 'H2-optimal'])",
        "max(rms_errors(hostile), key=rms_errors(hostile).get) == 'EDMD'",
        "round(np.median(run.x[0] ** 2)) == 3 and edmd.B[1, 0] < 0.5",
        "1 < against_edmd.ratio / against_l2.ratio < against_edmd.bound / against_l2.bound",
        "0.3 < on_small['local']['l2'] / on_wide['wide']['l2'] < 0.36",
        "1 < rms_errors(on_small.simulate(t, gentle, [0, 0]))['local'] / errors['EDMD'] < 1.5",
        "on_wide['local']['l2'] > on_wide['wide']['l2']",
        "escape.exit_time is not None",
        "abs(escape.outputs['local'] - escape.plant.y)[1, -1]"
        " > kc.error_tube(kc.error_system(lpv, local, small), 24)[1, -1]",
        "list(costs.to_pandas().cost.nlargest(2).index) == ['wide', 'no control']",
        "round(l2.B[1, 0], 1) == 3.4",
    ],
    "3_pendulum_mpc": [
        "np.all(tubes['lifted model'] <= tubes['linearisation'])",
        "np.all(by_hand <= tube_by_hand(abs(linearised.A), abs(misses), horizon))",
        "results.to_pandas().cost.idxmin() == 'LQR' and results['LQR']['violations'] > 0",
        "list(results.to_pandas().query('violations == 0').cost.sort_values().index)"
        " == ['LPV MPC', 'MPC', 'tightened MPC']",
        "1.01 < results['tightened MPC']['cost'] / results['MPC']['cost'] < 1.05",
        "0.97 < results['linearised MPC']['cost'] / results['MPC']['cost'] < 1",
        "0 < results['linearised MPC']['excess'] < 0.01",
        "judge({'safe': safe}, [0.8, 0])['safe']['failures'] == 1",
        "np.abs(braking.y[1]).max() > 1 and rescue['soft MPC']['failures'] == 0",
    ],
    "4_log_to_controller": [
        "all(kc.validate(m, test).rmse > 2 * kc.validate(m, test, horizon=1).rmse"
        " for m in (linear, cubic))",
        "kc.validate(cubic, test).rmse > kc.validate(linear, test).rmse > 3 * score.rmse",
        "lpv.B([30], [50]) > lpv.B([45], [50]) > lpv.B([60], [50])",
        "np.all(np.abs(as_logged['LPV']) < np.abs(as_logged['linear']))",
        "np.abs(winter['LPV']).min() > 0.5",
    ],
    "5_balance_and_basin": [
        "basin.contains(filled).all() and basin.volume > 3 * area",
        "used.argmax() == 2",
        "0.35 < np.mean(abs(K @ (x := np.mgrid[-1.5:1.5:99j, -4:4:99j].reshape(2, -1))"
        "[:, basin.contains(x)]) > u_max) < 0.65",
        "kick < proven_kick < 1.03 * kick and controller.compute([0, kick]) == -u_max",
        "basin.contains([0.53, 0]) and not basin.contains([0.536, 0])",
    ],
    "6_noisy_log_to_mpc": [
        "0.8 * sigma < nonlinear_score.rmse < 1.2 * sigma",
        "np.allclose(C @ x, x[0])",
        "plain['MPC'][0] > 1",
        "np.allclose(kc.kalman(model, process_noise=7 * W, sensor_noise=7 * V).L, estimator.L)",
    ],
}


def read(edition, exercise):
    return nbformat.read(KIT / edition / f"{exercise}.ipynb", as_version=4)


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]


@pytest.fixture(scope="module")
def kernel():
    """A kernel of this interpreter, whatever others are installed. Starting one takes seconds."""
    specs = jupyter_client.kernelspec.KernelSpecManager(kernel_dirs=[])
    manager = jupyter_client.AsyncKernelManager(kernel_spec_manager=specs)
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(), km=manager, timeout=300)
    with_inline_figures = {name: os.environ[name] for name in os.environ.keys() - {"MPLBACKEND"}}
    with client.setup_kernel(env=with_inline_figures, cwd=KIT, cleanup_kc=True):
        yield client


@pytest.fixture
def execute(kernel, tmp_path):
    """Run cells in an empty folder, with none of the variables of another notebook."""

    def run(cells):
        afresh = new_cell(f"__import__('os').chdir({str(tmp_path)!r})\n%reset -f")
        kernel.nb = nbformat.v4.new_notebook()
        kernel.nb.cells = [afresh, *cells]
        kernel.execute()

    return run


def refusal(cell):
    """Return the message with which a self-check stopped."""
    errors = [output for output in cell.outputs if output.output_type == "error"]
    assert [error.ename for error in errors] == ["AssertionError"], cell.source
    return errors[0].evalue


def test_notebooks_are_what_the_sources_generate(tmp_path):
    def contents(folder):
        return {p.relative_to(folder): nbformat.read(p, 4) for p in folder.glob("*/*.ipynb")}

    build(KIT / "sources", tmp_path)
    assert len(contents(tmp_path)) == 2 * len(MISTAKES)
    assert contents(KIT) == contents(tmp_path), "run examples/classroom/build.py"


def test_a_misspelt_tag_is_refused(tmp_path):
    (tmp_path / "exercise.py").write_text('# %% tags=["soluton"]\nanswer = 42\n')
    with pytest.raises(ValueError, match="soluton"):
        build(tmp_path, tmp_path)


@pytest.mark.parametrize("exercise", EXERCISES)
def test_student_notebook_holds_no_solution(exercise):
    student = read("student", exercise)
    text = "\n".join(cell.source for cell in student.cells)
    answers = tagged(read("solutions", exercise), "solution")
    assert len(answers) >= len(tagged(student, "task")) > 0
    lines = [line for cell in answers for line in cell.source.splitlines() if len(line) > 15]
    signatures = {cell.source.splitlines()[0] for cell in tagged(student, "task")}
    shared = set(lines) & set(text.splitlines())
    assert all(line.startswith("def ") and line in signatures for line in shared), shared
    assert not re.search(r"\*\*(Solution|Answers)", text)


@pytest.mark.parametrize("exercise", EXERCISES)
def test_student_notebook_stops_at_its_first_task(exercise, execute):
    with pytest.raises(nbclient.exceptions.CellExecutionError) as stop:
        execute(read("student", exercise).cells)
    assert stop.value.evalue.startswith("Task 1 is not solved yet: ")


@pytest.mark.parametrize("exercise", EXERCISES)
def test_solution_runs_and_its_checks_can_fail(exercise, execute):
    solution, blanks = read("solutions", exercise), tagged(read("student", exercise), "task")
    tasks = list(zip(blanks, MISTAKES[exercise], tagged(solution, "check"), strict=True))
    cells = solution.cells + [new_cell(f"assert {claim}") for claim in CLAIMS[exercise]]
    cells.append(new_cell(KEEP_THE_ANSWERS))

    # Undoing the tasks from the last to the first leaves each with the answers that it builds on.
    retries = []
    for number, (blank, mistakes, check) in reversed(list(enumerate(tasks, 1))):
        for answer in [*([mistakes] if isinstance(mistakes, str) else mistakes), blank.source]:
            cells += [new_cell(answer), new_cell(check.source, metadata=MAY_RAISE)]
            verdict = " is not solved yet: " if answer == blank.source else ": "
            retries.append((answer, cells[-1], f"Task {number}{verdict}"))
    execute(cells)

    outputs = [output for cell in solution.cells for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert figures >= sum(cell.source.count("plt.show()") for cell in solution.cells) > 0
    assert not any("Warning" in output.get("text", "") for output in outputs)
    for answer, check, verdict in retries:
        assert refusal(check).startswith(verdict), answer
