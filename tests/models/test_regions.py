import control as ct
import numpy as np
import pytest

import pykoopctl as kc


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: kc.box(x=(1, -1)), "x is reversed"),
        (lambda: kc.box(x=(0, np.inf)), "unbounded"),
        (lambda: kc.box(x=(0, np.nan)), "finite"),
        (lambda: kc.box(x=(0, 1, 2)), "use grid"),
        (lambda: kc.box(), "by name"),
        (lambda: kc.grid(x=np.arange(1, -1, 0.1)), "x is empty"),
        (lambda: kc.grid(x=np.eye(2)), "flat list"),
        (lambda: kc.grid(x="wide"), "real numbers"),
        (lambda: kc.points(x=[1, 2], u=[1]), "x has 2, u has 1"),
    ],
)
def test_bad_regions(make, cause):
    with pytest.raises(kc.KoopmanError, match=cause):
        make()


def test_names_must_match_the_plant(paper_lpv):
    with pytest.raises(kc.KoopmanError, match="'X1'.*Did you mean 'x1'"):
        kc.l2_optimal(paper_lpv, kc.box(X1=(0, 1), x2=(0, 1), u=(0, 1)))
    with pytest.raises(kc.KoopmanError, match="x2 is missing"):
        kc.l2_optimal(paper_lpv, kc.box(x1=(0, 1), u=(0, 1)))


def test_a_huge_grid_is_refused_with_its_size(paper_lpv):
    axis = np.linspace(0, 1, 100_000)
    with pytest.raises(kc.KoopmanError, match="10,000,000,000 points"):
        kc.l2_optimal(paper_lpv, kc.grid(x1=axis, x2=axis, u=axis))


def test_the_papers_step_response_leaves_its_region(paper):
    run = ct.input_output_response(paper.plant, np.arange(10), 1.0, [1, 1])
    # x1 = 10/3 - (7/3)·0.7ᵏ first passes 2.5 at k = 3.
    assert paper.region.exit_time(run) == 3
    assert not paper.region.contains(run)
    calm = ct.input_output_response(paper.plant, np.arange(10), 0.1, [1, 1])
    assert paper.region.exit_time(calm) is None
    assert paper.region.contains(calm)


def test_a_dict_gives_the_same_region():
    assert (
        kc.box({"x": (0, 1)}, u=(2, 3)) == kc.box(u=[2, 3], x=[0, 1]) != kc.grid(x=[0, 1], u=[2, 3])
    )


def test_delayed_copies_with_one_range_are_listed_once():
    lags = {f"u_lag{k}": (0, 1) for k in range(1, 5)}
    region = kc.box(a=(0, 1), b=(0, 1), c=(0, 1), **lags, u_lag5=(0, 2), u=(0, 2))
    assert str(region).endswith(
        "b in [0, 1], c in [0, 1], u_lag1 to u_lag4 in [0, 1], u_lag5 in [0, 2], u in [0, 2]"
    )
