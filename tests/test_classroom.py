"""The classroom kit: its notebooks are current, they run, and what they say is true."""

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
MAY_RAISE = {"tags": ["raises-exception"]}

# For each task, a mistake that a student might make.
MISTAKES = {
    "1_why_lpv": [
        "A = np.array([[0.7, 0, 0], [0, 0.7, -0.5], [0, 0, 0.7]])",
        "def B(x, u): return [1, x[0] ** 2, 1.4 * x[0]]",
        "lti = lpv.frozen([1, 0], [0])",
        "defect = np.zeros(50)",
    ],
    "2_optimal_against_edmd": [
        "l2, h2 = h2, l2",
        "winner = 'l2-optimal'",
        "against_l2 = against_edmd",
        "gamma_wide = local.certificate.gamma",
        "blend = l2",
    ],
    "3_pendulum_mpc": [
        "pendulum = kc.plant(rates | {'omega': '-9.81*sin(theta) + u'}, inputs=['u'], dt=0)\n"
        "plant = kc.sample(pendulum, dt)",
        "model = lpv",
        "regulator = kc.state_feedback(model, K)",
        "predictive = kc.mpc(model, horizon, Q, R, input_bounds=push)",
        "safe = predictive",
    ],
    "4_log_to_controller": [
        "episodes = kc.read_data(log, inputs='valve', outputs='temp', time='time', split=True)",
        "linear, cubic = kc.edmd(episodes), kc.edmd(episodes, kc.monomials(3))",
        "lpv = kc.fit_lpv(episodes, ['temp'])",
        "controller = kc.mpc(lpv, 15, 1, 0.01, track='temp')",
        "corrected_lpv, corrected_linear = controller, on_linear",
    ],
}

# What the prose says of the results, in the variables that each solution leaves behind.
CLAIMS = {
    "1_why_lpv": [
        "np.allclose(runs['LPV'].y, truth.y)",
        "np.allclose(runs['LTI'].y[0], truth.y[0])",
        "np.allclose(runs['LTI'].y[1, :16], truth.y[1, :16])",
        "np.abs(defect).max() > 1",
        "np.allclose(kc.lift(linear, ['x', 'x**2']).B([2], [3]).ravel(), [1, 5])",
    ],
    "2_optimal_against_edmd": [
        "(table.to_pandas().idxmax() == 'EDMD').all()",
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
}


def read(edition, exercise):
    return nbformat.read(KIT / edition / f"{exercise}.ipynb", as_version=4)


def tagged(notebook, tag):
    return [cell for cell in notebook.cells if tag in cell.metadata.get("tags", [])]


def execute(notebook, folder):
    """Run a notebook in this interpreter, whatever kernels the user has installed."""
    specs = jupyter_client.kernelspec.KernelSpecManager(kernel_dirs=[])
    manager = jupyter_client.AsyncKernelManager(kernel_spec_manager=specs)
    client = nbclient.NotebookClient(notebook, km=manager, timeout=300)
    client.execute(cwd=folder, cleanup_kc=True)


def refusal(cell):
    """Return the message with which a self-check stopped."""
    errors = [output for output in cell.outputs if output.output_type == "error"]
    assert [error.ename for error in errors] == ["AssertionError"], cell.source
    return errors[0].evalue


@pytest.fixture(autouse=True)
def _figures_in_the_notebook(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)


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
    assert not set(lines) & set(text.splitlines())
    assert not re.search(r"\*\*(Solution|Answers)", text)


@pytest.mark.parametrize("exercise", EXERCISES)
def test_student_notebook_stops_at_its_first_task(exercise, tmp_path):
    with pytest.raises(nbclient.exceptions.CellExecutionError) as stop:
        execute(read("student", exercise), tmp_path)
    assert stop.value.evalue.startswith("Task 1 is not solved yet: ")


@pytest.mark.parametrize("exercise", EXERCISES)
def test_solution_runs_and_its_checks_can_fail(exercise, tmp_path):
    notebook, new_cell = read("solutions", exercise), nbformat.v4.new_code_cell
    solution, blanks = list(notebook.cells), tagged(read("student", exercise), "task")
    tasks = list(zip(blanks, MISTAKES[exercise], tagged(notebook, "check"), strict=True))
    notebook.cells += [new_cell(f"assert {claim}") for claim in CLAIMS[exercise]]

    # Undoing the tasks from the last to the first leaves each with the answers that it builds on.
    retries = {}
    for number, (blank, mistake, check) in reversed(list(enumerate(tasks, 1))):
        retries[number] = [new_cell(check.source, metadata=MAY_RAISE) for _ in range(2)]
        notebook.cells += [new_cell(mistake), retries[number][0]]
        notebook.cells += [new_cell(blank.source), retries[number][1]]
    execute(notebook, tmp_path)

    outputs = [output for cell in solution for output in cell.get("outputs", [])]
    figures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert figures >= sum(cell.source.count("plt.show()") for cell in solution) > 0
    assert not any("Warning" in output.get("text", "") for output in outputs)
    for number, (mistaken, unsolved) in retries.items():
        assert refusal(mistaken).startswith(f"Task {number}: ")
        assert refusal(unsolved).startswith(f"Task {number} is not solved yet: ")
