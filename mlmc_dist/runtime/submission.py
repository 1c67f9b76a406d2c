"""Tasks as `dask.delayed` calls: on Dask's threaded scheduler, or on a cluster's client.

No task is pinned. Dask places it, steals it for an idle worker, and runs it again if its worker
is lost. Nothing here waits on Dask, so the driver can always tend its cluster and save its work.
"""

import asyncio
import concurrent.futures
import contextlib
import functools
import pickle
import threading
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from distributed import Client, Future, KilledWorker

from mlmc_dist.core.errors import ClusterError, JobError
from mlmc_dist.core.pickling import dumps
from mlmc_dist.runtime import tasks
from mlmc_dist.runtime.clusters.base import event_loop
from mlmc_dist.runtime.tasks import Outcome, Payload, Task, release, run_pieces

_LARGE = 2**16  # bytes, from which a pickle is sent once and not with each task
_MOST_BYTES = 2**28  # of pickles; beyond that, those that were used longest ago are dropped
_LEAST_KEPT = 8  # however large they are, since several lanes take turns
_STOPPING_SECONDS = 0.5  # for the workers to hear that the run has stopped

Answer = concurrent.futures.Future[Outcome]
Checks = Sequence[Callable[[], Any]]


class Call(NamedTuple):
    key: str
    task: Task
    checks: Checks
    sampler: Any


class Lost(Exception):
    """The task itself did not fail, but its outcome did not arrive."""

    def __init__(self, cause: BaseException) -> None:
        super().__init__(str(cause) or "it was cancelled")
        self.workers = cause.allowed_failures + 1 if isinstance(cause, KilledWorker) else 1
        """How many were lost with it."""


class Threads:
    """A small job's tasks, on a pool of this process."""

    def __init__(self, pool: Executor, threads: int, *, copied: bool) -> None:
        """Users' functions are `copied`, so that they behave as they will on any worker."""
        self._pool, self._threads = pool, threads
        self._pickles = _Pickles(Payload) if copied else None

    def submit(self, calls: Sequence[Call]) -> list[Answer]:
        graph: dict[Any, Any] = {}
        for call in calls:
            work = functools.partial(call.task, call.checks, call.sampler)
            if self._pickles:
                work = functools.partial(_on_copies, self._pickles.of(call))
            graph.update(delayed(self._run, name="run")(work, dask_key_name=call.key).dask)
        answers = {call.key: Answer() for call in calls}
        threading.Thread(None, self._compute, "mlmc-tasks", (graph, answers), daemon=True).start()
        return list(answers.values())

    def _run(self, work: Callable[[], Outcome]) -> Outcome:
        tasks.LOCAL_THREADS.set(self._threads)
        return work()

    def _compute(self, graph: dict[Any, Any], answers: dict[str, Answer]) -> None:
        def ended(key: str, outcome: Outcome, *_: object) -> None:
            answers[key].set_result(outcome)

        callbacks = [*Callback.active, (None, None, None, ended, None)]
        try:
            dask.threaded.get(graph, list(answers), pool=self._pool, callbacks=callbacks)
        except Exception as error:
            for answer in answers.values():
                if not answer.done():
                    answer.set_exception(error)


class Workers:
    """Tasks on a cluster."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._pickles = _Pickles(self._share)
        self._futures: dict[str, Future[bytes]] = {}

    def submit(self, calls: Sequence[Call]) -> list[Answer]:
        """They start before all that are submitted later."""
        run = delayed(run_pieces, name="run")
        graph = [run(release(), self._pickles.of(x), dask_key_name=x.key) for x in calls]
        futures, loop = self._send(graph), event_loop(self._client)
        self._futures.update((call.key, x) for call, x in zip(calls, futures, strict=True))
        return [asyncio.run_coroutine_threadsafe(self._fetch(x), loop) for x in futures]

    def release(self, key: str) -> None:
        """Dask forgets the task. If it had not ended, its answer is that it was lost."""
        if (future := self._futures.pop(key, None)) is not None:
            future.release()

    def close(self) -> None:
        for key in list(self._futures):
            self.release(key)
        self._pickles.clear()

    def stop(self, run: str) -> None:
        """Dask cannot interrupt a task, so the task is told. A worker may fail to hear."""

        async def tell() -> None:
            await self._client.run(tasks.stop, run, on_error="ignore")

        with contextlib.suppress(Exception):
            if self._client.status == "running":
                told = asyncio.run_coroutine_threadsafe(tell(), event_loop(self._client))
                told.result(_STOPPING_SECONDS)

    def _share(self, pickled: bytes) -> "Future[Payload]":
        """As a task, which unlike scattered data outlives the workers that hold it."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            key = f"sampler-{uuid.uuid4().hex}"
            return self._send([delayed(Payload, name="run")(pickled, dask_key_name=key)])[0]

    def _send(self, graph: list[Delayed]) -> "list[Future[Any]]":
        try:
            return list(self._client.compute(graph, optimize_graph=False, fifo_timeout="0ms"))
        except Exception as error:
            raise ClusterError(f"The Dask scheduler was lost: {error}") from error

    async def _fetch(self, future: "Future[bytes]") -> Outcome:
        try:
            outcome: Outcome = pickle.loads(await self._client.gather(future, asynchronous=True))
            return outcome
        except (Exception, asyncio.CancelledError) as error:
            if future.status == "error" and not isinstance(error, KilledWorker):
                raise
            raise Lost(error) from error
        finally:
            self.release(str(future.key))


class _Pickle(NamedTuple):
    original: Any
    """Held, so that no other object takes its id."""
    size: int
    argument: Any


class _Pickles:
    """What many tasks have in common is pickled once. If large, it is `share`d once too."""

    def __init__(self, share: Callable[[bytes], Any]) -> None:
        self._share = share
        self._kept: dict[int, _Pickle] = {}  # by id, the one that was used last at the end
        self._bytes = 0

    def of(self, call: Call) -> list[Any]:
        """The argument of `run_pieces`."""
        return [_pickled(call.task), self._argument(call.checks), self._argument(call.sampler)]

    def clear(self) -> None:
        self._kept, self._bytes = {}, 0

    def _argument(self, value: Any) -> Any:
        found = self._drop(id(value))
        if found is None or getattr(found.argument, "status", "") in ("cancelled", "error"):
            size = len(pickled := _pickled(value))
            found = _Pickle(value, size, self._share(pickled) if size >= _LARGE else pickled)
        self._kept[id(value)] = found
        self._bytes += found.size
        while self._bytes > _MOST_BYTES and len(self._kept) > _LEAST_KEPT:
            self._drop(next(iter(self._kept)))
        return found.argument

    def _drop(self, key: int) -> _Pickle | None:
        if found := self._kept.pop(key, None):
            self._bytes -= found.size
        return found


def _on_copies(pickled: Sequence[bytes | Payload]) -> Outcome:
    outcome: Outcome = pickle.loads(run_pieces(release(), pickled))
    return outcome


def _pickled(value: Any) -> bytes:
    try:
        return dumps(value)
    except Exception as error:
        raise JobError(
            f"The job cannot be sent to workers ({error}). "
            "Keep open files, locks and connections out of your functions' reach."
        ) from error
