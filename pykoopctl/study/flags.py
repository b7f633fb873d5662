"""The command's flags. Those for a data file stand for keys of a TOML file."""

import argparse
from pathlib import Path
from typing import Any

from pykoopctl import __version__, gallery
from pykoopctl.study.definition import Section

_EPILOG = f"""\
gallery plants:
  {", ".join(gallery.__all__)}

a data file:
  pykoopctl log.csv --inputs heater --outputs temperature --time t

a TOML file:
  inputs = ["u"]
  dt = true                           # 0 for continuous time
  observables = ["x1", "x2", "x1^2"]  # or [{{ monomials = 3 }}]
  [equations]
  x1 = "0.7*x1 + u"
  x2 = "0.7*x2 - 0.5*x1^2 + x1^2*u"
  [region]
  x1 = [-2.5, 2.5]
  x2 = [-10, 2.7]
  u = [-1.6, 2.1]
  [control]                           # optional, and as --control
  Q = {{ x1 = 1, x2 = 0.1 }}
  R = 1
"""


def _column(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _number_or_column(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _value(kind: Any, metavar: str, text: str, nargs: str | None = None) -> Section:
    return {"type": kind, "metavar": metavar, "help": text, "nargs": nargs}


def _switch(text: str, action: Any = "store_true") -> Section:
    return {"action": action, "default": None, "help": text}


_EITHER = argparse.BooleanOptionalAction
#: For each table of a TOML file, the title of its flags, and the flags by key.
_GROUPS: dict[str, tuple[str, dict[str, Section]]] = {
    "data": (
        "reading a data file",
        {
            "inputs": _value(_column, "COLUMN", "by name, or by position from 0", "+"),
            "outputs": _value(_column, "COLUMN", "likewise", "+"),
            "time": _value(_column, "COLUMN", "the time of each sample"),
            "dt": _value(_number_or_column, "DT", "the sampling time, or the column that has it"),
            "split": _switch("cut the log at gaps and missing values"),
            "fill": _switch("fill in single missed samples"),
            "decimal": _value(str, "MARK", "the decimal mark, where 1,234 could mean either"),
            "sheet": _value(_column, "SHEET", "of a workbook"),
            "decimate": _value(int, "N", "filter the log, and keep one sample in N"),
        },
    ),
    "validation": (
        "scoring the models",
        {
            "test": _value(Path, "FILE", "score on this file, and fit to all of the first"),
            "hold_out": _value(float, "SHARE", "score on this last part (default: 0.25)"),
            "horizon": _value(int, "STEPS", "predict this far ahead (default: a free run)"),
            "initial": _value(int, "SAMPLES", "set the state from so many, and do not score them"),
        },
    ),
    "identify": (
        "identifying a plant (what is left out is chosen from the data)",
        {
            "order": _value(int, "STATES", "without those of the dead time"),
            "dead_time": _value(int, "SAMPLES", "for all inputs, or for each", "+"),
            "feedthrough": _switch("whether outputs answer within the sample", _EITHER),
            "linear": _switch("try no nonlinear terms"),
            "fit_horizon": _value(int, "SAMPLES", "fit runs this long (default: whole episodes)"),
            "input_before": _value(float, "VALUE", "each input's rest before a step test", "+"),
        },
    ),
    "fit": (
        "fitting EDMD and an LPV model instead (any of these chooses that)",
        {
            "delays": _value(int, "N", "past samples in the state (default: 0)"),
            "degree": _value(int, "N", "of the monomials that are the observables (default: 1)"),
            "scheduling": _value(str, "TERM", "what B depends on (default: the observables)", "*"),
            "offsets": _switch("whether to fit constant offsets (default: yes)", _EITHER),
            "ridge": _value(float, "WEIGHT", "of the penalty on large weights"),
            "rank": _value(int, "N", "the singular values to keep"),
            "max_radius": _value(float, "RADIUS", "within which the poles must lie"),
            "refine": _value(int, "STEPS", "minimise the error of simulations this long"),
            "relift": _switch("make those simulations re-lifted ones"),
        },
    ),
}
FLAGGED_TABLES = tuple(_GROUPS)
DATA_FLAGS = {key: options for _, group in _GROUPS.values() for key, options in group.items()}


def flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="pykoopctl",
        usage="%(prog)s [study] [options]",
        description="Model a plant from its equations or from a log, or design its controller.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    main.add_argument(
        "study",
        nargs="?",
        help="a gallery plant, a TOML file or a data file (default: the paper's study)",
    )
    main.add_argument(
        "-o", "--folder", metavar="FOLDER", help="where plots go (default: STUDY-results)"
    )
    main.add_argument(
        "--control",
        action="store_true",
        help="design a controller instead of bounds; prove it on equations, or try it on a fit",
    )
    main.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="for each fit, synthesis or proof"
    )
    main.add_argument(
        "--save", action="store_true", help="also write the models as JSON, and a controller as C"
    )
    main.add_argument("--version", action="version", version=f"pykoopctl {__version__}")
    for title, flags in _GROUPS.values():
        group = main.add_argument_group(title)
        for key, options in flags.items():
            group.add_argument(flag(key), **options)
    return main


def with_data_flags(document: Section, options: argparse.Namespace) -> Section:
    """Return a TOML document with the flags that were given, which go before what it says."""
    tables = {
        table: {key: value for key in flags if (value := getattr(options, key)) is not None}
        for table, (_, flags) in _GROUPS.items()
    }
    document, fit, identify = dict(document), tables["fit"], tables["identify"]
    if "degree" in fit:
        document["observables"] = {"monomials": fit.pop("degree")}
    if identify.pop("linear", False):
        identify["nonlinear"] = False
    if "fit_horizon" in identify:
        identify["horizon"] = identify.pop("fit_horizon")
    if "feedthrough" in identify and (fit or document.get("fit") or "observables" in document):
        fit["feedthrough"] = identify.pop("feedthrough")
    if options.test is not None:
        tables["validation"]["test"] = options.test.absolute()  # A file's paths start at itself.
    for name, given in tables.items():
        if given and isinstance(own := document.get(name, {}), dict):
            document[name] = own | given
    return document
