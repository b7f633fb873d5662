"""The command: ``pykoopctl [study]``."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pykoopctl import __version__, checks, gallery
from pykoopctl.errors import InputError, KoopmanError, KoopmanWarning
from pykoopctl.files.paths import as_path
from pykoopctl.models.dictionaries import monomials
from pykoopctl.study.definition import Study, gallery_study, paper_study
from pykoopctl.study.measured import data_study
from pykoopctl.study.report import run
from pykoopctl.study.spelling import for_the_command
from pykoopctl.study.toml_file import holds_data, read_study

_EPILOG = f"""\
gallery plants:
  {", ".join(gallery.__all__)}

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
_DATA_OPTIONS = ("inputs", "outputs", "time", "dt", "split", "delays", "degree")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the console.
    once = functools.cache(_say)  # Several fits may say the same.

    def say(kind: str, message: object) -> None:
        once(kind, _reworded(message, options.study))

    with warnings.catch_warnings(action="always", category=KoopmanWarning):
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            folder = None if options.folder is None else as_path(options.folder or ".")
            study = _with_flags(_study(options), options)
            run(study, folder or Path(f"{study.name}-results"), options.save)
        except KoopmanError as error:
            say("error", error)
            return 1
        except BrokenPipeError:  # The reader, such as head, has seen enough.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            say("error", "interrupted")
            return 130
    return 0


def _say(kind: str, text: str) -> None:
    print(f"pykoopctl: {kind}: {text}", file=sys.stderr)


def _reworded(message: object, study: str | None) -> str:
    """Return an error or a warning on one line, with its advice in the command's own terms."""
    from_toml = _is_toml(study)
    from_data = holds_data(str(study)) if from_toml else not _is_built_in(study)
    text, call = " ".join(str(message).split()), getattr(message, "call", None)
    return for_the_command(text, call, from_data=from_data, from_toml=from_toml)


def _is_toml(study: str | None) -> bool:
    return study is not None and Path(study).suffix.lower() == ".toml"


def _is_built_in(study: str | None) -> bool:
    return study is None or study in gallery.__all__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pykoopctl",
        description="Compare a plant's optimal LTI Koopman models, or prove a controller for it.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "study",
        nargs="?",
        help="a gallery plant, a TOML file or a data file (default: the paper's study)",
    )
    parser.add_argument(
        "-o",
        "--folder",
        metavar="FOLDER",
        help="where plots go (default: STUDY-results)",
    )
    parser.add_argument(
        "--control",
        action="store_true",
        help="design a controller instead, prove from which starts it works, and draw them",
    )
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="for each synthesis, table or proof"
    )
    parser.add_argument(
        "--save", action="store_true", help="also write the models as JSON, and a controller as C"
    )
    parser.add_argument("--version", action="version", version=f"pykoopctl {__version__}")
    data = parser.add_argument_group("for a data file (a TOML file offers more)")
    data.add_argument(
        "--inputs",
        nargs="+",
        type=_column,
        metavar="COLUMN",
        help="by name or position from 0, with spaces between",
    )
    data.add_argument("--outputs", nargs="+", type=_column, metavar="COLUMN")
    data.add_argument("--time", type=_column, metavar="COLUMN")
    data.add_argument("--dt", type=float, help="the sampling time, if there is no time column")
    data.add_argument(
        "--split", action="store_true", default=None, help="cut the log at gaps and missing values"
    )
    data.add_argument("--delays", type=int, help="past samples in the state (default: 0)")
    data.add_argument(
        "--degree", type=int, help="of the monomials that serve as observables (default: 1)"
    )
    return parser


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _with_flags(study: Study, options: argparse.Namespace) -> Study:
    """A flag goes before what a file says."""
    seconds = options.time_limit
    limit = {} if seconds is None else {"time_limit": checks.positive(seconds, "--time-limit")}
    control = {} if options.control and study.control is None else study.control
    return replace(
        study,
        synthesis=study.synthesis | limit,
        tube=None if study.tube is None else study.tube | limit,
        control=None if control is None else control | limit,
    )


def _study(options: argparse.Namespace) -> Study:
    name, path = options.study, as_path("." if options.study is None else options.study)
    if _is_built_in(name) or _is_toml(name):
        if given := [f"--{key}" for key in _DATA_OPTIONS if getattr(options, key) is not None]:
            raise InputError(f"{checks.listing(given)} is only for a data file; leave it out.")
        if name is None:
            return paper_study()
        return gallery_study(name) if name in gallery.__all__ else read_study(path)
    if not os.path.lexists(path):
        raise InputError(
            f"{name[:250]!r} is neither a file nor a gallery plant. "
            + checks.suggestion(name, gallery.__all__)
        )
    if not (options.inputs and options.outputs):
        raise InputError(
            "A data file needs --inputs and --outputs. A file of equations must end in .toml."
        )
    reading = {key: getattr(options, key) for key in ("inputs", "outputs", "time", "dt")}
    reading["split"] = bool(options.split)
    observables = monomials(1 if options.degree is None else options.degree)
    return data_study(
        path.stem, path, reading, observables, {"delays": options.delays or 0}, None, {}
    )


if __name__ == "__main__":
    sys.exit(main())
