import pytest

from benchmarks.exact import formula
from tests.support import CALL, GBM, REFERENCE

WITH_FORMULA = [
    *("put", "call", "call-25", "far-strike", "zero-volatility", "digital", "digital-25"),
    *("asian-geometric", "asian-geometric-monthly", "lookback-put", "lookback-call"),
    *("lookback-fixed", "down-out-call", "up-in-call", "already-knocked-out", "margrabe"),
    *("heston-call", "heston-feller-broken", "heston-exchange"),
]


@pytest.mark.parametrize("name", WITH_FORMULA)
def test_formulas_give_the_published_prices(name):
    case = REFERENCE[name]
    assert formula(case["model"], case["contract"]) == pytest.approx(case["price"], rel=1e-6)


@pytest.mark.parametrize("name", ["asian-call", "down-out-monthly"])
def test_no_price_is_claimed_without_a_formula(name):
    assert formula(REFERENCE[name]["model"], REFERENCE[name]["contract"]) is None


@pytest.mark.parametrize("kind", ["european", "digital"])
@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("kappa", [0, 3])
def test_heston_without_noise_in_its_variance_is_black_scholes(kind, right, kappa):
    contract = {**CALL, "kind": kind, "right": right, "strike": 110}
    heston = {**REFERENCE["heston-call"]["model"], "xi": 0, "kappa": kappa, "dividend": 0.02}
    assert formula(heston, contract) == pytest.approx(formula({**GBM, "dividend": 0.02}, contract))


@pytest.mark.parametrize("right", ["call", "put"])
def test_a_lookback_is_smooth_where_the_rate_equals_the_dividend(right):
    contract = {"kind": "lookback", "right": right, "maturity": 1}
    low, middle, high = (formula({**GBM, "dividend": 0.05 + x}, contract) for x in (-1e-4, 0, 1e-4))
    assert middle == pytest.approx((low + high) / 2, rel=1e-7)


@pytest.mark.parametrize("name", ["lookback-call", "lookback-fixed", "down-out-call", "up-in-call"])
def test_a_tiny_volatility_approaches_none(name):
    prices = [formula({**GBM, "volatility": x}, REFERENCE[name]["contract"]) for x in (0, 1e-7)]
    assert prices[0] == pytest.approx(prices[1], abs=1e-6)
