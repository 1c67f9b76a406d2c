"""A double well, whose paths blow up now and then on a level that 128 of them show to be stable."""

import numpy as np
import pytest

import mlmc_dist as md
from tests.support import assert_price, job, solve

WELL = md.SDE(spot=2, drift=lambda t, x: x - x**3, diffusion=lambda t, x: 1.0)
SQUARE = md.Payoff(function=lambda t, x: x[-1] ** 2, maturity=3, monitoring=1)
EXACT = 0.8947  # by finite differences


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
def test_the_sum_starts_again_above_the_level(kind):
    results = [solve(job(WELL, SQUARE, seed, kind=kind, rmse=0.01)) for seed in range(7)]
    for result in results:
        assert result.attrs["status"] == "converged"
        assert_price(result, EXACT, 0.01)
    assert sum("the sum starts on level 4" in x.attrs["warnings"] for x in results) >= 2


def test_what_was_dropped_counts_in_the_cost():
    result = solve(job(WELL, SQUARE, kind="auto", rmse=0.01, max_cost=1e6))
    assert "the sum starts on level 4" in result.attrs["warnings"]
    assert 0.9e6 < result["cost"] <= 1e6
    assert_price(result, EXACT, 0.05)


def test_so_it_does_for_a_book():
    call = {"kind": "european", "right": "call", "strike": 0.5, "maturity": 3}
    book = md.Book(trades=[call | {"id": "A"}, call | {"id": "B", "right": "put"}])
    steep = md.SDE(**WELL.table() | {"diffusion": lambda t, x: 1.3})
    results = [solve(job(steep, book, seed, kind="auto", rmse=0.01)) for seed in range(4)]
    assert any("the sum starts" in x.attrs["warnings"] for x in results)
    tamed = solve(job(steep, book, kind="auto", scheme="tamed", rmse=0.005))
    for result in results:
        assert_price(result, tamed["price"].item(), 0.01)


def test_a_run_that_is_held_to_that_level_names_the_cure():
    result = solve(job(WELL, SQUARE, kind="auto", rmse=0.01, coarsest_level=3))
    assert result.attrs["status"] == "too_costly"
    assert 'method.scheme = "tamed"' in result.attrs["warnings"]
    assert "rmse" not in result.attrs["warnings"]


def test_a_function_that_fails_on_every_level_is_still_an_error():
    root = md.Payoff(
        function=lambda t, x: np.abs(x[-1]) * np.where(x[-1] > -1.5, 1, np.nan), maturity=3
    )
    with pytest.raises(md.SamplingError, match=r"not finite.*guard its roots"):
        solve(job(WELL, root, kind="auto", rmse=0.01))
