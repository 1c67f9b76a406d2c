"""Keeping every worker supplied: send it polls, record their reports, and make good its loss."""

import contextlib
import itertools
import math
import time
import uuid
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
_MOST_LOSSES = 8  # of workers that held one piece, and had finished none of it
_MOST_GENERATIONS = 4  # of workers that are lost with their work while no unit ends
_QUIET_SECONDS = 60
_PAUSE_SECONDS = 30  # for which a paused worker may keep short units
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

    @property
    def note(self) -> str:
        if self.failure:
            return "a batch has failed; waiting for those that are running"
        quiet = time.monotonic() - self._heard
        return f"no task has ended for {quiet // 60:.0f} min" if quiet > _QUIET_SECONDS else ""

    def watch(self, capacity: Capacity) -> None:
        """Follow the workers. Raise a ClusterError if they keep leaving before any task ends."""
        self._capacity = capacity
        for worker in list(self._workers.values()):
            if worker.address not in capacity.threads:
                self._lose(worker, "the worker left")
            elif self._is_stuck(worker):
                self._lose(worker, "the worker paused for want of memory")
        for address in capacity.threads:
            if address not in self._workers:
                self._open(address)
            self._workers[address].limit = capacity.limits.get(address, Limit())
        self._most_workers = max(self._most_workers, len(capacity.threads))
        gone = len(self._fruitless)
        if gone > _MOST_GENERATIONS * self._most_workers:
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
            if share or (worker.units and not worker.polls):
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

    def _open(self, address: str) -> None:
        threads = self._capacity.threads[address]
        self._workers[address] = WorkerState(address, threads, queue=next(self._numbers))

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
        worker.identity = report.identity
        if nodes := sum(len(outcome.nodes) for outcome in report.outcomes.values()):
            self._result_bytes = (self._result_bytes + size / nodes) / 2
            self._report_bytes = (self._report_bytes + size) / 2
            self._heard = time.monotonic()
            self._fruitless.clear()
        return self._record(worker, report)

    def _record(self, worker: WorkerState, report: Report) -> None:
        for number, (nodes, seconds, handed_back, failed) in report.outcomes.items():
            piece = (held := worker.held[number]).piece
            held.has_results |= bool(nodes)
            worker.release(number, [handed_back, *failed, *(node.covered for node in nodes)])
            if handed_back:
                self._backlog.add(piece._replace(units=handed_back))
            if nodes:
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

    def _is_stuck(self, worker: WorkerState) -> bool:
        """A large unit may pause its worker until it ends, so it is given time to."""
        if worker.limit != PAUSED or not worker.units:
            worker.unpaused_at = time.monotonic()
            return False
        patience = _PAUSE_SECONDS + 3 * worker.expected(self._backlog.pace, math.inf)
        return time.monotonic() - worker.unpaused_at > patience

    def _lose(self, worker: WorkerState, cause: str) -> None:
        for answer in [answer for answer, one in self._flying.items() if one is worker]:
            del self._flying[answer]
            self._transport.forget(answer)
        del self._workers[worker.address]
        for held in worker.held.values():
            self._fruitless.add(worker.address)
            losses = 1 + (0 if held.has_results else held.piece.losses)
            if losses >= _MOST_LOSSES:
                raise self.failure or ClusterError(
                    f"A task was lost {_MOST_LOSSES} times. It may crash its worker, or need more "
                    f"memory or wall time than one has. The last time, {cause}."
                )
            for units in held.unreported():
                self._backlog.add(held.piece._replace(units=units, losses=losses))
