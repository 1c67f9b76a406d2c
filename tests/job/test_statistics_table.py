"""Statistics as a user meets them: the table, the result, the store, and the dry run."""

import csv
import json

import numpy as np
import pytest
import xarray as xr

import mlmc_dist as md
from benchmarks.distributions import CALL, GBM, call_law
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.results.csv_table import csv_table
from mlmc_dist.results.report import record, summary
from mlmc_dist.runtime.agenda import Agenda
from tests.support import solve

ASKED = {"variance": True, "quantiles": [0.95], "rmse": {"variance": 4, "quantile": 0.3}}
JOB = {"model": GBM, "contract": CALL, "statistics": ASKED}
STEPPED = JOB | {"method": {"scheme": "milstein"}}


def test_both_targets_are_met_and_shown():
    result = solve(JOB | {"method": {"rmse": 0.002, "greeks": ["delta"]}})
    found = json.loads(json.dumps(record(result), allow_nan=False))
    assert found["rmse"] <= 0.002
    assert "delta" in found["greeks"]
    variance, quantile = found["statistics"]
    assert (variance["name"], variance["at"]) == ("variance", None)
    assert quantile.keys() == {"name", "at", "value", "rmse", "bandwidth", "unsmoothed_rmse"}
    assert abs(quantile["value"] - call_law().quantile(0.95)) < 4 * quantile["rmse"] <= 1.2
    assert "quantile 0.95" in summary(result)
    rows = csv.DictReader(csv_table(result).splitlines())
    assert [row["name"] for row in rows] == ["mean", "variance", "quantile"]


def test_each_point_of_a_grid_is_what_it_would_be_alone():
    grid = solve(JOB | {"grid": {"contract.strike": [90, 100]}})
    point, alone = grid.sel({"contract.strike": 100}), solve(JOB)
    assert np.array_equal(point["statistic_value"], alone["statistic_value"])
    assert np.array_equal(point["cdf"].dropna("x"), alone["cdf"])
    assert "quantile_0.95_rmse" in csv_table(grid)
    assert len(record(grid)["results"][0]["statistics"]) == 2


def test_a_run_cut_short_resumes_to_the_same_bits_and_then_to_a_tighter_target(tmp_path):
    whole, path = solve(STEPPED), tmp_path / "run.zarr"
    execution = Execution(load_job(STEPPED))
    agenda = Agenda(execution.job.study().lanes, execution.state)
    for _ in range(6):
        for piece in agenda.take(1):
            piece.record(piece.work())
    execution.keep(path)
    assert md.open(path).attrs["status"] == "unfinished"
    xr.testing.assert_equal(md.resume(path, workers=2), whole)
    assert np.array_equal(xr.open_zarr(path)["cdf"], whole["cdf"])
    tighter = md.resume(path, set={"statistics.rmse.quantile": 0.1}, workers=2)
    assert tighter["statistic_rmse"].sel(statistic="quantile 0.95") <= 0.1
    assert tighter["cost"] < 1.3 * solve(STEPPED, {"statistics.rmse.quantile": 0.1})["cost"]
    with pytest.raises(md.JobError, match="different job"):
        md.resume(path, set={"statistics.quantiles": [0.9]})


def test_a_dry_run_forecasts_the_cost():
    changes = {"statistics.rmse.quantile": 0.1, "method.scheme": "exact"}
    plan = Execution(load_job(JOB, changes)).plan()
    assert 0.5 < plan["cost"] / solve(JOB, changes)["cost"] < 2
    tight = Execution(load_job(JOB, changes | {"statistics.rmse.quantile": 0.001})).plan()
    assert 0.5e4 < tight["cost"] / plan["cost"] < 2e4
    assert not tight["warnings"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"statistics.quantiles": [95]}, "For 95%, write 0.95"),
        ({"statistics.quantiles": [1]}, "between 0 and 1"),
        ({"statistics.quantiles": None, "statistics.variance": False}, "asks for nothing"),
        ({"statistics.rmse": None}, "statistics.rmse is missing"),
        ({"statistics.shortfalls": 0.9}, "none for the shortfall"),
        ({"statistics.rmse": {"quantil": 1}}, "no such statistic"),
        ({"statistics.quantile": 0.5}, "quantiles"),
        ({"contract.kind": "american"}, "early exercise"),
        ({"method.kind": "sweep", "method.budget": 1e6}, "has no statistics"),
        ({"method.greeks": ["delta"]}, "Give method.rmse too"),
        ({"statistics": None}, "method is missing"),
    ],
)
def test_what_makes_no_sense_is_refused(changes, words):
    with pytest.raises(md.JobError, match=words):
        load_job(JOB, changes)


def test_a_vector_is_refused():
    model = md.Solver(function=lambda level, inputs: inputs, inputs=2, costs=[1])
    with pytest.raises(md.SamplingError, match="statistics are of one number"):
        solve({"model": model, "statistics": ASKED})
