"""The workers' side: run some pieces of work, and return nothing but their small results."""

import pickle
import socket
import sys
import time
from dataclasses import dataclass

from distributed import get_worker

from mlmc_dist.core.errors import ClusterError, SamplingError
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch
from mlmc_dist.version import __version__


def sample_batch(sampler: Sampler, batch: Batch) -> Tally:
    """Raises a SamplingError that names the batch if it fails, or if a result is not finite."""
    try:
        tally = sampler.sample(batch)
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
class SampleStretch:
    """Consecutive batches of `size` samples, the last perhaps shorter, each with its own tally."""

    sampler: Sampler
    stretch: Batch
    size: int

    def __call__(self) -> list[Tally]:
        end = self.stretch.start + self.stretch.samples
        batches = (
            self.stretch._replace(start=start, samples=min(self.size, end - start))
            for start in range(self.stretch.start, end, self.size)
        )
        return [sample_batch(self.sampler, batch) for batch in batches]


def release() -> str:
    """What a worker must share with the driver. Another Python may crash on pickled bytecode."""
    return f"{__version__} on Python {sys.version_info[0]}.{sys.version_info[1]}"


def run_pieces(version: str, pickled: bytes) -> tuple[bytes, float]:
    """Each piece's result, and the seconds that all took.

    They travel as bytes, so that the scheduler need not load a user's code. Every release must
    keep this function's name and arguments, or it could not say that it is the wrong release.
    """
    if version != release():
        raise ClusterError(
            f"The worker {get_worker().name} on {socket.gethostname()} has mlmc_dist "
            f"{release()}, and this run has {version}. Install the same versions on both."
        )
    try:
        prelude, pieces = pickle.loads(pickled)
    except BaseException as error:
        raise SamplingError(
            f"A worker could not load the job ({_cause(error)}). "
            "Every module that your functions use must be importable on the workers."
        ) from error
    try:
        prelude()
        start = time.perf_counter()
        results = [piece() for piece in pieces]
    except Exception:
        raise
    except BaseException as error:  # which Dask would take as an order to end the worker
        raise SamplingError(f"A task was ended by {_cause(error)}") from error
    return pickle.dumps(results), time.perf_counter() - start


def _cause(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"sys.exit({error.code!r}), which your code called. Raise an exception there instead"
    return f"{type(error).__name__}: {error}"
