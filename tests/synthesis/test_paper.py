"""The paper's example."""

import control as ct
import numpy as np
import pytest

import pykoopctl as kc
from tests.plants import PRINTED_EDMD

#: B̂ as the paper prints it, and its ℓ2, generalised H2, amplitude and peak-to-peak bounds.
TABLE = {
    "l2": ([1, 3.3700, -1.0600], [22.8026, 9.4207, 85.844, 23.827]),
    "h2": ([1, 3.9602, -0.2157], [23.5944, 9.1552, 73.778, 25.275]),
    "edmd": (PRINTED_EDMD, [36.8768, 14.2335, 94.678, 36.877]),
}


@pytest.mark.parametrize(
    ("synthesise", "row", "column"), [(kc.l2_optimal, "l2", 0), (kc.h2_optimal, "h2", 1)]
)
def test_the_optima_on_the_full_grid(paper_lpv, paper_grid, synthesise, row, column):
    assert len(paper_grid) == 97_869
    model = synthesise(paper_lpv, paper_grid)
    np.testing.assert_allclose(model.B.ravel(), TABLE[row][0], atol=5e-5)
    assert model.certificate.gamma == pytest.approx(TABLE[row][1][column], abs=5e-5)


def test_table_1(paper_lpv, paper_grid):
    table = kc.compare(paper_lpv, {name: B for name, (B, _) in TABLE.items()}, paper_grid)
    errors = np.abs(table.to_pandas().to_numpy() - [row for _, row in TABLE.values()])
    assert np.all(errors <= [2e-4, 1e-4, 1e-3, 1e-3])
    assert "36.8768" in str(table)


def test_the_l2_bounds_are_tight(paper_lpv, paper_grid):
    for B_hat, (expected, *_) in TABLE.values():
        error = kc.error_system(paper_lpv, B_hat, paper_grid)
        corners = [error.frozen([x1, 0], [u]) for x1 in (-2.5, 2.5) for u in (-1.6, 2)]
        slycot = max(ct.linfnorm(system)[0] for system in corners)
        assert slycot == pytest.approx(expected, abs=3e-4)
        assert kc.certify(error, "inf").lower == pytest.approx(slycot, rel=1e-7)


@pytest.mark.parametrize(
    ("synthesise", "best"), [(kc.l2_optimal, 22.9663), (kc.h2_optimal, 9.2117)]
)
@pytest.mark.parametrize(("method", "within"), [("auto", 1.001), ("polytope", 1.01), ("lfr", 1.01)])
def test_the_whole_box(paper, paper_lpv, synthesise, best, method, within):
    certificate = synthesise(paper_lpv, paper.region, method=method).certificate
    assert best <= certificate.gamma <= best * within
    assert (certificate.method, certificate.proven, certificate.verify()) == (method, True, True)


def test_one_polytope_over_the_ranges(paper, paper_lpv):
    corners = [[1, s, 1.4 * x + u] for x in (-2.5, 2.5) for s in (0, 6.25) for u in (-1.6, 2.1)]
    for synthesise, expected in ((kc.l2_optimal, 27.900), (kc.h2_optimal, 10.519)):
        model = synthesise(paper_lpv, paper.region, method="polytope", vertices=corners)
        assert model.certificate.gamma == pytest.approx(expected, abs=1e-3)
    with pytest.raises(kc.KoopmanError, match="does not enclose"):
        kc.l2_optimal(
            paper_lpv, paper.region, method="polytope", vertices=np.divide(corners, 2).tolist()
        )


def test_gridding_a_box(paper, paper_lpv):
    model = kc.l2_optimal(
        paper_lpv, paper.region, method="grid", resolution={"x1": 5, "x2": 2, "u": 3}
    )
    assert len(model.certificate.region) == 30
    assert "nothing is proven between" in " ".join(str(model.certificate).split())
