"""A task samples a range of one term's batches, and returns their moments."""

import contextlib
import pickle
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from distributed import get_worker
from distributed.core import error_message

from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch
from mlmc_dist.core.tree import Merge, Node, graft
from mlmc_dist.runtime import blas
from mlmc_dist.runtime.process_wide import SWITCHING
from mlmc_dist.version import __version__

_STOPPED: dict[str, "Failure | None"] = {}
"""The runs that want no more batches from this process, each with its failure here, if any."""
_MOST_STOPPED = 256
_MOST_PROFILED = 64  # threads

LOCAL_THREADS = ContextVar("local_threads", default=1)
"""Of the threaded scheduler, in the tasks that it runs."""


def sample_batch(sampler: Sampler, batch: Batch) -> SufficientStats:
    """Raises a SamplingError that names the batch if it fails, or if a result is not finite."""
    try:
        stats = sampler.sample(batch)
    except SamplingError:
        raise
    except (Exception, SystemExit) as error:
        raise SamplingError(f"Sampling failed on {batch}, with {_cause(error)}") from error
    for name, reduction in stats.items():
        if not reduction.is_finite():
            raise SamplingError(
                f"A sample of {name} is not finite, or too large to square, on {batch}. "
                "If a function of yours gave it, guard its roots, logarithms and divisions. If "
                "the paths blew up, try a finer method.coarsest_level, or method.scheme = "
                '"tamed" for a steep drift.'
            )
    return stats


