"""Whole runs with default settings, against exact prices."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import CALL, GBM, REFERENCE, assert_price, job, reference_job, solve

EUROPEAN_STYLE = [
    name
    for name, case in REFERENCE.items()
    if case["contract"]["kind"] not in ("american", "bermudan")
]
BARRIER, HESTON = REFERENCE["down-out-call"]["contract"], REFERENCE["heston-call"]["model"]
PAIR = REFERENCE["margrabe"]["model"]


def between(low, high):
    return st.integers(0, 100).map(lambda k: low + (high - low) * k / 100)


def table(**keys):
    strategies = {k: v if isinstance(v, st.SearchStrategy) else st.just(v) for k, v in keys.items()}
    return st.fixed_dictionaries(strategies)


market = {"spot": between(80, 120), "rate": between(-0.03, 0.1), "dividend": between(0, 0.06)}
gbms = table(kind="gbm", volatility=between(0.05, 0.6), **market)
hestons = table(
    kind="heston",
    v0=between(0.01, 0.2),
    kappa=between(0.2, 8),
    theta=between(0.01, 0.2),
    xi=between(0, 1),
    rho=between(-1, 0.5),
    **market,
)
terms = {"right": st.sampled_from(["call", "put"]), "maturity": between(0.02, 2.5)}
struck = {**terms, "strike": between(70, 140)}
vanillas = table(kind="european", **struck)
digitals = table(kind="digital", cash=10, **struck)
knocks = st.sampled_from(["down-out", "down-in", "up-out", "up-in"])
barriers = table(kind="barrier", barrier=between(65, 145), knock=knocks, **struck)
dates = st.sampled_from(["continuous", 1, 5])
with_formula = {
    "european": vanillas,
    "digital": digitals,
    "barrier": barriers,
    "asian": table(kind="asian", average="geometric", monitoring=dates, **struck),
    "lookback": table(kind="lookback", strike=st.none() | between(70, 140), **terms),
}


def price(model, contract, rmse, **method):
    result = solve(job(model, contract, rmse=rmse, kind="mlmc", **method))
    assert result.attrs["status"] == "converged"
    return result


def assert_matches_formula(model, contract, rmse, **method):
    result = price(model, contract, rmse, **method)
    assert abs(result["price"] - result["reference"]) <= 4 * rmse


@pytest.mark.parametrize("kind", ["mlmc", "auto"])
@pytest.mark.parametrize("name", EUROPEAN_STYLE)
def test_every_reference_case(name, kind):
    case = REFERENCE[name]
    rmse = 2e-4 if case["price"] < 1 else 0.02
    result = solve(reference_job(name, kind=kind, rmse=rmse))
    assert result.attrs["status"] == "converged"
    assert_price(result, case["price"], rmse)


@pytest.mark.parametrize("kind", with_formula)
@given(data=st.data())
def test_any_gbm_contract_matches_its_formula(kind, data):
    assert_matches_formula(data.draw(gbms), data.draw(with_formula[kind]), 0.04)


@given(gbms, st.one_of(*with_formula.values()))
def test_also_on_exact_steps(model, contract):
    assert_matches_formula(model, contract, 0.04, scheme="exact")


@given(hestons, vanillas | digitals)
def test_any_heston_contract_matches_its_integral(model, contract):
    assert_matches_formula(model, contract, 0.1)


@given(gbms | hestons, barriers, dates)
def test_in_and_out_make_a_vanilla(model, contract, monitoring):
    side = contract["knock"].split("-")[0]
    both = [{**contract, "knock": f"{side}-{x}", "monitoring": monitoring} for x in ("in", "out")]
    total = sum(price(model, one, 0.15)["price"] for one in both)
    vanilla = {key: contract[key] for key in struck} | {"kind": "european"}
    assert abs(total - price(model, vanilla, 10)["reference"]) <= 4 * 0.3


@given(gbms | hestons, table(kind="asian", monitoring=dates, **struck))
def test_put_call_parity_for_arithmetic_asians(model, contract):
    call, put = (price(model, {**contract, "right": x}, 0.05)["price"] for x in ("call", "put"))
    count = 10_000 if contract["monitoring"] == "continuous" else contract["monitoring"]
    growth = (model["rate"] - model["dividend"]) * contract["maturity"]
    average = model["spot"] * sum(math.exp(growth * (k + 1) / count) for k in range(count)) / count
    forward = math.exp(-model["rate"] * contract["maturity"]) * (average - contract["strike"])
    assert abs(call - put - forward) <= 4 * 0.1


@given(gbms, st.one_of(*with_formula.values()), st.sampled_from([2**-30, 2**40]))
def test_a_price_scales_with_the_currency(model, contract, factor):
    money = ("spot", "strike", "barrier", "cash")
    scaled = [
        {key: x * factor if key in money and x else x for key, x in part.items()}
        for part in (model, contract)
    ]
    large = price(*scaled, 0.1 * factor)["price"].item()
    assert large / factor == pytest.approx(price(model, contract, 0.1)["price"].item(), abs=1e-3)


@pytest.mark.parametrize("name", ["digital", "asian-geometric", "lookback-call", "down-out-call"])
def test_heston_with_a_steady_variance_prices_exotics_like_gbm(name):
    result = price({**HESTON, "xi": 0}, REFERENCE[name]["contract"], 0.02)
    assert_price(result, REFERENCE[name]["price"], 0.02)


@pytest.mark.parametrize("name", ["call", "digital", "asian-call", "lookback-call", "up-in-call"])
@pytest.mark.parametrize(
    "underlying", [{"underlying": "max"}, {"underlying": "basket", "weights": [0.25, 0.75]}]
)
def test_two_assets_with_a_correlation_of_one_are_one_asset(name, underlying):
    twins = {**GBM, "spot": [100, 100], "correlation": [[1, 1], [1, 1]]}
    result = price(twins, {**REFERENCE[name]["contract"], **underlying}, 0.02)
    assert_price(result, REFERENCE[name]["price"], 0.02)


@pytest.mark.parametrize("rho", [-1, 1])
def test_correlations_of_exactly_one(rho):
    pair = {**PAIR, "correlation": [[1, rho], [rho, 1]], "dividend": [0.03, 0.01]}
    assert_matches_formula(pair, {"kind": "exchange", "maturity": 1}, 0.02)
    assert_matches_formula({**HESTON, "rho": rho}, CALL, 0.03)


def test_calls_on_the_max_and_the_min_add_up_to_calls_on_each():
    both = sum(price(PAIR, {**CALL, "underlying": x}, 0.02)["price"] for x in ("max", "min"))
    singles = [{**GBM, "spot": s, "volatility": v} for s, v in [(100, 0.2), (95, 0.3)]]
    assert abs(both - sum(price(one, CALL, 1)["reference"] for one in singles)) < 4 * 0.04


@pytest.mark.parametrize("kind", ["digital", "barrier", "lookback"])
@pytest.mark.parametrize(
    "underlying", [{"underlying": "min"}, {"underlying": "basket", "weights": [0.5, 0.5]}]
)
def test_on_several_assets_the_bridge_agrees_with_a_simpler_treatment(kind, underlying):
    contract = {**(BARRIER if kind == "barrier" else CALL), "kind": kind, **underlying}
    rmse, simpler = (0.002, "plain") if kind == "digital" else (0.03, "shifted")
    prices = [price(PAIR, contract, rmse, treatment=x)["price"] for x in ("bridge", simpler)]
    assert abs(prices[0] - prices[1]) < 4 * math.sqrt(2) * rmse


@pytest.mark.parametrize("scheme", [None, "euler"])
@pytest.mark.parametrize(
    ("contract", "exact"),
    [
        (CALL, 100 - 100 * math.exp(-0.05)),
        ({**CALL, "kind": "digital", "strike": 105.1}, math.exp(-0.05)),
        ({**CALL, "kind": "asian"}, math.exp(-0.05) * (2000 * math.expm1(0.05) - 100)),
        ({**CALL, "kind": "lookback", "strike": None}, 100 - 100 * math.exp(-0.05)),
        ({**BARRIER, "barrier": 105.1, "knock": "up-out"}, 0),
    ],
)
def test_zero_volatility(contract, exact, scheme):
    result = price({**GBM, "volatility": 0}, contract, 1e-4, scheme=scheme)
    assert result["std_error"] == 0
    assert result["price"] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("model", [GBM, HESTON], ids=["gbm", "heston"])
@pytest.mark.parametrize(
    ("contract", "intrinsic"),
    [
        (CALL, 10),
        ({**CALL, "right": "put"}, 0),
        ({**CALL, "kind": "digital", "cash": 3}, 3),
        ({**CALL, "kind": "asian", "average": "geometric"}, 10),
        ({**CALL, "kind": "lookback"}, 10),
        (BARRIER, 10),
    ],
)
def test_zero_maturity(model, contract, intrinsic):
    result = price(model, {**contract, "strike": 90, "maturity": 0}, 1e-6)
    assert (result["price"], result["rmse"]) == (pytest.approx(intrinsic), 0)


@pytest.mark.parametrize("model", [GBM, HESTON], ids=["gbm", "heston"])
@pytest.mark.parametrize("barrier", [100, 110])
def test_a_spot_at_or_past_the_barrier(model, barrier):
    out = price(model, {**BARRIER, "barrier": barrier}, 0.03)
    assert (out["price"], out["rmse"]) == (0, 0)
    knocked_in = price(model, {**BARRIER, "barrier": barrier, "knock": "down-in"}, 0.03)
    assert_price(knocked_in, price(model, CALL, 1)["reference"].item(), 0.03)


def test_kingsbergs_extreme_parameters():
    reversion = {"kappa": [2.381176, 5.556078], "theta": (wild := [3.968627, 7.937254]), "xi": wild}
    model = {"kind": "heston", "spot": [100, 50], "rate": 0.05, "v0": [0.04, 0.16], **reversion}
    result = price(model, {"kind": "exchange", "maturity": 100 / 252}, 0.3, refinement=4)
    assert result["reference"] == pytest.approx(69.6837, abs=1e-4)
    assert_price(result, 69.6837, 0.3)
