"""md.run, md.resume and md.open on real clusters and real stores."""

import functools
import json
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from distributed import get_task_stream

import mlmc_dist as md
from mlmc_dist.job.execution import Execution
from mlmc_dist.job.loading import load_job
from mlmc_dist.runtime.agenda import Agenda
from tests.support import CALL, GBM, REFERENCE, SMALL_SWEEP, assert_price, job, solve

SWEEP = load_job("inui-put", SMALL_SWEEP | {"method.budget": 4e7})
JOBS = {
    "sweep": SWEEP,
    "shared": load_job(SWEEP, {"method.share_samples": True}),
    "mlmc": job(kind="mlmc", rmse=0.0015),
    "mc": job(kind="mc", rmse=0.02),
}


def test_every_public_name_exists():
    assert all(getattr(md, name) for name in md.__all__)
    with pytest.raises(AttributeError):
        md.Kinds  # noqa: B018


@functools.cache
def shuffled(name):
    """The job's result, from batches that are taken in a random order."""
    execution, shuffle = Execution(load_job(JOBS[name])), random.Random(0).shuffle
    agenda = Agenda(execution.job.study().lanes, execution.state)
    while pieces := agenda.take(float("inf")):
        shuffle(pieces)
        for piece in pieces:
            piece.record(piece.work())
    return execution.dataset()


@pytest.mark.parametrize("name", JOBS)
def test_the_job_fixes_the_answer_whatever_the_workers_and_the_order(name, client):
    xr.testing.assert_identical(md.run(JOBS[name], client=client), shuffled(name))
    xr.testing.assert_identical(md.run(JOBS[name], workers=1), shuffled(name))


