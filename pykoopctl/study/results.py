"""The folder to which a study writes."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import control as ct
import numpy as np

from pykoopctl.codegen.export import export
from pykoopctl.controllers.controller import Controller
from pykoopctl.errors import KoopmanError, warn
from pykoopctl.files.models.save_and_load import save
from pykoopctl.files.paths import refusing
from pykoopctl.plotting.axes import write_figure

#: A file name, a title, and how to draw the figure.
Figure = tuple[str, str, Callable[[], ct.ControlPlot]]

_writing = partial(refusing, "write to", advice="Choose another --folder.")


class Rewording(Protocol):
    """Respells the advice in a message from `call`."""

    def __call__(self, message: object, call: str | None = None) -> str: ...


@dataclass(frozen=True)
class Results:
    """Always writes plots, and models and C if it `saves`."""

    folder: Path
    saves: bool
    reword: Rewording
    written: list[str] = field(default_factory=list)

    def made(self) -> Path:
        with _writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder

    def draw(self, figures: Iterable[Figure]) -> None:
        for name, title, draw in figures:
            path = self.made() / name
            with _writing(path):
                try:
                    write_figure(draw(), title, path)
                    self.written.append(name)
                except KoopmanError as error:
                    warn(f"{name} was not drawn. {error}")

    def save(self, models: Mapping[str, Any]) -> None:
        """Write each model, once. A bare B̂ is none."""
        for name, model in models.items() if self.saves else ():
            file = f"{name.lower()}.json"
            if not isinstance(model, np.ndarray) and file not in self.written:
                save(model, self.made() / file)
                self.written.append(file)

    def export(self, controller: Controller) -> None:
        if self.saves:
            self.written.extend(path.name for path in export(controller, self.made()))

    def announce(self) -> None:
        if self.written:
            print(f"Wrote {', '.join(self.written)} to {self.folder.resolve()}")


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)
