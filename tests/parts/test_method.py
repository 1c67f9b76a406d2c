"""A user's method chooses the samples. The estimate, its error and its status are ours."""

import pytest

import mlmc_dist as md
from mlmc_dist import parts
from tests.parts.documented import gap_price
from tests.support import CALL, GBM, assert_price, solve


def planning(plan, **keys):
    class Given(parts.Method):
        kind: str = "given"

        def plan(self, estimate):
            return plan(estimate) if callable(plan) else plan

    return {"model": GBM, "contract": CALL, "method": Given(scheme="euler", **keys)}


def test_the_manuals_method_adds_levels_until_the_bias_is_small(textbook):
    method = {"kind": "textbook", "rmse": 0.02, "scheme": "euler"}
    result = solve({"model": GBM, "contract": CALL, "method": method})
    assert result.attrs["status"] == "converged"
    assert result["level"].max() > 2
    assert_price(result, gap_price(100), 0.02)


def test_it_gets_the_samples_that_it_asks_for():
    result = solve(planning({1: 4000, 3: 500}))
    assert result.attrs["status"] == "complete"
    assert result["level"].values.tolist() == [1, 3]
    assert result["samples"].values.tolist() == [4000, 500]


def test_stopping_short_of_its_rmse_is_not_convergence():
    result = solve(planning({0: 1000, 1: 1000, 2: 1000}, rmse=0.01))
    assert result.attrs["status"] == "unresolved"
    assert "stopped short of method.rmse" in result.attrs["warnings"]


def test_one_that_never_stops_is_held_to_its_cost():
    def doubling(estimate):
        return {0: 2 * estimate.levels[0].samples if estimate.levels else 1000}

    result = solve(planning(doubling, max_cost=1e5))
    assert result.attrs["status"] == "max_cost"
    assert result["samples"].values.tolist() == [64_000]


def test_it_serves_a_book_and_a_grid(textbook, gap):
    book = {"kind": "book", "trades": [gap, md.European(**CALL)]}
    grid = {"method.first_samples": [500]}
    result = solve({"model": GBM, "contract": book, "method": textbook(rmse=0.2), "grid": grid})
    assert_price(result.squeeze(), gap_price() + gap_price(100), 0.2)


@pytest.mark.parametrize(
    ("plan", "complaint"),
    [
        ([1000], "Return a dict"),
        ({}, "no samples at first"),
        ({-1: 10}, "plan.. returned"),
        ({0: float("nan")}, "plan.. returned"),
        (lambda so_far: {1: 10} if so_far.levels else {0: 10, 2: 10}, "skipped level 1"),
    ],
)
def test_a_plan_that_cannot_be_followed_is_explained(plan, complaint):
    with pytest.raises(md.JobError, match=complaint):
        solve(planning(plan))
