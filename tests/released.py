"""The public interface as plain values. `released.json` holds this for the last release."""

import inspect

import control as ct
import numpy as np

import pykoopctl as kc

#: The members that the manual of that release shows, by the kind of result.
MEMBERS = {
    "lpv": "A B C D exact frozen lift observables operating_point residual",
    "model": "certificate lift observables operating_point sample",
    "error": "A B_hat C discount dt exact frozen region",
    "certificate": "B_hat X discount gamma gap lower method p proven region residual verify",
    "region": "bounds contains exit_time values",
    "comparison": "plot plot_frequency_response plot_input_matrix simulate to_pandas",
    "simulation": "exit_time outputs plant plot plot_error",
    "worst_case": "bound error plot ratio response",
    "tradeoff": "gamma misfit models plot slack",
    "validation": "fit method outputs plot rmse runs",
    "feedback": "compute reset",
    "mpc": "compute plan reset violation",
    "controllers": "plot to_pandas",
    "sampled": "integration_error substeps",
    "example": "discount lift observables operating_point plant region",
}


def results():
    plant = kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True)
    lpv, region, t = kc.lift(plant), kc.grid(x=[-1, 1], u=[-1, 1]), np.arange(9)
    model, data = kc.l2_optimal(lpv, region), ct.input_output_response(plant, t, np.sin(t) / 9)
    error, table = kc.error_system(lpv, model, region), kc.compare(lpv, {"l2": model}, region)
    mpc = kc.mpc(model, 2, 1, 1)
    return {
        "lpv": lpv,
        "model": model,
        "error": error,
        "certificate": model.certificate,
        "region": region,
        "comparison": table,
        "simulation": table.simulate(t, 0.1, [0]),
        "worst_case": kc.worst_case(error, steps=2),
        "tradeoff": kc.tradeoff(lpv, region, data, slack=[0]),
        "validation": kc.validate(model, data),
        "feedback": kc.state_feedback(model, 0),
        "mpc": mpc,
        "controllers": kc.compare_controllers(plant, {"mpc": mpc}, t, [0.1], 1, 1),
        "sampled": kc.sample(kc.plant({"x": "-x + u"}, inputs=["u"], dt=0), 0.1),
        "example": kc.gallery.paper(),
    }


def interface():
    """Return each public name's parameters, as [name, kind, default]; None if it is no function."""
    found = {name: getattr(kc, name) for name in kc.__all__}
    found |= {f"gallery.{name}": getattr(kc.gallery, name) for name in kc.gallery.__all__}
    for kind, result in results().items():
        found |= {f"{kind}.{name}": getattr(result, name) for name in MEMBERS[kind].split()}
    return {name: _parameters(value) for name, value in found.items()}


def _parameters(value):
    if not inspect.isroutine(value):
        return None
    parameters = inspect.signature(value).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]
