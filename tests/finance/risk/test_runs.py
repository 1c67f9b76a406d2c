"""A shipped example of risk, with a real store and cluster."""

import json
import signal
import sys

import xarray as xr

import mlmc_dist as md
from tests.runtime.watching import running, saved_cost
from tests.slurm.test_risk import JOBS
from tests.slurm.test_runs import KILLED
from tests.support import ROOT, solve


def test_a_killed_run_resumes_on_a_cluster_to_the_same_bits(tmp_path, client):
    name = "book-var"
    expected, store = solve(name, JOBS[name]), tmp_path / "run.zarr"
    words = "-c", KILLED, name, json.dumps(JOBS[name]), ROOT / "scheduler_configs/laptop.yaml"
    with running(*words, program=[sys.executable], cwd=tmp_path) as driver:
        assert driver.wait(300) == -signal.SIGKILL
    assert 0 < saved_cost(store) < expected["cost"]
    xr.testing.assert_identical(md.resume(store, client=client), expected)
