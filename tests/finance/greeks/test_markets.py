"""Greeks on curves, dividends and surfaces, against bumped prices."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from tests.finance.oracles import roll_back
from tests.support import CALL, GBM, MARKET, REFERENCE, job, solve

CURVES, LOCAL = MARKET["curves-call"]["model"], MARKET["local-put"]["model"]
PAYING = GBM | {"cash_dividends": {"times": [0.25, 0.75], "values": [2, 3]}}
DIGITAL = CALL | {"kind": "digital", "cash": 10}
CONTRACTS = {
    "digital": DIGITAL,
    "asset-digital": CALL | {"kind": "digital", "pays": "asset"},
    "asian": CALL | {"kind": "asian", "monitoring": [0.3, 0.7], "past_fixings": [97]},
    "floating-asian": CALL | {"kind": "asian", "strike": None, "monitoring": [0.3, 0.7]},
    "lookback": MARKET["seasoned-lookback"]["contract"],
    "dated-barrier": MARKET["uneven-barrier"]["contract"] | {"monitoring": [0.4, 0.93]},
    "window": MARKET["window-barrier"]["contract"] | {"rebate": 2},
    "double": MARKET["double-out"]["contract"],
    "cliquet": MARKET["cliquet"]["contract"] | {"maturity": 1, "dates": [0.3, 0.6, 1]},
    "autocall": MARKET["autocall"]["contract"]
    | {"maturity": 1, "dates": [0.4, 0.7, 1], "initial": 100},
}
STEPS = {"delta": 0.5, "vega": 0.002, "rho": 0.004, "theta": 0.004}


def moved(value, by):
    if isinstance(value, dict):
        return value | {"values": moved(value["values"], by)}
    return [moved(one, by) for one in value] if isinstance(value, list) else value + by


def later(model, contract, by):
    """The same dates, forward rates and forward volatilities, seen from a later day."""

    def rolled(curve, power):
        gone, times = curve["values"][0] ** power * by, curve["times"]
        totals = (v**power * t - gone for t, v in zip(times, curve["values"], strict=True))
        values = [(x / (t - by)) ** (1 / power) for x, t in zip(totals, times, strict=True)]
        return {"times": moved(times, -by), "values": values}

    keys = {"rate": 1, "dividend": 1, "volatility": 2}
    dated = {"maturity", "monitoring", "dates", "window"} & contract.keys()
    return (
        model | {key: rolled(model[key], power) for key, power in keys.items()},
        contract | {key: moved(contract[key], -by) for key in dated},
    )


def bumped(model, contract, kind, samples):
    """On the same Sobol points, with the scatter of four seeds for its error."""

    def prices(by):
        key = {"delta": "spot", "vega": "volatility", "rho": "rate"}.get(kind)
        parts = (
            (model | {key: moved(model[key], by)}, contract) if key else later(model, contract, by)
        )
        source = job(*parts, grid={"seed": [1, 2, 3, 4]}, kind="auto", rmse=1, pilot=samples)
        return solve(source)["price"].values

    step = STEPS[kind] * (1 if model["kind"] == "gbm" else 4)
    slopes = (prices(step) - prices(-step)) / (2 * step)
    return slopes.mean(), slopes.std(ddof=1) / 2


def assert_agree(model, contract, kinds, samples=2**17):
    result = solve(job(model, contract, kind="auto", rmse=0.02, pilot=samples, greeks=kinds))
    size = max(float(result["price"]), 5)
    for kind in kinds:
        found, (exact, noise) = result.sel(greek=kind), bumped(model, contract, kind, samples)
        error = math.hypot(found["greek_std_error"], noise)
        assert error < size * (0.002 if kind == "delta" else 0.1)
        assert abs(found["greek_value"] - exact) <= 4 * error + 2e-3 * abs(exact), kind


@pytest.mark.parametrize("name", CONTRACTS)
def test_on_curves(name):
    assert_agree(CURVES, CONTRACTS[name], list(STEPS), 2**15 if name == "window" else 2**17)


@pytest.mark.parametrize("name", ["digital", "dated-barrier", "double", "autocall"])
@pytest.mark.parametrize("model", [PAYING, LOCAL], ids=["dividends", "local"])
def test_delta_where_paths_are_not_proportional_to_the_spot(model, name):
    assert_agree(model, CONTRACTS[name], ["delta"], 2**17 if model is PAYING else 2**15)


def test_vega_and_rho_with_dividends():
    assert_agree(PAYING, CONTRACTS["autocall"], ["vega", "rho"])


def bermudan_put(model):
    """On six dates, none of which is a dividend's."""
    dates, paid = np.arange(1, 7) / 6, model.get("cash_dividends", {"times": [], "values": []})
    drops = dict(zip(paid["times"], paid["values"], strict=True))

    def on_date(t, prices, values):
        if t in drops:
            return np.interp(prices - drops[t], prices, values)
        return np.maximum(values, 100 - prices)

    return roll_back(model, sorted([*dates, *drops]), np.zeros_like, on_date)


