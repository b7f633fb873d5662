"""Run a study: print its results, and write its plots and models."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.comparison import Comparison, compare
from pykoopctl.analysis.trajectories import plant_response
from pykoopctl.controllers.controller import Controller
from pykoopctl.display import as_text, text_table
from pykoopctl.errors import KoopmanError, warn
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.plotting.time_series import plot_trajectories
from pykoopctl.simulation.prediction import predict
from pykoopctl.study.controller_design import design, prove
from pykoopctl.study.data.scores import print_scores, score_figures, scores_of
from pykoopctl.study.definition import Study
from pykoopctl.study.experiments import Stimuli, signals
from pykoopctl.study.model_set import models_of, time_limit_of
from pykoopctl.study.results import Figure, Results, paragraph

_NO_PROOF = "Nothing is proven of this controller: a proof needs the plant's equations.\n"
_FIT_NOTE = (
    "The optimal models guard against the whole box, even corners that the data never visit; slack "
    "in a TOML file trades that for fit."
)
#: The bounds of a fit on more observables are compared only on request.
_MOST_COMPARED = 64
_NOT_COMPARED = (
    "The bounds of a fit this large take minutes to compare, so only the certificate is shown. A "
    "[synthesis] table in a TOML file asks for the rest."
)
_REFIT_NOTE = "They were fitted anew for this table, to the samples before those."
_ZERO_NOTE = (
    "The bound is 0 only because the fitted B is constant. It says nothing of the plant itself.\n"
)


def run(study: Study, results: Results) -> None:
    lpv, frame = study.lpv, frame_of(study.lpv)
    kind = "fitted to the data" if study.holdout else "exact" if lpv.exact else "inexact"
    observables = checks.listing(lpv.observables, most=9)
    print(f"{study.name}: {kind}, with the observables {observables}")
    for note in study.notes:
        print(paragraph(results.reword(note)))
    rest = dict(zip(frame.signals, frame.rest, strict=True))
    shown = (*frame.measured, *frame.inputs)
    point = checks.describe_point(shown, [rest[name] for name in shown])
    print(f"About the operating point {point}\n" if frame.observables.origin.any() else "")

    models: dict[str, Any] = {"LPV": lpv} | study.rivals
    if study.holdout:  # Whatever becomes of the bounds, the fits are kept.
        results.save(models)
    if study.control is None or study.asks_for_models:
        models = {"LPV": lpv} | bounded_models(study, results)
    results.save({"LPV": lpv})
    if study.holdout:
        scores = scores_of(models, study.holdout, study.relifted)
        print_scores(scores, study.holdout, results, _FIT_NOTE * ("l2-optimal" in models))
        results.draw(score_figures(scores, study.holdout))
    if study.refitted:
        holdout, copies = study.refitted
        print_scores(scores_of(copies, holdout, study.relifted), holdout, results, _REFIT_NOTE)
    if study.control is not None:
        controller, gain = design(study)
        print(f"{gain}\n", flush=True)
        results.export(controller)
        results.draw(_proven(study, controller))


def bounded_models(study: Study, results: Results, *, quietly: bool = False) -> dict[str, Any]:
    """Return the optimal models and their rivals, having printed, drawn and saved their bounds."""
    models = models_of(study)
    results.save({"LPV": study.lpv} | models)
    shown: list[str] = [name for name in ("tube-optimal", "l2-optimal") if name in models]
    if not shown:
        return models
    table = None
    try:
        if not study.needs_bounds and study.lpv.nstates > _MOST_COMPARED:
            warn(_NOT_COMPARED)
        else:
            table = _comparison(study, models, shown)
    except KoopmanError as error:
        if study.needs_bounds:
            raise
        warn(f"The bounds could not be compared. {error}")
    if not quietly:
        if table is not None:
            print(f"{as_text(table, paragraph)}\n\n{_input_matrices(study.lpv, models)}", end="")
        for name in shown:
            print(f"Certificate of the {name} model\n{models[name].certificate}\n", flush=True)
        if study.holdout and study.plant is None and not models[shown[-1]].certificate.gamma:
            print(_ZERO_NOTE)
    if table is not None:
        bars = "bounds.png", "Error bounds, relative to the fit", table.plot
        results.draw([bars] if study.holdout else _simulations(study, table))
    return models


def _comparison(study: Study, models: Mapping[str, Any], certified: list[str]) -> Comparison:
    first, last = models[certified[0]].certificate, models[certified[-1]].certificate
    horizon = {} if first.tube is None else {"steps": first.tube.shape[1] - 1, "dt": first.dt}
    return compare(
        study.lpv,
        models,
        last.region,
        outputs=study.synthesis.get("outputs"),
        time_limit=time_limit_of(study),
        discount=last.discount,
        **horizon,
    )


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
