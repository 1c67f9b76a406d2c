"""Rebates, windows, double barriers, seasoned trades and structured products."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import mlmc_dist as md
from mlmc_dist.core.terms import Term
from mlmc_dist.job.loading import load_job
from tests.finance.oracles import on_sobol_points
from tests.support import CALL, GBM, MARKET, REFERENCE, assert_price, job, sample, solve

CURVES, LOCAL = MARKET["curves-call"]["model"], MARKET["local-put"]["model"]
HESTON, MERTON = REFERENCE["heston-call"]["model"], REFERENCE["merton-call"]["model"]
DOUBLE = {**CALL, "kind": "barrier", "barrier": [80, 125], "knock": "double-out"}
NO_TOUCH = {"kind": "barrier", "cash": 10, "barrier": 120, "knock": "up-out", "maturity": 1}
AUTOCALL = MARKET["autocall"]["contract"] | {"dates": 4, "maturity": 1, "memory": True}


def price(model, contract, rmse, **keys):
    return solve(job(model, contract, kind="auto", rmse=rmse, **keys))


@pytest.mark.parametrize("model", [CURVES, MERTON, LOCAL], ids=lambda one: one["kind"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"window": [0.3, 0.6]}, {"monitoring": 4, "window": [0.5, 0.75]}],
    ids=["always", "window", "dates"],
)
def test_in_and_out_make_the_european(model, changes):
    out, into = (
        price(model, DOUBLE | changes | {"knock": f"double-{x}"}, 0.03) for x in ("out", "in")
    )
    whole = price(model, CALL, 0.01)
    assert min(out["price"], into["price"]) > 0.3
    assert abs(out["price"] + into["price"] - whole["price"]) < 4 * math.hypot(0.03, 0.03, 0.01)


def touch(level, rate):
    """E[exp(−rate × τ); τ ≤ 1] for the first time τ at which GBM reaches a level above it."""
    distance, drift = math.log(level / 100) / 0.2, 0.03 / 0.2
    root = math.sqrt(drift**2 + 2 * rate)
    return sum(math.exp(distance * (drift - x)) * norm.cdf(x - distance) for x in (root, -root))


def test_one_touch_and_no_touch():
    chance = touch(120, 0)
    assert_price(price(GBM, NO_TOUCH, 0.002), 10 * math.exp(-0.05) * (1 - chance), 0.002)
    one_touch = price(GBM, NO_TOUCH | {"knock": "up-in"}, 0.002)
    assert_price(one_touch, 10 * math.exp(-0.05) * chance, 0.002)


@pytest.mark.parametrize("level", [101, 120, 220])
def test_a_rebate_is_paid_at_the_touch(level):
    contract = NO_TOUCH | {"cash": 0, "rebate": 10, "barrier": level}
    assert_price(price(GBM, contract, 5e-4), 10 * touch(level, 0.05), 5e-4)


def test_a_rebate_is_paid_now_if_the_spot_has_touched():
    assert price(GBM, NO_TOUCH | {"rebate": 3, "barrier": 100}, 0.01)["price"] == pytest.approx(3)


@pytest.mark.parametrize("width", [0.1, 0.2, 0.6])
def test_a_double_no_touch_against_its_sine_series(width):
    low, drift, n = 0.4 * width, 0.03 / 0.04, np.arange(1, 200)
    k = n * np.pi / width
    integrals = k * (1 - (-1.0) ** n * np.exp(drift * width)) / (drift**2 + k**2)
    decay = np.exp(-0.02 * (k**2 + drift**2) - drift * low)
    exact = 2 / width * np.sum(np.sin(k * low) * integrals * decay) * 10 * math.exp(-0.05)
    contract = NO_TOUCH | {"knock": "double-out", "barrier": 100 * np.exp([-low, width - low])}
    assert_price(price(GBM, contract, 2e-4), exact, 2e-4)


def test_jumps_of_no_size_leave_a_double_barrier_and_its_rebate_alone():
    contract = DOUBLE | {"rebate": 5, "window": [0.2, 0.9]}
    still = price(MERTON | {"intensity": 3, "jump_mean": 0, "jump_std": 0}, contract, 0.005)
    assert_price(still, float(price(GBM, contract, 0.001)["price"]), 0.005)


def test_a_seasoned_geometric_asian_and_a_seasoned_lookback_on_dates():
    asian = CALL | {"kind": "asian", "average": "geometric", "monitoring": 2, "past_fixings": [90]}
    exact = on_sobol_points(GBM, [0.5, 1], lambda x: (np.cbrt(90 * x.prod(axis=1)) - 100).clip(0))
    assert_price(price(GBM, asian, 0.002), exact, 0.002)
    lookback = CALL | {"kind": "lookback", "strike": 90, "monitoring": 2, "extremum": 95}
    exact = on_sobol_points(GBM, [0.5, 1], lambda x: x.max(axis=1).clip(95) - 90)
    assert_price(price(GBM, lookback, 0.002), exact, 0.002)


def autocall_payments(t, x):
    """The term sheet of AUTOCALL, path by path."""
    worst = (x / x[..., :1, :]).reshape(-1, *x.shape[-2:]).min(axis=0)
    paid, alive, owed = np.zeros_like(worst), True, 0
    for k in range(1, len(t)):
        owed = owed + 2
        paid[k] = alive * (owed * (worst[k] >= 0.8) + 100 * (worst[k] >= 1))
        owed, alive = owed * (worst[k] < 0.8), alive & (worst[k] < 1)
    paid[-1] += alive * 100 * np.where(worst[-1] >= 0.65, 1, worst[-1])
    return paid


@pytest.mark.parametrize(
    "model",
    [
        MARKET["autocall-worst-of"]["model"],
        MERTON,
        REFERENCE["heston-exchange"]["model"],
        GBM | {"cash_dividends": {"times": [0.4], "values": [5]}},
    ],
    ids=["three-assets", "merton", "two-hestons", "dividends"],
)
def test_an_autocall_pays_what_its_term_sheet_says(model):
    own = md.Payoff(function=autocall_payments, maturity=1, monitoring=4, payments=True)
    plain, smooth = price(model, own, 0.04), price(model, AUTOCALL, 0.02)
    assert abs(plain["price"] - smooth["price"]) < 4 * math.hypot(plain["rmse"], smooth["rmse"])


def test_conditioning_makes_levels_pay_on_an_autocall():
    smooth, plain = (
        sample(GBM, AUTOCALL, Term(4, 3), 50_000, treatment=treatment).correction.variance
        for treatment in ("bridge", "plain")
    )
    assert smooth < plain / 100


def test_payments_may_leave_out_time_zero_and_extra_outputs_may_be_paid_at_maturity():
    def coupons(t, x):
        return {"price": 0.01 * x[1:], "final": x[-1]}

    contract = md.Payoff(
        function=coupons, maturity=1, monitoring=4, payments=True, extra_outputs=["final"]
    )
    result = price(GBM, contract, 0.001)
    assert_price(result, 4, 0.001)
    assert abs(result["output_value"][0] - 100) < 4 * result["output_rmse"][0] < 0.2
    for wrong, words in (
        (lambda t, x: x[-1], "a row for each date"),
        (lambda t, x: x[:2], "shape"),
    ):
        with pytest.raises(md.SamplingError, match=words):
            price(GBM, md.Payoff(function=wrong, maturity=1, monitoring=4, payments=True), 0.01)


@pytest.mark.parametrize("right", ["call", "put"])
@pytest.mark.parametrize("treatment", ["bridge", "plain"])
def test_a_digital_that_pays_the_asset(right, treatment):
    contract = CALL | {"kind": "digital", "pays": "asset", "right": right}
    exact = 100 * norm.cdf(0.35 if right == "call" else -0.35)
    result = solve(job(GBM, contract, rmse=0.05, treatment=treatment))
    assert_price(result, exact, 0.05)
    assert result["reference"] == pytest.approx(exact)


@pytest.mark.parametrize(
    ("contract", "words"),
    [
        (DOUBLE | {"barrier": [125, 80]}, ["contract.barrier is [125, 80]", "rise"]),
        (DOUBLE | {"barrier": 80}, ["contract.barrier is 80", "[low, high]"]),
        (DOUBLE | {"knock": "up-out"}, ["contract.barrier is [80, 125]", "one level"]),
        (DOUBLE | {"cash": 1}, ["contract.right", "contract.cash is given too"]),
        (DOUBLE | {"strike": None}, ["contract.strike is missing", "cash"]),
        (DOUBLE | {"window": [0.5]}, ["contract.window", "two entries"]),
        (DOUBLE | {"window": [0.5, 2]}, ["contract.window", "entry 2", "after contract.maturity"]),
        (DOUBLE | {"window": [0.1, 0.2], "monitoring": 2}, ["contract.window", "none of the"]),
        (CALL | {"kind": "asian", "past_fixings": [9]}, ["past_fixings", "continuous"]),
        (CALL | {"kind": "asian", "monitoring": ["2026-12-01"]}, ["entry 1", "past_fixings"]),
        (CALL | {"kind": "lookback", "extremum": 90}, ["extremum is 90", "at least 100"]),
        (CALL | {"kind": "digital", "pays": "asset", "cash": 2}, ["contract.cash is 2", "asset"]),
        (AUTOCALL | {"coupon": 2}, ["contract.coupon is 2", "write 0.02"]),
        (AUTOCALL | {"trigger": [1, 0.9]}, ["contract.trigger", "4 dates"]),
        (AUTOCALL | {"coupon_level": 80}, ["contract.coupon_level is 80", "0.8"]),
        (DOUBLE | {"rebate": "2%"}, ["contract.rebate", "a percentage"]),
        (MARKET["cliquet"]["contract"] | {"global_floor": 2}, ["global_floor is 2", "write 0.02"]),
        (AUTOCALL | {"protection": 65}, ["contract.protection is 65", "0.65"]),
        (AUTOCALL | {"initial": [1, 2]}, ["contract.initial", "1 asset"]),
        (MARKET["cliquet"]["contract"] | {"cap": -0.1}, ["contract.cap", "contract.floor"]),
    ],
)
def test_a_bad_term_is_named(contract, words):
    with pytest.raises(md.JobError) as refusal:
        load_job(job(GBM, contract, rmse=1) | {"as_of": "2026-12-18"})
    assert all(word in str(refusal.value) for word in words), refusal.value


def up_and_out(t, x):
    touched = x[1:-1] >= 118
    first = touched & (touched.cumsum(axis=0) == 1)
    return np.vstack([first, ~touched.any(axis=0) * (x[-1] - 100).clip(min=0)])


@pytest.mark.parametrize("own", [False, True], ids=["built-in", "own"])
def test_a_correction_is_sampled_until_its_two_paths_straddle_a_barrier_on_dates(own):
    """They do so about once in 2,500 paths, and those paths carry most of its mean."""
    case = MARKET["uneven-barrier"]
    dates = [*case["contract"]["monitoring"], 1]
    payoff = md.Payoff(function=up_and_out, maturity=1, monitoring=dates, payments=True)
    result = solve(
        job(case["model"], payoff if own else case["contract"], rmse=0.006, grid={"seed": range(8)})
    )
    samples = result["samples"].values[:, 1:4]
    assert samples.min() > 5000
    assert abs(result["price"].mean() - case["price"]) < 4 * 0.006 / 8**0.5
