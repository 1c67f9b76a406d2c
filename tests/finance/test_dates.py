"""Lists of dates, in years or on the calendar, with a maturity that may come later."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlmc_dist as md
from mlmc_dist.core.terms import Term
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.job.loading import load_job
from tests.finance.oracles import below, on_sobol_points, roll_back
from tests.support import CALL, GBM, REFERENCE, assert_price, assert_same_mean, job, sample, solve

DATES = [0.03, 0.4, 0.41, 0.93]
ASIAN = {**CALL, "kind": "asian", "monitoring": DATES}
BARRIER = {**CALL, "kind": "barrier", "barrier": 118, "knock": "up-out", "monitoring": DATES}
BERMUDAN = {**CALL, "kind": "bermudan", "right": "put", "strike": 105, "dates": DATES}
STILL = {
    "kind": "heston",
    "spot": 100,
    "rate": 0.05,
    "v0": 0.04,
    "kappa": 1,
    "theta": 0.04,
    "xi": 0,
}
NO_JUMPS = {**STILL, "kind": "bates", "intensity": 3, "jump_mean": 0, "jump_std": 0}
OWN = md.SDE(spot=100, rate=0.05, drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x)
MODELS = {"gbm": GBM, "heston": STILL, "bates": NO_JUMPS, "sde": OWN}
AS_OF = datetime.date(2026, 12, 18)


def call(prices, strike=100):
    return np.maximum(prices - strike, 0)


def knock_out(model=GBM, strike=100):
    def on_date(t, prices, values):
        return values * below(prices, 118) if t in DATES else values

    return roll_back(model, [*DATES, 1], lambda prices: call(prices, strike), on_date)


def bermudan(times, model=GBM):
    def exercise(t, prices, values):
        return np.maximum(values, 105 - prices)

    return roll_back(model, times, np.zeros_like, exercise)


@pytest.fixture(scope="module")
def uneven_prices():
    return on_sobol_points(GBM, [*DATES, 1], lambda x: call(x[:, :-1].mean(axis=1))), knock_out()


@pytest.mark.parametrize("kind", ["auto", "mlmc"])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_an_asian_and_a_barrier_on_uneven_dates(model, kind, uneven_prices):
    asian, barrier = uneven_prices
    assert_price(solve(job(model, ASIAN, kind=kind, rmse=0.01)), asian, 0.01)
    assert_price(solve(job(model, BARRIER, kind=kind, rmse=0.02)), barrier, 0.02)


def test_a_barrier_below_the_strike_is_worth_something_if_maturity_is_not_watched():
    result = solve(job(GBM, BARRIER | {"strike": 120}, kind="auto", rmse=0.001))
    assert_price(result, knock_out(strike=120), 0.001)


def test_a_floating_lookback_never_pays_less_than_nothing():
    contract = {**ASIAN, "kind": "lookback", "strike": None, "monitoring": [0.2, 0.5]}
    exact = on_sobol_points(GBM, [0, 0.2, 0.5, 1], lambda x: call(x[:, 3], x[:, :3].min(axis=1)))
    assert_price(solve(job(GBM, contract, kind="auto", rmse=0.003)), exact, 0.003)


@pytest.mark.parametrize(
    ("model", "method", "error"),
    [(GBM, {}, 0.002), (STILL, {}, 0.02), (GBM, {"policy": "longstaff-schwartz"}, 0.02)],
    ids=["gbm", "heston", "regression"],
)
def test_a_bermudan_on_uneven_dates_may_be_exercised_at_maturity_too(model, method, error):
    result = solve(job(model, BERMUDAN, rmse=error / 4, **method))
    assert_price(result, bermudan([*DATES, 1]), error)
    assert result["time"].values.tolist() == [*DATES, 1]


def test_greeks_on_uneven_dates():
    result = solve(job(GBM, BARRIER, kind="auto", rmse=2e-4, greeks=["delta", "vega", "rho"]))
    for name, key, step in (
        ("delta", "spot", 0.1),
        ("vega", "volatility", 1e-3),
        ("rho", "rate", 1e-3),
    ):
        up, down = (knock_out(GBM | {key: GBM[key] + by}) for by in (step, -step))
        found, exact = result.sel(greek=name), (up - down) / (2 * step)
        assert abs(found["greek_value"] - exact) < 4 * found["greek_std_error"] < 0.1 * abs(exact)


@pytest.mark.parametrize("model", [GBM, STILL], ids=["gbm", "heston"])
def test_dates_a_day_apart_in_ten_years_need_few_steps(model):
    dates = [5, 5 + 1 / 365, 5 + 2 / 365]
    contract = ASIAN | {"maturity": 10, "monitoring": dates}
    result = solve(job(model, contract, kind="auto", rmse=0.02))
    assert_price(result, on_sobol_points(GBM, [*dates, 10], lambda x: call(x[:, :3].mean(1))), 0.02)
    assert result["sample_cost"][0] <= (4 if model is GBM else 24)
    early = solve(job(model, BERMUDAN | {"maturity": 10, "dates": dates}, rmse=0.01))
    assert_price(early, bermudan([*dates, 10]), 0.1)
    assert early["steps"] <= 160


def test_a_date_today_sees_the_spot():
    result = solve(job(GBM, ASIAN | {"monitoring": [0, 1]}, kind="auto", rmse=0.002))
    assert_price(result, REFERENCE["call"]["price"] / 2, 0.002)
    assert solve(job(GBM, BARRIER | {"monitoring": [0, 1], "barrier": 99}, rmse=0.1))["price"] == 0
    deep = BERMUDAN | {"strike": 200, "dates": [0, 1]}
    assert solve(job(GBM, deep, rmse=0.01))["price"] == 100


@pytest.mark.parametrize("name", ["asian-geometric", "lookback-call", "down-out-call", "digital"])
@pytest.mark.parametrize("jumps", [False, True], ids=["gbm", "merton"])
def test_bridges_on_an_uneven_grid_keep_the_price(name, jumps):
    """A user's breaks make the grid uneven, and change nothing else."""
    model = REFERENCE["merton-call"]["model"] if jumps else GBM
    base = md.Merton if jumps else md.GBM

    class Uneven(base):
        def knots(self):
            return 0.05, 0.06, 0.7

        def declare(self, maturity):
            return super().declare(maturity)

    contract = REFERENCE[name]["contract"]
    even = sample(model, contract, Term(5), 200_000, scheme="exact").fine
    uneven = sample(Uneven(**model), contract, Term(4, 2), 200_000, scheme="exact")
    assert_same_mean(even, uneven.fine, 0.2)
    assert_same_mean(even, uneven.coarse, 0.2)


