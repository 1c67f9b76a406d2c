"""How work reaches a worker's threads, and what is kept when some is slow, fails or is lost."""

import os
import sys
import threading
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Status, get_worker

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime import dispatcher, payloads, polls, threads
from mlmc_dist.runtime.checkpoint import Checkpoint, decode, encode
from mlmc_dist.runtime.clusters import deferred, local
from mlmc_dist.runtime.clusters.base import Attached
from mlmc_dist.runtime.loop import drive
from mlmc_dist.runtime.pieces import Work
from mlmc_dist.runtime.work_queue import LOST, Timing
from tests.runtime.test_packing import SERIES, Rounds, _registered, finish  # noqa: F401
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


def test_one_task_fills_a_worker_and_no_more(wide):
    together, seats, names = threading.Barrier(32, timeout=60), threading.Semaphore(32), set()

    def meet(start):
        assert seats.acquire(blocking=False)
        names.add(get_worker().name)
        together.wait() if start < 32 else time.sleep(0.001)
        seats.release()

    before = tasks_run(wide)
    assert run(wide, 3000, meet, RunState()) == undisturbed(3000)
    assert names == {"driver"}
    assert tasks_run(wide) - before < 300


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
    sampler.mesh, others = np.zeros(10**5), set(polls._QUEUES)
    drive(sampler.agenda(RunState()), wide, id, id)
    assert tasks_run(wide) - before >= 10
    assert HOOKS["loaded"] == 1
    assert set(polls._QUEUES) == others


def test_a_worker_keeps_only_the_large_samplers_that_were_used_last(monkeypatch):
    monkeypatch.setattr(payloads, "_MOST_BYTES", 0)
    packer, known, kept = payloads.Packer(), set(), {}
    meshes = [np.full(10**4, k) for k in range(30)]
    for turn in [*range(30), 0]:
        pieces = {k: Work(meshes[k], max, max, range(1)) for k in (29, turn)}
        packed = packer.pack(pieces, known)
        assert len(packed.payloads) == {0: 1 + (not known), 29: 0}.get(turn, 1)
        assert {k: work.shared[0] for k, work in packed.unpack(kept).items()} == {
            29: 29,
            turn: turn,
        }
        known |= packed.large
        assert set(kept) == known
    assert len(kept) == 8


def test_work_that_a_worker_has_forgotten_is_done_again(wide):
    once = threading.Lock()

    def forget(start):
        if start == 150 and once.acquire(blocking=False):
            polls._close(lambda *_: True)

    assert run(wide, 300, forget, RunState()) == undisturbed(300)
    assert once.locked()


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


def test_units_that_wait_behind_a_slow_one_are_handed_back():
    release = threading.Event()
    work = Work(None, lambda _, unit: release.wait(60), max, range(10))

    def poll(number, pieces):
        _, report = polls.Poll("run", 1, number, "one", 1, [], pieces, Timing(0, 60, 0.3))()
        return list(report.outcomes.values())

    (first,) = poll(1, {7: work})
    release.set()
    assert first.nodes == []
    assert [*(x.nodes[0].first for x in poll(2, {})), *first.handed_back] == list(range(10))
    polls.end_run("run")


def test_a_poll_can_renew_the_wait_of_earlier_pieces():
    release = threading.Event()
    work = Work(None, lambda _, unit: unit and release.wait(60), max, range(10))
    _, first = polls.Poll("renewed", 1, 1, "two", 1, [], {7: work}, Timing(0, 0, 3600))()
    _, second = polls.Poll("renewed", 1, 2, "two", 1, [], {}, Timing(0, 0, 0, renews=True))()
    release.set()
    polls.end_run("renewed")
    assert not first.outcomes[7].handed_back
    assert 9 in second.outcomes[7].handed_back  # by the new patience, and not after an hour


def test_a_poll_that_was_still_opening_when_its_run_ended_begins_nothing():
    begun, opening = [], [lambda: polls.end_run("ended")]
    pieces = {7: Work(begun, list.append, max, range(10))}
    _, report = polls.Poll("ended", 1, 1, "one", 1, opening, pieces, Timing(0, 60, 60))()
    assert (report, begun, ("ended", 1) in polls._QUEUES) == (LOST, [], False)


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


def test_no_more_is_started_while_too_much_waits_for_a_slow_batch(wide, monkeypatch):
    monkeypatch.setattr(dispatcher, "_MOST_HELD_BYTES", 0)
    release, done = threading.Event(), []

    def report(progress):
        done.append(progress.levels[0].done)
        if len(done) > 4 and done[-1] == done[-4] > 0:
            release.set()

    run(wide, 64, lambda start: start or release.wait(60), RunState(), report=report)
    assert release.is_set()
    assert max(n for n in done if done.count(n) > 3) < 63


def test_hundreds_of_threads_switch_less_often_while_they_live(monkeypatch):
    monkeypatch.setattr(threads, "_SWITCHING", switching := threads._Switching())
    usual = sys.getswitchinterval()
    switching.count(640)
    assert sys.getswitchinterval() == pytest.approx(0.2)
    switching.count(-640)
    assert sys.getswitchinterval() == pytest.approx(usual, rel=1e-3)


def test_a_small_job_starts_no_cluster(monkeypatch):
    def sample(fine, coarse, samples, rng):
        return rng.normal(size=samples), None

    monkeypatch.delattr(local, "start")
    for limit in "_ALONE_SECONDS", "_BEFORE_PROCESSES":
        monkeypatch.setattr(deferred, limit, np.inf)
    own = md.Job(model=md.Levels(sample=sample), method=md.MC(steps=1, samples=100))
    solver = md.Solver(function=lambda level, inputs: inputs[0], inputs=1, costs=[1])
    for small in job(rmse=0.05), own, md.Job(model=solver, method=md.MLMC(rmse=0.2)):
        result, expected = md.run(small, workers=2), solve(small)
        xr.testing.assert_equal(result["price"], expected["price"])


def test_a_job_that_lasts_moves_to_a_cluster_with_the_same_bits(monkeypatch):
    started, start = [], local.start
    monkeypatch.setattr(local, "start", lambda *x: started.append(x) or start(*x))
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
        return inputs[0]

    model = md.Solver(function=where, inputs=1, costs=[1, 1000])
    result = md.run(md.Job(model=model, method=md.MLMC(rmse=0.3)), workers=1)
    assert result["samples"].sel(level=1) > 0
