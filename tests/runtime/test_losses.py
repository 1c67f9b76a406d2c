"""When lost workers end a run, and when they do not. The test plays Dask's part."""

from types import SimpleNamespace

import pytest
from distributed import KilledWorker

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime import dispatcher
from mlmc_dist.runtime.clusters import Capacity
from mlmc_dist.runtime.submission import Answer, Lost
from tests.runtime.test_packing import SERIES, Rounds, finish


class Held:
    """Holds the tasks back, for the test to answer."""

    def __init__(self, client):
        self.sent = []

    def submit(self, calls):
        self.sent += (answers := [(call, Answer()) for call in calls])
        return [answer for _, answer in answers]

    def finish_one(self):
        call, answer = self.sent.pop(0)
        answer.set_result(call.task(call.checks, call.sampler))

    def give_up_all(self):
        """As Dask does by default, once four workers have died with a task."""
        while self.sent:
            call, answer = self.sent.pop()
            answer.set_exception(Lost(KilledWorker(call.key, SimpleNamespace(address="last"), 3)))


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(dispatcher, "Workers", Held)

    def start(batches):
        agenda = Rounds([batches], 1, SERIES[:1]).agenda(RunState())
        return agenda, dispatcher.Dispatcher(agenda.backlog, SimpleNamespace(client=None))

    return start


def staff(run, *addresses, threads=1):
    run.watch(Capacity(dict.fromkeys(addresses, threads)))
    run.fill()


def test_workers_that_never_finish_a_batch_end_the_run(start):
    _, run = start(1000)
    for k in range(8):
        staff(run, f"worker {k}")
    with pytest.raises(md.ClusterError, match="8 times in a row, all workers left without"):
        staff(run)


def test_a_task_that_kills_its_workers_ends_the_run(start):
    _, run = start(1)
    staff(run, "survivor")
    run._dask.give_up_all()
    run.collect(0)
    run.fill()
    run._dask.give_up_all()
    with pytest.raises(md.ClusterError, match="A task was lost 8 times"):
        run.collect(0)


def test_a_whole_cluster_may_be_pre_empted_at_once(start):
    agenda, run = start(1000)
    staff(run, *map(str, range(100)))
    assert len(run._dask.sent) == 200  # and no more, so that the driver's memory is bounded
    staff(run)
    run._dask.give_up_all()
    run.collect(0)
    assert finish(agenda) == finish(Rounds([1000], 1, SERIES[:1]).agenda(RunState()))


def test_idle_workers_may_come_and_go_beside_a_long_batch(start):
    _, run = start(1)
    for k in range(50):
        staff(run, "busy", f"idle {k}")
    assert len(run._dask.sent) == 1


def test_workers_that_each_finish_a_little_finish_the_run(start):
    agenda, run = start(20)
    for k in range(20):
        staff(run, f"worker {k}", threads=32)
        run._dask.finish_one()
        run.collect(0)
    assert agenda.state == finish(Rounds([20], 1, SERIES[:1]).agenda(RunState()))
