"""How a series of quasi-random samples is laid out, for both its sampler and its estimator.

Sample i is point i // REPLICATES of randomisation i % REPLICATES.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.terms import Batch, Series, Term

if TYPE_CHECKING:
    from mlmc_dist.core.sampler import Sampler

REPLICATES = 32
MOST_POINTS = 2**32
SOBOL = "sobol"
"""A series is quasi-random if its tag starts with this."""


def is_quasi_random(series: Series) -> bool:
    return series.tag.startswith(SOBOL)


def replicate_means(values: Doubles, first: int) -> Doubles:
    """The mean in each randomisation, along the last axis, of samples from index `first` on.

    A batch may end within a point. Its sums are then scaled so that, merged with the rest of the
    point in proportion to their samples, they are those means.
    """
    samples, lead = values.shape[-1], first % REPLICATES
    padded = np.zeros((*values.shape[:-1], lead + samples + -(lead + samples) % REPLICATES))
    padded[..., lead : lead + samples] = values
    sums = padded.reshape(*values.shape[:-1], -1, REPLICATES).sum(axis=-2)
    return np.asarray(sums * (REPLICATES / samples))


@dataclass(frozen=True)
class InWholePoints:
    """A sampler whose batches hold each of their points in every randomisation."""

    sampler: "Sampler"

    def cost(self, term: Term) -> float:
        return self.sampler.cost(term)

    def batch_size(self, term: Term) -> int:
        return REPLICATES * max(1, self.sampler.batch_size(term) // (2 * REPLICATES))

    def sample(self, batch: Batch) -> Tally:
        return self.sampler.sample(batch)