@pytest.mark.parametrize("contract", [ASIAN, BARRIER, BERMUDAN], ids=lambda one: one["kind"])
def test_a_list_of_even_dates_is_their_count(contract):
    key = "dates" if "dates" in contract else "monitoring"
    listed, counted = (solve(job(GBM, contract | {key: x}, rmse=0.05)) for x in ([0.5, 1], 2))
    assert listed.equals(counted)


@pytest.mark.parametrize(
    "spell",
    [str, lambda day: day, pd.Timestamp, np.datetime64, lambda day: f" {day:%Y/%m/%d} "],
    ids=["text", "date", "pandas", "numpy", "slashes"],
)
def test_dates_are_days_over_365(spell):
    *fixings, end = (spell(AS_OF + datetime.timedelta(days)) for days in (28, 63, 182, 186))
    dated = job(GBM, ASIAN | {"monitoring": fixings, "maturity": end}, rmse=0.05)
    years = {"monitoring": [28 / 365, 63 / 365, 182 / 365], "maturity": 186 / 365}
    assert solve(dated | {"as_of": spell(AS_OF)}).equals(solve(job(GBM, ASIAN | years, rmse=0.05)))


def test_dates_in_a_file_a_grid_and_a_store(tmp_path, client):
    (file := tmp_path / "job.toml").write_text(
        'as_of = 2026-12-18\n[model]\nkind = "gbm"\nspot = 100\nrate = 0.05\nvolatility = 0.2\n'
        '[contract]\nkind = "asian"\nright = "call"\nstrike = 100\nmaturity = 2027-06-22\n'
        'monitoring = [2027-01-15, "2027-02-19"]\n[method]\nrmse = 0.01\n'
        '[grid]\n"as_of" = [2026-12-18, "2027-01-04"]\n'
    )
    result = md.run(file, tmp_path / "s", client=client)
    assert result["price"].sel(as_of="2027-01-04") < result["price"].sel(as_of="2026-12-18")
    assert md.resume(tmp_path / "s", client=client).identical(result)
    with pytest.raises(md.JobError, match=r'contract\.maturity is "2027-06-23" here'):
        md.run(file, tmp_path / "s", client=client, set={"contract.maturity": "2027-06-23"})


