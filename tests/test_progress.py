import io
import sys

import pytest

import pykoopctl as kc


@pytest.mark.parametrize(
    ("terminal", "delay", "shown"), [(True, 0, True), (False, 0, False), (True, 1e9, False)]
)
def test_the_bar_shows_the_gap_only_on_a_terminal_and_after_a_while(
    paper, paper_lpv, monkeypatch, terminal, delay, shown
):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("pykoopctl.progress._DELAY", delay)
    kc.h2_optimal(paper_lpv, paper.region)
    assert "gap" in screen.getvalue() if shown else screen.getvalue() == ""
