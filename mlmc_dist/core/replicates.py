"""How a series of quasi-random samples is laid out, for both its sampler and its estimator.

Sample i is point i // REPLICATES of randomisation i % REPLICATES.
"""

from dataclasses import dataclass

from mlmc_dist.core.reductions import Tally
from mlmc_dist.core.sampler import Sampler
from mlmc_dist.core.terms import Batch, Series, Term

REPLICATES = 32
MOST_POINTS = 2**32
SOBOL = "sobol"
"""A series is quasi-random if its tag starts with this."""


def is_quasi_random(series: Series) -> bool:
    return series.tag.startswith(SOBOL)


@dataclass(frozen=True)
class InWholePoints:
    """A sampler whose batches hold each of their points in every randomisation."""

    sampler: Sampler

    def cost(self, term: Term) -> float:
        return self.sampler.cost(term)

    def batch_size(self, term: Term) -> int:
        return REPLICATES * max(1, self.sampler.batch_size(term) // (2 * REPLICATES))

    def sample(self, batch: Batch) -> Tally:
        return self.sampler.sample(batch)
