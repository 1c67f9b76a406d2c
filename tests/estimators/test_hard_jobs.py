"""Jobs that miss part of their answer on the first levels, or in the first samples."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlmc_dist as md
from benchmarks import exact
from benchmarks.hard_jobs import HARD, scores
from tests.support import CALL, GBM, REFERENCE, assert_price, job, solve

METHODS = ["auto", "mlmc", "mlqmc", "mc", "unbiased"]
RARE_JUMP = GBM | {"kind": "merton", "intensity": 1e-3, "jump_mean": -1, "jump_std": 0.1}


@pytest.mark.parametrize("kind", METHODS)
@pytest.mark.parametrize(
    ("name", "rmse"), [("volatility-step", 0.15), ("late-mean", 0.1), ("vasicek-bond", 2e-3)]
)
def test_a_users_function_is_right_under_every_method(name, rmse, kind):
    result, off = scores(name, kind, [0], rmse=rmse)
    assert result.attrs["status"] == "converged"
    assert result["rmse"] <= rmse
    assert off.max() < 4


@pytest.mark.parametrize("name", ["late-barrier", "two-barriers", "shifted-barrier"])
def test_a_barrier_that_the_first_grids_misjudge(name):
    result, off = scores(name, "auto", [0])
    assert result.attrs["status"] == "converged"
    assert off.max() < 4


def test_a_barrier_that_every_grid_would_shift_past_the_spot_is_refused():
    model, contract, method, _ = HARD["shifted-barrier"]
    with pytest.raises(md.JobError, match=r"contract\.barrier is 99\.99.*shift.*bridge"):
        md.Job(**job(model, contract | {"barrier": 99.99}, **method))


@pytest.mark.parametrize(
    ("name", "most_error"),
    [("rare-knock-out", 0), ("one-day-greeks", 0.005), ("far-barrier-vega", 2.5)],
)
def test_an_event_that_the_samples_often_miss(name, most_error):
    result, off = scores(name, "auto", range(40))
    assert result.attrs["status"] == "converged"
    assert np.mean(off <= 3) >= 0.95
    assert np.max(result.get("greek_std_error", 0)) <= most_error


def test_a_far_knock_in_whose_samples_hold_nothing_but_rounding():
    model = GBM | {"rate": -0.01, "volatility": 0.027}
    contract = CALL | {"kind": "barrier", "knock": "down-in", "strike": 105, "barrier": 94.5}
    result = solve(
        job(model, contract | {"maturity": 0.7}, kind="mlqmc", rmse=2e-3, greeks=["vega"])
    )
    assert result["greek_value"] < 1e-6 < result["greek_std_error"]


def test_or_that_a_users_payoff_hides():
    def pay(t, x):
        return (x[-1] - 50) * (x.max(axis=0) < 109.5)

    contract = md.Payoff(function=pay, maturity=1 / 52, monitoring=5)
    result = solve(job(GBM, contract, kind="auto", rmse=0.01, grid={"seed": list(range(20))}))
    assert np.mean(abs(result["price"] - 50.0106) <= 3 * result["rmse"]) >= 0.95


def test_a_payoff_that_the_first_grids_never_see():
    def pay(t, x):
        return x[(t > 0.9) & (t < 0.95)].sum(axis=0) * t[1]

    value = 100 * (math.exp(0.05 * 0.95) - math.exp(0.05 * 0.9)) / 0.05 * math.exp(-0.05)
    assert_price(solve(job(GBM, md.Payoff(function=pay, maturity=1), rmse=0.1)), value, 0.1)


def test_fixed_levels_are_checked_too():
    smooth = md.SDE(spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: x / 5)
    keys = {"levels": [0, 1, 2, 3], "scheme": "euler", "rmse": 0.1}
    assert solve(job(smooth, **keys)).attrs["status"] == "converged"
    stepped = solve(job(HARD["volatility-step"].model, **keys))
    assert stepped.attrs["status"] == "max_level"
    assert stepped["bias"] == pytest.approx(9.077611 - stepped["price"].item(), rel=0.2)


def test_a_stiff_rate_whose_coarse_levels_overflow():
    model = md.SDE(spot=0.03, drift=lambda t, x: 8 * (0.05 - x), diffusion=lambda t, x: 0.02)
    result = solve(job(model, HARD["vasicek-bond"].contract, kind="auto", rmse=2e-3))
    assert_price(result, exact.vasicek_bond(8, 0.03, 0.05, 0.02, 10), 2e-3)
    assert result["level"].min() == 6  # Euler's step is stable below 2 / 8, and this is 10 / 64


def test_a_call_that_the_rare_upward_jumps_among_many_pay_for():
    quiet = {"v0": 4e-4, "theta": 4e-4, "kappa": 0.5, "xi": 0.017, "rho": -0.5}
    jumps = {"intensity": 0.06, "jump_mean": -0.22, "jump_std": 0.17}
    model = {"kind": "bates", "spot": 100, "rate": 0.087} | quiet | jumps
    call = CALL | {"strike": 123, "maturity": 2.2}
    result = solve(job(model, call, kind="auto", rmse=0.022, grid={"seed": list(range(100))}))
    scores = abs(result["price"] - result["reference"]) / result["rmse"]
    assert (result["status"] == "converged").all()
    assert scores.max() <= 4


def test_a_rare_jump_is_sized_in_the_payoffs_units():
    put = CALL | {"right": "put", "underlying": "basket"}
    one, many = (
        solve(job(RARE_JUMP, put | {"weights": [n], "strike": 100 * n}, kind="auto", rmse=0.02 * n))
        for n in (1, 1024)
    )
    assert many["std_error"] == pytest.approx(1024 * one["std_error"].item(), rel=1e-6)
    digital = CALL | {"kind": "digital"}
    cheap, expensive = (
        solve(job(RARE_JUMP | {"spot": spot}, digital | {"strike": spot}, kind="auto", rmse=0.005))
        for spot in (1, 1e4)
    )
    assert cheap["cost"] == expensive["cost"]


@settings(max_examples=40)
@given(
    model=st.sampled_from([GBM, RARE_JUMP, REFERENCE["heston-call"]["model"]]),
    name=st.sampled_from(
        ["call", "far-strike", "digital", "asian-call", "lookback-call", "up-in-call"]
    ),
    kind=st.sampled_from(["auto", "mlmc", "mlqmc", "mc"]),
    factor=st.floats(1e-5, 1e4),
)
def test_scaling_the_currency_scales_the_result_and_leaves_the_cost(model, name, kind, factor):
    def in_units(unit):
        def scaled(table):
            amounts = table.keys() & {"spot", "strike", "barrier", "cash"}
            return table | {key: unit * table[key] for key in amounts}

        parts = scaled(model), scaled(REFERENCE[name]["contract"])
        return solve(job(*parts, kind=kind, rmse=0.3 * unit, greeks=["delta"]))

    usual, other = in_units(1), in_units(factor)
    assert other["cost"] == usual["cost"]
    for key in ("price", "std_error", "bias"):
        assert other[key] / factor == pytest.approx(usual[key].item(), abs=1e-4)
    for key in ("greek_value", "greek_std_error"):
        assert other[key].item() == pytest.approx(usual[key].item(), abs=1e-4)
