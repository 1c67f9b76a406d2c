"""Clusters that someone else started, with Dask's own files, settings and scaling."""

import json
import threading
import time

import pytest
import xarray as xr
from distributed import Client, LocalCluster, Status, get_worker

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime import dispatcher, driver
from mlmc_dist.runtime.clusters.base import Attached
from mlmc_dist.runtime.clusters.worker import Worker
from tests.runtime.test_clusters import LOOPBACK, SMALL
from tests.runtime.test_packing import Rounds, finish
from tests.runtime.test_workers import HOOKS, Hooked
from tests.runtime.watching import until
from tests.support import solve

HELD, RELEASE = threading.Event(), threading.Event()  # the workers are threads of this process


def dask_cluster(workers, **scheduler):
    options = {"processes": False, "protocol": "tcp", "threads_per_worker": 1, **LOOPBACK}
    scheduler["dashboard"] = False
    return LocalCluster(
        n_workers=workers, worker_class=Worker, scheduler_kwargs=scheduler, **options
    )


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("minimum", [0, 1])
def test_an_adaptive_cluster_starts_and_grows(minimum, monkeypatch):
    monkeypatch.setattr(driver, "_STARTING_SECONDS", 0.5)
    monkeypatch.setattr(driver, "_TEND_SECONDS", 0.2)

    def sample(fine, coarse, samples, rng):
        time.sleep(0.1)
        return rng.normal(size=samples), None

    def stop_once_grown(progress):
        assert time.monotonic() < deadline, "it never grew"
        if progress.cost and len(cluster.scheduler.workers) >= 3:
            raise KeyboardInterrupt

    long = md.Job(model=md.Levels(sample=sample, batch=10), method=md.MC(steps=1, samples=10**6))
    with dask_cluster(minimum) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=minimum, maximum=3, interval="200ms")
        deadline = time.monotonic() + 180
        with pytest.raises(KeyboardInterrupt):
            md.run(long, client=client, progress=stop_once_grown)


def test_an_adaptive_cluster_is_shown_the_work_itself():
    def sample(fine, coarse, samples, rng):
        time.sleep(0.1)
        return rng.normal(size=samples), None

    def stop_once_shown(progress):
        assert time.monotonic() < deadline, "it was never shown the backlog"
        if client.sync(client.scheduler.adaptive_target) >= 50:
            names.update(task.prefix.name for task in list(cluster.scheduler.tasks.values()))
            raise KeyboardInterrupt

    long = md.Job(model=md.Levels(sample=sample, batch=10), method=md.MC(steps=1, samples=10**6))
    with dask_cluster(1) as cluster, Client(cluster.scheduler_address) as client:
        deadline, names = time.monotonic() + 180, set()
        with pytest.raises(KeyboardInterrupt):
            md.run(long, cluster=cluster.scheduler_address, progress=stop_once_shown)
        until(lambda: not cluster.scheduler.tasks)
    assert names == {"level_0"}


def test_a_worker_that_stays_paused_holds_up_nothing(monkeypatch):
    monkeypatch.setattr(dispatcher, "_PAUSE_SECONDS", 0)
    HOOKS["before"] = lambda start: get_worker().name == 0 and paused.wait(60)
    paused = threading.Event()

    def pause_the_first(progress):
        if cluster.workers[0].state.ready and not paused.is_set():
            client.run(lambda dask_worker: setattr(dask_worker, "status", Status.paused), **first)
            paused.set()

    with dask_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        first, agenda = {"workers": [cluster.workers[0].address]}, Hooked([4], 1).agenda(RunState())
        client.sync(cluster.scheduler.extensions["stealing"].stop)
        driver.drive(agenda, Attached(client), id, pause_the_first)
        assert cluster.workers[0].status == Status.paused
    assert agenda.state == finish(Rounds([4], 1).agenda(RunState()))


def hold_the_thread():
    HELD.set()
    RELEASE.wait(120)


def test_a_worker_that_another_program_keeps_holds_up_nothing():
    with dask_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        other = client.submit(hold_the_thread, workers=[0])
        assert HELD.wait(60)
        xr.testing.assert_identical(md.run(SMALL, client=client), solve(SMALL))
        assert not other.done()
        RELEASE.set()


def test_a_scheduler_file_of_dasks_is_a_cluster(tmp_path):
    path = tmp_path / "scheduler.json"
    with dask_cluster(1, scheduler_file=str(path)):
        assert json.loads(path.read_text())["type"] == "Scheduler"
        xr.testing.assert_identical(md.run(SMALL, cluster=path), solve(SMALL))


def test_a_run_takes_dasks_settings_that_are_text(tmp_path):
    settings = {"comm": {"compression": "zlib"}, "scheduler": {"bandwidth": "1GB"}}
    path = tmp_path / "cluster.yaml"
    path.write_text(json.dumps({"jobqueue": {"local": {"cores": 1}}, "distributed": settings}))
    xr.testing.assert_identical(md.run(SMALL, cluster=path), solve(SMALL))
