"""The accuracy chooses the dates and the basis, and the stated error includes the gap."""

import functools
import re

import numpy as np
import pytest
import xarray as xr

import mlmc_dist as md
from mlmc_dist.finance.exercise.dated import kept_dates, places_among
from mlmc_dist.finance.exercise.ladder import LEGACY, Ladder, Resolution
from mlmc_dist.finance.exercise.value_fit import ValueFit
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.exercise import refining
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda
from tests.support import GBM, ROOT, assert_price, job, solve

PUT = {"kind": "american", "right": "put", "strike": 100, "maturity": 1}
MONTHLY = PUT | {"kind": "bermudan", "dates": 12}
DAILY = PUT | {"kind": "bermudan", "dates": 256}
HESTON = {"kind": "heston", "spot": 100, "rate": 0.05, "v0": 0.04, "theta": 0.04, "rho": -0.7}
HARD = HESTON | {"kappa": 0.5, "xi": 1}
PAYING = GBM | {"cash_dividends": {"times": [0.3, 0.8], "values": [3, 4]}}


def assert_reached(result, rmse):
    assert (result.attrs["status"], result.attrs["warnings"]) == ("converged", "")
    assert_price(result, result["reference"].item(), rmse)
    assert result["lower"] - 4 * result["lower_std_error"] <= result["reference"] * (1 + 1e-6)
    assert result["upper"] + 4 * result["upper_std_error"] >= result["reference"] * (1 - 1e-6)


@functools.cache
def watched_put(rmse):
    """The result, and the cost spent and foreseen at the start and after each piece."""
    execution = Execution(load_job(job(GBM, PUT, rmse=rmse)))
    agenda = Agenda(execution.job.study().lanes, execution.state)
    forecasts = [(agenda.spent, agenda.forecast())]
    while pieces := agenda.take(0):
        for piece in pieces:
            piece.record(piece.work())
        forecasts.append((agenda.spent, agenda.forecast()))
    return execution.dataset(), forecasts


def put_to(rmse):
    return watched_put(rmse)[0]


def default_fit(model, contract=PUT, **method):
    (lane,) = load_job(job(model, contract, rmse=1, **method)).study().lanes
    return lane.sampler.fitted(Resolution().term).fitting


def test_the_dates_follow_the_accuracy():
    loose, tight = put_to(0.05), put_to(6e-4)
    assert loose["steps"] < 1024 < tight["steps"]
    assert_reached(loose, 0.05)
    assert_reached(tight, 6e-4)
    assert tight["upper"] - tight["lower"] <= 6e-4
    assert tight["boundary"].sel(time=0.5) == pytest.approx(83.95, abs=0.3)


def test_the_basis_follows_the_accuracy_and_the_given_steps_stay():
    loose, tight = (solve(job(GBM, DAILY, rmse=x, steps=256)) for x in (1e-2, 7e-5))
    assert_reached(tight, 7e-5)
    assert tight["bias"] < 0.7 * loose["bias"]
    assert tight["steps"] == 256


def test_one_bound_alone_allows_for_the_whole_gap():
    result = solve(job(GBM, PUT, rmse=0.003, bound="lower"))
    assert result.attrs["warnings"] == ""
    assert_price(result, result["reference"].item(), 0.003)


@pytest.mark.parametrize(
    ("contract", "keys", "remedy"),
    [
        (PUT, {"steps": 16}, "Raise method.steps from 16"),
        (MONTHLY, {"fit_samples": 16, "inner_samples": 2}, "method.inner_samples from 2"),
        (MONTHLY, {"martingale": "rogers"}, "The default policy and martingale"),
    ],
)
def test_a_given_key_that_holds_the_gap_open_is_kept_and_named(contract, keys, remedy):
    result = solve(job(GBM, contract, rmse=0.001, **keys))
    assert result.attrs["status"] == "wide_gap"
    assert result["lower_std_error"] <= 0.001 < result["rmse"]
    assert result["rmse"] >= (result["upper"] - result["lower"]) / 2
    assert remedy in result.attrs["warnings"]


@pytest.mark.long
def test_a_fit_that_is_too_slow_is_named_with_a_cost_that_allows_it(monkeypatch):
    monkeypatch.setattr(refining, "_COSTLIEST_FIT", 1)
    model = GBM | {"rate": 0.1, "volatility": 0.1}
    first = solve(job(model, PUT, rmse=5e-4))
    assert (first.attrs["status"], first["steps"]) == ("wide_gap", 1024)
    cost = float(re.search(r"method.max_cost to (\S+)", first.attrs["warnings"])[1])
    assert_reached(solve(job(model, PUT, rmse=5e-4, max_cost=cost)), 5e-4)


def test_a_cost_that_buys_no_finer_fit_says_so_and_a_resume_goes_on(tmp_path):
    with pytest.warns(RuntimeWarning, match="before the bounds were close enough"):
        first = md.run(job(GBM, PUT, rmse=4e-4, max_cost=2e7), tmp_path / "s")
    assert first.attrs["status"] == "max_cost"
    assert first["cost"] <= 2e7
    second = md.resume(tmp_path / "s", set={"method.rmse": 6e-4, "method.max_cost": 1e9})
    assert_reached(second, 6e-4)
    assert second["steps"] > first["steps"]


def test_a_resume_refines_for_a_tighter_rmse_and_keeps_its_fit_for_a_looser(tmp_path):
    first = md.run(job(GBM, PUT, rmse=0.05), tmp_path / "s")
    second = md.resume(tmp_path / "s", set={"method.rmse": 0.004})
    assert_reached(second, 0.004)
    assert first["steps"] < second["steps"]
    third = md.resume(tmp_path / "s", set={"method.rmse": 0.1})
    xr.testing.assert_equal(third[["price", "cost", "steps"]], second[["price", "cost", "steps"]])


