"""mypy checks the script's types. These tests check that it is whole, and true."""

import inspect
import re
import runpy
from pathlib import Path

import pykoopctl as kc

SCRIPT = Path(__file__).with_name("user_script.py")
FUNCTIONS = {name: f for name in kc.__all__ if inspect.isfunction(f := getattr(kc, name))}


def test_the_script_runs_and_calls_every_public_function():
    runpy.run_path(str(SCRIPT), run_name="__main__")
    called = re.findall(r"kc\.(\w+)\(", SCRIPT.read_text().split("def wrong_calls")[0])
    assert not FUNCTIONS.keys() - set(called)


def test_no_public_argument_is_typed_any():
    untyped = [
        f"{name}({p.name})"
        for name, function in FUNCTIONS.items()
        for p in inspect.signature(function).parameters.values()
        if p.annotation is p.empty or re.search(r"\bAny\b", str(p.annotation))
    ]
    assert untyped == []
