"""Durations and dates of Python, NumPy and pandas give the right time, or are refused."""

import datetime

import numpy as np
import pandas as pd
import pytest

import mlmc_dist as md

GBM = {"spot": 100, "rate": 0.03, "volatility": 0.25}
CALL = {"right": "call", "strike": 100}
DAYS = np.timedelta64(73, "D")


@pytest.mark.parametrize(
    ("duration", "years"),
    [
        (np.timedelta64(2, "Y"), 2),
        (np.timedelta64(6, "M"), 0.5),
        (np.timedelta64(3, "3M"), 0.75),
        (np.timedelta64(26, "W"), 182 / 365),
        *((DAYS.astype(f"m8[{unit}]"), 0.2) for unit in ("D", "h", "m", "s", "ms", "us", "ns")),
        (np.timedelta64(73 * 86_400 * 10**12, "ps"), 0.2),
        (datetime.timedelta(days=182), 182 / 365),
        (pd.Timedelta(days=182, hours=12), 0.5),
    ],
    ids=str,
)
def test_a_duration_is_read_in_its_unit(duration, years):
    assert md.European(**CALL, maturity=duration).maturity == years
    assert md.Loss(horizon=duration).horizon == years
    assert md.Bermudan(**CALL, maturity=3, dates=[duration, 3]).dates == (years, 3)


@pytest.mark.parametrize(
    "times",
    [np.array([73, 365], "m8[D]"), pd.to_timedelta([73, 365], "D"), pd.Series([DAYS, 5 * DAYS])],
    ids=["array", "index", "series"],
)
def test_an_array_of_durations_is_a_list_of_times(times):
    assert md.Asian(**CALL, maturity=1, monitoring=times).monitoring == (0.2, 1)
    assert md.CVA(times=times, hazard=0.02, recovery=0.4).times == (0.2, 1)
    assert md.GBM(**GBM | {"rate": {"times": times, "values": [0, 0.1]}}).rate.times == (0.2, 1)
    job = md.Job(
        model=md.GBM(**GBM),
        contract={"kind": "european", **CALL},
        method={"rmse": 1},
        grid={"contract.maturity": times},
    )
    assert job.stored()["grid"] == {"contract.maturity": [0.2, 1]}


@pytest.mark.parametrize("unit", ["D", "h", "m", "s", "ns"])
def test_numpys_midnight_is_a_date(unit):
    maturity = md.European(**CALL, maturity=np.datetime64("2027-06-18", unit)).maturity
    assert maturity == datetime.date(2027, 6, 18)


@pytest.mark.parametrize(
    ("maturity", "words"),
    [
        (np.timedelta64(6), "has no unit"),
        (np.timedelta64("NaT", "D"), "finite"),
        (-DAYS, "at least 0"),
        (np.datetime64("2027-06"), "must be a date"),
        (np.datetime64("NaT", "D"), "must be a date"),
        (pd.NaT, "must be a date"),
        (46739, "looks like a spreadsheet's date, 2027-12-18"),
        ("46739.0", "looks like a spreadsheet's date, 2027-12-18"),
    ],
    ids=str,
)
def test_what_is_no_time_is_refused(maturity, words):
    with pytest.raises(md.JobError, match=f"contract.maturity is .*{words}"):
        md.European(**CALL, maturity=maturity)


@pytest.mark.parametrize(
    "value", [np.timedelta64(6, "M"), np.timedelta64(6, "ns"), DAYS, pd.Timedelta(days=6)], ids=str
)
@pytest.mark.parametrize("key", ["strike", "monitoring", "past_fixings", "quantity", "id"])
def test_a_duration_is_no_number(key, value):
    trade = {"kind": "asian", **CALL, "maturity": 1, "monitoring": 4, key: value}
    with pytest.raises(md.JobError, match=f"{key} is .*(not a duration|must be text)"):
        md.Book(trades=[trade])
