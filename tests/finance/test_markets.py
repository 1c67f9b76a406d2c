"""Curves, cash dividends and local volatility, and the trades that a desk prices on them."""

import numpy as np
import pytest
from scipy import signal, stats

import mlmc_dist as md
from mlmc_dist.job.loading import load_job
from tests.support import CALL, GBM, MARKET, REFERENCE, assert_price, job, market_job, solve

CURVES, LOCAL = MARKET["curves-call"]["model"], MARKET["local-put"]["model"]
RATES = {key: CURVES[key] for key in ("rate", "dividend")}
DIVIDENDS = {"cash_dividends": {"times": [0.25, 0.75], "values": [2, 3]}}
HESTON, MERTON = REFERENCE["heston-call"]["model"], REFERENCE["merton-call"]["model"]
BATES = MARKET["bates-call"]["model"]
FORWARD = {"kind": "forward", "strike": 90, "maturity": 1}
AMERICAN = {**CALL, "kind": "american", "right": "put"}


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
@pytest.mark.parametrize("name", MARKET)
def test_the_exact_prices(name, kind):
    exact, contract = MARKET[name]["price"], MARKET[name]["contract"]["kind"]
    rmse = exact * (1e-4 if contract == "autocall" else 1e-3)
    result = solve(market_job(name, kind=kind, rmse=rmse))
    assert result.attrs["status"] == "converged"
    assert_price(result, exact, 5 * rmse if contract in ("american", "bermudan") else rmse)
    assert not abs(result["reference"] - exact) > 2e-5 * exact


@pytest.mark.parametrize("name", ["asian-call", "down-out-call", "lookback-call"])
def test_a_flat_curve_is_its_value(name):
    def on(wobble):
        curves = {
            key: {"times": [0.3, 0.5, 2], "values": [GBM[key], GBM[key] + wobble, GBM[key]]}
            for key in ("rate", "volatility")
        }
        return solve(job(GBM | curves, REFERENCE[name]["contract"], kind="auto", rmse=0.002))

    assert on(0).equals(solve(job(GBM, REFERENCE[name]["contract"], kind="auto", rmse=0.002)))
    assert_price(on(1e-9), REFERENCE[name]["price"], 0.002)


@pytest.mark.parametrize("name", ["call", "digital", "asian-call", "down-out-call"])
def test_a_flat_surface_is_gbm(name):
    surface = {"times": [0.5], "spots": [90, 110], "values": [["20%", "20%"]]}
    local = GBM | {"kind": "local", "volatility": surface}
    result = solve(job(local, REFERENCE[name]["contract"], kind="auto", rmse=0.005))
    assert_price(result, REFERENCE[name]["price"], 0.005)


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
@pytest.mark.parametrize("model", [GBM, HESTON, MERTON, BATES, LOCAL], ids=lambda one: one["kind"])
def test_a_forward_on_curves_and_dividends_under_every_model(model, kind):
    times, amounts = np.array([0.25, 0.75, 1]), np.array([2, 3, 1])
    interest = np.interp(times, [0, 0.25, 1], [0, 0.005, 0.035])
    yields = np.interp(times, [0.5, 2], [0, 0.04])
    exact = np.exp(-yields[-1]) * (100 - amounts @ np.exp(yields - interest)) - 90 * np.exp(-0.035)
    paying = model | RATES | {"cash_dividends": {"times": times, "values": amounts}}
    assert_price(solve(job(paying, FORWARD, kind=kind, rmse=0.02)), exact, 0.02)


def test_a_dividend_does_not_take_the_price_below_zero():
    ruin = GBM | {"cash_dividends": {"times": [0.5], "values": [1e4]}}
    result = solve(job(ruin, CALL | {"right": "put"}, kind="auto", rmse=0.01))
    assert result["price"] == pytest.approx(100 * np.exp(-0.05))


