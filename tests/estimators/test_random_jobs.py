"""A slice of each family of `benchmarks.random_jobs`, against its exact answers."""

import pytest

from benchmarks import random_jobs
from benchmarks.random_jobs import FAMILIES, Summary

JOBS = {"prices": 76, "solvers": 60, "budgets": 60, "statistics": 45, "books": 40, "risk": 30}


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_hostile_jobs_converge_with_true_errors(family):
    numbers = range(list(FAMILIES).index(family), JOBS[family] * len(FAMILIES), len(FAMILIES))
    outcomes = [random_jobs.run(number, max_cost=3e7) for number in numbers]
    summary = Summary.of(outcomes)
    assert {one.kind for one in outcomes} == {kind.__name__ for kind in FAMILIES[family]}
    assert summary.converged >= 0.8
    assert summary.worst <= random_jobs.WORST_SCORE
    assert summary.coverage >= 0.85  # 95%, less 3.5 standard errors of 60 scores
    assert summary.width <= 3
