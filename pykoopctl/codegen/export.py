"""A controller as C sources in a folder."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

from pykoopctl import checks
from pykoopctl.codegen.folder import write_sources
from pykoopctl.codegen.generation.sources import sources
from pykoopctl.codegen.self_test import self_test, sweep
from pykoopctl.controllers.controller import Controller
from pykoopctl.errors import InputError
from pykoopctl.files.paths import as_path


def export(
    controller: Controller,
    folder: str | os.PathLike[str],
    *,
    units: Mapping[str, str] | None = None,
) -> list[Path]:
    """Write a controller as self-contained C99, with no heap and no global state.

    The files and all public names in them start with the controller's `name`, or with
    ``controller`` if it was given none. No compiler is needed.

    Parameters
    ----------
    controller : Controller
        From `state_feedback`, `optimal_feedback` or `mpc`.
    folder : str or path
        It is made if need be. Either all files are written or none, and only unedited files of
        an earlier export are replaced.
    units : dict, optional
        Text by signal name, such as ``{"theta": "rad"}``, for the header to show.

    Returns
    -------
    list of Path
        The source, its header, its data, and a program that checks them against Python's results.

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.9*x + (1 + x**2)*u"}, inputs=["u"], dt=True))
    >>> controller = kc.mpc(lpv, 10, 1, 0.1, input_bounds=(-0.2, 0.2), name="valve")
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in kc.export(controller, folder)]
    ['valve.c', 'valve.h', 'valve_data.h', 'valve_test.c']
    """
    if not isinstance(controller, Controller):
        raise InputError(
            "export() takes a controller from state_feedback(), optimal_feedback() or mpc(), not "
            f"a {type(controller).__name__}. To store a model, use save()."
        )
    if controller._memory_labels and not controller.dt:
        raise InputError("The C needs a sampling time to integrate: pass dt= when building.")
    path, units = as_path(folder), _read_units(units, controller)
    unnamed = re.fullmatch(r"sys\[\d*\]", controller.name)
    found = sources(controller, "" if unnamed else controller.name, units)
    test = self_test(controller, found, sweep(controller))
    return write_sources(path, found.files | {f"{found.name}_test.c": test})


def _read_units(units: object, controller: Controller) -> Mapping[str, str]:
    if units is None:
        return {}
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise InputError("units must be a dict of text by signal name, such as {'theta': 'rad'}.")
    frame = controller._signals.whole
    known = dict.fromkeys([*controller._measured, *frame.signals, *frame.outputs])
    checks.known_names(units, list(known), "units")
    return units
