"""Cut the backlog into tasks, keep two in flight for each thread, and record their outcomes."""

import contextlib
import itertools
import math
import time
import uuid
from collections.abc import Callable, Collection, Sequence
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.runtime import tasks
from mlmc_dist.runtime.backlog import Backlog, Piece
from mlmc_dist.runtime.checks.same_code import SameCode
from mlmc_dist.runtime.clusters import Capacity, Cluster
from mlmc_dist.runtime.submission import Answer, Call, Checks, Lost, Threads, Workers
from mlmc_dist.runtime.tasks import Outcome, Task

_PEAK_RATE = 200  # tasks a second, about what one driver and one scheduler get through
_FULL_SECONDS = 0.8  # at least; Dask's milliseconds vanish beside it, and a crash loses little
_TASKS_PER_SLOT = 2  # one running, and one ready for when it ends
_SHOWN_TASKS = 1000  # more, for an adaptive cluster, which grows by the tasks that it holds
_MOST_AT_ONCE = 256  # tasks to submit or to record, so that neither keeps the other waiting
_MOST_LOSSES = 8  # of workers in a row with one task, or of whole clusters with no task ending
_PAUSE_SECONDS = 30  # for which a paused worker may keep a task, beyond the task's allowance
_QUIET_SECONDS = 60
_LEAST_GRACE = 1.0  # seconds for the running batches to end, once one has failed


class Opening(NamedTuple):
    """A check with which every task begins. Its result is recorded before the task's samples."""

    work: Callable[[], Any]
    record: Callable[[Any], None]


class _Flight(NamedTuple):
    pieces: list[Piece]
    key: str
    allowance: float


def task_seconds(backlog: float, slots: int) -> float:
    """How long a task should last, when `backlog` seconds of work are in no task yet.

    Full tasks keep the scheduler at half its peak rate R. They shrink with the backlog W, so that
    all slots end together, but not below √(W/R), which minimises W/(R t) + t: the time to hand
    out the tasks, plus that of the last.
    """
    full = max(2 * slots / _PEAK_RATE, _FULL_SECONDS)
    return min(full, max(backlog / (_TASKS_PER_SLOT * slots), math.sqrt(backlog / _PEAK_RATE)))


