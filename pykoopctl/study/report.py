"""Run a study: print its results, and write its plots and models."""

import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.comparison import Comparison, compare
from pykoopctl.analysis.trajectories import plant_response
from pykoopctl.codegen.export import export
from pykoopctl.controllers.controller import Controller
from pykoopctl.display import text_table
from pykoopctl.errors import KoopmanError, KoopmanWarning
from pykoopctl.files.models.save_and_load import save
from pykoopctl.files.paths import refusing
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.plotting.axes import write_figure
from pykoopctl.plotting.time_series import plot_trajectories
from pykoopctl.simulation.prediction import predict
from pykoopctl.simulation.validation import validate
from pykoopctl.study.controller_design import design, prove
from pykoopctl.study.definition import Study
from pykoopctl.study.experiments import Stimuli, signals
from pykoopctl.study.model_set import models_of

_NO_PROOF = "Nothing is proven of this controller: a proof needs the plant's equations.\n"
_FIT_NOTE = (
    "These are the data that the models were fitted to. The optimal models guard against the\n"
    "whole box, even corners that the data never visit; slack in a TOML file trades that for fit.\n"
)
_ZERO_NOTE = (
    "The bound is 0 only because the fitted B is constant. It says nothing of the plant itself.\n"
)

#: A file name, a title, and how to draw the figure.
Figure = tuple[str, str, Callable[[], ct.ControlPlot]]

_writing = partial(refusing, "write to", advice="Choose another --folder.")


def run(study: Study, folder: Path, save_models: bool) -> None:
    lpv = study.lpv
    kind = "fitted to the data" if study.data is not None else "exact" if lpv.exact else "inexact"
    observables = checks.listing(lpv.observables, most=9)
    print(f"{study.name}: {kind}, with the observables {observables}")
    for note in study.notes:
        print(textwrap.fill(note, 100))
    rest = lpv.operating_point
    print(f"About the {str(rest).strip('<>')}\n" if rest.states.any() else "")

    def plots(figures: Iterable[Figure]) -> list[str]:
        return [name for name, title, draw in figures if _drawn(folder / name, title, draw)]

    models: dict[str, Any] = {}
    written: list[str] = []
    if study.control is None or study.asks_for_models:
        models = models_of(study)
        written += plots(_compared(study, models))
    for name, model in ({"LPV": lpv} | models).items() if save_models else ():
        if isinstance(model, KoopmanLPV | KoopmanStateSpace):
            written.append(f"{name.lower()}.json")
            save(model, _made(folder) / written[-1])
    if study.control is not None:
        controller, gain = design(study)
        print(f"{gain}\n", flush=True)
        if save_models:
            written += [path.name for path in export(controller, _made(folder))]
        written += plots(_proven(study, controller))
    if written:
        print(f"Wrote {', '.join(written)} to {folder.resolve()}")


def _compared(study: Study, models: Mapping[str, Any]) -> Iterator[Figure]:
    """Print the models' bounds, and return their figures."""
    shown = [name for name in ("tube-optimal", "l2-optimal") if name in models]
    first, last = models[shown[0]].certificate, models[shown[-1]].certificate
    horizon = {} if first.tube is None else {"steps": first.tube.shape[1] - 1, "dt": first.dt}
    table = compare(
        study.lpv,
        models,
        last.region,
        outputs=study.synthesis.get("outputs"),
        time_limit=study.synthesis.get("time_limit"),
        discount=last.discount,
        **horizon,
    )
    print(f"{table}\n\n{_input_matrices(study.lpv, models)}", end="")
    for name in shown:
        print(f"Certificate of the {name} model\n{models[name].certificate}\n")
    if study.data is None:
        return _simulations(study, table)
    if not last.gamma:
        print(_ZERO_NOTE)
    return _validations(study, models, table)


def _proven(study: Study, controller: Controller) -> list[Figure]:
    """Print what is proven of the controller, and return its figure."""
    basin = prove(study, controller)
    print(_NO_PROOF if basin is None else f"{basin}\n")
    if basin is None:
        return []
    title = "The starts from which the controller is proven to work"
    return [("basin.png", title, partial(basin.plot, (study.control or {}).get("plot")))]


def _input_matrices(lpv: KoopmanLPV, models: Mapping[str, Any]) -> str:
    """Tabulate the B̂ of the optimal models, if it is small enough to read."""
    if lpv.nstates * lpv.ninputs > 12:
        return ""
    optimal = {
        name: model.B for name, model in models.items() if getattr(model, "certificate", None)
    }
    rows = [
        [f"{label} <- {signal}", *(f"{B[i, j]:#.5g}" for B in optimal.values())]
        for j, signal in enumerate(lpv.input_labels)
        for i, label in enumerate(lpv.observables)
    ]
    return text_table(["B_hat", *optimal], rows) + "\n\n"


def _made(folder: Path) -> Path:
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def _drawn(path: Path, title: str, draw: Callable[[], ct.ControlPlot]) -> bool:
    _made(path.parent)
    with _writing(path):
        try:
            write_figure(draw(), title, path)
        except KoopmanError as error:
            warnings.warn(f"{path.name} was not drawn. {error}", KoopmanWarning, stacklevel=1)
            return False
    return True


def _simulations(study: Study, table: Comparison) -> Iterator[Figure]:
    """The paper's four figures."""
    s = signals(study)
    yield (
        "lifting.png",
        "The plant and its LPV model under white noise",
        partial(_lifting, study, s),
    )
    yield (
        "error-bounds.png",
        "Errors and their bounds under white noise",
        lambda: table.simulate(s.t, s.noise, s.x0).plot_error(),
    )
    yield (
        "constant-input.png",
        "The plant and its LTI models under a constant input",
        lambda: table.simulate(s.t, s.constant, s.x0).plot(),
    )
    yield (
        "sinusoidal-input.png",
        "The plant and its LTI models under a sinusoid",
        lambda: table.simulate(s.t, s.sinusoid, s.x0).plot(),
    )


def _lifting(study: Study, s: Stimuli) -> ct.ControlPlot:
    true = plant_response(study.lpv, s.t, s.noise, s.x0)
    lifted = predict(study.lpv, s.t, s.noise, s.x0).y
    label = f"LPV model (largest difference {np.abs(lifted - true.y).max():.2g})"
    truth, labels = {"plant": np.vstack([true.y, true.u])}, true.output_labels + true.input_labels
    return plot_trajectories(s.t, truth, {label: lifted}, labels, None, None)


def _validations(study: Study, models: Mapping[str, Any], table: Comparison) -> Iterator[Figure]:
    scores = {
        name: validate(model, study.data)
        for name, model in ({"LPV": study.lpv} | dict(models)).items()
    }
    rows = [
        [name, *("diverges" if score.diverged else f"{e:.4g}" for e in score.rmse)]
        for name, score in scores.items()
    ]
    print(text_table(["free-run RMSE", *study.lpv.output_labels], rows, [_FIT_NOTE]))
    yield "bounds.png", "Error bounds, relative to the fitted LPV model", table.plot
    for name, score in scores.items():
        yield f"{name.lower()}.png", f"The {name} model, running free on its data", score.plot
