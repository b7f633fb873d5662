"""Write api.md from the code: ``python docs/api_page.py``.

The file holds signatures and one-line purposes, so that it can be read in a checkout. As a Sphinx
extension, this module puts the full docstrings of the same names in its place.
"""

import ast
import inspect
import re
import textwrap
from itertools import zip_longest
from pathlib import Path
from pkgutil import resolve_name

import pykoopctl as kc
from pykoopctl import typing

FUNCTIONS = {
    "Plants and regions": "plant sample box grid points",
    "Lifting": "lift linearize monomials rbf fourier",
    "Optimal models": "tube_optimal l2_optimal h2_optimal tradeoff",
    "Analysis": "error_system norm certify amplitude_bound error_tube worst_case compare predict",
    "Data": "read_data cut decimate snapshots identify edmd fit_lpv data_region validate",
    "Control": "optimal_feedback lqr state_feedback mpc kalman closed_loop compare_controllers",
    "Proof and export": "region_of_attraction export save load",
    "Gallery": " ".join(f"gallery.{name}" for name in kc.gallery.__all__),
}
#: The public methods and properties of each result. Its docstring lists its plain attributes.
RESULTS = {
    "KoopmanLPV": "exact B residual frozen lift observables operating_point",
    "KoopmanStateSpace": "certificate lift observables operating_point sample",
    "Certificate": "proven verify",
    "ErrorSystem": "A B_hat C dt exact frozen",
    "Basin": "contains share limit_set failing_start verify plot",
    "models.regions.Region": "bounds values contains exit_time",
    "models.discretisation.SampledPlant": "",
    "gallery.Example": "lift",
    "identification.state_space.identification.Identification": "plot",
    "simulation.validation.Validation": "diverged plot",
    "analysis.comparison.Comparison": (
        "simulate plot plot_input_matrix plot_frequency_response to_pandas"
    ),
    "analysis.trajectories.Simulation": "plot plot_error",
    "analysis.worst_case.WorstCase": "plot",
    "synthesis.tradeoff.Tradeoff": "plot",
    "controllers.controller.Controller": "compute reset estimate compile",
    "controllers.feedback.static_gain.FeedbackController": "K",
    "controllers.predictive.receding_horizon.PredictiveController": "plan violation",
    "controllers.estimation.estimator.Estimator": "L P filter",
    "loops.performance.ControllerComparison": "plot to_pandas",
}
ERRORS = "KoopmanError InfeasibleError KoopmanWarning"

OPENING = """# API reference

Look here for what a call takes and what its result holds. Every function is reached as `kc.<name>`,
after `import pykoopctl as kc`, and arrays are (signal, time). If you know the task but not the
name, see [Which call do I want?](which-call.md)"""
IN_A_CHECKOUT = """This file is written by `python docs/api_page.py`. For the full text, use
`help(kc.lift)`, or build the manual with the `docs` extra and `sphinx-build docs docs/_build`."""
ON_RESULTS = """The members that are shown are public, but the constructors are not. The first five
classes are exported, for `isinstance` and annotations. Where the others live may change."""
ON_TYPES = "These names, from `pykoopctl.typing`, say what forms an argument may take."


def find(name):
    return resolve_name(f"pykoopctl.{name}")


def signature(function):
    """Return the parameters and the result as the source spells them, aliases and all."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    node.args.args = [argument for argument in node.args.args if argument.arg != "self"]
    return f"({ast.unparse(node.args)}) -> {ast.unparse(node.returns)}"


def item(name, text):
    return f"- **`{name}`**{text and ': '}{text}"


def entry(name, value):
    line = item(name, (inspect.getdoc(value) or "").partition("\n")[0])
    return f"{line}\\\n  `{name}{signature(value)}`" if inspect.isfunction(value) else line


def attributes(result):
    """Return the entries of a docstring's Attributes section."""
    section = inspect.getdoc(result).partition("Attributes\n----------\n")[2].partition("\n\n")[0]
    found = re.findall(r"^(\w[\w, ]*?)(?: : (.*))?$((?:\n .*)*)", section, re.M)
    return [
        item(names, ". ".join(filter(None, [kind, " ".join(text.split())])))
        for names, kind, text in found
    ]


def summary():
    """Return the page as plain Markdown."""
    parts = [OPENING, IN_A_CHECKOUT]
    for heading, names in FUNCTIONS.items():
        parts += [f"## {heading}", "\n".join(entry(name, find(name)) for name in names.split())]
    parts += ["## Results", ON_RESULTS]
    for path, members in RESULTS.items():
        result = find(path)
        entries = [entry(name, getattr(result, name)) for name in members.split()]
        parts += [
            f"### `{'kc.' * (path in kc.__all__)}{result.__name__}`",
            inspect.getdoc(result).partition("\n\nAttributes\n")[0],
            "\n".join(attributes(result) + entries),
        ]
    aliases = re.findall(r"^#: (.*)\n([A-Z]\w*) =", inspect.getsource(typing), re.M)
    parts += ["## Types", ON_TYPES, "\n".join(item(name, text) for text, name in aliases)]
    parts += ["## Errors", "\n".join(entry(name, find(name)) for name in ERRORS.split())]
    return "\n\n".join(filter(None, parts)) + "\n"


def directives(kind, names, members=()):
    lines = [
        f".. auto{kind}:: pykoopctl.{name}" + f"\n   :members: {shown}" * (shown is not None)
        for name, shown in zip_longest(names, members)
    ]
    return "\n".join(["```{eval-rst}", *lines, "```"])


def in_full():
    """Return the page as directives for autodoc."""
    parts = [OPENING]
    for heading, names in FUNCTIONS.items():
        parts += [f"## {heading}", directives("function", names.split())]
    members = [", ".join(names.split()) or None for names in RESULTS.values()]
    parts += ["## Results", ON_RESULTS, directives("class", RESULTS, members)]
    parts += ["## Types", ON_TYPES, directives("module", ["typing"], [""])]
    return "\n\n".join([*parts, "## Errors", directives("exception", ERRORS.split())])


def setup(app):
    def expand(app, name, source):
        if name == "api":
            source[0] = in_full()

    app.connect("source-read", expand)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(summary(), encoding="utf-8")
