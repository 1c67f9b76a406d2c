"""Keeping every worker supplied: poll it, record its reports, and queue again what it loses."""

import contextlib
import itertools
import math
import time
import uuid
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from queue import Empty
from typing import Any

from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.runtime import pieces
from mlmc_dist.runtime.agenda import Agenda, Opening
from mlmc_dist.runtime.balancing import WorkerState, share_out
from mlmc_dist.runtime.checks.same_code import SameCode
from mlmc_dist.runtime.clusters import Capacity, Cluster
from mlmc_dist.runtime.clusters.base import PAUSED, Limit
from mlmc_dist.runtime.polls import Poll
from mlmc_dist.runtime.tasks import release
from mlmc_dist.runtime.transport import Answer, Lost, Transport
from mlmc_dist.runtime.work_queue import Report, Timing

_MOST_AT_ONCE = 32  # reports to record before their workers are given more
_MOST_HELD_BYTES = 2**29  # of results that wait for their siblings, as behind a frozen worker
_MOST_LOSSES = 8  # of workers in a row that held one piece
_MOST_GENERATIONS = 4  # of workers that are lost with their work while no unit ends
_QUIET_SECONDS = 60
_PAUSE_SECONDS = 30  # for which a paused worker may keep short units
_TAKEN_SECONDS = 1.0  # likewise, for one whose threads are all taken
_LEAST_GRACE = 1.0  # seconds for the running units to end, once one has failed


