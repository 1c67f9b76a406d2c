"""Runs leave their process as they found it: in a loop, on several threads, in an event loop."""

import asyncio
import contextlib
import copy
import gc
import logging
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import dask.config
import pytest
import threadpoolctl
import xarray as xr

import mlmc_dist as md
from mlmc_dist.job import execution
from mlmc_dist.runtime.clusters import local, scheduler
from mlmc_dist.runtime.clusters.base import event_loop
from mlmc_dist.runtime.process_wide import Shared, _silence
from tests.runtime.watching import until
from tests.support import ROOT, job, solve

SMALL = job(rmse=0.05)
LAPTOP = ROOT / "scheduler_configs/laptop.yaml"


def test_a_loop_of_small_runs_gathers_no_threads_and_no_garbage(monkeypatch):
    agendas, drive, before = [], execution.drive, set(threading.enumerate())

    def watched(agenda, *others):
        agendas.append(weakref.ref(agenda))
        drive(agenda, *others)

    monkeypatch.setattr(execution, "drive", watched)
    gc.collect(1)
    gc.disable()
    try:
        for _ in range(5):
            md.run(SMALL, workers=2)
        until(lambda: not [x for x in set(threading.enumerate()) - before if "mlmc" in x.name], 60)
        gc.collect(0)  # the youngest generation, which Python collects all the time
    finally:
        gc.enable()
    assert [one() for one in agendas] == [None] * 5


@pytest.fixture
def threaded_blas():
    """Set by threads that then end, since a live one would keep the limit to itself."""

    def aside(function, *arguments):
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *arguments).result()

    limit = aside(threadpoolctl.threadpool_limits, 2)
    yield
    aside(limit.restore_original_limits)


@pytest.mark.parametrize("where", ["own clusters", "one client"])
def test_two_runs_may_overlap_and_end_in_the_order_that_they_began(where, client, threaded_blas):
    keys = {"client": client} if where == "one client" else {"cluster": LAPTOP, "workers": 1}
    first_began, second_began, seen = threading.Event(), threading.Event(), set()

    def blas():
        return {one["num_threads"] for one in threadpoolctl.threadpool_info()}

    def hold_the_first(progress):
        if progress.cost:
            first_began.set()
            assert second_began.wait(60)

    def hold_the_second(progress):
        second_began.set()
        first.result(60)
        seen.update(blas())

    with ThreadPoolExecutor(1) as other:
        before = {2}, copy.deepcopy(dask.config.get("distributed"))
        first = other.submit(md.run, SMALL, progress=hold_the_first, **keys)
        assert first_began.wait(60)
        second = md.run(SMALL | {"seed": 1}, progress=hold_the_second, **keys)
        assert (blas(), dask.config.get("distributed")) == before
    assert seen == {1}
    xr.testing.assert_identical(first.result(), solve(SMALL))
    xr.testing.assert_identical(second, solve(SMALL | {"seed": 1}))


def test_a_run_may_start_its_cluster_inside_an_event_loop(tmp_path):
    async def run():
        return md.run(SMALL, tmp_path / "run.zarr", cluster=LAPTOP, workers=1)

    xr.testing.assert_identical(asyncio.run(run()), solve(SMALL))


def test_a_cluster_is_silent_until_its_event_loop_has_ended(monkeypatch, capsys):
    logger = logging.getLogger("distributed")
    monkeypatch.setattr(logger, "handlers", [logging.StreamHandler()])
    monkeypatch.setattr(scheduler, "SILENCE", Shared(_silence))  # `client` holds it
    said = []

    async def stream():
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        logger.error("too late")
        said.append(True)

    with local.start(1, 1, {}) as cluster:
        pending = asyncio.run_coroutine_threadsafe(stream(), event_loop(cluster.client))
    logger.error("afterwards")
    assert (said, pending.done(), capsys.readouterr().err) == ([True], True, "afterwards\n")
