import shutil
import subprocess
import sys

FAILING = """
import picos

def solve(problem):
    raise ArithmeticError

def test_fails():
    solve(picos.Problem())

def test_passes():
    assert picos.Problem().no.function is not None
"""


def test_a_failure_with_an_odd_repr_does_not_end_a_parallel_run(tmp_path, pytestconfig):
    shutil.copy(pytestconfig.rootpath / "conftest.py", tmp_path)
    (tmp_path / "test_odd.py").write_text(FAILING)
    command = [sys.executable, "-m", "pytest", "-n", "1", "--tb=long"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert "INTERNALERROR" not in printed
    assert "1 failed, 1 passed" in printed