class Dispatcher:
    """Which worker runs a unit, and when, depends on the clock. What it returns does not."""

    def __init__(
        self,
        agenda: Agenda,
        cluster: Cluster,
        functions: Collection[Callable[..., Any]] = (),
        opening: Sequence[Opening] = (),
    ) -> None:
        """A worker checks the user's `functions`, and then runs `opening`, before any piece."""
        self.failure: Exception | None = None
        """That of a unit. It is raised once the others that were running have had time to end."""
        self._agenda, self._backlog = agenda, agenda.backlog
        self._opening, self._check = opening, SameCode.of(functions)
        self._has_functions = bool(functions)
        self._run = uuid.uuid4().hex
        self._numbers = itertools.count(1)
        self._transport = Transport(cluster, self._run)
        self._capacity = Capacity({})
        self._workers: dict[str, WorkerState] = {}
        self._flying: dict[Answer, WorkerState] = {}
        self._result_bytes = self._report_bytes = 0.0
        self._deadline = math.inf
        self._began = self._heard = time.monotonic()
        self._fruitless: set[str] = set()
        self._most_workers = 1
        self._times_taken = Counter[str]()

    @property
    def note(self) -> str:
        if self.failure:
            return "a batch has failed; waiting for those that are running"
        quiet = time.monotonic() - self._heard
        return f"no task has ended for {quiet // 60:.0f} min" if quiet > _QUIET_SECONDS else ""

    def watch(self, capacity: Capacity) -> None:
        """Follow the workers. Raise a ClusterError if they keep leaving before any task ends."""
        self._capacity = capacity
        reached = {one for poll, one in self._flying.items() if not self._transport.is_queued(poll)}
        for worker in list(self._workers.values()):
            if worker.address not in capacity.threads:
                self._lose(worker, "the worker left")
            elif worker.units and worker.polls and worker not in reached:
                self._check_taken(worker)
            elif worker.units and worker.limit == PAUSED:
                self._check_paused(worker)
            else:
                worker.able_at = time.monotonic()
        for address in capacity.threads:
            worker = self._workers.get(address) or self._open(address)
            worker.limit = PAUSED if worker.is_taken else capacity.limits.get(address, Limit())
        self._most_workers = max(self._most_workers, len(capacity.threads))
        if (gone := len(self._fruitless)) > _MOST_GENERATIONS * self._most_workers:
            raise ClusterError(
                f"{gone} workers in a row left without finishing a task. "
                "Give them more wall time or memory; their logs say why they stopped."
            )

    def fill(self) -> None:
        """Poll each worker that has room for more work, or holds some and has no poll."""
        if not (workers := self._workers.values()):
            return
        is_full = self._agenda.held * self._result_bytes > _MOST_HELD_BYTES
        is_paused = bool(self.failure) or (is_full and any(worker.units for worker in workers))
        shares, timing = share_out(self._backlog, workers, self._report_bytes, is_paused=is_paused)
        remote = []
        for worker, share in shares.items():
            if share or ((worker.units or worker.is_taken) and not worker.polls):
                poll = self._poll(worker, share, timing)
                if worker.address == self._capacity.here:
                    answer = self._transport.send_here(poll, copied=self._has_functions)
                    self._flying[answer] = worker
                else:
                    remote.append((poll, worker))
        if remote:
            polls, polled = zip(*remote, strict=True)
            self._flying.update(zip(self._transport.send(polls), polled, strict=True))

    def collect(self, timeout: float) -> None:
        """Wait for a poll to end, and record the reports of those that have."""
        ended: list[Answer] = []
        with contextlib.suppress(Empty):
            while len(ended) < _MOST_AT_ONCE:
                ended.append(self._transport.ended.get(not ended, timeout))
        for answer in ended:
            if worker := self._flying.pop(answer, None):
                worker.polls -= 1
                self._transport.forget(answer)
                self._read(worker, answer)
        is_drained = not any(worker.polls or worker.units for worker in self._workers.values())
        if self.failure and (is_drained or time.monotonic() > self._deadline):
            raise self.failure

    def close(self) -> None:
        self._transport.close()

    def _open(self, address: str) -> WorkerState:
        threads = self._capacity.threads[address]
        self._workers[address] = WorkerState(address, threads, queue=next(self._numbers))
        return self._workers[address]

    def _poll(self, worker: WorkerState, share: Sequence[pieces.Piece], timing: Timing) -> Poll:
        numbered = {next(self._numbers): piece for piece in share}
        for number, piece in numbered.items():
            worker.hold(number, piece, self._backlog.pace.seconds(piece))
        worker.polls += 1
        steps: list[Callable[[], Any]] = [self._check, *(step.work for step in self._opening)]
        opening = [] if worker.identity else steps
        work = {number: piece.work for number, piece in numbered.items()}
        where = self._run, worker.queue, next(self._numbers), worker.address, worker.threads
        return Poll(*where, opening, work, timing, is_last=bool(self.failure))

    def _read(self, worker: WorkerState, answer: Answer) -> None:
        try:
            (opened, report), size = answer.result()
        except Lost as error:
            return self._lose(worker, str(error))
        except (SamplingError, ClusterError):
            raise
        except Exception as error:
            raise ClusterError(
                f"A task failed with {type(error).__name__}: {error}. "
                f"The scheduler and every worker need mlmc_dist {release()}."
            ) from error
        if not report.identity or worker.identity not in (None, report.identity):
            return self._lose(worker, "the worker started again")
        for step, result in zip(self._opening, opened[1:], strict=False):
            step.record(result)
        worker.identity, worker.is_taken = report.identity, False
        if nodes := sum(len(outcome.nodes) for outcome in report.outcomes.values()):
            self._result_bytes = (self._result_bytes + size / nodes) / 2
            self._report_bytes = (self._report_bytes + size) / 2
            self._heard = time.monotonic()
            self._fruitless.clear()
        return self._record(worker, report)

    def _record(self, worker: WorkerState, report: Report) -> None:
        for number, (nodes, seconds, handed_back, failed) in report.outcomes.items():
            piece = (held := worker.held[number]).piece
            worker.release(number, [handed_back, *failed, *(node.covered for node in nodes)])
            if handed_back:
                self._backlog.put_back(piece._replace(units=handed_back))
            if nodes:
                held.losses = 0
                self._backlog.pace.learn(piece, sum(node.leaves for node in nodes), seconds)
                piece.record(nodes)
        if report.failure and not self.failure:
            self.failure = report.failure.error()
            self._deadline = time.monotonic() + self._grace()

    def _grace(self) -> float:
        """Twice what the slowest running unit should take, or may have taken if that is unknown."""
        pace, age = self._backlog.pace, time.monotonic() - self._began
        return _LEAST_GRACE + 2 * max(
            worker.expected(pace, age) for worker in self._workers.values()
        )

    def _check_paused(self, worker: WorkerState) -> None:
        """A large unit may pause its worker until it ends, so it is given time to."""
        patience = _PAUSE_SECONDS + 3 * worker.expected(self._backlog.pace, math.inf)
        if time.monotonic() - worker.able_at > patience:
            self._lose(worker, "the worker paused for want of memory")

    def _check_taken(self, worker: WorkerState) -> None:
        """Its work moves once another worker is idle. Units that it has begun get time to end."""
        begun = worker.expected(self._backlog.pace, _QUIET_SECONDS) if worker.identity else 0
        # It doubles, or work might pass for ever between two busy workers.
        patience = _TAKEN_SECONDS * 2 ** self._times_taken[worker.address] + 3 * begun
        is_overdue = time.monotonic() - worker.able_at > patience
        if is_overdue and any(x.limit != PAUSED and not x.units for x in self._workers.values()):
            self._times_taken[worker.address] += 1
            self._take_back(worker, is_lost=False)
            self._open(worker.address).is_taken = True

    def _lose(self, worker: WorkerState, cause: str) -> None:
        if worker.held:
            self._fruitless.add(worker.address)
        if any(held.losses + 1 >= _MOST_LOSSES for held in worker.held.values()):
            raise self.failure or ClusterError(
                f"A task was lost {_MOST_LOSSES} times. It may crash its worker, or need more "
                f"memory or wall time than one has. The last time, {cause}."
            )
        self._take_back(worker, is_lost=True)

    def _take_back(self, worker: WorkerState, *, is_lost: bool) -> None:
        for answer in [answer for answer, one in self._flying.items() if one is worker]:
            del self._flying[answer]
            self._transport.forget(answer)
        del self._workers[worker.address]
        for held in worker.held.values():
            for units in held.unreported():
                piece = held.piece._replace(units=units, losses=held.losses + is_lost)
                self._backlog.put_back(piece)
