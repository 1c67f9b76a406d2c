"""Sizing an allocation from what SLURM granted, and saying when it is misused."""

import dask.config
import pytest
from typer.testing import CliRunner

import mlmc_dist as md
from mlmc_dist.cli.app import app
from mlmc_dist.runtime.clusters import Placement
from mlmc_dist.runtime.clusters.allocation import Allocation, granted, shares
from tests.support import job

GRANT = {"ID": "1", "NODELIST": "n[1-3]", "CPUS_PER_NODE": "2(x3)", "NUM_NODES": "3"}


@pytest.fixture
def inside(monkeypatch):
    for name, value in GRANT.items():
        monkeypatch.setenv(f"SLURM_JOB_{name}", value)


def test_uneven_nodes_are_used_to_their_last_core():
    cpus = granted(["a", "b", "c", "d"], "128(x2),20,1")
    assert shares(cpus, None, False) == [("a", 128, 16), ("b", 128, 16), ("c", 20, 4), ("d", 1, 1)]
    assert shares(cpus, 131, True) == [("a", 128, 64), ("b", 3, 3)]
    with pytest.raises(md.JobError, match="does not fit the 2 nodes"):
        granted(["a", "b"], "4")


def test_a_sites_configuration_gives_the_network_but_not_the_size():
    with dask.config.set({"jobqueue.slurm": {"interface": "lo", "cores": 36, "processes": 6}}):
        site = Allocation.configured().site
    assert (site.interface, site.processes) == ("lo", None)


def test_outside_an_allocation_it_is_bad_input_and_nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    with pytest.raises(md.JobError, match="not inside a SLURM allocation"):
        md.run("asian-call", tmp_path / "x", cluster="allocation")
    assert not list(tmp_path.iterdir())


def test_copies_that_srun_started_are_refused(inside, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "3")
    with pytest.raises(md.JobError, match="3 copies of this command"):
        Placement(cluster="allocation").check_machine()


def test_a_local_run_warns_of_idle_nodes(inside, client, monkeypatch):
    with pytest.warns(RuntimeWarning, match="has 3 nodes.* idle.*--cluster allocation"):
        md.run(job(rmse=0.1), workers=1)
    assert (
        "warning: This SLURM allocation has 3"
        in CliRunner().invoke(app, ["run", "asian-call", "--dry-run"]).stderr
    )
    assert not Placement(client).cautions()
    monkeypatch.setenv("SLURM_JOB_NUM_NODES", "1")
    assert not Placement(workers=1).cautions()
