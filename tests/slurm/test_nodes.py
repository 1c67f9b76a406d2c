"""Runs on three real nodes, from submitted jobs and inside an allocation.

MLMC_DIST_TEST_NODES is the folder of a three-node SLURM, and MLMC_DIST_TEST_NODES_SCRIPT the
script that started it, as in .ci/run.
"""

import json
import os
import sys

import psutil
import pytest
import xarray as xr

import mlmc_dist as md
from tests.runtime.watching import running, until
from tests.slurm.conftest import Site
from tests.slurm.test_runs import JOBS, either_job, local
from tests.support import CLI, ROOT, settings

pytestmark = pytest.mark.nodes

NODES = ["node1", "node2", "node3"]

# Workers join together, and go slowly until each node has worked and any victim holds a task.
PRELOAD = """
import os, pathlib, socket, threading, time
from distributed import WorkerPlugin
from mlmc_dist.noise.tile import Tile

node, victim, run = socket.gethostname(), os.environ.get("VICTIM"), Tile.run
worked, stalled = pathlib.Path("worked"), pathlib.Path("stalled")

def paced(tile, *passes):
    if passes:
        return run(tile, *passes)
    if node == victim and (worked / node).exists() and not stalled.exists():
        stalled.touch()
        threading.Event().wait()
    if len(os.listdir(worked)) < 3 or (victim and not stalled.exists()):
        time.sleep(0.5)
    run(tile)

class Witness(WorkerPlugin):
    def setup(self, worker):
        self.about = f"{worker.state.nthreads} {worker.address}"

    def transition(self, key, start, finish, **details):
        if finish == "memory":
            (worked / node).write_text(self.about)

async def dask_setup(worker):
    Tile.run = paced
    await worker.plugin_add(Witness())
    pathlib.Path(f"{node}.ready").touch()
    while len(list(pathlib.Path().glob("*.ready"))) < 3:
        time.sleep(0.05)
"""

# `sbatch --wait` may take half a minute to notice the end.
SBATCH_AND_WAIT = r"""
job=$(sbatch --parsable --nodes=3 --output=driver.log "$@") || exit
while [ "$(squeue --noheader --states=PD,CF,R --jobs=$job)" ]; do sleep 0.5; done
cat driver.log >&2
exit $(scontrol show job $job | sed -n 's/.* ExitCode=\([0-9]*\):.*/\1/p')
"""


class Nodes(Site):
    def __init__(self, folder, script, home):
        super().__init__(folder)
        (folder / "witness.py").write_text(PRELOAD)
        self._script, self._home = script, home
        self.login = [script, "on", home, "login"]

    def command(self, *words):
        return super().command(*self.login, *words)

    def cable(self, action, node):
        super().command(self._script, action, self._home, node)

    def driver(self, way, name, *options, changes=None):
        """A process that lasts as long as the run, and has its exit status."""
        run = [name, "--store", "run.zarr", *settings(changes or JOBS[name])]
        if way == "sbatch":
            script = ROOT / "scheduler_configs/allocation.sbatch"
            words = ["sh", "-c", SBATCH_AND_WAIT, "-", *options, script, *run]
        elif way == "salloc":
            words = ["salloc", "--no-kill", "--ntasks=5", *CLI, "run", *run, "--cluster=allocation"]
        else:
            cluster = self.file(cores=2, processes=1, interface=None)
            words = [*CLI, "run", *run, "--cluster", cluster, "--workers", 6]
        return running(*words, program=self.login)

    def processes(self):
        """Those that work in this folder, on any node."""
        every = psutil.process_iter(["cwd"])
        return [x for x in every if x.info["cwd"] == str(self.folder) and x.pid != os.getpid()]

    def assert_clean(self):
        super().assert_clean()
        until(lambda: not self.processes())

    def assert_local_bits(self, driver, name):
        errors = driver.communicate(timeout=400)[1]
        assert driver.returncode == 0, errors
        xr.testing.assert_identical(md.open("run.zarr"), local(name))
        assert self.worked() == NODES


@pytest.fixture
def nodes(tmp_path, monkeypatch):
    if not (home := os.environ.get("MLMC_DIST_TEST_NODES")):
        pytest.skip("needs MLMC_DIST_TEST_NODES and a three-node SLURM, as .ci/run starts")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv(
        "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS", json.dumps(["--preload=witness.py"])
    )
    (tmp_path / "mlmc-dist").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m mlmc_dist "$@"\n')
    (tmp_path / "mlmc-dist").chmod(0o700)
    nodes = Nodes(tmp_path, os.environ["MLMC_DIST_TEST_NODES_SCRIPT"], home)

    def are_idle():
        nodes.command("sh", "-c", "scontrol update NodeName=node3 State=RESUME 2>/dev/null; true")
        return nodes.command("sinfo", "--noheader", "--format=%D %T") == "3 idle"

    until(are_idle)
    yield nodes
    nodes.cable("mend", "node3")
    if left := nodes.queue():
        nodes.command("scancel", *left)


@either_job
@pytest.mark.parametrize("way", ["jobs", "salloc", "sbatch"])
def test_every_node_works_over_tls_for_the_local_bits(nodes, way, name):
    with nodes.driver(way, name) as driver:
        nodes.assert_local_bits(driver, name)
    seen = [(nodes.folder / "worked" / node).read_text().split() for node in NODES]
    assert [int(threads) for threads, _ in seen] == [2, 2, 1 if way == "salloc" else 2]
    assert len({address.rpartition(":")[0] for _, address in seen}) == 3
    assert all(address.startswith("tls://") for _, address in seen)
    nodes.assert_clean()
    assert not (nodes.folder / "mlmc-dist-logs").exists()


@pytest.mark.parametrize(
    ("way", "name"), [("sbatch", "inui-put"), ("salloc", "american-put"), ("jobs", "inui-put")]
)
def test_a_node_is_cut_off_while_it_holds_a_task(nodes, monkeypatch, way, name):
    monkeypatch.setenv("VICTIM", "node3")
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP", "11s")  # the least that Dask takes
    with nodes.driver(way, name) as driver:
        until(lambda: (nodes.folder / "stalled").exists() or driver.poll() is not None)
        nodes.cable("cut", "node3")
        nodes.assert_local_bits(driver, name)
    nodes.cable("mend", "node3")
    nodes.assert_clean()


def test_an_allocation_saves_and_stops_before_its_wall_time(nodes):
    endless = {"method.rmse": 2e-5}
    with nodes.driver("sbatch", "asian-call", "--time=1", changes=endless) as driver:
        assert driver.wait(400) == 3
    log = (nodes.folder / "driver.log").read_text()
    assert "reaches its wall time in" in log
    assert "mlmc-dist resume run.zarr --cluster allocation" in log
    assert md.open("run.zarr").attrs["status"] == "unfinished"
    nodes.assert_clean()
