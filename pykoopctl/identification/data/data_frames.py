"""pandas DataFrames as time responses, where the role of each column is known or evident."""

import itertools
import re
import sys
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.plotting.responses import Response

_TIME = re.compile(r"(t|time|timestamp)(_s|\s*[(\[]\D*[)\]])?", re.IGNORECASE)
#: u, U2, u[0], u_pump and uEst, but not "units".
_ROLE = re.compile(r"[uxy]([^a-z].*)?|[UXY]([^A-Za-z].*)?")
#: The column by which `TimeResponseData.to_pandas` tells episodes apart.
_TRACE = "trace"


def is_data_frame(value: Any) -> bool:
    """Whoever has made a DataFrame has imported pandas, so there is no need to do it here."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def lacks_time(table: Any, signals: Sequence[str]) -> bool:
    """Tell whether a DataFrame that holds these signals only numbers its rows."""
    return is_data_frame(table) and _is_numbered(table) and _clock(table, signals) is None


def _is_numbered(table: Any) -> bool:
    return table.index.dtype.kind in "iu" and not _TIME.fullmatch(str(table.index.name))


def _names(table: Any) -> list[str]:
    return [str(label).replace(".", "_") for label in table.columns]


def _clock(table: Any, signals: Sequence[str]) -> str | None:
    """Return the column of times. T counts only if it rises and nothing else gives the time."""
    names = _names(table)
    found = [name for name in names if name not in signals and _TIME.fullmatch(name)]
    if sure := [name for name in found if not re.match(r"T(?![A-Za-z])", name)]:
        return sure[0]
    rising = (name for name in found if table.iloc[:, names.index(name)].is_monotonic_increasing)
    return next(rising, None) if _is_numbered(table) else None


def responses_in(
    table: Any, measured: Sequence[str] = (), inputs: Sequence[str] | None = None
) -> list[ct.TimeResponseData]:
    """Return a DataFrame's episodes. `measured` and `inputs` are a model's names, if it has any."""
    names = _names(table)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two columns are called {repeated[0]!r}. Give each a name of its own.")
    if not len(table):
        raise InputError("The DataFrame has no rows. Pass one with a row for each sample.")
    columns = {name: table.iloc[:, i] for i, name in enumerate(names)}
    wanted = [] if inputs is None else [*measured, *inputs]
    spare = [name for name in names if name not in wanted]
    clock = _clock(table, wanted)
    if measured and inputs is not None and set(names) >= set(wanted):
        roles = {"x": [], "y": list(measured), "u": list(inputs)}
    else:
        roles = _evident_roles(names, clock, wanted)
    t = _seconds(table.index if clock is None else columns[clock], clock)
    x, y, u = (np.array([_numbers(columns[n], n) for n in roles[role]]) for role in "xyu")
    traces = columns[_TRACE].factorize()[0] if _TRACE in spare else np.zeros(len(t))
    edges = [0, *np.flatnonzero(np.diff(traces)) + 1, len(t)]
    return [
        Response(
            t[start:end],
            (y if len(y) else x)[:, start:end],
            x[:, start:end] if len(x) else None,
            u[:, start:end] if len(u) else None,
            issiso=False,
            output_labels=roles["y"] or roles["x"],
            state_labels=roles["x"] or None,
            input_labels=roles["u"] or None,
            sysname="data",
        )
        for start, end in itertools.pairwise(edges)
    ]


def _evident_roles(names: list[str], clock: str | None, wanted: list[str]) -> dict[str, list[str]]:
    """Every column needs a role, since one that was passed over might be an input."""
    signals = [name for name in names if name not in (clock, _TRACE)]
    roles = {r: [n for n in signals if _ROLE.fullmatch(n) and n[0].lower() == r] for r in "xyu"}
    others = [name for name in signals if not _ROLE.fullmatch(name)]
    if names[0] == "time" and roles["u"] and signals == roles["u"] + others:
        roles["y"], others = others, []  # The order in which to_pandas writes a response.
    are_coordinates = {"x", "y"} <= {name.lower() for name in signals}
    if not others and not are_coordinates and (roles["x"] or roles["y"]):
        return roles
    missing = checks.listing(name for name in wanted if name not in names)
    cause = f"has no column {missing}" if wanted else "does not say which columns are inputs"
    first, *rest = signals if len(signals) > 1 else [None, *signals]
    timing = "dt=1" if clock is None else f"time={clock!r}"
    raise InputError(
        f"The DataFrame {cause}; it has {checks.listing(names)}. Give each column its role, as in "
        f"read_data(frame, inputs={first!r}, outputs={rest[:3]!r}, {timing})."
    )


def _seconds(clock: Any, name: str | None) -> Array:
    """Return numbers as they are, and timestamps as seconds from the first."""
    if clock.dtype.kind in "mM":
        spans = clock.array - clock.array[0] if clock.dtype.kind == "M" else clock.array
        return np.asarray(spans / np.timedelta64(1, "s"), dtype=float)
    return _numbers(clock, name)


def _numbers(column: Any, name: str | None) -> Array:
    try:
        if column.dtype.kind in "cmM" or getattr(column, "nlevels", 1) > 1:
            raise TypeError
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    except (TypeError, ValueError):
        what = "index" if name is None else f"column {name!r}"
        raise InputError(
            f"The DataFrame's {what} holds {column.dtype}, and not real numbers. Convert it, or "
            "pass the DataFrame through read_data(), which reads text and timestamps."
        ) from None
