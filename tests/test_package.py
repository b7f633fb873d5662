"""The package as a whole: what importing does, and that its manual is true."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import pykoopctl as kc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(python_blocks(page)), encoding="utf-8")
    run = subprocess.run(
        [sys.executable, "-X", "utf8", "page.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_the_reference_lists_every_export():
    listed = re.findall(
        r"pykoopctl\.(\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M
    )
    assert set(kc.__all__) <= set(listed)


def test_importing_loads_no_heavy_dependency():
    heavy = "{'sympy', 'picos', 'cvxopt', 'daqp', 'openpyxl', 'tqdm', 'pandas'}"
    code = "import sys, control; before = set(sys.modules); import pykoopctl; "
    code += f"print({heavy} & (set(sys.modules) - before))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
