"""A budget holds all that a run spends."""

import math

import pytest

import mlmc_dist as md
from benchmarks import expensive
from mlmc_dist.core.ledger import asks_for_more
from tests.estimators.ledgers import Row, ledger
from tests.support import solve

LOGNORMAL = expensive.CASES["lognormal"]


def put(**method):
    keys = {"finest_level": 4, "levels": None, "pilot": None} | method
    return solve("inui-best", {f"method.{key}": value for key, value in keys.items()})


def solver(**method):
    model = md.Solver(function=LOGNORMAL.quantity, inputs=2, costs=[1, 10, 100])
    return solve(md.Job(model=model, method=md.MLMC(**method)))


@pytest.mark.parametrize("keys", [{}, {"levels": "best"}, {"weighted": True}, {"pilot": 300}])
@pytest.mark.parametrize("budget", [2e4, 1e6])
def test_the_pilot_is_paid_out_of_the_budget(budget, keys):
    result = put(budget=budget, **keys)
    assert 0.99 * budget <= result["cost"] <= budget
    assert not result.attrs["warnings"]


def test_a_pilot_that_is_given_and_does_not_fit_comes_on_top_and_says_so():
    result = put(budget=2e4, pilot=1000)
    assert result["cost"] == pytest.approx(2e4 + 31 * 1000, rel=0.01)
    assert "came on top" in result.attrs["warnings"]


@pytest.mark.parametrize("budget", [244, 600, 3000])
def test_costs_give_the_finest_level_and_every_expensive_sample_counts(budget):
    result = solver(budget=budget)
    assert result.status == "complete"
    assert result.level.values.tolist() == [0, 1, 2]
    assert 0.9 * budget <= result["cost"] == (result.samples * result.sample_cost).sum() <= budget
    assert result.bias == 0


@pytest.mark.parametrize("keys", [{"levels": "best"}, {"levels": [0, 2]}, {"finest_level": 1}])
def test_the_levels_of_an_expensive_budget_may_be_chosen(keys):
    result = solver(budget=4000, **keys)
    finest = keys.get("finest_level", 2)
    assert result.level[-1] == finest
    assert result["cost"] <= 4000
    assert abs(result.value - math.exp(0.5) * (1 + 0.01 / 4**finest)) <= 4 * result.std_error < 1


def test_without_costs_a_budget_needs_its_finest_level():
    model = md.Solver(function=LOGNORMAL.quantity, inputs=2)
    with pytest.raises(md.JobError, match="finest_level"):
        md.Job(model=model, method=md.MLMC(budget=1000))


def test_a_run_that_had_a_pilot_and_then_the_whole_budget_is_finished():
    estimator = expensive.lane_of(LOGNORMAL._replace(keys={"costs": [1, 2]}), budget=4000).estimator
    pilot = ledger(Row(samples=8), Row(samples=8), tag="pilot")
    assert asks_for_more(estimator.plan(pilot), pilot)
    done = pilot | ledger(Row(samples=100), Row(samples=1300))
    assert not asks_for_more(estimator.plan(done), done)
    assert estimator.judge(done).status == "complete"
