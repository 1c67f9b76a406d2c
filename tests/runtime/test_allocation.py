"""Sizing an allocation from what SLURM granted, and saying when it is misused."""

import os

import dask.config
import pytest
from typer.testing import CliRunner

import mlmc_dist as md
from mlmc_dist.cli.app import app
from mlmc_dist.runtime.clusters import Placement
from mlmc_dist.runtime.clusters.allocation import Allocation, granted, shares
from mlmc_dist.runtime.clusters.job_files import JobFiles
from mlmc_dist.runtime.clusters.steps import Steps
from tests.runtime.watching import until
from tests.support import job

GRANT = {"ID": "1", "NODELIST": "n[1-3]", "CPUS_PER_NODE": "2(x3)", "NUM_NODES": "3"}
DETAILS = """JobId=1 JobName=sh
   JOB_GRES=gpu:a100:5
     Nodes=n1,n2 CPU_IDs=0-1 Mem=0 GRES=gpu:a100:2(IDX:0-1)
     Nodes=n3 CPU_IDs=0-1 Mem=0 GRES=gpu:a100:1(IDX:0)
   TresPerJob=gres:gpu:a100:5
"""


@pytest.fixture
def inside(monkeypatch):
    for name, value in GRANT.items():
        monkeypatch.setenv(f"SLURM_JOB_{name}", value)


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands. Its lines on the job are as 22.05 prints them."""
    scripts = {
        "squeue": "",
        "srun": 'printf "%s\\n" "$@"; env',
        "scontrol": f'[ "$2" = hostnames ] && echo "$3" | tr , " " || printf "{DETAILS}"',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)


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


def test_the_shell_of_srun_pty_is_one_copy(inside, commands, monkeypatch):
    for name, value in {"STEP_NUM_TASKS": "8", "PTY_PORT": "40113", "PROCID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    Placement(cluster="allocation").check_machine()
    assert "other nodes are idle" in Placement(workers=1).cautions()[0]
    monkeypatch.setenv("SLURM_PROCID", "1")  # the other tasks have the port too
    with pytest.raises(md.JobError, match="8 copies of this command"):
        Placement(cluster="allocation").check_machine()


def test_a_step_asks_for_its_own_nodes_gpus_and_inherits_no_total(inside, commands, monkeypatch):
    inherited = [f"SLURM_{x}" for x in ("GPUS", "GPUS_PER_TASK", "MEM_PER_NODE", "EXACT")]
    for name in inherited:
        monkeypatch.setenv(name, "5")
    files = JobFiles(Allocation.configured().site, {}, "tcp://127.0.0.1:1", None)
    steps = Steps(files, "1", shares({"n2": 2, "n3": 2}, None, False))
    logs = [files.own_log(steps.submit(name)) for name in ("job0", "job1")]
    until(lambda: all("SLURM_JOB_ID=1" in log.read_text() for log in logs))
    steps.cancel([log.stem.removeprefix("worker-") for log in logs])
    for log, gpus in zip(logs, (2, 1), strict=True):
        assert f"--gpus={gpus}" in (lines := log.read_text().splitlines())
        assert not [line for line in lines if line.partition("=")[0] in inherited]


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
