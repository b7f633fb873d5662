"""The command: ``pykoopctl [study]``."""

import argparse
import functools
import io
import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from pykoopctl import checks, gallery
from pykoopctl.errors import InputError, KoopmanError, KoopmanWarning
from pykoopctl.files.paths import as_path
from pykoopctl.study.data.data_tables import DELAY_TABLES, IDENTIFIED_TABLES, data_study, identifies
from pykoopctl.study.data.identified_study import IdentifiedStudy, run_identified
from pykoopctl.study.definition import Section, Study, gallery_study, paper_study
from pykoopctl.study.flags import DATA_FLAGS, flag, parser, with_data_flags
from pykoopctl.study.report import run
from pykoopctl.study.results import Results
from pykoopctl.study.spelling import for_the_command
from pykoopctl.study.toml_file import PLANT_TABLES, plant_study
from pykoopctl.study.toml_values import read_document


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the console.
    once = functools.cache(_say)  # Several fits may say the same.

    document: Section = {}

    def reword(message: object, call: str | None = None) -> str:
        """Return a message from `call` on one line, with its advice in the command's own terms."""
        text, call = " ".join(str(message).split()), getattr(message, "call", call)
        return for_the_command(text, call, _tables(document), from_toml=_is_toml(options.study))

    def say(kind: str, message: object) -> None:
        once(kind, reword(message))

    with warnings.catch_warnings(action="always", category=KoopmanWarning):
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            folder = None if options.folder is None else as_path(options.folder or ".")
            document.update(_document(options))
            study = _study(options, document)
            results = Results(folder or Path(f"{study.name}-results"), options.save, reword)
            if isinstance(study, IdentifiedStudy):
                run_identified(study, results)
            else:
                run(study, results)
            results.announce()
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


def _tables(document: Section) -> Mapping[str, Sequence[str]]:
    if "data" not in document:
        return PLANT_TABLES
    return IDENTIFIED_TABLES if identifies(document) else DELAY_TABLES


def _is_toml(study: str | None) -> bool:
    return study is not None and Path(study).suffix.lower() == ".toml"


def _document(options: argparse.Namespace) -> Section:
    """Return what a TOML file and the flags say together. A built-in study needs nothing."""
    name, path = options.study, as_path("." if options.study is None else options.study)
    document: Section = {}
    if _is_toml(name):
        document = read_document(path)
    elif name is not None and name not in gallery.__all__:
        if not os.path.lexists(path):
            raise InputError(
                f"{name[:250]!r} is neither a file nor a gallery plant. "
                + checks.suggestion(name, gallery.__all__)
            )
        if not (options.inputs and options.outputs):
            raise InputError(
                "A data file needs --inputs and --outputs. A file of equations must end in .toml."
            )
        document = {"data": {"path": path}}
    if "data" in document:
        return with_data_flags(document, options)
    if given := [flag(key) for key in DATA_FLAGS if getattr(options, key) is not None]:
        raise InputError(f"{checks.listing(given)} is only for a data file; leave it out.")
    return document


def _study(options: argparse.Namespace, document: Section) -> Study | IdentifiedStudy:
    """Build the study. A flag goes before what a file says."""
    name, seconds = options.study, options.time_limit
    limit = {} if seconds is None else {"time_limit": checks.positive(seconds, "--time-limit")}
    study: Study | IdentifiedStudy
    if "data" in document:
        folder = Path(name).parent if _is_toml(name) else Path()
        study = data_study(Path(name).stem, folder, document, seconds)
    elif _is_toml(name):
        study = plant_study(Path(name).stem, document)
    else:
        study = paper_study() if name is None else gallery_study(name)
    control = {} if options.control and study.control is None else study.control
    return replace(
        study,
        synthesis=study.synthesis | limit,
        tube=None if study.tube is None else study.tube | limit,
        control=None if control is None else control | limit,
    )


if __name__ == "__main__":
    sys.exit(main())
