"""Dask's side of the loop: pack pieces into delayed tasks, and keep a bounded number in flight."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import math
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.config
from dask.delayed import delayed
from dask.utils import parse_timedelta
from distributed import Client, Future, KilledWorker

from mlmc_dist.core.errors import ClusterError, JobError, SamplingError
from mlmc_dist.runtime.agenda import Agenda, Piece
from mlmc_dist.runtime.clusters import Capacity
from mlmc_dist.runtime.clusters.base import event_loop
from mlmc_dist.runtime.pickling import dumps
from mlmc_dist.runtime.tasks import release, run_pieces

_TASK_SECONDS = (0.8, 5.0)  # of a full task: Dask's milliseconds vanish, and a crash loses little
_TASK_RATE = 100  # full tasks a second, beyond which they grow longer within those bounds
_SHORTEST_TASK = 0.02
_PEAK_RATE = 250  # tasks a second, which sets the shortest while many are in flight
_TASKS_PER_SLOT = 2  # one running, and one ready for when it ends
_GROWTH = 2  # an adaptive cluster is shown work for this many times its slots
_MOST_AT_ONCE = 32  # submitted or recorded, so that neither keeps the other waiting
_MOST_HELD = 500_000  # results that wait for an earlier one, as behind a frozen worker
_MOST_LOSSES = 3  # of one task, each after Dask's own attempts
_MOST_GENERATIONS = 4  # of workers that come and go while no task ends
_QUIET_SECONDS = 60

_Answer = concurrent.futures.Future[tuple[bytes, float]]


class _Task(NamedTuple):
    pickled: bytes
    records: list[Callable[[Any], None]]
    weight: float
    losses: int = 0


class Pool:
    """How pieces are packed depends on the clock. What they return does not.

    Nothing here waits on Dask: a result that was lost with its worker comes only once the loop
    has tended the cluster and another worker has joined.
    """

    def __init__(
        self, client: Client, prelude: Callable[[], None], opening: Sequence[Piece] = ()
    ) -> None:
        """Each task begins with `prelude`, and then `opening`, whose results are recorded first."""
        self._opening = opening
        self._client = client
        self._prelude = prelude
        run = uuid.uuid4().hex
        self._keys = (f"mlmc-{run}-{k}" for k in itertools.count())
        self._running: dict[_Answer, tuple[Future[Any], _Task]] = {}
        self._ended: queue.SimpleQueue[_Answer] = queue.SimpleQueue()
        self._lost: list[_Task] = []
        self._is_filling = False
        self._batch_seconds: float | None = None
        self._heard = time.monotonic()
        self._fruitless: set[str] = set()
        self._most_workers = 1

    @property
    def note(self) -> str:
        quiet = time.monotonic() - self._heard
        return f"no task has ended for {quiet // 60:.0f} min" if quiet > _QUIET_SECONDS else ""

    def watch(self, capacity: Capacity) -> None:
        """Raise a ClusterError if workers keep leaving before any of them has done a task."""
        self._fruitless.update(capacity.threads)
        self._most_workers = max(self._most_workers, len(capacity.threads))
        gone = len(self._fruitless) - len(capacity.threads)
        if gone > _MOST_GENERATIONS * self._most_workers:
            raise ClusterError(
                f"{gone} workers in a row left without finishing a task. "
                "Give them more wall time or memory; their logs say why they stopped."
            )

    def fill(self, agenda: Agenda, capacity: Capacity) -> None:
        """Submit tasks until each slot has its share. They shrink as the backlog does."""
        self._is_filling = False
        slots = capacity.slots or int(capacity.may_grow)
        if not slots or self._client.status != "running":
            return
        tasks, self._lost = self._lost, []
        share = self._tasks_to_grow(agenda.backlog, slots) if capacity.may_grow else 0
        most = max(share, _TASKS_PER_SLOT) * slots
        room = min(most, len(self._running) + _MOST_AT_ONCE)
        while (flying := len(self._running) + len(tasks)) < room and agenda.held < _MOST_HELD:
            if not (pieces := agenda.take(self._task_weight(agenda.backlog, slots, flying))):
                break
            tasks.append(_packed(self._prelude, [*self._opening, *pieces]))
        self._is_filling = flying == room < most
        if tasks:
            self._submit(tasks)

    def collect(self, timeout: float) -> None:
        """Wait for a task to end, record the results of those that have, and release them."""
        ended: list[_Answer] = []
        with contextlib.suppress(queue.Empty):
            while len(ended) < _MOST_AT_ONCE:
                ended.append(self._ended.get(not (ended or self._is_filling), timeout))
        for answer in ended:
            future, task = self._running.pop(answer)
            future.release()
            try:
                results, seconds = answer.result()
            except (KilledWorker, concurrent.futures.CancelledError, _Unfetched) as error:
                self._lose(task, error)
            except (SamplingError, ClusterError):
                raise
            except Exception as error:
                raise ClusterError(
                    f"A task failed with {type(error).__name__}: {error}. "
                    f"The scheduler and every worker need mlmc_dist {release()}."
                ) from error
            else:
                self._learn(seconds, task.weight)
                for record, result in zip(task.records, pickle.loads(results), strict=True):
                    record(result)

    def abandon(self) -> None:
        for future, _ in self._running.values():
            future.release()
        self._running.clear()

    def _submit(self, tasks: list[_Task]) -> None:
        run = delayed(run_pieces, name="run_pieces")
        calls = [run(release(), x.pickled, dask_key_name=next(self._keys)) for x in tasks]
        try:
            # Oldest first, or the results of newer tasks would pile up behind them.
            futures = self._client.compute(calls, optimize_graph=False, fifo_timeout="0ms")
            for future, task in zip(futures, tasks, strict=True):
                answer = asyncio.run_coroutine_threadsafe(
                    self._fetch(future), event_loop(self._client)
                )
                self._running[answer] = future, task
                answer.add_done_callback(self._ended.put)
        except Exception as error:
            raise ClusterError(f"The Dask scheduler was lost: {error}") from error

    async def _fetch(self, future: "Future[Any]") -> Any:
        try:
            return await self._client.gather(future, asynchronous=True)
        except Exception as error:
            if future.status == "error":
                raise
            raise _Unfetched(error) from error

    def _lose(self, task: _Task, error: Exception) -> None:
        if task.losses + 1 >= _MOST_LOSSES:
            raise ClusterError(
                f"A task was lost {_MOST_LOSSES} times. It may crash its worker, or need more "
                f"memory or wall time than one has. Dask says: {error or 'it was cancelled'}"
            ) from error
        self._lost.append(task._replace(losses=task.losses + 1))

    def _tasks_to_grow(self, backlog: float, slots: int) -> int:
        """For each slot. Dask wants a thread for each `target-duration` of the work it has."""
        if backlog * (self._batch_seconds or 0) <= _TASKS_PER_SLOT * slots * _full_seconds(slots):
            return 0  # the rest goes in ever shorter tasks, so that all slots end together
        target: float = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        return math.ceil(_GROWTH * target / max(_full_seconds(slots), self._batch_seconds or 0))

    def _task_weight(self, backlog: float, slots: int, flying: int) -> float:
        if self._batch_seconds is None:
            return 0.5
        longest = _full_seconds(slots)
        share = backlog * self._batch_seconds / (_TASKS_PER_SLOT * slots)
        return (
            min(max(share, _SHORTEST_TASK, min(flying, slots) / _PEAK_RATE), longest)
            / self._batch_seconds
        )

    def _learn(self, seconds: float, weight: float) -> None:
        self._heard = time.monotonic()
        self._fruitless.clear()
        if math.isfinite(weight):
            latest = max(seconds / weight, 1e-6)
            self._batch_seconds = max(latest, (latest + (self._batch_seconds or 0)) / 2)


class _Unfetched(Exception):
    """The task itself did not fail, but its result did not arrive."""


def _full_seconds(slots: int) -> float:
    return min(max(slots / _TASK_RATE, _TASK_SECONDS[0]), _TASK_SECONDS[1])


def _packed(prelude: Callable[[], None], pieces: list[Piece]) -> _Task:
    try:
        pickled = dumps((prelude, [piece.work for piece in pieces]))
    except Exception as error:
        raise JobError(
            f"The job cannot be sent to workers ({error}). "
            "Keep open files, locks and connections out of your functions' reach."
        ) from error
    return _Task(pickled, [x.record for x in pieces], sum(x.weight for x in pieces))
