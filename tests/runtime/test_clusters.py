"""Local and attached clusters, and what the loop does when their parts fail."""

import contextlib
import importlib
import json
import os
import shlex
import signal
import subprocess
import sys
import time
import urllib.request
from types import SimpleNamespace

import dask.config
import psutil
import pytest
import xarray as xr
from distributed import Future, Security

import mlmc_dist as md
from mlmc_dist.runtime import submission
from mlmc_dist.runtime.clusters import Placement, local, scheduler
from mlmc_dist.runtime.clusters.worker import Worker
from tests.runtime.watching import listeners, running, saved_cost, until
from tests.support import ROOT, SMALL_SWEEP, job, solve, strict_json

SMALL = job(kind="mlmc", rmse=0.05)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

UNGUARDED = """
import os, pathlib, sys, time
import mlmc_dist as md
from mlmc_dist.runtime.clusters import Placement
from tests.runtime.watching import listeners

mask = os.sched_getaffinity(0)
os.sched_setaffinity(0, [min(mask)])
with Placement().start() as cluster:
    slots = cluster.tend().slots
os.sched_setaffinity(0, mask)
print("slots", slots, *{"bokeh", "cryptography", "dask_jobqueue"} & set(sys.modules))

driver, mark = os.getpid(), pathlib.Path("elsewhere")

def sample(fine, coarse, samples, rng):
    if os.getpid() != driver:
        mark.write_text(os.environ["OMP_NUM_THREADS"])
    while not mark.exists():
        time.sleep(0.05)
    return rng.normal(size=samples), None

found = set()
job = md.Job(model=md.Levels(sample=sample, batch=10), method=md.MC(steps=1, samples=200))
result = md.run(job, workers=2, progress=lambda _: found.update(listeners(driver)))
print(result.attrs["status"], mark.read_text(), len(found), *{one.ip for one in found})
"""


def python(script, **options):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *script]
    return subprocess.check_output(command, text=True, env=environment, timeout=300, **options)


@contextlib.contextmanager
def own_scheduler(**options):
    workers = {"only": {"cls": Worker, "options": {"nthreads": 1, "host": "127.0.0.1", **options}}}
    with scheduler.host({**LOOPBACK, **options}, [], float("inf"), workers) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def two_processes():
    with local.start(3, 2, {}) as cluster:
        until(lambda: cluster.tend().slots == 3)
        yield cluster
        others = set(cluster.client.run(os.getpid).values()) - {os.getpid()}
    assert not any(map(psutil.pid_exists, others))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs an affinity mask")