def test_a_store_of_the_first_release_keeps_its_fit_and_its_samples(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Ladder, "start", lambda ladder, gap: LEGACY)
        first = md.run(job(GBM, PUT, rmse=0.01, fit_samples=2000), tmp_path / "s")
    with pytest.warns(RuntimeWarning, match="wide_gap.*In a new store the run refines it"):
        second = md.resume(tmp_path / "s", set={"method.rmse": 3e-4})
    xr.testing.assert_identical(second["boundary"], first["boundary"])
    assert second["samples"] >= first["samples"]


def test_a_finer_fit_that_is_no_closer_is_given_up(monkeypatch):
    sampler = ValueFit.sampler

    def spoiled(fit, fitted):
        factor = 1.5 if fit.stopping.steps > 1024 else 1
        return sampler(fit, {**fitted, "coefficients": factor * fitted["coefficients"]})

    monkeypatch.setattr(ValueFit, "sampler", spoiled)
    result = solve(job(GBM, PUT, rmse=6e-4))
    assert result["steps"] == 1024
    assert_reached(result, 6e-4)


def test_a_hopeless_accuracy_is_refused_without_a_finer_fit():
    result = solve(job(GBM, PUT, rmse=1e-12))
    assert (result.attrs["status"], result["steps"]) == ("too_costly", 1024)
    assert len(result.attrs["warnings"].splitlines()) == 1


@pytest.mark.parametrize(
    ("model", "contract", "gap"),
    [
        (HARD | {"rho": -0.9, "rate": 0.03}, {"maturity": 10}, 0.15),
        (HARD, {"strike": 50, "maturity": 0.4}, 0.005),
    ],
    ids=["lingers-at-zero", "strike-at-the-edge"],
)
def test_a_fit_on_a_wild_variance_stays_stable(model, contract, gap):
    result = solve(job(model, PUT | contract, kind="mc", samples=512, fit_samples=4608))
    assert result["upper"] - result["lower"] < gap


def test_a_long_fit_keeps_few_dates_and_both_sides_of_a_dividend():
    stopping = default_fit(PAYING, steps=8192).stopping
    kept = kept_dates(stopping)
    drops = stopping.grid.rows([0.3, 0.8])
    assert len(kept) < 1000
    assert np.isin([0, 1, *drops, *(drops - 1), 8192], kept).all()
    times = np.interp(places_among(stopping, kept), np.arange(len(kept)), stopping.times[kept])
    np.testing.assert_allclose(times, stopping.times, atol=1e-12)


def test_a_fit_has_as_many_tasks_as_its_samples_allow():
    fit = default_fit(GBM, fit_samples=2**20)
    knots = fit.absorb({}, [task() for task in fit.tasks({})])
    assert len(fit.tasks(knots)) == len(fit.costs(knots)) == 2048
    assert sum(fit.costs(knots)) == pytest.approx(fit.cost())


def test_the_tasks_of_a_fit_merge_to_their_average():
    fit = default_fit(GBM, steps=512, fit_samples=1500)
    knots = fit.absorb({}, [task() for task in fit.tasks({})])
    results = [task() for task in fit.tasks(knots)]
    merged = fit.absorb(knots, [functools.reduce(fit.merge, results)])
    average = np.mean([one["coefficients"] for one in results], axis=0)
    assert len(results) == 3
    np.testing.assert_allclose(merged["coefficients"], average, atol=1e-12)


@pytest.mark.parametrize("rmse", [0.05, 0.002, 6e-4])
def test_a_dry_run_counts_the_fits(rmse):
    planned = Execution(load_job(job(GBM, PUT, rmse=rmse))).plan()
    assert planned["cost"] == pytest.approx(float(put_to(rmse)["cost"]), rel=0.05)
    sampling = sum(level["cost"] for level in planned["levels"])
    assert planned["cost"] == pytest.approx(planned["fit_cost"] + sampling, rel=0.01)


def test_a_dry_run_of_a_grid_too_large_to_sample_forecasts_from_a_batch_of_each_point():
    grid = {"grid": {"contract.strike": [100 + k / 1000 for k in range(16)]}}
    planned = Execution(load_job(job(GBM, PUT, rmse=0.002) | grid)).plan()
    assert planned["warnings"] == []
    assert 0.5 < planned["cost"] / (16 * put_to(0.002)["cost"]) < 2


def test_a_dry_run_counts_a_long_fit_that_all_the_samples_wait_for():
    checked = load_job(ROOT / "mlmc_dist/studies/examples/jain-lsm.toml")
    planned = Execution(checked).plan()
    assert planned["fit_cost"] == sum(x.sampler.fitting.cost() for x in checked.study().lanes)
    assert "may cost more" in planned["warnings"][0]


def test_a_dry_run_does_not_try_a_long_fit():
    planned = Execution(load_job(job(HARD, PUT, rmse=0.01, steps=8192))).plan()
    assert planned["fit_cost"] == default_fit(HARD, steps=8192).cost()
    assert "may cost more" in planned["warnings"][0]


@pytest.mark.parametrize("rmse", [0.05, 6e-4], ids=["one-fit", "two-fits"])
def test_progress_counts_each_fit_before_it_begins(rmse):
    result, forecasts = watched_put(rmse)
    assert all(spent <= forecast for spent, forecast in forecasts)
    spent, forecast = forecasts[-1]
    assert spent == forecast == result["cost"]
    if rmse == 0.05:
        assert forecasts[0][1] == forecast
    else:
        first, second = sorted({forecast for _, forecast in forecasts})[:2]
        assert second - first > default_fit(GBM, steps=int(result["steps"])).cost()
