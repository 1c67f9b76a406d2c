"""Skipping estimates what holds over the inputs that succeed on the finest level."""

import math
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.job.resumption import still_valid
from mlmc_dist.runtime.store import read
from tests.samplers.solvers import decaying, solver_job
from tests.stores.skipped import FOLDER, JOBS, fails_when_fine
from tests.support import assert_price, solve

TENTH = 1.2816
SURVIVORS = stats.truncnorm(-math.inf, TENTH)


def skipping(function, method, **keys):
    return solver_job(method, function=function, on_failure="skip", **keys)


def failing_above(*limits):
    """One limit on the first input for each level."""
    return lambda level, z: math.nan if z[0] > limits[level] else z[0] + 0.1 * z[1] / 4**level


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ({"rmse": 0.03}, {}),
        ({"rmse": 0.02}, {"costs": None}),
        ({"kind": "mlmc", "rmse": 0.04}, {}),
        ({"kind": "mlmc", "budget": 12_000, "finest_level": 2}, {}),
    ],
    ids=["sobol", "open-levels", "random", "budget"],
)
def test_failures_on_the_finer_levels_alone(method, keys):
    result = solve(skipping(fails_when_fine, method, **keys))
    assert_price(result, SURVIVORS.mean(), 0.04)


def test_failures_on_the_coarser_levels_alone_leave_the_mean_of_all_inputs():
    assert_price(solve(skipping(failing_above(0.5, 1, 9), {"rmse": 0.05})), 0, 0.05)


def test_a_vector_and_an_extra_output():
    def solver(level, z):
        value = fails_when_fine(level, z)
        return {"value": [value, -2 * value], "beyond": float(z[0] > 1)}

    result = solve(skipping(solver, {"rmse": 0.08, "output_rmse": 0.015}))
    found = [*result["value"].values, result["output_value"].item()]
    errors = np.array([*result["rmse"].values, result["output_rmse"].item()])
    exact = [SURVIVORS.mean(), -2 * SURVIVORS.mean(), SURVIVORS.sf(1)]
    assert (errors <= [0.08, 0.08, 0.015]).all()
    assert (abs(np.subtract(found, exact)) <= 4 * errors).all()


def test_statistics():
    targets = {"variance": 0.06, "exceedance": 0.015, "quantile": 0.08, "shortfall": 0.12}
    asked = {"variance": True, "exceedances": [1], "quantiles": [0.9], "shortfalls": [0.8]}
    job = skipping(fails_when_fine, {"kind": "auto"}) | {"statistics": asked | {"rmse": targets}}
    result, tail = solve(job), stats.truncnorm(SURVIVORS.ppf(0.8), TENTH)
    exact = [SURVIVORS.var(), SURVIVORS.sf(1), SURVIVORS.ppf(0.9), tail.mean()]
    assert result.attrs["status"] == "converged"
    assert (abs(result["statistic_value"] - exact) <= 4 * result["statistic_rmse"]).all()


def test_once_any_level_has_failed_the_finest_allows_for_failures_that_it_has_not_shown():
    """As with a time-out. The finest level's usual handful often holds none of its own."""
    job = skipping(failing_above(2, 2, TENTH), {"rmse": 0.04})
    for seed in range(8):
        assert_price(solve(job | {"seed": seed}), SURVIVORS.mean(), 0.04)


def test_each_evaluation_is_made_once_and_counted():
    calls = []

    def solver(level, z):
        calls.append((level, *z))
        return fails_when_fine(level, z)

    result = solve(skipping(solver, {"rmse": 0.1}))
    assert len(set(calls)) == len(calls)
    assert result["cost"] == pytest.approx(sum(4**level for level, *_ in calls))


def test_without_failures_nothing_changes_but_that_the_assumption_is_stated():
    stopping, result = (
        solve(solver_job(function=decaying, on_failure=x)) for x in ("stop", "skip")
    )
    xr.testing.assert_equal(result.drop_vars("warnings"), stopping.drop_vars("warnings"))
    assert f"only {result['samples'].min().item()} samples" in result.attrs["warnings"]
    assert not stopping.attrs["warnings"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Samples failed and were skipped")
@pytest.mark.parametrize(
    ("name", "key", "variable", "exact"),
    [
        ("mean", "method.rmse", "value", SURVIVORS.mean()),
        ("statistics", "statistics.rmse", "statistic_value", SURVIVORS.var()),
    ],
)
def test_a_store_that_skipped_whole_pairs_goes_on_without_them(
    name, key, variable, exact, tmp_path, client
):
    shutil.unpack_archive(FOLDER / f"{name}.zip", store := tmp_path / "s")
    old = md.open(store)
    xr.testing.assert_identical(md.run(JOBS[name], store, client=client), old)
    job = load_job(JOBS[name], {key: 0.045})
    new = md.run(job, store, client=client)
    assert new.attrs["status"] == "converged"
    assert abs(new[variable].item() - exact) <= 3 * 0.045 < abs(old[variable].item() - exact)
    assert md.run(job, store, client=client, set={key: 0.1})["cost"] == new["cost"]


@pytest.mark.filterwarnings("ignore:Samples failed and were skipped")
def test_such_a_store_keeps_its_first_level_and_takes_its_corrections_again(tmp_path, client):
    shutil.unpack_archive(FOLDER / "mean.zip", store := tmp_path / "s")
    old = md.open(store)
    looser = md.run(JOBS["mean"], store, client=client, set={"method.rmse": 10})
    assert looser["samples"].equals(old["samples"])
    assert looser["level_mean"][0] == old["level_mean"][0]
    assert looser["level_variance"][1] > 10 * old["level_variance"][1]


@pytest.mark.parametrize("name", JOBS)
def test_such_a_store_can_be_shown_while_it_lacks_those_corrections(name, tmp_path):
    shutil.unpack_archive(FOLDER / f"{name}.zip", store := tmp_path / "s")
    execution = Execution(JOBS[name])
    execution.state = still_valid(read(store).checkpoint)
    shown = execution.dataset("unfinished")
    assert 0 < shown["cost"] < md.open(store)["cost"]
    assert shown["std_error"] > 0  # of the levels that it has kept
