"""A store in xarray alone, and the labels that a person copies into it."""

import io
import re

import pandas as pd
import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import summary
from tests.support import CALL, GBM, SMALL_SWEEP, job, solve

BOOK = {"kind": "book", "trades": [CALL | {"id": "<NA>"}, CALL | {"id": "é", "strike": 90}]}
RIGHTS = {"contract.right": ["put", "call"]}
ALONG_TEXT = {
    "estimator": ("variance", "inui-put", SMALL_SWEEP),
    "contract.right": ("price", job(grid=RIGHTS, rmse=0.5), {}),
    "trade": ("trade_price", job(contract=BOOK, rmse=0.5), {}),
    "greek": ("greek_value", job(rmse=0.5, greeks=["vega", "delta"]), {}),
    "statistic": ("statistic_value", job(), {"statistics": {"quantiles": [0.6, 0.9], "rmse": 2}}),
}


@pytest.mark.parametrize("dim", ALONG_TEXT)
def test_text_labels_serve_as_any_others_do(dim, tmp_path):
    name, source, changes = ALONG_TEXT[dim]
    result = md.run(source, tmp_path / "store", set=changes, workers=1)
    stored, series = xr.open_zarr(tmp_path / "store").load(), result[name].to_series()
    assert stored[name].idxmin() == series.idxmin()
    assert stored[name].sel({dim: stored[name].idxmax()}) == series.max()
    assert list(stored.sortby(dim)[dim].values) == sorted(series.index)
    assert stored[name].to_dataframe()[name].to_dict() == series.to_dict()
    assert stored.reindex({dim: ["absent"]})[name].isnull()
    for read in (stored, md.open(tmp_path / "store")):
        xr.testing.assert_identical(read, result)
    stored.to_netcdf(tmp_path / "copy.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "copy.nc"), result)


@pytest.mark.parametrize(
    ("key", "values"),
    [
        ("model.spot", [[100, 42.5, 250], [100, 50, 250]]),
        ("model.spot", [[100] * 30, [90] * 30]),
        ("model.rate", [0, {"times": [1, 2], "values": [0.01, 0.02]}]),
        ("model", [GBM, GBM | {"spot": 90}]),
    ],
)
def test_a_printed_label_selects_its_point(key, values):
    result = solve(job(contract=CALL | {"underlying": "max"}, grid={key: values}, rmse=2))
    printed = [re.split(r"\s\s+", row.strip())[0] for row in summary(result).splitlines()[1:3]]
    in_csv = pd.read_csv(io.StringIO(csv_table(result)), dtype=str)[key]
    for labels in (printed, list(in_csv)):
        xr.testing.assert_identical(result.sel({key: labels}), result)
