"""Dask's side of the loop: each poll is a delayed task, pinned to its worker."""

import asyncio
import concurrent.futures
import contextlib
import itertools
import pickle
import threading
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from queue import SimpleQueue
from typing import Any

from dask.base import annotate
from dask.delayed import delayed
from distributed import Future, KilledWorker

from mlmc_dist.core.errors import ClusterError
from mlmc_dist.runtime.clusters import Cluster
from mlmc_dist.runtime.clusters.base import event_loop
from mlmc_dist.runtime.payloads import Packed, Packer, pickled
from mlmc_dist.runtime.polls import KEY_PREFIX, Poll, end_run
from mlmc_dist.runtime.tasks import guarded, release, run_pieces
from mlmc_dist.runtime.work_queue import Report

_STARTING_SECONDS = 6.0  # after which Dask is asked if a poll has begun. Most have ended by then.
_CLOSING_SECONDS = 0.5  # for the workers to hear that the run has ended

Answer = concurrent.futures.Future[tuple[tuple[list[Any], Report], int]]
"""What a poll returns, and the bytes in which that came."""


class Lost(Exception):
    """The task itself did not fail, but its result did not arrive."""


class Transport:
    """Nothing here waits on Dask, which would wait for ever for a worker that has gone."""

    def __init__(self, cluster: Cluster, run: str) -> None:
        self.ended: SimpleQueue[Answer] = SimpleQueue()
        self._cluster, self._run = cluster, run
        self._keys = (f"{KEY_PREFIX}-{run}-{k}" for k in itertools.count())
        self._futures: dict[Answer, Future[Any]] = {}
        self._queued: set[Future[Any]] = set()
        self._has_sent = False
        self._packer = Packer()
        self._carried: dict[Answer, Poll] = {}
        self._kept = defaultdict[int, set[int]](set)  # the labels of payloads, by queue

    def send(self, polls: Sequence[Poll]) -> list[Answer]:
        run, calls = delayed(run_pieces, name="run_pieces"), []
        packed = list(map(self._pack, polls))
        for poll in packed:
            with annotate(workers=[poll.address], retries=0):
                calls.append(run(release(), pickled(poll), dask_key_name=next(self._keys)))
        client, self._has_sent = self._cluster.client, True
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # once to each worker
                answers = list(map(self._await, client.compute(calls, optimize_graph=False)))
        except Exception as error:
            raise ClusterError(f"The Dask scheduler was lost: {error}") from error
        self._carried.update(zip(answers, packed, strict=True))
        return answers

    def send_here(self, poll: Poll, *, copied: bool) -> Answer:
        """On a thread of this process. Users' functions are `copied`, as for any other worker."""
        answer, content = Answer(), b""
        if copied:
            self._carried[answer] = self._pack(poll)
            content = pickled(self._carried[answer])

        def run() -> None:
            try:
                if copied:
                    answer.set_result(_unpickled(run_pieces(release(), content)))
                else:
                    answer.set_result((guarded(poll), 0))
            except Exception as error:
                answer.set_exception(error)

        answer.add_done_callback(self.ended.put)
        threading.Thread(target=run, name="mlmc-poll", daemon=True).start()
        return answer

    def is_queued(self, answer: Answer) -> bool:
        """Whether its poll has long been waiting for one of the worker's threads."""
        return self._futures.get(answer) in self._queued

    def forget(self, answer: Answer) -> None:
        """Either its payloads have arrived, or its queue is lost and will not be polled again."""
        if (poll := self._carried.pop(answer, None)) and isinstance(poll.pieces, Packed):
            self._kept[poll.queue] |= poll.pieces.large
        if (future := self._futures.pop(answer, None)) is not None:
            future.release()

    def close(self) -> None:
        """Tell the workers to drop what they have of the run. One that does not hear soon stops."""
        for answer in list(self._futures):
            self.forget(answer)
        end_run(self._run)
        if self._has_sent and self._cluster.client.status == "running":
            with contextlib.suppress(Exception):
                loop = event_loop(self._cluster.client)
                asyncio.run_coroutine_threadsafe(self._end_run(), loop).result(_CLOSING_SECONDS)

    def _pack(self, poll: Poll) -> Poll:
        assert not isinstance(poll.pieces, Packed)
        return replace(poll, pieces=self._packer.pack(poll.pieces, self._kept[poll.queue]))

    def _await(self, future: "Future[Any]") -> Answer:
        loop = event_loop(self._cluster.client)
        answer = asyncio.run_coroutine_threadsafe(self._fetch(future), loop)
        self._futures[answer] = future
        answer.add_done_callback(self.ended.put)
        return answer

    async def _fetch(self, future: "Future[Any]") -> Any:
        watching = asyncio.create_task(self._watch(future))
        try:
            content = await self._cluster.client.gather(future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            if future.status == "error" and not isinstance(error, KilledWorker):
                raise
            raise Lost(str(error) or "it was cancelled") from error
        finally:
            watching.cancel()
            self._queued.discard(future)
        return _unpickled(content)

    async def _watch(self, future: "Future[Any]") -> None:
        scheduler: Any = self._cluster.client.scheduler
        with contextlib.suppress(Exception):
            await asyncio.sleep(_STARTING_SECONDS)
            while not future.done() and not await scheduler.call_stack(keys=[future.key]):
                self._queued.add(future)
                await asyncio.sleep(_STARTING_SECONDS)
        self._queued.discard(future)

    async def _end_run(self) -> None:
        await self._cluster.client.run(end_run, self._run, on_error="ignore")


def _unpickled(content: bytes) -> tuple[Any, int]:
    return pickle.loads(content), len(content)
