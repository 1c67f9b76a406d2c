"""The workers' side: the units of work, and the function through which every task enters."""

import contextlib
import pickle
import socket
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

from distributed import get_worker
from distributed.core import error_message

from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch
from mlmc_dist.version import __version__

_Result = TypeVar("_Result")


def sample_batch(sampler: Sampler, batch: Batch) -> Tally:
    """Raises a SamplingError that names the batch if it fails, or if a result is not finite."""
    try:
        tally = sampler.sample(batch)
    except SamplingError:
        raise
    except (Exception, SystemExit) as error:
        raise SamplingError(f"Sampling failed on {batch}, with {_cause(error)}") from error
    for name, reduction in tally.items():
        if not reduction.is_finite():
            raise SamplingError(
                f"A sample of {name} is not finite, or too large to square, on {batch}. "
                "If a function of yours gave it, guard its roots, logarithms and divisions. If "
                "the paths blew up, try a finer method.coarsest_level, or method.scheme = "
                '"tamed" for a steep drift.'
            )
    return tally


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

    def __call__(self, sampler: Sampler, number: int) -> Tally:
        seed, stream, series, first, samples = self.stretch
        start = number * self.size + first % self.size
        batch = Batch(seed, stream, series, start, min(self.size, first + samples - start))
        return sample_batch(sampler, batch)


@dataclass(frozen=True)
class SampleStretch:
    """Samples a stretch's batches one after another, each with its own tally."""

    sampler: Sampler
    stretch: Batch
    size: int

    def __call__(self) -> list[Tally]:
        cut = Cut(self.stretch, self.size)
        return [cut(self.sampler, number) for number in cut.batches]


def call(functions: Sequence[Callable[[], Any]], number: int) -> list[Any]:
    """A function as a unit of work. Lists merge by joining."""
    return [functions[number]()]


def release() -> str:
    """What a worker must share with the driver. Another Python may crash on pickled bytecode."""
    return f"{__version__} on Python {sys.version_info[0]}.{sys.version_info[1]}"


def run_pieces(version: str, pickled: bytes) -> bytes:
    """The one function that Dask is given to run.

    The work and its result travel as bytes, so that the scheduler need not load a user's code.
    Every release must keep this name and these arguments, or it could not say that it is wrong.
    """
    if version != release():
        raise ClusterError(
            f"The worker {get_worker().name} on {socket.gethostname()} has mlmc_dist "
            f"{release()}, and this run has {version}. Install the same versions on both."
        )
    return pickle.dumps(guarded(load(pickled)))


def load(pickled: bytes) -> Any:
    try:
        return pickle.loads(pickled)
    except BaseException as error:
        raise SamplingError(
            f"A worker could not load the job ({_cause(error)}). "
            "Every module that your functions use must be importable on the workers."
        ) from error


def guarded(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Raises only an Exception: Dask would take any other as an order to end the worker."""
    try:
        return function(*arguments)
    except Exception:
        raise
    except BaseException as error:
        raise SamplingError(f"A task was ended by {_cause(error)}") from error


class Failure(NamedTuple):
    """A unit's exception, as it travels to the driver."""

    plain: SamplingError | ClusterError
    """Its message alone, since a user's own exception may not survive the journey."""
    pickled: bytes
    """With its causes and its traceback."""

    @classmethod
    def of(cls, error: Exception) -> Self:
        if not isinstance(error, SamplingError | ClusterError):
            cause, error = error, ClusterError(f"A task failed with {_cause(error)}")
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


def _cause(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"sys.exit({error.code!r}), which your code called. Raise an exception there instead"
    return f"{type(error).__name__}: {error}"
