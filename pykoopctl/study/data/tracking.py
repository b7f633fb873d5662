"""A controller for an identified plant, which makes its measured outputs follow references."""

import contextlib
from collections.abc import Iterator

import numpy as np

from pykoopctl import checks
from pykoopctl.controllers.estimation.kalman import kalman
from pykoopctl.controllers.predictive.mpc import mpc
from pykoopctl.controllers.signals import read_names
from pykoopctl.display import text_table
from pykoopctl.errors import KoopmanError, warn
from pykoopctl.identification.data.records import Record
from pykoopctl.identification.state_space.identification import Identification
from pykoopctl.lifting.lift import lift
from pykoopctl.lifting.linearize import linearize
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import Region
from pykoopctl.study.controller_design import as_toml, bryson
from pykoopctl.study.data.step_trial import StepRun, StepTrial
from pykoopctl.study.definition import Section
from pykoopctl.study.results import Results, paragraph

#: The keys of [control] for an identified plant.
TRACKING = ("Q", "R", "input_bounds", "horizon", "track", "process_noise", "sensor_noise")
#: The variance of the process noise against the sensors', each as a share of its signal's.
_NOISE_RATIO = 0.1
#: Until a loop settles, the default R is raised by each of these factors.
_DETUNINGS = (1, 10, 100)

Model = KoopmanStateSpace | KoopmanLPV


def design_tracker(
    fit: Identification,
    region: Region,
    record: Record,
    given: Section,
    operating_point: Section | None,
    results: Results,
) -> None:
    """Design MPC on models of the fit, simple ones first, and keep the best on its plant."""
    track, jacobian = tracked(record, given), _jacobian(fit, operating_point)
    trial = StepTrial.of(fit, jacobian, region, record, track)
    runs: dict[str, StepRun] = {}
    options: dict[str, Section] = {}
    refusals = []
    detunings = _DETUNINGS[: 1 if "R" in given else None]
    for models, factor in _rounds(fit, jacobian, region, operating_point, detunings):
        for name, model in models.items():
            label = name if factor == 1 else f"{name}, {factor} times R"
            options[label] = _options(model, region, record, track, given, factor)
            try:
                estimator = kalman(model, **_noises(model, record, given))
                controller = mpc(
                    model, **options[label], track=track, offset_free=True, estimator=estimator
                )
            except KoopmanError as error:
                refusals.append(error)
            else:
                runs[label] = trial.run(controller)
        if any(run.settles for run in runs.values()):
            break
    if not runs:
        raise refusals[0]
    best = min(runs, key=lambda label: runs[label].rank)
    settings = {key: given[key] for key in TRACKING if key in given} | options[best]
    _report(runs, best, settings, track, fit)
    if not runs[best].diverges:
        results.export(runs[best].controller)
        print("" if results.saves else "To get the controller as C, pass --save.\n\n", end="")
    title = "The controller, on the identified plant"
    results.draw([("closed-loop.png", title, lambda: trial.plot(runs[best]))])


def tracked(record: Record, given: Section) -> tuple[str, ...]:
    """Return the outputs that follow a reference: unless `given`, one for each input."""
    if "track" not in given:
        return record.measured[: len(record.inputs)]
    return read_names(given["track"], record.measured, "track", "outputs")


def _rounds(
    fit: Identification,
    jacobian: KoopmanStateSpace | None,
    region: Region,
    operating_point: Section | None,
    detunings: tuple[int, ...],
) -> Iterator[tuple[dict[str, Model], int]]:
    """Yield models to try together, and the factor on R. The plant is lifted only if need be."""
    linear: dict[str, Model] = {"LTI": fit.lti}
    if fit.nonlinear and jacobian is not None:
        linear["Jacobian"] = jacobian
    yield linear, 1
    if fit.nonlinear:
        with contextlib.suppress(KoopmanError):  # The linear models may yet serve.
            yield {"LPV": lift(fit.plant, region=region, operating_point=operating_point)}, 1
    for factor in detunings[1:]:
        yield linear, factor


def _jacobian(fit: Identification, operating_point: Section | None) -> KoopmanStateSpace | None:
    """Linearise the plant, unless it rests nowhere near its data."""
    try:
        return linearize(fit.plant, operating_point=operating_point)
    except KoopmanError:
        if operating_point is not None:
            raise
        return None


def _options(
    model: Model,
    region: Region,
    record: Record,
    track: tuple[str, ...],
    given: Section,
    detuning: int,
) -> Section:
    """Return the options of `mpc`. Inputs that the user's bounds leave out keep the region's."""
    ranges = dict(zip(record.measured, np.ptp(record.y, axis=1), strict=True))
    bounds = {name: region.bounds[name] for name in record.inputs}
    options: Section = {
        "horizon": 20 + len(frame_of(model).states),
        "Q": bryson({name: (0, ranges[name]) for name in track}),
        "R": {name: detuning * weight for name, weight in bryson(bounds).items()},
        "input_bounds": {name: list(ends) for name, ends in bounds.items()},
    }
    if isinstance(given.get("input_bounds"), dict):
        given = given | {"input_bounds": options["input_bounds"] | given["input_bounds"]}
    return {key: given.get(key, default) for key, default in options.items()}


def _noises(model: Model, record: Record, given: Section) -> Section:
    """Take the fit's error for the sensors' noise, and spread the process noise as the state."""
    provenance, spread = frame_of(model).provenance, record.y.std(axis=1)
    assert provenance is not None
    sensor = np.maximum(provenance.noise, 1e-3 * spread) ** 2
    process = _NOISE_RATIO * np.mean(sensor / spread**2) * provenance.covariance
    noises = {"process_noise": process, "sensor_noise": sensor}
    return {key: given.get(key, default) for key, default in noises.items()}


def _report(
    runs: dict[str, StepRun],
    best: str,
    options: Section,
    track: tuple[str, ...],
    fit: Identification,
) -> None:
    rows = [
        [label, "diverges", "-"] if run.diverges else [label, f"{run.rms:.2%}", f"{run.offset:.2%}"]
        for label, run in runs.items()
    ]
    kind = best.split(",")[0]
    method, filtering = ("nonlinear MPC", "an extended") if kind == "LPV" else ("MPC", "a")
    notes = [
        "Each was run on the identified plant, through the steps of closed-loop.png. Errors are "
        "shares of the outputs' ranges.",
        f"The controller is offset-free {method} on the {kind} model. Through {filtering} Kalman "
        f"filter, it reads {checks.listing(fit.plant.output_labels)}, and it makes "
        f"{checks.listing(track)} follow a reference. Nothing is proven of it: it was only "
        "simulated, and only on the fit.",
    ]
    provenance = frame_of(fit.lti).provenance
    if provenance is not None and provenance.periods.any():
        notes.append("An angle must be unwrapped before the controller reads it.")
    settings = ["", "[control]", *(f"{key} = {as_toml(value)}" for key, value in options.items())]
    header = ["MPC on", "RMS error", "left after a step"]
    print(f"{text_table(header, rows, [*map(paragraph, notes), *settings])}\n")
    if not runs[best].settles:
        fault = "loses the identified plant, so it is not written as C"
        warn(
            f"The controller {fault if runs[best].diverges else 'does not settle on the fit'}. "
            "Look at closed-loop.png, and at the plant's scores. Under [control] in a TOML file, a "
            "larger R or a smaller process_noise calms the loop, and wider input_bounds let it "
            "reach further."
        )