def test_a_bridge_sees_both_sides_of_a_dividend():
    """With next to no volatility, the price rises to 102.53 and then drops to 92.53."""
    model = GBM | {"volatility": 1e-4, "cash_dividends": {"times": [0.5], "values": [10]}}
    for right, exact in (("call", 100 * np.exp(0.025) - 100), ("put", 110 - 100 * np.exp(0.025))):
        result = solve(
            job(model, CALL | {"kind": "lookback", "right": right}, kind="auto", rmse=1e-3)
        )
        assert_price(result, exact * np.exp(-0.05), 1e-3)


@pytest.mark.parametrize("weights", [None, [1]])
def test_a_digital_sees_a_dividend_at_maturity(weights):
    digital = CALL | {"kind": "digital", "weights": weights, "underlying": weights and "basket"}
    exact = solve(job(HESTON, CALL | {"kind": "digital", "strike": 110}, rmse=1))["reference"]
    paying = HESTON | {"cash_dividends": {"times": [1], "values": [10]}}
    assert_price(solve(job(paying, digital, kind="auto", rmse=0.001)), float(exact), 0.001)


def test_a_dividend_tomorrow_has_its_own_step_in_the_longest_life():
    model = GBM | {"rate": 0, "cash_dividends": {"times": [1 / 365], "values": [5]}}
    contract = {
        "kind": "barrier",
        "cash": 1,
        "barrier": 101,
        "knock": "up-out",
        "window": [0, 0.25],
    }
    short, long = (
        solve(job(model, contract | {"maturity": x}, kind="auto", rmse=5e-4)) for x in (1, 200)
    )
    assert_price(long, float(short["price"]), 5e-4)


def test_correlated_assets_with_their_own_curves():
    """Their moves are only correlated while both have a volatility."""
    early = {"times": [0.5, 1], "values": [0.4, 0.4 * 0.5**0.5]}
    late = {"times": [0.5, 1], "values": [0, 0.3 * 0.5**0.5]}
    pair = GBM | {"spot": [100, 95], "correlation": [[1, 0.9], [0.9, 1]]}
    flat = pair | {"volatility": [0.4 * 0.5**0.5, 0.3 * 0.5**0.5], "correlation": None}
    exchange = {"kind": "exchange", "maturity": 1}
    result = solve(job(pair | {"volatility": [early, late]}, exchange, kind="auto", rmse=0.005))
    assert_price(result, float(solve(job(flat, exchange, rmse=1))["reference"]), 0.005)


def test_only_the_asset_that_has_dividends_pays_them():
    pair = GBM | {"spot": [100, 50], "cash_dividends": [0, DIVIDENDS["cash_dividends"]]}
    for weights, exact in (([1, 0], 100), ([0, 1], 50 - 2 * np.exp(-0.0125) - 3 * np.exp(-0.0375))):
        contract = FORWARD | {"strike": 0, "underlying": "basket", "weights": weights}
        assert_price(solve(job(pair, contract, kind="auto", rmse=0.002)), exact, 0.002)


def test_a_bermudan_under_jumps_against_a_convolution():
    logs, h = np.linspace(-5, 5, 20_001), 0.25
    drift = (0.05 - 0.02 - np.expm1(-0.1 + 0.02)) * h
    density = sum(
        stats.poisson.pmf(n, h) * stats.norm.pdf(-logs, drift - 0.1 * n, np.sqrt(0.04 * (h + n)))
        for n in range(12)
    )
    values = 0 * logs
    for _ in range(4):
        values = np.maximum(values, 100 - 100 * np.exp(logs))
        values = np.exp(-0.05 * h) * signal.fftconvolve(values, density / density.sum(), "same")
    result = solve(job(MERTON, AMERICAN | {"kind": "bermudan", "dates": 4}, rmse=0.002))
    assert_price(result, values[10_000], 0.003)


def test_an_american_under_a_flat_surface_is_that_under_gbm():
    local = GBM | {"kind": "local", "volatility": {"times": [0], "spots": [100], "values": [[0.2]]}}
    exact = float(solve(job(GBM, AMERICAN, rmse=0.1, steps=2))["reference"])
    assert_price(solve(job(local, AMERICAN, rmse=0.005, steps=64)), exact, 0.03)


