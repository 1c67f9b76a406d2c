"""A real queue that bars a job, answers late, or is given options behind the script's back."""

import os
import shlex
import shutil
import subprocess

import pytest

import mlmc_dist as md
from mlmc_dist.runtime.clusters import Placement
from tests.runtime.watching import until
from tests.slurm.test_failures import SMALL
from tests.support import CLI, cli

pytestmark = pytest.mark.slurm


@pytest.fixture
def wrap_sbatch(site, monkeypatch):
    """Put shell commands in the place of the first call. They find the real one as $sbatch."""

    def wrap(first):
        (path := site.folder / "sbatch").write_text(
            f"#!/bin/sh\nsbatch={shutil.which('sbatch')}\n"
            f'if mkdir called 2>/dev/null; then {first}; else exec $sbatch "$@"; fi\n'
        )
        path.chmod(0o700)
        monkeypatch.setenv("PATH", str(site.folder), prepend=os.pathsep)

    return wrap


@pytest.fixture
def narrow(site):
    """A partition that takes no job of one node."""
    site.command("scontrol", "create", "PartitionName=narrow", "Nodes=ALL", "MinNodes=2")
    yield "narrow"
    site.command("scancel", "--partition=narrow")
    until(lambda: not site.queue("--partition=narrow"))
    site.command("scontrol", "delete", "PartitionName=narrow")


def test_one_barred_job_does_not_end_a_run_that_has_another(site, wrap_sbatch, narrow):
    wrap_sbatch(f'exec $sbatch --partition={narrow} "$@"')
    with Placement(cluster=site.file(), workers=2).start() as cluster:
        until(lambda: (now := cluster.tend()).slots and "(PartitionNodeLimit)" in now.note)
        assert md.run(SMALL, client=cluster.client).attrs["status"] == "converged"
        assert cluster.tend().slots == 1
    site.assert_clean()


def test_a_dependency_that_can_never_be_met_is_not_waited_for(site):
    failed = site.command("sbatch", "--parsable", "--output=/dev/null", "--wrap=sleep 1; exit 1")
    cluster = site.file(job_extra_directives=[f"--dependency=afterok:{failed}"])
    with pytest.raises(md.ClusterError, match="for the reason DependencyNeverSatisfied"):
        md.run(SMALL, cluster=cluster)
    site.assert_clean()


def test_a_job_that_was_taken_although_sbatch_timed_out_is_cancelled(site, wrap_sbatch):
    message = "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation"
    wrap_sbatch(f'$sbatch --hold "$@" > stray; echo "{message}" >&2; exit 1')
    assert md.run(SMALL, cluster=site.file()).attrs["status"] == "converged"
    assert site.state((site.folder / "stray").read_text().strip()) == "CANCELLED"
    site.assert_clean()


def test_a_variable_does_not_override_the_script_and_is_named(site, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "absent")
    done = cli("run", "asian-call", "--cluster", site.file(queue="main"))
    assert done.returncode == 0
    assert "warning: Worker jobs ignore SBATCH_PARTITION" in done.stderr
    site.assert_clean()


def test_the_shell_of_srun_pty_uses_its_allocation(site, monkeypatch):
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__INTERFACE", "lo")
    run = shlex.join([*CLI, "run", "asian-call", "--cluster", "allocation"])
    terminal, its_side = os.openpty()
    with open(terminal, "wb", buffering=0) as keys, open(its_side, "r+b", buffering=0) as screen:
        keys.write(f"{run} > result 2> errors; exit\n".encode())
        shell = ["srun", "--ntasks=2", "--pty", "sh"]
        subprocess.run(shell, stdin=screen, stdout=screen, stderr=screen, timeout=300)
    assert "converged" in (site.folder / "result").read_text(), (site.folder / "errors").read_text()