def test_a_plain_script_heeds_its_mask_needs_no_main_guard_and_listens_on_loopback(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    assert python(["script.py"], cwd=tmp_path).split() == [
        *("slots", "1"),  # once, and with no extras imported
        *("complete", "1"),
        *("6", "127.0.0.1"),  # a port and an HTTP port each, for the scheduler and two workers
    ]


def test_many_cores_and_users_functions_get_several_processes():
    assert [local.process_count(cores, False) for cores in (1, 8, 9, 128)] == [1, 1, 2, 16]
    assert local.process_count(8, True) == 8


def test_a_killed_process_is_replaced_and_changes_no_bit(two_processes):
    client = two_processes.client

    def other_process():
        two_processes.tend()
        return set(client.run(os.getpid, on_error="ignore").values()) - {os.getpid()}

    (first,) = other_process()
    victim = psutil.Process(first)

    def kill(progress):
        with contextlib.suppress(psutil.NoSuchProcess):  # stopped first, to die holding tasks
            victim.send_signal(signal.SIGKILL if progress.cost else signal.SIGSTOP)

    result = md.run("inui-put", set=SMALL_SWEEP, client=client, progress=kill)
    until(lambda: other_process() - {first})
    xr.testing.assert_identical(result, solve("inui-put", SMALL_SWEEP))


def test_a_worker_with_another_python_is_refused_by_name(two_processes):
    def pose(dask_worker, version):
        from mlmc_dist.runtime import tasks

        if dask_worker.name != "driver":
            tasks.sys = SimpleNamespace(version_info=version)

    message = rf"worker job\d on .* Python 3\.99, and this run has .* 3\.{sys.version_info[1]}\."
    two_processes.client.run(pose, version=(3, 99))
    try:
        with pytest.raises(md.ClusterError, match=message):
            md.run(SMALL, client=two_processes.client)
    finally:
        two_processes.client.run(pose, version=sys.version_info[:2])


def test_a_function_edited_since_its_import_is_refused(two_processes, tmp_path, monkeypatch):
    source = (
        "MEAN = {}\ndef sample(fine, coarse, samples, rng): return rng.normal(MEAN, 1, samples)"
    )
    for name in ("kept", "edited"):
        (tmp_path / f"{name}.py").write_text(source.format(1))
    monkeypatch.syspath_prepend(tmp_path)
    kept, edited = (
        md.Job(model=md.Levels(sample=module.sample, batch=10), method=md.MC(steps=1, samples=100))
        for module in map(importlib.import_module, ("kept", "edited"))
    )
    (tmp_path / "edited.py").write_text(source.format(100))
    client = two_processes.client
    client.run(lambda: sys.path.append(str(tmp_path)))
    xr.testing.assert_identical(md.run(kept, client=client), solve(kept))
    with pytest.raises(md.SamplingError, match=r"edited\.sample, or a value that it uses"):
        md.run(edited, client=client)


def test_cancelled_tasks_are_sent_again(client, tmp_path):
    mark, others = tmp_path / "cancelled", set(client.futures)

    def sample(fine, coarse, samples, rng):
        while not mark.exists():
            time.sleep(0.05)
        return rng.normal(size=samples), None

    slow = md.Job(model=md.Levels(sample=sample, batch=10), method=md.MC(steps=1, samples=100))

    def cancel_once(progress):
        if not mark.exists() and (keys := [x for x in list(client.futures) if x not in others]):
            client.cancel([Future(key, client) for key in keys], force=True)
            mark.touch()

    xr.testing.assert_identical(md.run(slow, client=client, progress=cancel_once), solve(slow))


def test_a_worker_of_another_version_is_refused_by_name(monkeypatch, client):
    monkeypatch.setattr(submission, "release", lambda: "99.0")
    message = f"worker driver.* on .* has mlmc_dist {md.__version__} on .* this run has 99.0"
    with pytest.raises(md.ClusterError, match=message):
        md.run(SMALL, client=client)


def test_a_connection_that_breaks_in_mid_question_is_made_again():
    with own_scheduler() as cluster:
        server, others = cluster.scheduler, set(cluster.scheduler.client_comms)
        ncores, broken = server.handlers["ncores"], []

        def break_once(comm):
            if not broken:
                broken.extend(x.comm for k, x in server.client_comms.items() if k not in others)
                for one in comm, *broken:
                    one.abort()
            return ncores()

        server.handlers["ncores"] = break_once
        xr.testing.assert_identical(md.run(SMALL, cluster=server.address), solve(SMALL))
        assert broken


def test_a_lost_scheduler_ends_the_run_with_its_work_saved(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "4s")
    arguments = "run", "asian-call", "--set", "method.rmse=2e-5", "--store", tmp_path / "run.zarr"
    with contextlib.ExitStack() as stack:
        with own_scheduler() as cluster:
            address = cluster.scheduler.address
            run = stack.enter_context(running(*arguments, "--cluster", address))
            until(lambda: saved_cost(tmp_path / "run.zarr"))
        errors = run.communicate(timeout=180)[1]
    assert run.returncode == 1
    assert "scheduler was lost" in errors
    assert f"resume {tmp_path / 'run.zarr'} --cluster {address}" in errors
    assert "Traceback" not in errors


def test_a_scheduler_with_tls_takes_the_certificate_from_a_file_and_refuses_others(tmp_path):
    security = Security.temporary()
    (tmp_path / "key.pem").write_text(security.tls_client_key + security.tls_client_cert)
    key = str(tmp_path / "key.pem")
    with own_scheduler(security=security, protocol="tls") as cluster:
        address = cluster.scheduler.address
        tls = {"ca-file": key, "client": {"cert": key, "key": key}}
        file = {"scheduler-address": address, "distributed": {"comm": {"tls": tls}}}
        (tmp_path / "cluster.yaml").write_text(json.dumps(file))
        xr.testing.assert_identical(md.run(SMALL, cluster=tmp_path / "cluster.yaml"), solve(SMALL))
        assert dask.config.get("distributed.comm.tls.ca-file") is None
        with pytest.raises(md.ClusterError, match="certificates"):
            md.run(SMALL, cluster=address)


def test_sigterm_saves_and_prints_a_command_that_keeps_the_placement(tmp_path):
    where = ["--cluster", str(ROOT / "scheduler_configs/laptop.yaml"), "--workers", "1"]
    arguments = "run", "asian-call", "--set", "method.rmse=2e-5", "--store", "my run", "--json"
    with running(*arguments, *where, cwd=tmp_path) as run:
        until(lambda: saved_cost(tmp_path / "my run"))
        assert {one.ip for one in listeners(run.pid)} == {"127.0.0.1"}
        while run.poll() is None:
            run.terminate()  # as often as SLURM and a batch script like
            time.sleep(0.05)
        output, errors = run.communicate()
    assert (run.returncode, strict_json(output)["status"]) == (3, "interrupted")
    assert shlex.join(["mlmc-dist", "resume", "my run", *where]) in errors
    assert md.open(tmp_path / "my run")["cost"] == strict_json(output)["cost"]


@pytest.mark.dashboard
@pytest.mark.filterwarnings("default")
def test_the_dashboard_opens_on_loopback_once_a_run_has_lasted():
    pytest.importorskip("bokeh")
    with Placement(workers=1).start() as cluster:
        link = until(lambda: cluster.tend().dashboard)
        assert link.startswith("http://127.0.0.1:")
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"bokeh" in direct.open(link).read().lower()
