"""Averages at their edges: on an uneven grid, of a price that reaches 0, and with no date left."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

import mlmc_dist as md
from benchmarks.exact import lognormal
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.results.report import record
from tests.support import CALL, GBM, REFERENCE, assert_price, job, solve

ASIAN = CALL | {"kind": "asian"}
FIXED = ASIAN | {"monitoring": [], "past_fixings": [100, 121]}
DISCOUNT = math.exp(-0.05)


def paying(time, amount):
    return GBM | {"cash_dividends": {"times": [time], "values": [amount]}}


def geometric_call(strike):
    """On the continuous average, under GBM."""
    return DISCOUNT * lognormal(math.log(100) + 0.015, 0.04 / 3, strike, 1)


def test_even_rows_hold_the_ends_and_the_kept_times_and_tend_to_an_even_density():
    grid = TimeGrid.through([0.01, 0.02, 0.1, 0.97, 1]).balanced()
    for split in (1, 8, 512):
        times = (fine := grid.refined(split)).times[fine.even_rows([0.01, 0.02, 0.97])]
        assert {0, 0.01, 0.02, 0.97, 1} <= set(times)
    assert abs(times - np.linspace(0, 1, len(times))).max() < 2 / len(times) < 0.002


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
@pytest.mark.parametrize(
    ("model", "breaks", "strike", "rmse"),
    [
        (GBM, [0.9], 100, 0.03),
        (GBM | {"dividend": {"times": [0.02, 0.1, 2], "values": [0, 1e-9, 0]}}, None, 125, 0.01),
    ],
    ids=["breaks", "curve"],
)
def test_a_payoff_may_count_the_rows_of_an_uneven_grid(model, breaks, strike, rmse, kind):
    def pay(t, x):
        return (np.exp(np.log(x).mean(axis=0)) - strike).clip(min=0)

    contract = md.Payoff(function=pay, maturity=1, breaks=breaks)
    assert_price(solve(job(model, contract, kind=kind, rmse=rmse)), geometric_call(strike), rmse)


def test_a_payoff_sees_both_sides_of_a_dividend():
    def pay(t, x):
        k = np.diff(t).argmin()
        return {"price": x.mean(axis=0), "drop": x[k] - x[k + 1]}

    contract = md.Payoff(function=pay, maturity=1, extra_outputs=["drop"])
    result = solve(job(paying(0.3, 5), contract, kind="auto", rmse=0.03))
    assert_price(result, DISCOUNT * (100 * math.expm1(0.05) - 5 * math.expm1(0.035)) / 0.05, 0.03)
    assert result["output_value"].item() == pytest.approx(5 * DISCOUNT, rel=1e-4)


@pytest.mark.parametrize("monitoring", [500, "continuous"])
def test_a_geometric_average_is_zero_once_the_price_is(monitoring):
    put = ASIAN | {"right": "put", "average": "geometric", "monitoring": monitoring}
    result = solve(job(paying(0.999, 1000), put, kind="auto", rmse=0.5))
    assert result["price"] == pytest.approx(100 * DISCOUNT)


def test_a_dividend_at_maturity_is_no_part_of_a_continuous_average():
    call = ASIAN | {"average": "geometric"}
    result = solve(job(paying(1, 1000), call, kind="auto", rmse=0.01))
    assert_price(result, geometric_call(100), 0.01)


def test_the_delta_of_a_geometric_average_that_may_fall_to_zero():
    """With 99 past fixings, it is nearly 100 if the price outlasts the dividend."""

    def price(spot):
        def paid(z):
            left = max(spot * math.exp(0.03 + 0.2 * z) - 90, 0)
            return 100 * (left / 100) ** 0.01 * norm.pdf(z)

        return DISCOUNT * quad(paid, (math.log(90 / spot) - 0.03) / 0.2, 9)[0]

    call = ASIAN | {"average": "geometric", "strike": 0, "monitoring": 1}
    source = job(paying(1, 90), call | {"past_fixings": [100] * 99}, kind="auto", rmse=0.02)
    result = solve(source, {"method.greeks": ["delta"]})
    assert_price(result, price(100), 0.02)
    delta = record(result)["greeks"]["delta"]
    assert abs(delta["value"] - (price(100.1) - price(99.9)) / 0.2) < 4 * delta["std_error"] < 0.05
    with pytest.raises(md.JobError, match="takes the price to 0"):
        solve(job(paying(0.5, 90), call | {"monitoring": "continuous"}, rmse=1, greeks=["delta"]))


@pytest.mark.parametrize("kind", ["auto", "mlmc", "mc", "unbiased"])
@pytest.mark.parametrize("model", [GBM, REFERENCE["heston-call"]["model"]], ids=["gbm", "heston"])
@pytest.mark.parametrize(
    ("changes", "paid"), [({}, 10.5), ({"average": "geometric"}, 10), ({"right": "put"}, 0)]
)
def test_with_all_its_fixings_past_an_asian_pays_a_known_amount(changes, paid, model, kind):
    result = solve(job(model, FIXED | changes, kind=kind, rmse=1e-3))
    assert result.attrs["status"] == "converged"
    assert result["price"] == pytest.approx(paid * DISCOUNT) == result["reference"]
    assert result["rmse"] < 1e-9


def test_and_has_the_greeks_of_a_bond():
    kinds, value = ["delta", "gamma", "vega", "rho", "theta"], 10.5 * DISCOUNT
    result = solve(job(GBM, FIXED | {"monitoring": 0}, kind="auto", rmse=0.01, greeks=kinds))
    np.testing.assert_allclose(result["greek_value"], [0, 0, 0, -value, 0.05 * value], atol=1e-6)


def test_or_with_a_floating_strike_is_european():
    result = solve(job(GBM, FIXED | {"strike": None}, kind="auto", rmse=0.002))
    exact = DISCOUNT * lognormal(math.log(100) + 0.03, 0.04, 110.5, 1)
    assert_price(result, exact, 0.002)
    assert result["reference"] == pytest.approx(exact)


def test_an_average_of_nothing_is_refused():
    with pytest.raises(md.JobError, match=r"contract\.monitoring is \[\].*past_fixings"):
        md.Job(**job(GBM, ASIAN | {"monitoring": []}, rmse=1))
