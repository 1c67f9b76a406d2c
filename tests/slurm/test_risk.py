"""A risk run gives the same bits on one core and on three nodes, even if its driver is killed."""

import json
import signal
import sys

import pytest
import xarray as xr

import mlmc_dist as md
from tests.runtime.watching import running, saved_cost
from tests.slurm.test_nodes import NODES, nodes  # noqa: F401
from tests.slurm.test_runs import KILLED
from tests.support import ROOT

pytestmark = pytest.mark.nodes

JOBS = {
    "book-var": {"statistics.rmse": 40},
    "book-cva": {"risk.times": [0.25, 0.75], "method.output_rmse": 40},
}


@pytest.mark.filterwarnings("ignore:Check risk.times")  # two times keep the run short
@pytest.mark.parametrize("name", JOBS)
def test_risk_is_killed_on_one_machine_and_ends_on_every_node(nodes, name):  # noqa: F811
    expected = md.run(name, set=JOBS[name], workers=1)
    words = "-c", KILLED, name, json.dumps(JOBS[name]), ROOT / "scheduler_configs/laptop.yaml"
    with running(*words, program=[sys.executable]) as first:
        assert first.wait(300) == -signal.SIGKILL
    assert 0 < saved_cost(nodes.folder / "run.zarr") < expected["cost"]

    with nodes.driver("sbatch", name, changes=JOBS[name]) as driver:
        errors = driver.communicate(timeout=400)[1]
    assert driver.returncode == 0, errors
    xr.testing.assert_identical(md.open("run.zarr"), expected)
    assert nodes.worked() == NODES
    nodes.assert_clean()
