"""A book's trades have the prices that they have alone, and its error is that of their sum."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from benchmarks.exact import formula
from mlmc_dist.core.problem import Numerics
from mlmc_dist.core.terms import Batch, Series, Term
from mlmc_dist.job.study import Problem
from tests.support import assert_price, assert_same_mean, solve

GBM = {"kind": "gbm", "spot": 100, "rate": 0.03, "volatility": 0.2}
CALL = {"kind": "european", "right": "call", "strike": 100, "maturity": 1}
PUT = {**CALL, "right": "put"}
FORWARD = {"kind": "forward", "strike": 100, "maturity": 1}
AMERICAN = {**PUT, "kind": "bermudan", "dates": 4}

_JUMPS = {"intensity": [1, 2], "jump_mean": [-0.1, 0.05], "jump_std": 0.15}
_PAIR = {"spot": [100, 90], "rate": 0.03, "correlation": [[1, 0.6], [0.6, 1]]}
_SURFACE = {"times": [0.25, 1], "spots": [50, 160], "values": [[0.3, 0.2], [0.28, 0.22]]}
_FOUR = [[1, 0.5, -0.6, 0], [0.5, 1, 0, -0.4], [-0.6, 0, 1, 0], [0, -0.4, 0, 1]]
_VARIANCES = {"v0": [0.04, 0.09], "kappa": 2, "theta": 0.06, "xi": 0.3, "correlation": _FOUR}
MARKETS = {
    "gbm": {
        "volatility": [{"times": [0.3, 1], "values": [0.3, 0.2]}, 0.35],
        "cash_dividends": [{"times": [0.4], "values": [3]}, 0],
    },
    "merton": {"volatility": [0.2, 0.3], **_JUMPS},
    "bates": {**_VARIANCES, **_JUMPS},
    "local": {"volatility": _SURFACE},
}
_NOTE = {"kind": "autocall", "dates": 3, "notional": 10, "coupon": 0.02, "coupon_level": 0.8}
_NOTE |= {"trigger": 1, "protection": 0.7, "maturity": 0.6}
_BARRIER = {**CALL, "kind": "barrier"}
MIXED = [
    ("A", CALL),
    ("B", {**PUT, "maturity": 0.37}),
    ("A", {**FORWARD, "maturity": 0.5}),
    ("B", {**PUT, "kind": "digital", "cash": 10, "maturity": 0.8}),
    ("A", {**CALL, "kind": "asian", "maturity": 0.9, "monitoring": 12}),
    ("A", {**PUT, "kind": "asian", "strike": 95, "maturity": 0.9, "monitoring": 12}),
    ("A", {**CALL, "kind": "asian", "maturity": 0.6}),
    ("A", {**_BARRIER, "maturity": 0.7, "barrier": 85, "knock": "down-out", "rebate": 2}),
    ("A", {**_BARRIER, "maturity": 0.65, "barrier": 120, "knock": "up-in", "monitoring": 5}),
    ("B", {"kind": "lookback", "right": "call", "maturity": 0.55}),
    ("A", {"kind": "cliquet", "maturity": 0.75, "dates": 3, "notional": 100, "cap": 0.05}),
    ("A", {**CALL, "strike": 90, "maturity": 0}),
    (None, _NOTE),
    (None, {**CALL, "maturity": 0.6, "underlying": "basket", "weights": [0.5, 0.6]}),
    (None, {"kind": "exchange", "maturity": 0.45}),
]


def book(trades, model=GBM, seed=0, **method):
    contract = {"kind": "book", "trades": trades}
    return {"seed": seed, "model": model, "contract": contract, "method": method}


def exact(contract, model=GBM):
    return formula(model, contract)


def market(kind):
    return {"kind": kind, **_PAIR, **MARKETS[kind]}


def alone(model, asset):
    """The model of one asset, written out by hand."""
    if asset is None:
        return model
    k, keys = "AB".index(asset), model.keys() - {"correlation"}
    own = {key: model[key][k] if isinstance(model[key], list) else model[key] for key in keys}
    return own | ({"rho": _FOUR[k][2 + k]} if "v0" in model else {})


def mixed(kind):
    trades = [{"asset": asset, **one} for asset, one in MIXED]
    return trades, market(kind) | {"names": ["A", "B"]}


@pytest.mark.parametrize("kind", MARKETS)
def test_every_trade_has_its_price_alone(kind):
    result = solve(book(*mixed(kind), output_rmse=0.06))
    assert result.attrs["status"] == "converged"
    assert result["trade_rmse"].max() <= 0.06
    for k, (asset, contract) in enumerate(MIXED):
        job = {"model": alone(market(kind), asset), "contract": contract, "method": {"rmse": 0.04}}
        own, trade = solve(job), result.isel(trade=k)
        error = math.hypot(own["rmse"], trade["trade_rmse"])
        assert abs(own["price"] - trade["trade_price"]) <= 4 * error + 1e-12, contract
    assert float(result["price"]) == pytest.approx(float(result["trade_price"].sum()))


def test_a_level_has_one_mean_whether_fine_or_coarse():
    job = md.Job(**book(*mixed("bates"), rmse=1))
    sampler = Problem.of(job.model, job.contract).sampler(Numerics())
    lower, upper = (
        sampler.sample(Batch(0, "test", Series(term), 0, 2**15))["trades"]
        for term in (Term(0), Term(1, 0))
    )
    for k in range(len(MIXED)):
        assert_same_mean(lower.component(k).fine, upper.component(k).coarse, max_std_error=0.25)
    assert upper.correction.variance.sum() < lower.correction.variance.sum() / 20


@pytest.mark.parametrize("rho", [-0.8, 0, 0.99])
def test_the_error_has_the_correlation_of_the_trades_in_it(rho):
    """Two forwards on two assets, to different dates. Many others put those off the skeleton."""
    model = {**GBM, "spot": [100, 100], "rate": 0, "correlation": [[1, rho], [rho, 1]]}
    idle = [{**FORWARD, "asset": 1, "maturity": k / 131, "quantity": 0} for k in range(1, 200)]
    pair = [{**FORWARD, "asset": 1}, {**FORWARD, "asset": 2, "maturity": 0.9, "quantity": -1}]
    result = solve(book(pair + idle, model, kind="mc", steps=1, samples=4e4))
    variance = 1e4 * (math.exp(0.04) + math.exp(0.036) - 2 * math.exp(rho * 0.036))
    assert float(result["std_error"]) == pytest.approx(math.sqrt(variance / 4e4), rel=0.03)


def test_trades_on_grids_of_their_own_see_the_same_jumps():
    model = {**alone(market("merton"), "B"), "volatility": 0.01}
    never = {**CALL, "kind": "barrier", "barrier": 1e-3, "knock": "down-out", "maturity": 0.5}
    trades = [never, {**CALL, "maturity": 0.5, "quantity": -1}, {**CALL, "quantity": 0}]
    result = solve(book(trades, model, kind="mc", steps=1, samples=1e4))
    assert result["trade_std_error"][0] > 0.03
    assert float(result["fine_variance"][0]) < 1e-9


def test_a_book_that_nets_to_nothing_still_prices_its_trades():
    result = solve(book([{**CALL, "quantity": 5}, {**CALL, "quantity": -5}], rmse=1e-9))
    assert (float(result["price"]), result.attrs["status"]) == (0, "converged")
    assert abs(result["trade_price"] - exact(CALL)).max() < 4 * result["trade_rmse"].max() < 1


def test_put_call_parity_leaves_rounding_alone():
    trades = [CALL, {**PUT, "quantity": -1}, {**FORWARD, "quantity": -1}]
    result = solve(book(trades, kind="mlmc", rmse=1e-9))
    assert_price(result, 0, 1e-9)


@pytest.mark.parametrize(
    "rare",
    [
        [({**CALL, "strike": 240}, 1e5)],
        [({**CALL, "strike": 42}, 1e5), ({**FORWARD, "strike": 42}, -1e5)],
    ],
    ids=["out of the money", "a hedged one in the money"],
)
def test_the_total_allows_for_an_event_that_other_trades_hide(rare):
    trades = [CALL, *({**one, "quantity": quantity} for one, quantity in rare)]
    result = solve(book(trades, kind="mc", steps=1, samples=4000))
    missed = sum(quantity * exact(one) for one, quantity in rare)
    assert float(result["fine_variance"][0]) < 300, "no sample has shown it"
    assert result["std_error"] > missed


def test_a_trade_that_never_pays_has_an_error_of_its_own_size():
    digital = {**CALL, "kind": "digital", "strike": 1000}
    result = solve(book([CALL, digital, {**digital, "cash": 1000}], rmse=0.1))
    _, small, large = result["trade_rmse"].values
    assert large == pytest.approx(1000 * small)
    assert 0 < small < 0.01


def test_greeks_go_by_name_and_add_up():
    model = {**GBM, "spot": [100, 90, 5], "volatility": [0.2, 0.3, 0.1], "names": ["A", "B", "C"]}
    held = [("A", 2, 100, 1), ("A", -1, 110, 1), ("A", 1, 100, 0.3), ("B", 3, 100, 0.5)]
    trades = [
        {**CALL, "asset": a, "quantity": q, "strike": k, "maturity": t} for a, q, k, t in held
    ]
    result = solve(book(trades, model, rmse=0.005, greeks=["delta", "gamma", "vega", "rho"]))
    expected = dict.fromkeys(result["greek"].values, 0.0)
    for asset, quantity, strike, time in held:
        spot, sigma = {"A": (100, 0.2), "B": (90, 0.3)}[asset]
        d = (math.log(spot / strike) + (0.03 + sigma**2 / 2) * time) / (sigma * time**0.5)
        expected[f"delta_{asset}"] += quantity * norm.cdf(d)
        expected[f"gamma_{asset}"] += quantity * norm.pdf(d) / (spot * sigma * time**0.5)
        expected[f"vega_{asset}"] += quantity * spot * norm.pdf(d) * time**0.5
        paid = strike * math.exp(-0.03 * time) * norm.cdf(d - sigma * time**0.5)
        expected["rho"] += quantity * time * paid
    values, errors = np.array(list(expected.values())), result["greek_std_error"].values
    assert len(values) == 10
    assert (errors <= 0.01 * abs(values)).all()
    assert (abs(result["greek_value"].values - values) <= 4 * errors).all()


def test_early_exercise_brings_its_bounds_and_its_greeks():
    trades = [{**AMERICAN, "quantity": -2}, {**PUT, "quantity": 2}, {**AMERICAN, "quantity": -1}]
    result = solve(book(trades, rmse=0.05, greeks=["delta"]))
    assert result.attrs["status"] == "converged"
    assert_price(result, 2 * exact(PUT) - 3 * exact(AMERICAN), 0.05)
    assert float(result["bias"]) == pytest.approx(3 * float(result["trade_bias"][0]))
    up, down = (
        2 * exact(PUT, GBM | {"spot": x}) - 3 * exact(AMERICAN, GBM | {"spot": x})
        for x in (100.5, 99.5)
    )
    assert abs(result["greek_value"][0] - (up - down)) < 4 * result["greek_std_error"][0] < 0.1


@pytest.mark.parametrize(
    ("trades", "method", "advice"),
    [
        ([{**PUT, "kind": "american"}, CALL], {"rmse": 0.02, "steps": 4}, "Raise method.steps"),
        ([AMERICAN, {**PUT, "quantity": -1}], {"relative_rmse": 0.02}, "offset each other"),
    ],
)
def test_a_book_with_early_exercise_that_misses_its_target_says_so(trades, method, advice):
    result = solve(book(trades, **method))
    assert result["rmse"] > method.get("rmse", 0.02 * result["price"])
    assert result.attrs["status"] == "wide_gap"
    assert advice in result.attrs["warnings"]


def test_bounds_may_miss_their_share_of_a_target_that_the_book_meets():
    american = {**PUT, "kind": "american"}
    alone = float(solve(book([american], rmse=0.05, steps=4))["rmse"])
    result = solve(book([american, CALL], rmse=1.5 * alone, steps=4))
    assert result["trade_rmse"][0] > 0.75 * alone
    assert (result.attrs["status"], result.attrs["warnings"]) == ("converged", "")


def test_own_equations_and_payoffs_may_be_in_a_book():
    model = md.SDE(
        spot=[100, 90],
        names=["A", "B"],
        rate=0.03,
        drift=lambda t, x: 0.03 * x,
        diffusion=lambda t, x: 0.2 * x,
    )
    own = md.Payoff(function=lambda t, x: np.maximum(x[-1] - 100, 0), maturity=0.5, monitoring=1)
    trades = [{**CALL, "asset": "B"}, {"asset": "A", "contract": own}]
    result = solve(book(trades, model, output_rmse=0.1))
    expected = exact(CALL, GBM | {"spot": 90}), exact(CALL | {"maturity": 0.5})
    assert result.attrs["status"] == "converged"
    assert (abs(result["trade_price"] - expected) < 4 * result["trade_rmse"]).all()


@pytest.mark.parametrize("jumps", [{}, {"intensity": 1, "jump_mean": -0.1, "jump_std": 0.1}])
def test_trades_on_dates_share_an_exact_variance(jumps):
    model = {"kind": "bates" if jumps else "heston", "spot": 100, "rate": 0.03, "v0": 0.04}
    model |= {"kappa": 0.5, "theta": 0.04, "xi": 1, "rho": -0.9, **jumps}
    trades = [CALL, {**PUT, "maturity": 0.4}, {**CALL, "kind": "digital", "maturity": 0.7}]
    result = solve(book(trades, model, output_rmse=0.02, scheme="chi-square"))
    errors = result["trade_price"] - [exact(one, model) for one in trades]
    assert (abs(errors) < 4 * result["trade_rmse"]).all()
    assert result["trade_rmse"].max() <= 0.02
    with pytest.raises(md.JobError, match="cannot share"):
        solve(book([CALL, {**CALL, "kind": "asian"}], model, rmse=1, scheme="chi-square"))


def test_statistics_are_of_the_total():
    """Knocked in or out it is a call, and with a short put that is a forward."""
    barrier = {**CALL, "kind": "barrier", "barrier": 90}
    trades = [{**barrier, "knock": x} for x in ("down-in", "down-out")] + [{**PUT, "quantity": -1}]
    result = solve(book(trades) | {"statistics": {"quantiles": [0.1], "rmse": 0.2}})
    quantile = 100 * math.exp(-0.03) * math.expm1(0.01 + 0.2 * norm.ppf(0.1))
    assert abs(result["statistic_value"][0] - quantile) < 4 * result["statistic_rmse"][0] <= 0.8


def test_the_scale_of_the_currency_leaves_the_cost_alone():
    trades = [{**CALL, "quantity": 3}, {**PUT, "maturity": 0.5, "quantity": -1}]
    larger = [{**one, "quantity": 1024 * one["quantity"]} for one in trades]
    small, large = solve(book(trades, rmse=0.01)), solve(book(larger, rmse=10.24))
    assert (1024 * small["price"], small["cost"]) == (large["price"], large["cost"])


@pytest.mark.parametrize("far", [PUT | {"strike": 35}, CALL | {"strike": 260}], ids=["put", "call"])
def test_the_total_allows_for_a_larger_jump_as_its_trade_would_alone(far):
    """The samples hold some 200 jumps, and none is large enough to pay."""
    model = GBM | {"kind": "merton", "volatility": 0.01, "intensity": 0.1}
    model, far = model | {"jump_mean": -0.1, "jump_std": 0.3}, far | {"maturity": 0.25}
    single, whole = (
        solve({"model": model, "contract": one, "method": md.MC(samples=8192, steps=1)})
        for one in (far, md.Book(trades=[far | {"id": "A"}]))
    )
    assert whole["price"] == 0 < single["reference"]
    assert whole["std_error"].item() == pytest.approx(single["std_error"].item())