@dataclass(frozen=True)
class Cut:
    """A stretch of a series in batches of `size` samples, the last perhaps shorter."""

    stretch: Batch
    size: int

    @property
    def batches(self) -> range:
        """Their numbers. They stay the same when whole batches are taken off the front."""
        first = self.stretch.start // self.size
        return range(first, first - (-self.stretch.samples // self.size))

    def samples(self, batches: range) -> int:
        """In these, if they are among its own; otherwise 0."""
        own = self.batches
        room = self.stretch.samples - (batches.start - own.start) * self.size
        is_inside = own.start <= batches.start and batches.stop <= own.stop
        return min(len(batches) * self.size, room) if is_inside else 0

    def __call__(self, sampler: Sampler, number: int) -> SufficientStats:
        seed, stream, series, first, samples = self.stretch
        start = number * self.size + first % self.size
        batch = Batch(seed, stream, series, start, min(self.size, first + samples - start))
        return sample_batch(sampler, batch)


@dataclass(frozen=True)
class SampleStretch:
    """Samples a stretch's batches one after another, each with its own statistics."""

    sampler: Sampler
    stretch: Batch
    size: int

    def __call__(self) -> list[SufficientStats]:
        cut = Cut(self.stretch, self.size)
        return [cut(self.sampler, number) for number in cut.batches]


class Failure(NamedTuple):
    """A batch's exception, as it travels to the driver."""

    plain: SamplingError | ClusterError
    """Its message alone, since a user's own exception may not survive the journey."""
    pickled: bytes
    """With its causes and its traceback."""

    @classmethod
    def of(cls, error: BaseException) -> Self:
        if not isinstance(error, SamplingError | ClusterError):
            kind = ClusterError if isinstance(error, Exception) else SamplingError
            cause, error = error, kind(f"A task failed with {_cause(error)}")
            error.__cause__ = cause
        plain = (SamplingError if isinstance(error, SamplingError) else ClusterError)(str(error))
        try:
            return cls(plain, bytes(error_message(error)["exception"].data))
        except Exception:
            return cls(plain, b"")

    def error(self) -> Exception:
        with contextlib.suppress(Exception):
            if isinstance(whole := pickle.loads(self.pickled), type(self.plain)):
                return whole
        return self.plain


class Outcome(NamedTuple):
    checks: list[Any]
    """What each of the worker's checks gave."""
    nodes: list[list[Node]]
    """By range: the batches that were finished, from the first on, merged as far as they go."""
    seconds: float
    failure: Failure | None


@dataclass(frozen=True)
class Task:
    run: str
    ranges: Sequence[tuple[Callable[[Any, int], Any], range]]
    """Of batches, each with what gives a batch's result from the sampler and the batch's number."""
    merge: Merge
    allowance: float
    """Seconds, after which it begins no further batch. The driver hands the rest out again."""

    def __call__(self, checks: Sequence[Callable[[], Any]], sampler: Any) -> Outcome:
        checked, began = [], time.monotonic()
        trees = [dict[int, Node]() for _ in self.ranges]
        batches = ((x, f, k) for x, (f, ks) in zip(trees, self.ranges, strict=True) for k in ks)
        try:
            blas.limit_this_thread()
            checked, began = [check() for check in checks], time.monotonic()
            for tree, compute, number in batches:
                if self.run in _STOPPED or (trees[0] and time.monotonic() > began + self.allowance):
                    break
                graft(tree, Node(number, 1, compute(sampler, number)), self.merge)
        except BaseException as error:  # Dask would take some as an order to end the worker
            _STOPPED.setdefault(self.run, Failure.of(error))
        nodes = [list(tree.values()) for tree in trees]
        # Every later task repeats the failure, since the first outcome may be lost.
        return Outcome(checked, nodes, time.monotonic() - began, _STOPPED.get(self.run))


def stop(run: str) -> None:
    """From now on its tasks in this process begin no batch."""
    _STOPPED.setdefault(run, None)
    for old in list(_STOPPED)[:-_MOST_STOPPED]:
        _STOPPED.pop(old, None)


class Payload:
    """A large pickle that many tasks depend on. Dask moves it, and each worker loads it once."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._lock = pickled, threading.Lock()
        self._value: Any = None

    def load(self) -> Any:
        with self._lock:
            if self._value is None:
                self._value = _load(self._pickled)
            return self._value

    def __reduce__(self) -> tuple[type[Self], tuple[bytes]]:
        return type(self), (self._pickled,)

    def __sizeof__(self) -> int:
        return len(self._pickled)


def run_pieces(version: str, pickled: Sequence[bytes | Payload]) -> bytes:
    """What Dask runs on a worker: a task, with its checks and its sampler.

    They and the outcome travel as bytes, so that the scheduler never loads a user's code.
    Every release must keep this name and two arguments, or it could not say that it is wrong.
    """
    if version != release():
        raise ClusterError(
            f"The worker {here().name} on {socket.gethostname()} has mlmc_dist "
            f"{release()}, and this run has {version}. Install the same versions on both."
        )
    _slow_profiler()
    with SWITCHING:
        task, *arguments = (x.load() if isinstance(x, Payload) else _load(x) for x in pickled)
        return pickle.dumps(task(*arguments))


def release() -> str:
    """What a worker must share with the driver. Another Python may crash on pickled bytecode."""
    return f"{__version__} on Python {sys.version_info[0]}.{sys.version_info[1]}"


class Place(NamedTuple):
    name: str
    threads: int


def here() -> Place:
    """The worker that runs this task. A small job has none but the driver."""
    try:
        worker = get_worker()
    except ValueError:
        return Place("driver", LOCAL_THREADS.get())
    return Place(str(worker.name), worker.state.nthreads)


def _slow_profiler() -> None:
    """Dask reads every thread's stack each 10 ms. With hundreds, that never lets go of the GIL."""
    if here().threads > _MOST_PROFILED:
        with contextlib.suppress(ValueError, KeyError):  # no worker, or no profiler
            profiler = get_worker().periodic_callbacks["profile"]
            profiler.callback_time = max(profiler.callback_time, 1000)


def _load(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
    except BaseException as error:
        raise SamplingError(
            f"A worker could not load the job ({_cause(error)}). "
            "Every module that your functions use must be importable on the workers."
        ) from error


def _cause(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"sys.exit({error.code!r}), which your code called. Raise an exception there instead"
    return f"{type(error).__name__}: {error}"
