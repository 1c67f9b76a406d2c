"""How work reaches a worker's threads, and what is kept when some is slow, fails or is lost."""

import contextlib
import os
import pickle
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Future, SchedulerPlugin, Status, get_task_stream, get_worker
from tornado.ioloop import PeriodicCallback

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime import dispatcher, submission, tasks
from mlmc_dist.runtime.checkpoint import Checkpoint, decode, encode
from mlmc_dist.runtime.clusters import deferred, local
from mlmc_dist.runtime.clusters.base import Attached
from mlmc_dist.runtime.driver import drive
from mlmc_dist.runtime.tasks import Task
from tests.runtime.test_packing import SERIES, Rounds, _registered, finish  # noqa: F401
from tests.runtime.watching import until
from tests.support import SMALL_SWEEP, job, solve

HOOKS = {}
"""The workers are threads of this process, so a sampler finds its hook here."""


class Hooked(Rounds):
    def sample(self, batch):
        HOOKS["before"](batch.start)
        return super().sample(batch)


@pytest.fixture(scope="module")
def wide():
    """One worker of 32 threads, as a user's own client has it."""
    with local.start(32, 1, {}) as cluster:
        yield Attached(cluster.client)


def run(cluster, batches, before, state, save=lambda _: None, report=lambda _: None):
    HOOKS["before"] = before
    drive(Hooked([batches], 1, SERIES[:1]).agenda(state), cluster, save, report)
    return state


def undisturbed(batches):
    return finish(Rounds([batches], 1, SERIES[:1]).agenda(RunState()))


