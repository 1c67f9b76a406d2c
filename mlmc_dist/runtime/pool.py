"""Dask's side of the loop: pack pieces into delayed tasks, and keep a bounded number in flight."""

import contextlib
import itertools
import math
import queue
import uuid
from typing import Any

import cloudpickle
from dask.delayed import delayed
from distributed import Client, Future

from mlmc_dist.core.errors import ClusterError, JobError, SamplingError
from mlmc_dist.runtime.agenda import Agenda, Piece
from mlmc_dist.runtime.tasks import run_pieces

_LONGEST_TASK = 0.8  # seconds: Dask's few milliseconds a task vanish, and a crash loses little
_SHORTEST_TASK = 0.02
_TASKS_PER_SLOT = 2  # one running, and one ready for when it ends


class Pool:
    """How pieces are packed depends on the clock. What they return does not."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._keys = (f"mlmc-{run}-{k}" for run in [uuid.uuid4().hex] for k in itertools.count())
        self._running: dict[Future[Any], list[Piece]] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._batch_seconds: float | None = None

    def fill(self, agenda: Agenda, slots: int) -> None:
        """Submit tasks until each slot has its share. They shrink as the backlog does."""
        groups: list[list[Piece]] = []
        while len(self._running) + len(groups) < _TASKS_PER_SLOT * slots:
            if not (pieces := agenda.take(self._task_weight(agenda.backlog, slots))):
                break
            groups.append(pieces)
        if groups:
            tasks = [
                delayed(run_pieces)(_pickled(g), dask_key_name=next(self._keys)) for g in groups
            ]
            futures = self._client.compute(tasks, optimize_graph=False)
            for future, pieces in zip(futures, groups, strict=True):
                self._running[future] = pieces
                future.add_done_callback(self._ended.put)

    def collect(self, timeout: float) -> None:
        """Wait for a task to end, record the results of all that have, and release them."""
        ended: list[Future[Any]] = []
        with contextlib.suppress(queue.Empty):
            while True:
                ended.append(self._ended.get(block=not ended, timeout=timeout))
        for future, (results, seconds) in zip(ended, self._fetch(ended), strict=True):
            pieces = self._running.pop(future)
            future.release()
            self._learn(seconds, sum(piece.weight for piece in pieces))
            for piece, result in zip(pieces, results, strict=True):
                piece.record(result)

    def abandon(self) -> None:
        for future in self._running:
            future.release()
        self._running.clear()

    def _fetch(self, ended: list[Future[Any]]) -> Any:
        try:
            return self._client.gather(ended) if ended else []
        except SamplingError:
            raise
        except Exception as error:
            raise ClusterError(f"A task failed with {type(error).__name__}: {error}") from error

    def _task_weight(self, backlog: float, slots: int) -> float:
        share = backlog / (_TASKS_PER_SLOT * slots)
        if self._batch_seconds is None:
            return 0.5
        return min(
            max(share, _SHORTEST_TASK / self._batch_seconds), _LONGEST_TASK / self._batch_seconds
        )

    def _learn(self, seconds: float, weight: float) -> None:
        if math.isfinite(weight):
            latest = max(seconds / weight, 1e-6)
            self._batch_seconds = max(latest, (latest + (self._batch_seconds or 0)) / 2)


def _pickled(pieces: list[Piece]) -> bytes:
    try:
        return bytes(cloudpickle.dumps([piece.work for piece in pieces]))
    except Exception as error:
        raise JobError(
            f"The job cannot be sent to workers ({error}). "
            "Keep open files, locks and connections out of your functions' reach."
        ) from error