@pytest.mark.parametrize(
    "method",
    [
        *({"kind": kind, "rmse": 0.02} for kind in ("mlmc", "mlqmc", "mc", "unbiased")),
        {"rmse": 0.02, "levels": "best"},
        {"rmse": 0.02, "richardson": True},
        {"rmse": 0.02, "algorithm": "giles-2015"},
        {"budget": 1e5, "finest_level": 3, "levels": "best"},
        {"kind": "sweep", "budget": 1e5, "finest_level": 3, "pilot": 100, "share_samples": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", range(4))
def test_the_cost_can_be_forecast_in_the_middle_of_a_round(method, seed):
    execution, shuffle = Execution(load_job(job(**method))), random.Random(seed).shuffle
    lanes = execution.job.study().lanes
    agenda = Agenda(lanes, execution.state)
    while pieces := agenda.take(float("inf")):
        shuffle(pieces)
        for piece in pieces:
            piece.record(piece.work())
            assert agenda.spent <= Agenda(lanes, execution.state.snapshot()).forecast() < 1e9


def test_another_seed_gives_another_answer():
    assert solve(job(seed=1, rmse=0.1))["price"] != solve(job(seed=2, rmse=0.1))["price"]


def test_two_jobs_share_a_client(client):
    jobs = [job(GBM, CALL | {"strike": strike}, rmse=0.01) for strike in (90, 100, 100)]
    with ThreadPoolExecutor(3) as threads:
        results = list(threads.map(lambda one: md.run(one, client=client), jobs))
    for one, result in zip(jobs, results, strict=True):
        xr.testing.assert_identical(result, solve(one))


def test_dasks_current_client_is_used_and_left_running(client):
    with client.as_current(), get_task_stream(client) as stream:
        md.run(job(rmse=0.1))
    assert stream.data
    assert client.submit(abs, -1).result() == 1


def test_a_result_explains_itself(client):
    result = md.run(job(rmse=0.1), client=client)
    assert all(variable.attrs["long_name"] for variable in result.variables.values())
    assert json.loads(result.attrs["job"])["method"]["rmse"] == 0.1
    assert len(result.to_dataframe()) == result.sizes["level"]


def test_resuming_a_finished_run_samples_nothing(tmp_path, client):
    result, seen = md.run(job(rmse=0.05), tmp_path / "s", client=client), []
    with get_task_stream(client) as stream:
        again = md.resume(tmp_path / "s", client=client, progress=seen.append)
    assert (stream.data, seen) == ([], [])
    xr.testing.assert_identical(again, result)
    xr.testing.assert_identical(md.open(tmp_path / "s"), result)


@pytest.mark.parametrize("name", JOBS)
def test_an_interrupted_run_resumes_to_the_same_bits(name, tmp_path, client):
    whole = shuffled(name)

    def interrupt(progress):
        if progress.cost > 0.05 * whole["cost"]:
            raise KeyboardInterrupt

    # On one thread no batch waits for an earlier one, so all the cost so far is in the state.
    (one := tmp_path / "one.yaml").write_text("jobqueue: {local: {cores: 1}}")
    with pytest.raises(KeyboardInterrupt):
        md.run(JOBS[name], tmp_path / "s", cluster=one, progress=interrupt)
    partial = md.open(tmp_path / "s")
    assert partial.attrs["status"] == "unfinished"
    assert 0 < partial["cost"] <= whole["cost"]
    xr.testing.assert_identical(md.resume(tmp_path / "s", client=client), whole)


@pytest.mark.parametrize("kind", ["mlmc", "mc"])
def test_a_smaller_rmse_reuses_every_sample(kind, tmp_path, client):
    rough, seen = md.run(job(kind=kind, rmse=0.05), tmp_path / "s", client=client), []
    finer = md.resume(
        tmp_path / "s", set={"method.rmse": 0.02}, client=client, progress=seen.append
    )
    assert seen[0].cost == rough["cost"]
    assert_price(finer, REFERENCE["call"]["price"], 0.02)
    xr.testing.assert_identical(md.open(tmp_path / "s"), finer)
    if kind == "mlmc":
        assert finer["cost"] == (finer["samples"] * finer["sample_cost"]).sum()
        assert (finer["samples"] >= rough["samples"]).all()


def test_a_run_that_stops_short_warns_and_can_be_given_more(tmp_path, client):
    with pytest.warns(RuntimeWarning, match="max_cost"):
        md.run(job(rmse=0.01, max_cost=1e5), tmp_path / "s", client=client)
    result = md.resume(tmp_path / "s", set={"method.max_cost": None}, client=client)
    assert result.attrs["status"] == "converged"


def test_a_failing_sample_stops_the_run_and_names_its_level_and_batch(client):
    model = md.Levels(
        sample=lambda fine, coarse, n, rng: (rng.random(n) / (fine - 2), rng.random(n))
    )
    with pytest.raises(
        md.SamplingError, match="level 2 against level 1, in the batch of samples 0"
    ):
        md.run(job(model, None, rmse=0.1), client=client)


def test_a_changed_function_is_refused_and_a_store_runs_no_code(tmp_path, client):
    def own(strike, rmse):
        payoff = md.Payoff(function=lambda t, x: (x[-1] - strike).clip(0), maturity=1, monitoring=1)
        return job(GBM, payoff, rmse=rmse)

    first = md.run(own(100, 0.2), tmp_path / "s", client=client)
    with pytest.raises(md.JobError, match=r"contract\.function.*has changed"):
        md.run(own(101, 0.2), tmp_path / "s", client=client)
    with pytest.raises(md.JobError, match="holds no code"):
        md.resume(tmp_path / "s", set={"method.rmse": 0.1}, client=client)
    xr.testing.assert_identical(md.open(tmp_path / "s"), first)
    assert md.run(own(100, 0.1), tmp_path / "s", client=client)["rmse"] <= 0.1


SCRIPT = """
import numpy as np
import mlmc_dist as md
from distributed import Client

LEVEL = 0.2
def fast(t, x): return LEVEL * x
def slow(t, x): return fast(t, x)
def call(t, x): return np.maximum(x[-1] - 100, 0)
def walk(fine, coarse, n, rng):
    return (z := rng.normal(size=n)) * (1 + 0.5**fine), z * (1 + 2 * 0.5**fine)
payoff = md.Payoff(function=call, maturity=1, monitoring=2)
parts = [dict(model=md.Levels(sample=walk))] + [
    dict(model=md.SDE(spot=100, drift=lambda t, x: 0, diffusion=b), contract=payoff)
    for b in (fast, slow)
]
jobs = [md.Job(**part, method=md.Convergence(finest_level=2, samples=500)) for part in parts]
here = [md.run(job) for job in jobs]
address = "127.0.0.1:0"
with Client(n_workers=1, dashboard_address=address, worker_dashboard_address=address):
    print([md.run(job).identical(result) for job, result in zip(jobs, here)])
"""


@pytest.mark.long
def test_parts_defined_interactively_run_on_worker_processes():
    ran = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=300
    )
    assert ran.stdout.strip() == "[True, True, True]", ran.stderr
