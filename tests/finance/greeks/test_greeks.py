"""Greeks from whole runs, against differences of exact prices."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlmc_dist.core.terms import Term
from mlmc_dist.results.report import record
from tests.finance.greeks.oracles import exact_greeks, two_asset_digital
from tests.support import CALL, GBM, REFERENCE, job, sample, solve

ALL = ("delta", "gamma", "vega", "rho")
CONTRACT = {name: case["contract"] for name, case in REFERENCE.items()}
MODEL = {name: case["model"] for name, case in REFERENCE.items()}
LOOKBACK, MONTHLY = CONTRACT["lookback-fixed"], CONTRACT["down-out-monthly"]
DIGITAL = {**CONTRACT["digital"], "cash": 20}
GBM_CONTRACTS = {
    **{
        name: CONTRACT[name]
        for name in (
            *("call", "digital", "asian-call", "asian-put", "asian-geometric"),
            *("asian-geometric-monthly", "lookback-call", "lookback-fixed"),
            *("down-out-call", "up-in-call", "down-out-monthly"),
        )
    },
    "put": {**CALL, "right": "put"},
    "asian-monthly": {**CONTRACT["asian-call"], "monitoring": 12},
    "lookback-paying": {**LOOKBACK, "strike": 90},
    "lookback-at-the-strike": {**LOOKBACK, "strike": 100},
    "lookback-quarterly": {**LOOKBACK, "monitoring": 4},
    "barrier-touched": {**CONTRACT["up-in-call"], "barrier": 90},
    "up-in-put-quarterly": {**MONTHLY, "right": "put", "knock": "up-in", "barrier": 105}
    | {"monitoring": 4},
}
LARGEST_ERROR = {"delta": 0.01, "gamma": 0.001, "vega": 1.2, "rho": 0.6}


def greeks_of(model, contract, kinds=ALL, **method):
    result = solve(job(model, contract, greeks=kinds, **{"kind": "mlmc", "rmse": 0.03, **method}))
    return record(result)["greeks"]


def assert_greeks(found, exact, leeway=1):
    assert found.keys() == exact.keys()
    for name, greek in found.items():
        assert greek["std_error"] <= leeway * LARGEST_ERROR[name.partition("_")[0]], name
        assert abs(greek["value"] - exact[name]) <= 4 * greek["std_error"], name


def test_the_reference_call_and_digital():
    exact = {"delta": 0.636831, "gamma": 0.0187620, "vega": 37.5240, "rho": 53.2325}
    assert_greeks(greeks_of(GBM, CALL, kind="auto", rmse=0.01), exact, leeway=0.1)
    found = greeks_of(GBM, CONTRACT["digital"], ["delta"], kind="auto", rmse=0.01)
    assert_greeks(found, {"delta": 1.87620}, leeway=0.01)


@pytest.mark.parametrize("name", GBM_CONTRACTS)
def test_every_gbm_contract(name):
    contract = GBM_CONTRACTS[name]
    exact = exact_greeks(GBM, contract, ALL, step=2e-5 if "strike" in name else 2e-4)
    assert_greeks(greeks_of(GBM, contract, kind="mlmc", rmse=0.03), exact)
    assert_greeks(greeks_of(GBM, contract, kind="auto", rmse=0.003), exact)


def test_a_barrier_just_below_the_spot():
    contract = {**CONTRACT["down-out-call"], "barrier": 99.99}  # worth 0.014
    found = greeks_of(GBM, contract, scheme="exact", rmse=5e-5)
    assert_greeks(found, exact_greeks(GBM, contract, ALL, step=2e-5))


@given(
    volatility=st.sampled_from([0.03, 0.15, 0.6]),
    maturity=st.sampled_from([0.05, 1, 3]),
    rate=st.sampled_from([-0.01, 0.02, 0.07]),
    right=st.sampled_from(["call", "put"]),
    name=st.sampled_from(["call", "digital", "asian-geometric", "lookback-fixed", "up-in-call"]),
    moneyness=st.sampled_from([-1, -0.2, 0.3, 1]),
)
def test_also_for_other_markets(volatility, maturity, rate, right, name, moneyness):
    model = {**GBM, "volatility": volatility, "rate": rate, "dividend": 0.02}
    spread = volatility * math.sqrt(maturity)
    levels = {"strike": moneyness, "barrier": 0.5} if "in" in name else {"strike": moneyness}
    contract = {**CONTRACT[name], "right": right, "maturity": maturity}
    contract |= {key: 100 * math.exp(spread * level) for key, level in levels.items()}
    found = greeks_of(model, contract, scheme="exact", rmse=0.3 * spread)
    exact = exact_greeks(model, contract, ALL, step=1e-3 * min(spread, 0.2))
    assert_greeks(found, exact, leeway=2 / min(spread, 0.2))


def test_the_error_covers_the_bias_of_too_few_levels():
    """One correction leaves this vega a bias that is well above its sampling error."""
    model, contract = {**GBM, "volatility": 0.8}, CONTRACT["asian-put"]
    method = {"kind": "convergence", "finest_level": 1, "samples": 2e6, "rmse": None}
    assert_greeks(greeks_of(model, contract, **method), exact_greeks(model, contract, ALL), 3)


def test_several_assets_have_greeks_of_their_own():
    pair = MODEL["margrabe"]
    found = greeks_of(pair, CONTRACT["margrabe"])
    assert list(found) == ["delta_1", "delta_2", "gamma_1", "gamma_2", "vega_1", "vega_2", "rho"]
    assert_greeks(found, exact_greeks(pair, CONTRACT["margrabe"], found))
    both_below = {**DIGITAL, "right": "put", "underlying": "max"}
    found = greeks_of(pair, both_below)
    assert_greeks(found, exact_greeks(pair, both_below, found, two_asset_digital))


@pytest.mark.parametrize(
    ("model", "contract", "kinds"),
    [
        (MODEL["heston-call"], CALL, ["delta", "gamma", "rho"]),
        (MODEL["heston-call"], DIGITAL, ["delta"]),
        (MODEL["merton-call"], CALL, ALL),
        (MODEL["merton-call"], DIGITAL, ALL),
    ],
    ids=["heston-call", "heston-digital", "merton-call", "merton-digital"],
)
def test_other_models(model, contract, kinds):
    assert_greeks(
        greeks_of(model, contract, kinds), exact_greeks(model, contract, kinds, step=1e-3)
    )


@pytest.mark.parametrize(
    "name", ["down-out-call", "lookback-fixed", "asian-call", "down-out-monthly"]
)
@pytest.mark.parametrize("model", ["heston-call", "merton-call"])
def test_a_delta_with_no_formula_is_the_slope_of_the_price(model, name):
    def moments(spot, **numerics):
        moved = {**MODEL[model], "spot": spot}
        term = Term(0 if "monthly" in name else 3)
        return sample(moved, CONTRACT[name], term, 400_000, **numerics).fine

    delta = moments(100, output="delta", greeks=("delta",))
    slope = (moments(101).mean - moments(99).mean) / 2  # on the same noise
    assert delta.mean == pytest.approx(slope, abs=0.015)


@pytest.mark.parametrize("name", ["call", "digital", "asian-call", "lookback-call", "up-in-call"])
@pytest.mark.parametrize("scheme", ["milstein", "antithetic", "exact"])
def test_the_price_is_the_same_with_greeks(name, scheme):
    plain, with_greeks = (
        solve(job(GBM, CONTRACT[name], kind="mlmc", rmse=0.1, scheme=scheme, greeks=kinds))
        for kinds in (None, ALL)
    )
    assert plain.equals(with_greeks.drop_dims("greek"))


@pytest.mark.parametrize("kind", ALL)
def test_the_variance_of_a_correction_falls_or_is_zero(kind):
    def variance(name, level):
        term = Term(level, level - 1)
        return sample(GBM, CONTRACT[name], term, 50_000, kind, greeks=ALL).correction.variance

    assert variance("asian-call", 5) < variance("asian-call", 2) / 5
    assert variance("digital", 3) == variance("down-out-call", 3) == 0


def test_a_worthless_contract_has_greeks_of_zero():
    found = greeks_of(MODEL["already-knocked-out"], CONTRACT["already-knocked-out"])
    assert found == {name: {"value": 0, "std_error": 0} for name in ALL}


def test_a_greek_that_no_sample_shows_still_has_an_error():
    contract = {**CALL, "strike": 300}
    found = greeks_of(GBM, contract)
    assert found["delta"]["value"] == 0 < found["delta"]["std_error"]
    assert_greeks(found, exact_greeks(GBM, contract, ALL))


@pytest.mark.long
def test_the_errors_of_a_rare_payoff_hold_on_every_seed():
    exact = exact_greeks(GBM, CONTRACT["far-strike"], ALL)
    for seed in range(60):
        assert_greeks(greeks_of(GBM, CONTRACT["far-strike"], seed=seed, rmse=0.05), exact, 2)


@pytest.mark.long
def test_the_error_of_a_step_holds_on_every_scrambling():
    put = GBM_CONTRACTS["put"]
    exact = exact_greeks(GBM, put, ["delta"])
    for seed in range(60):
        assert_greeks(greeks_of(GBM, put, ["delta"], kind="auto", seed=seed, rmse=0.01), exact)


def test_standard_monte_carlo_has_greeks_too():
    found = greeks_of(GBM, CONTRACT["asian-call"], kind="mc")
    assert_greeks(found, exact_greeks(GBM, CONTRACT["asian-call"], ALL))


@pytest.mark.parametrize(
    ("spot", "contract"),
    [
        (20, CONTRACT["american-put-20"]),
        (15, CONTRACT["american-put-20"]),
        (19, {**CONTRACT["bermudan-put-20"], "dates": 4}),
        (20, {**CONTRACT["american-put-20"], "right": "call"}),
    ],
    ids=["american", "exercised-at-once", "bermudan", "never-exercised"],
)
def test_early_exercise(spot, contract):
    model = {**MODEL["american-put-20"], "spot": spot}
    steps = 64 if contract["kind"] == "american" else None
    found = greeks_of(model, contract, ["delta"], rmse=0.002, steps=steps)
    assert_greeks(found, exact_greeks(model, contract, ["delta"], step=2e-3), leeway=0.3)
