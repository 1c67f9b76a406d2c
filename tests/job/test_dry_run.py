import numpy as np
import pytest

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from tests.support import job, reference_job, solve


def plan(source, store=None):
    return Execution(load_job(source), store).plan()


@pytest.mark.parametrize(
    "source",
    [
        *(reference_job("asian-call", kind=x, rmse=0.01) for x in ("mlmc", "mlqmc", "unbiased")),
        reference_job("asian-call", kind="mc", rmse=0.03),
        job(rmse=0.005, scheme="euler"),
    ],
    ids=lambda source: str(source["method"]),
)
def test_the_plan_is_within_a_factor_of_two_of_the_run(source):
    planned, result = plan(source), solve(source)
    assert planned["warnings"] == []
    assert 0.5 < planned["cost"] / result["cost"] < 2
    assert planned["cost"] == pytest.approx(sum(x["cost"] for x in planned["levels"]), rel=0.1)
    samples = {level["fine"]: level["samples"] for level in planned["levels"]}
    if source["method"]["kind"] != "mc":
        assert 0.5 <= samples[0] / result["samples"][0] <= 2
    assert abs(max(samples) - result["level"].max()) <= 2


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rmse": 1e-3, "max_cost": 1e6}, "Raise method.max_cost to about"),
        ({"rmse": 1e-6}, "too_costly"),
        ({"rmse": 1e-2, "max_level": 1, "scheme": "euler"}, "max_level"),
    ],
)
def test_a_job_over_a_limit_gets_a_warning(keys, words):
    (warning,) = plan(job(**keys))["warnings"]
    assert words in warning


def test_levels_that_are_expensive_are_planned_without_being_sampled():
    spent = []

    def sample(fine, coarse, samples, rng):
        spent.append(samples * 4**fine)
        z = 1 + rng.standard_normal(samples)
        return tuple(None if k is None else z * (1 + 0.25**k) for k in (fine, coarse))

    planned = plan(job(md.Levels(sample=sample, cost_order=2), None, rmse=1e-5, max_cost=1e15))
    assert planned["levels"][-1]["fine"] in (8, 9, 10)  # the bias on level l is 4^−l
    assert np.max(spent) <= 2000 * (1 + 4 + 16 + 64)
    assert len(spent) <= 7


def test_a_stored_run_is_planned_from_its_samples(tmp_path, client):
    result = md.run(job(rmse=0.05), tmp_path / "s", client=client)
    levels = plan(job(rmse=0.05), tmp_path / "s")["levels"]
    assert [level["samples"] for level in levels] == result["samples"].values.tolist()


def test_bounds_that_will_stay_apart_get_a_warning():
    source = load_job("american-put", {"method.steps": 4})
    planned, result = plan(source), solve(source)
    (warning,) = planned["warnings"]
    assert result.attrs["status"] == "wide_gap"
    assert all(words in warning for words in ("wide_gap", "Raise method.steps from 4"))
    assert planned["cost"] == pytest.approx(result["cost"].item(), rel=0.1)
