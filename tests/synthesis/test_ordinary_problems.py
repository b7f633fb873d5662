"""Seeded, well-posed problems of every kind, of which none may fail."""

import numpy as np
import pytest

import pykoopctl as kc
from tests.plants import random_plant, random_points

SYNTHESES = {"inf": kc.l2_optimal, "gh2": kc.h2_optimal}


def crossed(lpv, region, p, rng):
    model = SYNTHESES["gh2" if p == "inf" else "inf"](lpv, region)
    return kc.certify(kc.error_system(lpv, model, region), p)


def frozen(lpv, region, p, rng):
    B_hat = lpv.B(rng.uniform(-0.5, 0.5, 2), rng.uniform(-0.5, 0.5, lpv.ninputs))
    return kc.certify(kc.error_system(lpv, B_hat, region), p)


def optimal(lpv, region, p, rng):
    return SYNTHESES[p](lpv, region).certificate


def fitted(lpv, region, p, rng):
    x, u = random_points(lpv, region, 30, seed=rng.integers(100))
    x, u = 0.2 * x + 0.3, 0.2 * u
    z = lpv.A @ lpv.observables(x) + np.einsum("imk,mk->ik", lpv.B(x, u), u)
    data = kc.snapshots(x, u, z[:2], dt=lpv.dt)
    return SYNTHESES[p](lpv, region, data=data, slack=rng.choice([0.02, 0.1])).certificate


@pytest.mark.parametrize("task", [crossed, frozen, optimal, fitted])
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_is_found_and_is_tight(task, seed):
    rng = np.random.default_rng([seed, len(task.__name__)])
    _, lpv, region = random_plant(
        rng.integers(10_000), dt=[True, 0][seed % 2], inputs=rng.integers(1, 3)
    )
    if seed % 4 < 2:
        sizes = rng.integers(3, 16, len(region.bounds))
        axes = zip(region.bounds.items(), sizes, strict=True)
        region = kc.grid({name: np.linspace(*ends, size) for (name, ends), size in axes})
    certificate = task(lpv, region, "inf" if seed < 4 else "gh2", rng)
    assert certificate.verify()
    assert certificate.lower <= certificate.gamma
    assert certificate.gap <= 2e-3


@pytest.mark.parametrize("p", SYNTHESES)
def test_the_gap_of_a_fit_is_against_the_least_bound_of_that_model(paper, paper_lpv, p):
    x, u = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 2, 20))
    following = [0.7 * x[0] + u[0], 0.7 * x[1] + (u[0] - 0.5) * x[0] ** 2]
    data = kc.snapshots(x, u[:1], following, dt=True)
    for model in kc.tradeoff(paper_lpv, paper.region, data, p=p, slack=[0.05, 0.2]).models:
        least = kc.norm(kc.error_system(paper_lpv, model, paper.region), p)
        assert model.certificate.gamma == pytest.approx(least, rel=1e-3)
        assert model.certificate.gap < 1e-3