def test_curves_in_a_grid_and_a_store(tmp_path, client):
    dated = {"times": ["2027-03-18", "2027-12-18"], "values": ["2%", "3.5%"]}
    source = job(GBM | DIVIDENDS, rmse=0.05, grid={"model.rate": [dated, 0.035]})
    result = md.run(source | {"as_of": "2026-12-18"}, tmp_path / "s", client=client)
    assert result["price"].shape == (2,)
    assert md.resume(tmp_path / "s", client=client).identical(result)


def test_one_key_of_a_curve_can_be_set():
    changed = load_job(load_job(job(CURVES, rmse=1)), {"model.rate.values": [0.01, 0.02, 0.03]})
    assert changed.model.rate.table() == {"times": (0.25, 1, 3), "values": (0.01, 0.02, 0.03)}


SURFACE = LOCAL["volatility"]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            GBM | {"rate": {"times": [1, 0.5], "values": [0, 0]}},
            ["model.rate", "entry 2, 0.5, comes"],
        ),
        (GBM | {"rate": {"times": [1, 1], "values": [0, 0]}}, ["times", "entry 2, 1, repeats"]),
        (GBM | {"rate": {"times": [1, 2], "values": [0]}}, ["2 times and 1 values"]),
        (GBM | {"rate": {"times": [1], "values": [5]}}, ["values", "entry 1 is 5", "write 0.05"]),
        (GBM | {"rate": {"time": [1], "values": [0]}}, ["model.rate", "times, values"]),
        (GBM | {"rate": {"times": ["2027-01-01"], "values": [0]}}, ["model.rate", "no as_of"]),
        (GBM | {"rate": {"times": range(5000), "values": [0]}}, ["at most 4096"]),
        (
            GBM | {"volatility": {"times": [1, 2], "values": [0.3, 0.2]}},
            ["model.volatility", "falls from 0.09 at entry 1 to 0.08 at entry 2", "0.2121"],
        ),
        (
            GBM | {"spot": [1, 1], "dividend": [0, {"times": [2, 1], "values": [0, 0]}]},
            ["model.dividend", "entry 2 is {", "comes before"],
        ),
        (GBM | {"dividend": 40}, ["model.dividend is 40", "model.cash_dividends", '"40%"']),
        (GBM | {"cash_dividends": {"times": [0], "values": [1]}}, ["cash_dividends", "today"]),
        (GBM | {"cash_dividends": {"times": [1], "values": [-1]}}, ["entry 1 is -1", "at least 0"]),
        (GBM | {"cash_dividends": {"times": [1], "values": ["2%"]}}, ["entry 1", "a percentage"]),
        (
            GBM | {"rate": {"times": ["6M"], "values": [0]}},
            ['entry 1 is "6M"', "years or of dates"],
        ),
        (GBM | {"volatility": SURFACE}, ["model.volatility", 'model.kind = "local"']),
        (LOCAL | {"spot": 1}, ["model.volatility", "far from model.spot"]),
        (GBM | {"cash_dividends": 2}, ["model.cash_dividends is 2", "table"]),
        (LOCAL | {"volatility": 0.2}, ["model.volatility is 0.2", "spots"]),
        (
            LOCAL | {"volatility": SURFACE | {"spots": [50, 80]}},
            ["entry 1 of values has 5", "2 spots"],
        ),
        (LOCAL | {"volatility": SURFACE | {"times": [0]}}, ["1 times and 2 values"]),
        (LOCAL | {"volatility": SURFACE | {"spots": [5, 4, 6, 7, 8]}}, ["entry 2 of spots, 4"]),
    ],
)
def test_bad_market_data_is_named(model, words):
    with pytest.raises(md.JobError) as refusal:
        load_job(job(model, rmse=1))
    assert all(word in str(refusal.value) for word in words), refusal.value