@pytest.mark.parametrize("model", [GBM, CURVES, PAYING], ids=["flat", "curves", "dividends"])
def test_vega_and_rho_of_early_exercise(model):
    put = CALL | {"kind": "bermudan", "right": "put", "dates": 6}
    result = solve(job(model, put, kind="mc", samples=40_000, greeks=["vega", "rho"]))
    for kind, key in (("vega", "volatility"), ("rho", "rate")):
        up, down = (bermudan_put(model | {key: moved(model[key], by)}) for by in (1e-3, -1e-3))
        found = result.sel(greek=kind)
        assert abs(found["greek_value"] - (up - down) / 2e-3) < 4 * found["greek_std_error"] < 2


@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
def test_theta_of_a_continuous_average_meets_black_and_scholes_equation(average):
    asian = CALL | {"kind": "asian", "average": average}
    result = solve(job(GBM, asian, kind="auto", rmse=5e-4, greeks=["delta", "gamma", "theta"]))
    weights = [0.05 * 100, 0.2**2 * 100**2 / 2, 1]
    error = math.hypot(*result["greek_std_error"].values * weights)
    assert abs(result["greek_value"].values @ weights - 0.05 * result["price"]) < 4 * error < 0.2


def test_theta_of_a_call_and_of_a_digital():
    discount = math.exp(-0.05)
    call = -10 * norm.pdf(0.35) - 5 * discount * norm.cdf(0.15)
    digital = 10 * discount * (0.05 * norm.cdf(0.15) - norm.pdf(0.15) * 0.075)
    for contract, exact in ((CALL, call), (DIGITAL, digital)):
        result = solve(job(GBM, contract, kind="auto", rmse=0.001, greeks=["theta"]))
        assert abs(result["greek_value"][0] - exact) <= 4 * result["greek_std_error"][0] < 0.01


@pytest.mark.parametrize(
    ("model", "contract", "kind", "words"),
    [
        (PAYING, CALL, "gamma", "proportional to the spot"),
        (REFERENCE["merton-call"]["model"], CALL, "theta", "number of jumps"),
        (
            PAYING,
            CONTRACTS["double"] | {"maturity": 0.75},
            "delta",
            "no noise follows the last dividend",
        ),
        (REFERENCE["heston-feller-broken"]["model"], CALL, "theta", "may reach 0"),
        (MARKET["bates-call"]["model"] | {"v0": 0, "theta": 0}, DIGITAL, "delta", "no noise"),
        (GBM, CONTRACTS["window"], "gamma", "with a window"),
        (GBM | {"volatility": {"times": [0.5, 1], "values": [0, 0.2]}}, CALL, "delta", "no noise"),
    ],
)
def test_what_has_no_sound_estimator_is_refused(model, contract, kind, words):
    with pytest.raises(md.JobError, match=words):
        solve(job(model, contract, rmse=1, greeks=[kind]))
