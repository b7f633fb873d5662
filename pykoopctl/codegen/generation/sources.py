"""The files of an export: the generated C, joined to the hand-written."""

import hashlib
import re
from collections.abc import Mapping
from string import Template
from typing import NamedTuple

from pykoopctl.codegen.generation.c_syntax import identifier
from pykoopctl.codegen.generation.header import header_fields
from pykoopctl.codegen.generation.library import reachable, runtime, without_comments
from pykoopctl.codegen.generation.translation import Translation
from pykoopctl.controllers.controller import Controller

#: Each file of ``runtime/predictive/`` uses only those before it.
_PREDICTIVE = "least_distance condensed steady_state shooting riccati direction gauss_newton"
#: A header of one of these names would hide the system's.
_SYSTEM_HEADERS = re.compile(
    "assert|complex|ctype|errno|f?env|features|float|inttypes|iso646|limits|locale|math|memory"
    "|setjmp|signal|std[a-z]*|strings?|tgmath|threads|time|unistd|[uw]char|wctype",
    re.IGNORECASE,
)
_SOURCE = """/* The controller that $name.h describes. Start reading at control(), near the end. */
#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "$name.h"
#include "${name}_data.h"

#if KC_VERSION != $version || DATA_VERSION != $version
#error "These files are from different exports."
#endif

typedef char double_must_have_64_bits[sizeof(double) >= 8 ? 1 : -1];

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "The checks for NaN need a build without -ffast-math."
#endif

"""
_DATA = """/* The sizes and the numbers of one controller. Only $name.c includes this. */

#define DATA_VERSION $version

"""


class Sources(NamedTuple):
    """The text of each file by its name, of which the first is the one to compile."""

    name: str
    version: str
    files: dict[str, str]

    def filled(self, template: str, **fields: str) -> str:
        """Return C with this controller's name for ``kc``, and only then with its fields."""
        named = re.sub(
            r"\bkc_", f"{self.name}_", re.sub(r"\bKC_", f"{self.name.upper()}_", template)
        )
        return Template(named).substitute(fields, name=self.name, version=self.version)


def sources(controller: Controller, name: str, units: Mapping[str, str]) -> Sources:
    """Return the C of a controller, with every public name made from `name`."""
    step = Translation(controller)
    roots = ["kc_reset(", "kc_step("]
    roots += ["kc_get_estimate(", "kc_set_estimate("] * ("ESTIMATE_START" in step.sizes)
    sizes = "".join(f"    {size} = {value},\n" for size, value in step.sizes.items())
    data, *code = reachable(
        [
            "\n\n".join([f"enum {{\n{sizes}}};", *step.data]),
            runtime("arithmetic.c"),
            "\n\n".join(["/* ---- Formulas ---- */", *step.formulas.definitions]),
            runtime("preview.c"),
            *(runtime(f"predictive/{part}.c") for part in _PREDICTIVE.split()),
            f"/* ---- The controller ---- */\n\n{step.control}",
            runtime("interface.c"),
        ],
        roots,
    )
    body, header = "\n\n".join(code) + "\n", _header(step)
    version = hashlib.sha256((data + body).encode()).hexdigest()[:7]
    found = Sources(_free_name(name, header + data + body), f"0x{version}", {})
    fields = header_fields(step, found.name, units)
    # Comments hold the names of users' signals, in which a dollar sign is no field.
    found.files[f"{found.name}.c"] = found.filled(_SOURCE + body.replace("$", "$$"))
    found.files[f"{found.name}.h"] = found.filled(header, **fields)
    found.files[f"{found.name}_data.h"] = found.filled(_DATA + "$data\n", data=data)
    return found


def _header(step: Translation) -> str:
    """Return the header's template, with numbers for the sizes that only the source knows."""
    types = reachable(
        [runtime("predictive/workspace.h")], [step.planning.work] if step.planning else []
    )
    template = Template(runtime("interface.h")).safe_substitute(
        workspace="".join(f"\n{text}\n" for text in types),
        work=f"\n    {step.planning.work} work;" if step.planning else "",
    )

    def length(match: re.Match[str]) -> str:
        return f"[{' * '.join(str(step.sizes[size] or 1) for size in match[1].split(' * '))}]"

    return re.sub(r"\[(?!KC_)([A-Z_ *]+)\]", length, template)


def _free_name(wanted: str, code: str) -> str:
    """Return an identifier that, as a prefix, clashes with no header and no name in the code."""
    name = identifier(wanted)
    if not name[:1].isalpha():
        name = f"controller_{name}".rstrip("_")
    words = set(re.findall(r"\w+", without_comments(code).lower()))
    public = {word[2:] for word in words if word.startswith("kc_")}
    clashes = name.lower() != "kc" and words & {name.lower() + ending for ending in public}
    return f"{name}_controller" if clashes or _SYSTEM_HEADERS.fullmatch(name) else name
