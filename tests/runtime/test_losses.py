"""When lost workers end a run, and when they do not. The test plays the workers' part."""

import pytest

import mlmc_dist as md
from mlmc_dist.core.ledger import RunState
from mlmc_dist.runtime import dispatcher
from mlmc_dist.runtime.clusters import Capacity
from mlmc_dist.runtime.transport import Answer, Transport
from mlmc_dist.runtime.work_queue import Outcome, Report
from tests.runtime.test_packing import SERIES, Rounds, finish


class Held(Transport):
    """Holds the polls back, for the test to answer."""

    queued = ()

    def send(self, polls):
        self.sent = [(poll, Answer()) for poll in polls]
        return [answer for _, answer in self.sent]

    def is_queued(self, answer):
        return answer in self.queued

    def finish_one_batch(self):
        ((poll, answer),) = self.sent
        number, work = next(iter(poll.pieces.items()))
        outcome = Outcome(work._replace(units=work.units[:1])(), 1e-6, range(0), [])
        self.answer(answer, {number: outcome})

    def answer(self, answer, outcomes):
        answer.set_result((([], Report("queue", outcomes, None)), 0))
        self.ended.put(answer)


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(dispatcher, "Transport", Held)

    def start(batches):
        agenda = Rounds([batches], 1, SERIES[:1]).agenda(RunState())
        return agenda, dispatcher.Dispatcher(agenda, None)

    return start


def staff(run, *addresses, threads=1):
    run.watch(Capacity(dict.fromkeys(addresses, threads)))
    run.fill()


def test_workers_that_never_finish_a_batch_end_the_run(start):
    _, run = start(1000)
    for k in range(5):
        staff(run, f"worker {k}")
    with pytest.raises(md.ClusterError, match="5 workers in a row left without finishing"):
        staff(run)


def test_a_whole_cluster_may_be_pre_empted_at_once(start):
    agenda, run = start(1000)
    staff(run, *map(str, range(100)))
    assert agenda.backlog.units == 900
    staff(run)
    assert agenda.backlog.units == 1000


def test_idle_workers_may_come_and_go_beside_a_long_batch(start):
    agenda, run = start(1)
    for k in range(50):
        staff(run, "busy", f"idle {k}")
    assert agenda.backlog.units == 0


def test_a_worker_whose_threads_are_taken_gets_work_again_once_it_answers(start, monkeypatch):
    monkeypatch.setattr(dispatcher, "_TAKEN_SECONDS", -1)
    agenda, run = start(1)
    transport = run._transport
    staff(run, "taken")
    transport.queued = [answer for _, answer in transport.sent]
    staff(run, "taken", "free")
    staff(run, "taken", "free")
    sent = {poll.address: (len(poll.pieces), answer) for poll, answer in transport.sent}
    assert {address: pieces for address, (pieces, _) in sent.items()} == {"taken": 0, "free": 1}
    transport.answer(sent["taken"][1], {})
    run.collect(0)
    staff(run, "taken")
    transport.finish_one_batch()
    run.collect(0)
    assert agenda.is_done


def test_workers_that_each_finish_a_little_finish_the_run(start):
    agenda, run = start(20)
    for k in range(20):
        staff(run, f"worker {k}", threads=32)
        run._transport.finish_one_batch()
        run.collect(0)
    assert agenda.state == finish(Rounds([20], 1, SERIES[:1]).agenda(RunState()))
