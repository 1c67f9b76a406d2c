"""Whatever happens to its jobs, a run on SLURM gives the bits of a local one."""

import functools
import json
import os
import signal
import subprocess
import sys

import pytest
import xarray as xr

import mlmc_dist as md
from tests.runtime.watching import saved_cost, until
from tests.support import ROOT, cli, settings, strict_json

pytestmark = pytest.mark.slurm

# Each has dozens of batches, so that on two paced workers it lasts some seconds.
JOBS = {
    "inui-put": {"method.finest_level": 5, "method.budget": 1e6, "method.pilot": 1000},
    "american-put": {
        "method.kind": "mc",
        "method.steps": 16,
        "method.rmse": None,
        "method.samples": 64_000,
    },
}
PACED = ["export PAUSE=0.1"]
either_job = pytest.mark.parametrize("name", JOBS)

# The driver dies as soon as it has saved its first samples, which cannot be its last.
KILLED = """
import json, os, signal, sys
import mlmc_dist as md
from mlmc_dist.core.ledger import spent
from mlmc_dist.runtime.driver import _Saver

def save_and_die(saver, state):
    if any(map(spent, state.ledgers.values())):
        saver._save(state)
        os.kill(os.getpid(), signal.SIGKILL)

_Saver.offer = save_and_die
name, changes, cluster = sys.argv[1:]
md.run(name, "run.zarr", set=json.loads(changes), cluster=cluster, workers=2)
"""


@functools.cache
def local(name):
    return md.run(name, set=JOBS[name], workers=2)


def run_on_two_jobs(site, name, disturb=lambda progress: None, prologue=()):
    expected, cluster = local(name), site.file(job_script_prologue=[*PACED, *prologue])

    def progress(now):
        site.await_workers(2)
        disturb(now)

    result = md.run(name, set=JOBS[name], cluster=cluster, workers=2, progress=progress)
    xr.testing.assert_identical(result, expected)
    assert len(site.worked()) >= 2
    site.assert_clean()


@either_job
def test_undisturbed(site, name):
    run_on_two_jobs(site, name)
    assert [site.state(job) for job in site.worked()] == ["CANCELLED"] * 2


@either_job
def test_with_a_job_cancelled_midway(site, name):
    cancelled = []

    def cancel(now):
        if not cancelled and len(site.worked()) == 2 and 0 < now.cost < now.expected_cost:
            cancelled.append(site.worked()[0])
            site.command("scancel", *cancelled)
            site.await_workers(3)

    run_on_two_jobs(site, name, cancel)
    assert cancelled


@either_job
def test_with_workers_expiring_repeatedly(site, name):
    run_on_two_jobs(site, name, prologue=["export EXPIRE_AFTER=4"])
    assert len(site.worked()) >= 4


@either_job
def test_with_the_driver_killed_and_resumed_on_another_cluster(site, name):
    command = [sys.executable, "-c", KILLED, name, json.dumps(JOBS[name]), site.file()]
    assert subprocess.run(command, timeout=300).returncode == -signal.SIGKILL
    assert 0 < saved_cost(site.folder / "run.zarr") < local(name)["cost"]
    site.assert_clean()

    another = site.file(cores=2, processes=2, name="another's #1", log_directory=None)
    resumed = md.resume("run.zarr", cluster=another, workers=4)
    xr.testing.assert_identical(resumed, local(name))
    site.assert_clean()
    assert not (site.folder / "mlmc-dist-logs").exists()


def test_a_job_is_replaced_before_its_wall_time(site):
    first = []

    def outlast(progress):
        if not first:
            first.extend(until(site.queue))
            site.await_workers(2)

    changes = JOBS["inui-put"]
    result = md.run("inui-put", set=changes, cluster=site.file(walltime=1), progress=outlast)
    xr.testing.assert_identical(result, local("inui-put"))
    assert site.state(*first) == "CANCELLED"
    site.assert_clean()


def test_the_driver_script_saves_on_a_signal_and_carries_on_when_requeued(site):
    launcher = site.folder / "mlmc-dist"
    launcher.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m mlmc_dist "$@"\n')
    launcher.chmod(0o700)
    path, endless = site.folder / "run.zarr", settings({"method.rmse": 2e-5})
    driver = site.command(
        *("sbatch", "--parsable", f"--export=ALL,PATH={site.folder}:{os.environ['PATH']}"),
        *("--output=driver.log", ROOT / "scheduler_configs/driver.sbatch", "asian-call"),
        *("--store", path, "--cluster", site.file(), *endless),
    )
    until(lambda: saved_cost(path))
    site.command("scancel", "--batch", "--signal=USR1", driver)
    until(lambda: site.state(driver) == "PENDING" and site.queue() == [driver])
    saved = saved_cost(path)

    # SLURM would wait two minutes, and cannot start a job in the second in which it last ended.
    site.command("scontrol", "update", f"JobId={driver}", "StartTime=now+3")
    until(lambda: saved_cost(path) > saved)
    site.command("scancel", "--batch", "--signal=TERM", driver)
    site.assert_clean()
    log = (site.folder / "driver.log").read_text()
    assert (log.count("Interrupted, and saved"), log.count("Traceback")) == (2, 0)
    assert strict_json(cli("show", path, "--json").stdout)["cost"] > saved
