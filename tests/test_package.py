"""The package as a whole: what importing does, and that its manual is true."""

import re
import runpy
import subprocess
import sys
from collections import Counter
from importlib import import_module

import pytest

import pykoopctl as kc
from pykoopctl.codegen.compiler import find_compiler
from pykoopctl.loops.basins.flow import loop_map
from pykoopctl.progress import Clock
from tests import pages
from tests.pages import PAGES, ROOT


class CountingClock(Clock):
    """Runs out after a fixed amount of work, which is far less than a reader's machine does."""

    looks = 0

    @property
    def elapsed(self):
        self.looks += 1
        return self.limit * self.looks / 450


@pytest.mark.filterwarnings("ignore:Filled in 1 of 7")
@pytest.mark.parametrize("page", [*filter(pages.blocks, PAGES)], ids=lambda page: page.name)
def test_a_page_runs_and_prints_what_it_quotes(page, tmp_path, monkeypatch):
    if any(".compile()" in code for code, _ in pages.blocks(page)) and not find_compiler():
        pytest.skip("there is no C compiler")
    monkeypatch.setattr(import_module(kc.region_of_attraction.__module__), "Clock", CountingClock)
    monkeypatch.setattr(loop_map, "_BATCH", 256)
    monkeypatch.chdir(tmp_path)
    pages.run(page)


@pytest.mark.parametrize(
    "rest",
    ["  # 0.35\n```", "  # 0.33, False\n```", "  # 0\n```", "\n```\n\n```output\n0.3 no\n```"],
)
def test_a_wrong_quote_is_noticed(rest, tmp_path):
    (page := tmp_path / "page.md").write_text(f"# Title\n\n```python\nprint(1 / 3, True){rest}\n")
    with pytest.raises(AssertionError, match="quotes"):
        pages.run(page)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    text = re.sub(r"`[^`]*`", "", prose(page))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_links_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in prose(PAGES[0])] == []


def test_the_reference_is_current_and_lists_every_export():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    written = runpy.run_path(str(ROOT / "docs" / "api_page.py"))["summary"]()
    listed = re.findall(r"^(?:- \*\*`|### `kc\.)(\w+)", written, re.M)
    assert set(kc.__all__) - set(listed) == set(), "Add these to docs/api_page.py"
    assert reference == written, "Run: python docs/api_page.py"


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
