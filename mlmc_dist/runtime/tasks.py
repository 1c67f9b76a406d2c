"""The workers' side: run some pieces of work, and return nothing but their small results."""

import pickle
import socket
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
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise SamplingError(f"Sampling failed on {batch}, with {cause}") from error
    for name, reduction in tally.items():
        if not reduction.is_finite():
            raise SamplingError(
                f"A sample of {name} is not finite, or too large to square, on {batch}. "
                "The paths may have blown up or left a function's domain: try a finer "
                'method.coarsest_level, or method.scheme = "tamed" for a steep drift.'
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


def run_pieces(version: str, pickled: bytes) -> tuple[bytes, float]:
    """Each piece's result, and the seconds that all took.

    They travel as bytes, so that the scheduler need not load a user's code. Every release must
    keep this function's name and arguments, or it could not say that it is the wrong release.
    """
    if version != __version__:
        raise ClusterError(
            f"The worker {get_worker().name} on {socket.gethostname()} has mlmc_dist "
            f"{__version__}, and this run has {version}. Install the same version on both."
        )
    try:
        prelude, pieces = pickle.loads(pickled)
    except Exception as error:
        raise SamplingError(
            f"A worker could not load the job ({type(error).__name__}: {error}). "
            "Every module that your functions use must be importable on the workers."
        ) from error
    prelude()
    start = time.perf_counter()
    results = [piece() for piece in pieces]
    return pickle.dumps(results), time.perf_counter() - start
