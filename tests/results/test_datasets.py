"""A result leaves the package whole: through xarray, pandas, netCDF and CSV."""

import functools
import io
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.results.csv_table import csv_table
from tests.support import SMALL_SWEEP, solve

MODELS = {"model.volatility": [0.1, 0.3], "method.scheme": ["euler", "milstein"]}
JOBS = {
    "price": ("asian-call", {"method.rmse": 0.1}),
    "grid": ("asian-call", {"method.rmse": 0.1, "grid": MODELS}),
    "sweep": ("inui-put", SMALL_SWEEP),
    "sweeps": ("inui-put", {**SMALL_SWEEP, "grid": {"seed": [1, 2]}}),
    "bounds": ("american-put", {"contract.kind": "bermudan", "contract.dates": 4}),
}


@functools.cache
def result(name):
    return solve(*JOBS[name])


def read_csv(name):
    return pd.read_csv(io.StringIO(csv_table(result(name))))


@pytest.mark.parametrize("name", JOBS)
def test_a_dataset_explains_itself_and_survives_netcdf(name, tmp_path):
    data = result(name)
    assert all(variable.attrs["long_name"] for variable in data.variables.values())
    assert set(data.dims) <= set(data.coords)
    assert md.Job(**json.loads(data.attrs["job"])).model.kind == "gbm"
    assert len(data.to_dataframe()) == np.prod(list(data.sizes.values()))
    data.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), data)


def test_a_result_read_from_its_store_survives_netcdf(client, tmp_path):
    job, changes = JOBS["grid"]
    md.run(job, tmp_path / "store", client=client, set=changes)
    md.open(tmp_path / "store").to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result("grid"))


def test_the_csv_of_a_price_has_a_row_for_each_level():
    table = read_csv("price")
    np.testing.assert_array_equal(table["mean"], result("price")["level_mean"])
    np.testing.assert_array_equal(table["samples"], result("price")["samples"])


def test_the_csv_of_a_grid_has_a_row_for_each_point():
    prices = read_csv("grid").set_index(list(MODELS))["price"]
    assert prices.to_dict() == result("grid")["price"].to_series().to_dict()


def test_the_csv_of_a_sweep_has_each_estimator_and_standard_monte_carlo():
    data, table = result("sweeps").sel(seed=2), read_csv("sweeps").query("seed == 2")
    assert list(table["estimator"]) == [*data["estimator"].values, "standard MC"]
    assert list(table["variance"]) == [*data["variance"].values, data["standard_mc_variance"]]
    np.testing.assert_array_equal(table.filter(like="samples_")[:-1], data["samples"])


def test_the_csv_of_early_exercise_has_its_bounds():
    (row,), data = read_csv("bounds").to_dict("records"), result("bounds")
    assert (row["lower_price"], row["upper_price"]) == (data["lower"], data["upper"])