class Dispatcher:
    """Which batches share a task depends on the clock. What they return does not."""

    def __init__(
        self,
        backlog: Backlog,
        cluster: Cluster,
        functions: Collection[Callable[..., Any]] = (),
        opening: Sequence[Opening] = (),
    ) -> None:
        """A task checks the user's `functions`, and then runs `opening`, before any batch."""
        self._backlog, self._cluster, self._opening = backlog, cluster, opening
        self._checks: Checks = [SameCode.of(functions), *(step.work for step in opening)]
        self._has_functions = bool(functions)
        self._run = uuid.uuid4().hex
        self._numbers = itertools.count(10**10 - 1, -1)  # Dask starts the greatest key first
        self._capacity = Capacity({})
        self._dask: Threads | Workers | None = None
        self._flying: dict[Answer, _Flight] = {}
        self._ended: SimpleQueue[Answer] = SimpleQueue()
        self._failure: Exception | None = None
        self._deadline = math.inf
        self._began = self._heard = time.monotonic()
        self._paused_since: dict[str, float] = {}
        self._cohort: set[str] = set()
        self._lost_cohorts = 0

    @property
    def note(self) -> str:
        if self._failure:
            return "a batch has failed; waiting for those that are running"
        quiet = time.monotonic() - self._heard
        return f"no task has ended for {quiet // 60:.0f} min" if quiet > _QUIET_SECONDS else ""

    def watch(self, capacity: Capacity) -> None:
        """Follow the cluster, for the two ways in which Dask alone would wait for ever."""
        self._capacity = capacity
        if capacity.pool is None and not isinstance(self._dask, Workers):
            self._dask = Workers(self._cluster.client)
        elif capacity.pool and self._dask is None:
            self._dask = Threads(capacity.pool, capacity.slots, copied=self._has_functions)
        self._check_turnover(set(capacity.threads))
        self._take_back(capacity.paused_tasks)

    def fill(self) -> None:
        """Submit tasks, a term at a time so that they start in the backlog's order."""
        loads: list[list[Piece]] = []
        while len(loads) < _MOST_AT_ONCE and self._has_room(len(loads)):
            loads.append(self._backlog.take(self._task_seconds()))
        for _, group in itertools.groupby(loads, lambda pieces: pieces[0].request.name):
            self._submit(list(group))

    def collect(self, timeout: float) -> None:
        """Wait for a task to end, and record those that have.

        A batch's failure is raised once the others that were running have had time to end.
        """
        ended: list[Answer] = []
        with contextlib.suppress(Empty):
            while len(ended) < _MOST_AT_ONCE:
                ended.append(self._ended.get(not (ended or self._has_room()), timeout))
        for answer in ended:
            if flight := self._flying.pop(answer, None):
                self._read(flight.pieces, answer)
        if self._failure and (not self._flying or time.monotonic() > self._deadline):
            raise self._failure

    def close(self) -> None:
        if self._flying:
            self._stop()
        if isinstance(self._dask, Workers):
            self._dask.close()

    def _task_seconds(self) -> float:
        return task_seconds(self._backlog.seconds, max(self._capacity.slots, 1))

    def _has_room(self, taken: int = 0) -> bool:
        if self._failure or not self._backlog:
            return False
        most, may_grow = float(_TASKS_PER_SLOT * self._capacity.slots), self._capacity.may_grow
        if self._backlog.expected(self._backlog.head):
            most += _SHOWN_TASKS * may_grow
        else:  # thousands of single batches would keep Dask busy long after the first was timed
            waited = time.monotonic() - self._began
            most = min(most + may_grow, _MOST_AT_ONCE + waited * _PEAK_RATE / 2)
        return len(self._flying) + taken < most

    def _submit(self, loads: Sequence[list[Piece]]) -> None:
        assert self._dask
        flights, calls = [], []
        for pieces in loads:
            request, ranges = pieces[0].request, [(x.request.compute, x.batches) for x in pieces]
            allowance = 2 * sum(map(self._backlog.expected, pieces)) + _FULL_SECONDS
            key = f"{request.name}-{self._run}-{next(self._numbers)}"
            task = Task(self._run, ranges, request.merge, allowance)
            flights.append(_Flight(pieces, key, allowance))
            calls.append(Call(key, task, self._checks, request.sampler))
        for answer, flight in zip(self._dask.submit(calls), flights, strict=True):
            self._flying[answer] = flight
            answer.add_done_callback(self._ended.put)

    def _read(self, pieces: list[Piece], answer: Answer) -> None:
        try:
            outcome = answer.result()
        except Lost as loss:
            for piece in pieces:
                self._retry(piece, loss)
        except (SamplingError, ClusterError):
            raise
        except Exception as error:
            raise ClusterError(
                f"A task failed with {type(error).__name__}: {error}. "
                f"The scheduler and every worker need mlmc_dist {tasks.release()}."
            ) from error
        else:
            self._record(pieces, outcome)

    def _record(self, pieces: list[Piece], outcome: Outcome) -> None:
        for step, result in zip(self._opening, outcome.checks[1:], strict=False):
            step.record(result)
        finished = []
        for (request, batches, _), nodes in zip(pieces, outcome.nodes, strict=True):
            count = sum(node.leaves for node in nodes)
            if rest := batches[count:]:
                self._backlog.put_back(Piece(request, rest))
            if count:
                finished.append(Piece(request, batches[:count]))
        if finished:
            self._heard, self._lost_cohorts = time.monotonic(), 0
            self._backlog.learn(finished, outcome.seconds)
        for piece, nodes in zip(finished, outcome.nodes, strict=False):
            piece.record(nodes)
        if outcome.failure and not self._failure:
            self._failure, self._deadline = outcome.failure.error(), self._grace()
            self._stop()

    def _retry(self, piece: Piece, loss: Lost) -> None:
        """Dask has given it up, but its workers may only have been pre-empted."""
        if (losses := piece.losses + loss.workers) >= _MOST_LOSSES:
            raise self._failure or ClusterError(
                f"A task was lost {losses} times. It may crash its worker, or need more memory or "
                f"wall time than one has. Dask says: {loss}"
            )
        self._backlog.put_back(piece._replace(losses=losses))

    def _check_turnover(self, workers: set[str]) -> None:
        """Dask holds it against no task if its worker leaves in good order, as at a wall time."""
        staying = self._cohort & workers
        self._lost_cohorts += bool(self._cohort and not staying)
        self._cohort = staying or workers
        if self._lost_cohorts >= _MOST_LOSSES:
            raise ClusterError(
                f"{self._lost_cohorts} times in a row, all workers left without finishing a task. "
                "Give them more wall time or memory; their logs say why they stopped."
            )

    def _take_back(self, paused: Collection[str]) -> None:
        """Dask leaves a paused worker its tasks. A long batch may itself pause every worker that
        runs it, so each gets more time than the last."""
        now = time.monotonic()
        self._paused_since = {key: self._paused_since.get(key, now) for key in paused}
        for (first, *_), key, allowance in self._flying.values() if paused else ():
            patience = (_PAUSE_SECONDS + allowance) * 4**first.losses
            if now - self._paused_since.get(key, now) > patience:
                assert isinstance(self._dask, Workers)
                self._dask.release(key)

    def _grace(self) -> float:
        """Twice what the slowest batch should take, or may have taken if that is unknown."""
        now, pieces = time.monotonic(), (x for one in self._flying.values() for x in one.pieces)
        each = (self._backlog.expected(x) / len(x.batches) or now - self._began for x in pieces)
        return now + _LEAST_GRACE + 2 * max(each, default=0.0)

    def _stop(self) -> None:
        tasks.stop(self._run)
        if isinstance(self._dask, Workers):
            self._dask.stop(self._run)