def tasks_run(cluster):
    return sum(cluster.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_worker_is_filled_and_no_more_by_tasks_of_many_batches(wide):
    together, seats, names = threading.Barrier(32, timeout=60), threading.Semaphore(32), set()

    def meet(start):
        assert seats.acquire(blocking=False)
        names.add(get_worker().name)
        together.wait() if start < 32 else time.sleep(0.001)
        seats.release()

    before = tasks_run(wide)
    assert run(wide, 3000, meet, RunState()) == undisturbed(3000)
    assert names == {"driver"}
    assert tasks_run(wide) - before < 1000


def test_tasks_are_named_by_their_term_and_pinned_to_no_worker(wide):
    class Pins(SchedulerPlugin):
        def transition(self, key, *_, **__):
            if task := scheduler.tasks.get(key):
                pins.add(bool(task.worker_restrictions or task.host_restrictions))

    scheduler, pins = wide.client.cluster.scheduler, set()
    scheduler.add_plugin(Pins(), name="pins")
    with get_task_stream(wide.client) as stream:
        md.run(job(budget=1e5, levels=[0, 2, 5]), client=wide.client)
    scheduler.remove_plugin("pins")
    assert {x["key"].partition("-")[0] for x in stream.data} == {
        "level_0",
        "level_2_0",
        "level_5_2",
    }
    assert pins == {False}


@pytest.mark.parametrize(
    ("backlog", "slots", "seconds"),
    [(1e6, 2, 0.8), (1e6, 4096, 40.96), (2, 2, 0.5), (20_000, 4096, 10)],
)
def test_tasks_grow_with_the_cluster_and_shrink_with_the_backlog(backlog, slots, seconds):
    assert dispatcher.task_seconds(backlog, slots) == pytest.approx(seconds)


def test_finished_batches_are_saved_while_an_earlier_one_runs_and_a_resume_takes_that_alone(wide):
    release, saved, again = threading.Event(), [], []

    def save(state):
        if state.spent() == 99:
            saved.append(encode(Checkpoint({}, {}, state)))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(wide, 100, lambda start: start == 5 and release.wait(120), RunState(), save)
    release.set()
    assert run(wide, 100, again.append, decode(saved[0]).state) == undisturbed(100)
    assert again == [5]


def test_a_failure_waits_for_the_batches_that_are_running_and_starts_no_more(wide, monkeypatch):
    monkeypatch.setattr(dispatcher, "_LEAST_GRACE", 120)
    together, known = threading.Barrier(32, timeout=60), threading.Event()

    def fail_one(start):
        together.wait()
        if start == 3:
            raise ValueError("no convergence")
        known.wait(60)

    def report(progress):
        if "has failed" in progress.note:
            known.set()

    with pytest.raises(md.SamplingError, match=r"samples 3 to 3.*no convergence") as caught:
        run(wide, 100, fail_one, state := RunState(), report=report)
    assert isinstance(caught.value.__cause__, ValueError)
    assert state.spent() == 31


def test_a_batch_that_hangs_does_not_hide_anothers_failure(wide, monkeypatch):
    monkeypatch.setattr(dispatcher, "_LEAST_GRACE", 0)
    began, release = threading.Event(), threading.Event()

    def fail_one(start):
        if start:
            began.wait(60)
            raise ValueError("no convergence")
        began.set()
        release.wait(120)

    with pytest.raises(md.SamplingError, match="no convergence"):
        run(wide, 2, fail_one, RunState())
    assert not release.is_set()
    release.set()


class Heavy(Hooked):
    def __setstate__(self, state):
        HOOKS["loaded"] += 1
        vars(self).update(state)


def test_a_large_sampler_travels_to_a_worker_once_and_is_dropped_at_the_end(wide):
    HOOKS.update(before=id, loaded=0)
    sampler, before = Heavy(range(10, 101, 10), 1), tasks_run(wide)
    sampler.mesh = np.zeros(10**5)
    drive(sampler.agenda(RunState()), wide, id, id)
    assert tasks_run(wide) - before >= 10
    assert HOOKS["loaded"] == 1
    until(lambda: not wide.client.cluster.scheduler.tasks)


def test_a_large_sampler_that_was_cancelled_is_sent_again(wide):
    def cancel_all(progress):
        if progress.cost and not release.is_set():
            wide.client.cancel([Future(x, wide.client) for x in list(wide.client.futures)])
            release.set()

    sampler, release = Heavy([1, 5], 1), threading.Event()
    sampler.mesh = np.zeros(10**5)
    HOOKS.update(before=lambda start: start and release.wait(60), loaded=0)
    drive(agenda := sampler.agenda(RunState()), wide, id, cancel_all)
    assert agenda.state == finish(Rounds([1, 5], 1).agenda(RunState()))
    assert HOOKS["loaded"] == 2


def test_only_the_large_samplers_that_were_used_last_are_kept(monkeypatch):
    monkeypatch.setattr(submission, "_MOST_BYTES", 0)
    shared = []
    pickles = submission._Pickles(lambda pickled: shared.append(pickle.loads(pickled)[0]))
    meshes = [np.full(10**4, k) for k in range(30)]
    for turn in [*range(29), 28, 0]:
        pickles.of(submission.Call("key", None, meshes[29], meshes[turn]))
    assert shared == [29, *range(29), 0]


def test_a_worker_that_pauses_ends_what_it_has_begun_and_gets_no_more(wide):
    sampled, before_resuming, paused = [], [], threading.Event()

    def set_status(status):
        wide.client.run(lambda dask_worker: setattr(dask_worker, "status", status))

    def wait_for_the_pause(start):
        sampled.append(start)
        paused.wait(60)

    def report(progress):
        if "paused" in progress.note:
            paused.set()
        elif len(sampled) == 32 and not paused.is_set():
            set_status(Status.paused)
        if progress.cost and not before_resuming:
            before_resuming.extend(sampled)
            set_status(Status.running)

    assert run(wide, 40, wait_for_the_pause, RunState(), report=report) == undisturbed(40)
    assert (len(before_resuming), len(sampled)) == (32, 40)


def test_a_task_that_overruns_returns_what_it_has():
    task = Task("overrun", [(lambda _, number: time.sleep(0.01), range(10))] * 2, max, allowance=0)
    assert [[node.covered for node in x] for x in task([], None).nodes] == [[range(1)], []]


def test_a_failure_whose_outcome_is_lost_comes_again_with_the_next_task():
    Task("lost failure", [(lambda _, number: 1 / 0, range(1))], max, allowance=0)([], None)
    outcome = Task("lost failure", [(max, range(1))], max, allowance=0)([], 0)
    assert outcome.nodes == [[]]
    assert "ZeroDivisionError" in str(outcome.failure.error())


def test_hundreds_of_tasks_switch_less_often_while_they_run():
    usual = sys.getswitchinterval()
    with contextlib.ExitStack() as stack:
        for _ in range(640):
            stack.enter_context(tasks.SWITCHING)
        assert sys.getswitchinterval() == pytest.approx(0.2, rel=0.05)
    assert sys.getswitchinterval() == pytest.approx(usual, rel=1e-3)


def test_dasks_profiler_is_slowed_on_a_worker_of_many_threads(wide, monkeypatch):
    (worker,) = wide.client.cluster.workers.values()
    monkeypatch.setitem(worker.periodic_callbacks, "profile", PeriodicCallback(id, 10))
    monkeypatch.setattr(tasks, "_MOST_PROFILED", 1)
    md.run(job(rmse=0.5), client=wide.client)
    assert worker.periodic_callbacks["profile"].callback_time == 1000


def test_batches_that_become_slow_are_shared_out_again(wide, monkeypatch):
    monkeypatch.setattr(dispatcher, "_FULL_SECONDS", 0.02)
    threads = set()

    def slow_down(start):
        if start >= 990:
            threads.add(threading.get_ident())
            time.sleep(0.2)

    assert run(wide, 1000, slow_down, RunState()) == undisturbed(1000)
    assert len(threads) > 1


def test_an_interruption_stops_the_tasks_that_are_running(wide):
    def interrupt(progress):
        if progress.cost > 100:
            raise KeyboardInterrupt

    def sample(start):
        sampled.append(start)
        time.sleep(0.01)

    sampled = []
    with pytest.raises(KeyboardInterrupt):
        run(wide, 10**6, sample, RunState(), report=interrupt)
    at_the_end, (worker,) = len(sampled), wide.client.cluster.workers.values()
    until(lambda: not worker.state.tasks)
    assert len(sampled) <= at_the_end + 32


def test_threads_that_another_programs_tasks_hold_are_left_to_them(wide):
    HOOKS.update(held=(held := threading.Barrier(31)), release=(release := threading.Event()))
    others = wide.client.map(hold_a_thread, range(30))
    held.wait(60)
    together, seats = threading.Barrier(2, timeout=60), threading.Semaphore(2)

    def meet(start):
        assert seats.acquire(blocking=False)
        together.wait() if start < 2 else time.sleep(0.002)
        seats.release()

    try:
        assert run(wide, 40, meet, RunState()) == undisturbed(40)
    finally:
        release.set()
        wide.client.gather(others)


def hold_a_thread(_):
    HOOKS["held"].wait(60)
    HOOKS["release"].wait(60)


def test_an_exception_that_cannot_travel_is_still_a_failure_of_its_batch(wide):
    def fail(start):
        raise ValueError("no convergence", threading.Lock())

    with pytest.raises(md.SamplingError, match=r"^Sampling failed on .*no convergence"):
        run(wide, 1, fail, RunState())


def test_a_small_job_runs_the_same_tasks_on_dasks_threaded_scheduler(monkeypatch):
    def sample(fine, coarse, samples, rng):
        return rng.normal(size=samples), None

    monkeypatch.delattr(local, "start")
    for limit in "_ALONE_SECONDS", "_BEFORE_PROCESSES":
        monkeypatch.setattr(deferred, limit, np.inf)
    own = md.Job(model=md.Levels(sample=sample), method=md.MC(steps=1, samples=100))
    solver = md.Solver(function=lambda level, inputs: inputs[0], inputs=1, costs=[1])
    for small in job(rmse=0.05), own, md.Job(model=solver, method=md.MLMC(rmse=0.2)):
        keys = []
        with Callback(pretask=lambda key, *_, keys=keys: keys.append(key)):
            result = md.run(small, workers=2)
        xr.testing.assert_equal(result["price"], solve(small)["price"])
        assert any(key.startswith("level_") for key in keys)


def test_a_job_that_lasts_moves_to_a_cluster_with_the_same_bits(monkeypatch):
    started, start = [], local.start
    monkeypatch.setattr(local, "start", lambda *x, **y: started.append(x) or start(*x, **y))
    monkeypatch.setattr(deferred, "_ALONE_SECONDS", 0.25)
    linger = lambda _: started or time.sleep(0.3)  # noqa: E731
    result = md.run("inui-put", set=SMALL_SWEEP, workers=2, progress=linger)
    assert len(started) == 1
    xr.testing.assert_identical(result, solve("inui-put", SMALL_SWEEP))


def test_a_slow_function_runs_outside_the_driver_which_its_gil_would_halt():
    driver = os.getpid()

    def where(level, inputs):
        time.sleep(0.001)
        assert level == 0 or os.getpid() != driver
        return inputs[0] + 0.01 * level

    model = md.Solver(function=where, inputs=1, costs=[1, 1000])
    result = md.run(md.Job(model=model, method=md.MLMC(rmse=0.3)), workers=1)
    assert result["samples"].sel(level=1) > 0
