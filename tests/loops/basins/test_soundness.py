"""No proven start fails, and no altered proof passes."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pykoopctl as kc
from pykoopctl.loops.basins.paving import OPEN, Paving
from tests.random_loops import RandomLoop


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("wells", {}),
        ("rings", {"params": True}),
        ("cycle", {"noise": True}),
        ("pendulum", {"integral": True, "params": True}),
    ],
)
@settings(max_examples=1, phases=[Phase.generate])
@given(seed=st.integers(0, 2**32))
def test_no_proven_start_fails_in_an_independent_simulation(kind, options, seed):
    loop = RandomLoop.draw(kind, seed, **options)
    proven, failing, both = loop.audit(loop.basin(time_limit=330), count=1000)
    assert proven > 20
    assert failing > 20
    assert both == 0


@pytest.fixture(scope="module")
def basin():
    """±1 repel and ±2 attract, so runs from beyond ±1 stay in the region and never arrive."""
    equation = "x - a*x*(1 - x^2)*(1 - x^2/4)"
    plant = kc.plant({"x": equation}, inputs=[], dt=True, params={"a": 0.2})
    return kc.region_of_attraction(plant, None, {"x": (-2.2, 2.2)}, time_limit=1000)


def with_proof(basin, **changes):
    return replace(basin, _survey=replace(basin._survey, proof=replace(basin._proof, **changes)))


def with_ranks(basin, ranks):
    """Give the leaves these ranks, and the other nodes those that go with them."""
    paving = replace(basin._proof.paving, rank=ranks.astype(np.int32))
    for node in np.flatnonzero(paving.child)[::-1]:
        paving.rank[node] = paving.rank[paving.child[node] :][:2].max()
    assert paving.is_well_formed()
    return with_proof(basin, paving=paving)


def test_a_second_equilibrium_is_left_out(basin):
    assert 1.99 < basin.volume <= 2
    assert basin.verify()
    assert with_ranks(basin, basin._proof.paving.rank).verify()
    assert abs(basin.failing_start[0]) == pytest.approx(1, abs=0.01)
    assert "does not settle" in str(basin)


@pytest.mark.parametrize("order", [np.zeros, np.arange])
def test_boxes_cannot_vouch_for_each_other(basin, order):
    """The whole region maps into itself, so only the ranks show that this claim is false."""
    ranks = basin._proof.paving.rank
    claimed = with_ranks(basin, np.where(ranks < OPEN, ranks, 10**6 + order(len(ranks))))
    assert claimed.contains(2.0)
    assert not with_proof(claimed, horizon=100).verify()


def test_a_tampered_basin_does_not_verify(basin):
    proof, other = basin._proof, copy.deepcopy(basin)
    other.plant.params["a"] = -0.2
    moved = replace(proof.paving, middle=1.1 * proof.paving.middle)
    at_root = replace(proof.paving, rank=np.append(0, proof.paving.rank[1:]))
    for tampered in (
        other,
        replace(basin, volume=1.01 * basin.volume),
        replace(basin, region=kc.box(x=(-0.5, 0.5))),
        replace(basin, params=kc.box(a=(-0.1, 0.2))),
        with_proof(basin, core=replace(proof.core, radius=1.5 / abs(proof.core.shape[0, 0]))),
        with_proof(basin, core=replace(proof.core, centre=np.array([2.0]))),
        with_proof(basin, limit=proof.limit + 0.1),
        with_proof(basin, paving=moved),
        with_proof(basin, paving=at_root),
    ):
        assert not tampered.verify()


def test_a_formula_must_be_defined_all_along():
    """The enclosure of the root passes over x < -0.5, where the plant gives NaN."""
    plant = kc.plant({"x": "0.5*x*sqrt(x + 0.5)"}, inputs=[], dt=True)
    basin = kc.region_of_attraction(plant, None, {"x": (-1, 1)}, time_limit=300)
    assert basin.contains([-0.501, -0.49, 0.99]).tolist() == [False, True, True]


@given(seed=st.integers(0, 2**32))
@settings(max_examples=5)
def test_a_paving_answers_as_its_leaves_do(seed):
    rng, paving = np.random.default_rng(seed), Paving.whole(np.zeros(2), np.ones(2), [], 999)
    leaves = np.array([0])
    for _ in range(7):
        some = rng.random(len(leaves)) < 0.9
        axes = rng.integers(2, size=some.sum())
        children = paving.split(leaves[some], axes, *paving.boxes(leaves[some]))
        leaves = np.append(leaves[~some], children)
    ranks = rng.choice([1, 2, OPEN], len(leaves), p=[0.8, 0.1, 0.1])
    for rank in 1, 2:
        paving.prove(leaves[ranks == rank], rank)
    lower, upper = (corner[..., None] for corner in paving.boxes(leaves))
    low = rng.uniform(0, 0.8, (2, 200))
    high, before = low + rng.uniform(0, 0.2, low.shape), rng.choice([2, 3], 200)
    overlaps = np.all((low[:, None] < upper) & (high[:, None] > lower), axis=0)
    holds = np.all((low[:, None] > lower) & (low[:, None] < upper), axis=0)
    assert np.prod(upper - lower, axis=0).sum() == 1
    assert paving.trimmed().is_well_formed()
    assert np.array_equal(paving.contains(low), holds[ranks < OPEN].any(axis=0))
    spoilt = np.any(overlaps & (ranks[:, None] >= before), axis=0)
    assert np.array_equal(paving.covers(low, high, before), ~spoilt)