def test_a_pandas_index_is_a_list():
    days = pd.date_range("2027-01-01", periods=3)
    contract = md.Asian(right="call", strike=100, maturity=1, monitoring=days)
    assert contract.monitoring == tuple(days.date)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"monitoring": [0.5, 0.2]}, ["contract.monitoring", "entry 2, 0.2, comes before entry 1"]),
        ({"monitoring": [0.2, 0.2]}, ["entry 2, 0.2, repeats entry 1"]),
        ({"monitoring": [0.5, "2027-01-15"]}, ["entry 2, 2027-01-15, comes before"]),
        ({"monitoring": [0.2, 1.5]}, ["entry 2 is 1.5", "after contract.maturity"]),
        ({"monitoring": [-0.1]}, ["entry 1 is -0.1", "at least 0"]),
        ({"monitoring": []}, ["contract.monitoring is []", "nothing to average"]),
        ({"monitoring": ["2026-12-17"]}, ["entry 1 is 2026-12-17", "before as_of"]),
        ({"monitoring": ["03/04/2027"]}, ['entry 1 is "03/04/2027"', "ambiguous", "2027-04-03"]),
        ({"monitoring": np.linspace(0.1, 1, 20_000)}, ["at most 16384 entries"]),
        ({"maturity": "2027-02-30"}, ["contract.maturity", "no day of the calendar"]),
        ({"maturity": "2027-12-01T10:30"}, ["contract.maturity", "no time of day"]),
        ({"maturity": "18 Dec 2027"}, ["contract.maturity", "year-month-day"]),
        ({"maturity": "2500-01-01"}, ["contract.maturity", "200 years"]),
        ({"maturity": "2027-12-01", "as_of": None}, ["contract.maturity", "no as_of"]),
        ({"as_of": 2026}, ["as_of is 2026", "must be a date"]),
    ],
)
def test_a_bad_date_is_named(changes, words):
    as_of = changes.pop("as_of", AS_OF)
    with pytest.raises(md.JobError) as refusal:
        load_job(job(GBM, ASIAN | changes, rmse=1) | {"as_of": as_of})
    assert all(word in str(refusal.value) for word in words), refusal.value


@given(st.lists(st.floats(1e-6, 30), min_size=1, max_size=20), st.integers(0, 50))
def test_every_grid_holds_its_dates_and_nests(dates, spare):
    fewest = TimeGrid.through(dates)
    for grid in (fewest, fewest.balanced(), fewest.with_steps(fewest.steps + spare)):
        finer = grid.refined(3)
        np.testing.assert_allclose(finer.times[finer.rows(dates)], dates, atol=1e-9)
        np.testing.assert_array_equal(finer.times[::3], grid.times)
        np.testing.assert_allclose(np.diff(finer.times), finer.lengths, atol=1e-13)
    assert grid.steps == fewest.steps + spare
    assert fewest.balanced().steps <= 2 * fewest.steps


@pytest.mark.parametrize("closed", [True, False], ids=["from", "after"])
def test_breaks_show_a_burst_of_volatility_that_lasts_an_hour(closed):
    start, end = 0.61803, 0.61803 + 1e-4

    def diffusion(t, x):
        return x * (20.0 if (start <= t < end if closed else start < t <= end) else 0.2)

    model = md.SDE(spot=100, drift=lambda t, x: 0.0, diffusion=diffusion, breaks=[start, end, 5])
    exact = 100 * math.erf(math.sqrt(0.04 * (1 - 1e-4) + 0.04) / 8**0.5)
    assert_price(solve(job(model, kind="auto", rmse=0.02)), exact, 0.02)


def test_a_payoff_sees_its_breaks_on_every_grid():
    def on_the_day(t, x):
        return call(x[t == 0.61803][0])

    result = solve(job(GBM, md.Payoff(function=on_the_day, maturity=1, breaks=0.61803), rmse=0.02))
    assert_price(result, on_sobol_points(GBM, [0.61803, 1], lambda x: call(x[:, 0])), 0.02)
