"""The workers' side: run some pieces of work, and return nothing but their small results."""

import math
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mlmc_dist.core.errors import SamplingError
from mlmc_dist.core.moments import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch


@dataclass(frozen=True)
class SampleBatch:
    sampler: Sampler
    batch: Batch

    def __call__(self) -> Tally:
        try:
            tally = self.sampler.sample(self.batch)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise SamplingError(f"Sampling failed on {self.batch}, with {cause}") from error
        for name, sides in tally.items():
            if not all(math.isfinite(value) for moments in sides for value in moments):
                raise SamplingError(
                    f"A sample of {name} is not finite, or too large to square, on {self.batch}. "
                    "The paths may have blown up or left a function's domain: try a finer "
                    'method.coarsest_level, or method.scheme = "tamed" for a steep drift.'
                )
        return tally


def run_pieces(pickled: bytes) -> tuple[list[Any], float]:
    """Each piece's result, and the seconds that all took.

    They travel as bytes, so that the scheduler need not load a user's code.
    """
    start = time.perf_counter()
    try:
        pieces: Sequence[Callable[[], Any]] = pickle.loads(pickled)
    except Exception as error:
        raise SamplingError(
            f"A worker could not load the job ({type(error).__name__}: {error}). "
            "Every module that your functions use must be importable on the workers."
        ) from error
    return [piece() for piece in pieces], time.perf_counter() - start
