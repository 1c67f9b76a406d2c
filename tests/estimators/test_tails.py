"""Quantities that have no mean, beside rare events and long tails that have one."""

import math

import numpy as np
import pytest

import mlmc_dist as md
from benchmarks import expensive
from mlmc_dist.estimators.error_budget import ErrorBudget
from tests.estimators.ledgers import KNOWN, OWN, Row, adaptive, falling, ledger
from tests.support import GBM, job, solve


def _cauchy(fine, coarse, samples, rng):
    x = rng.standard_cauchy(samples)
    return tuple(None if k is None else x + 4.0**-k for k in (fine, coarse))


def _ends_heavy(result):
    assert result.attrs["status"] == "heavy_tail"
    assert "may not exist" in result.attrs["warnings"]


@pytest.mark.parametrize(
    "method",
    [{}, {"kind": "auto"}, {"kind": "mc"}, {"kind": "unbiased"}, {"max_cost": 3e5}],
    ids=str,
)
def test_a_level_sampler_without_a_mean_ends_and_says_why(method, monkeypatch):
    monkeypatch.setattr(ErrorBudget, "patience", 2**14)
    result = solve(job(md.Levels(sample=_cauchy), None, rmse=0.1, **method))
    _ends_heavy(result)
    assert result["cost"] < 2e7


def test_so_does_a_payoff_on_sobol_points(monkeypatch):
    monkeypatch.setattr(ErrorBudget, "patience", 2**14)
    pole = md.Payoff(function=lambda t, x: 1 / (x[-1] - 100), maturity=1, monitoring=1)
    _ends_heavy(solve(job(GBM, pole, kind="auto", rmse=0.001)))


def test_so_does_a_run_on_randomised_levels_whose_pilot_saw_no_harm(monkeypatch):
    def later(fine, coarse, samples, rng):
        rare = (rng.random(samples) < 1e-4) * (coarse is None) * 30 * rng.standard_cauchy(samples)
        x = rng.standard_normal(samples)
        return x + rare, None if coarse is None else x

    monkeypatch.setattr(ErrorBudget, "patience", 2**14)
    _ends_heavy(solve(job(md.Levels(sample=later), None, kind="unbiased", rmse=0.001)))


def test_a_built_in_contract_has_its_moments_however_wild_the_market(monkeypatch):
    monkeypatch.setattr(ErrorBudget, "patience", 2**14)
    wild = GBM | {"volatility": 1.5}
    barrier = md.Barrier(right="call", strike=100, maturity=30, barrier=10, knock="down-out")
    result = solve(job(wild, barrier, kind="auto", rmse=0.01, max_cost=2e7))
    assert result.attrs["status"] == "max_cost"
    assert "may not exist" not in result.attrs["warnings"]


def _solver_runs(quantity, rmse, seeds):
    case = expensive.Case(quantity, math.nan, {"costs": [1, 4]}, ())
    lane = expensive.lane_of(case, rmse=rmse)
    return [expensive.run(case, lane, seed)[0] for seed in range(seeds)]


def test_a_solver_without_a_mean_ends():
    estimates = _solver_runs(lambda level, z: z[0] / z[1] + 0.1 * level, 0.1, 5)
    assert {x.status for x in estimates} - {"too_costly"} == {"heavy_tail"}
    assert all("may not exist" in x.warnings[0] for x in estimates)
    assert np.median([x.cost for x in estimates]) < 3e5


def test_a_solver_with_a_long_tail_converges():
    for estimate in _solver_runs(lambda level, z: np.exp(1.5 * z[0]), 0.02, 5):
        assert estimate.status == "converged"
        assert abs(estimate.price - math.exp(1.125)) <= 4 * estimate.rmse


@pytest.mark.parametrize(
    ("hierarchy", "rmse", "changes", "is_heavy"),
    [
        (OWN, 1e-3, {}, True),
        (KNOWN, 1e-3, {}, False),
        (OWN, 1e-2, {}, False),
        (OWN, 1e-3, {"samples": 2**21}, False),
        (OWN, 1e-3, {"kurtosis": 2**19}, False),
        (OWN, 1e-7, {"variance": 1e-5}, False),
    ],
    ids=["heavy", "built-in", "near", "early", "eight events", "within the scale"],
)
def test_only_a_few_huge_samples_among_very_many_stop_a_run(hierarchy, rmse, changes, is_heavy):
    first = Row(variance=400, samples=2**22, kurtosis=2**21)._replace(**changes)
    book = ledger(first, *falling(first=1e-12)[1:])
    estimator = adaptive(rmse, hierarchy, max_cost=1e18)
    assert (estimator.judge(book).status == "heavy_tail") == is_heavy
    assert estimator.plan(book)


@pytest.mark.parametrize(("samples", "is_named"), [(2000, True), (100, False)])
def test_a_run_that_its_cost_stops_sooner_names_the_suspicion(samples, is_named):
    book = ledger(Row(variance=400, samples=samples, kurtosis=samples / 2), *falling()[1:])
    estimate = adaptive(1e-7, OWN).judge(book)
    assert estimate.status == "too_costly"
    assert ("may not exist" in estimate.warnings[0]) == is_named
