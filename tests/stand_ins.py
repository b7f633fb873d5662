"""Plants written by hand in the form that `identify` gives, with data that they produce."""

import control as ct
import numpy as np

import pykoopctl as kc
from pykoopctl.models.plant import identified
from pykoopctl.models.provenance import Provenance


def marked(equations, outputs, *, region=None, mean=0.0, spread=1.0, noise=0.0, period=0.0):
    """Return a plant that counts as identified."""
    plant = kc.plant(equations, inputs="u", outputs=outputs, dt=1.0)
    n, p = np.ones(plant.nstates), np.ones(plant.noutputs)
    provenance = Provenance(mean * n, np.diag(spread**2 * n), noise * p, period * p)
    return identified(plant, provenance, region)


def logged(plant, x0, samples=120, *, u=None, noise=0.0, seed=0):
    """Return a log of a plant's outputs and inputs, and the true run behind it."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(plant.ninputs, samples)) if u is None else np.atleast_2d(u)
    run = ct.input_output_response(plant, np.arange(u.shape[1], dtype=float), u, x0)
    y = run.y + noise * rng.normal(size=run.y.shape)
    return log_of(plant, y, u), run


def log_of(plant, y, u):
    labels = {"output_labels": plant.output_labels, "input_labels": plant.input_labels}
    return ct.TimeResponseData(np.arange(y.shape[1], dtype=float), y, inputs=u, **labels)
