"""The package as a whole: what importing does, and that its manual is true."""

import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import pykoopctl as kc
from pykoopctl.codegen.compiler import find_compiler

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
def test_the_code_on_a_page_runs(page, tmp_path):
    if any(".compile()" in block for block in python_blocks(page)) and not find_compiler():
        pytest.skip("there is no C compiler")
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


def test_no_name_means_two_things_and_no_folder_is_crowded():
    files = [f for f in (ROOT / "pykoopctl").rglob("*.py") if not f.name.startswith("__")]
    classes = [
        n for f in files for n in re.findall(r"^class ([A-Z]\w*)", f.read_text("utf-8"), re.M)
    ]
    for names in [f.name for f in files], classes:
        assert [name for name, count in Counter(names).items() if count > 1] == []
    assert max(Counter(f.parent for f in files).values()) <= 13


@pytest.mark.parametrize("page", ["architecture.md", "paper.md"])
def test_the_files_and_functions_that_the_manual_names_exist(page):
    named = re.findall(r"`([\w/]+\.py)(?::(\w+))?`", (ROOT / "docs" / page).read_text("utf-8"))
    assert len(named) > 10
    for file, function in named:
        text = (ROOT / "pykoopctl" / file).read_text("utf-8")
        assert not function or re.search(rf"(def|class) {function}\b", text), (file, function)
