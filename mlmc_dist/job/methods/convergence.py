"""The test of convergence."""

from typing import Literal

from pydantic import Field

from mlmc_dist.estimators import fixed
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.job.methods.base import OverLevels, Samples, one_price
from mlmc_dist.job.study import Problem, Study

_EXPENSIVE_SAMPLES = 25


class Convergence(OverLevels):
    """The same number of samples on every level: rates, kurtosis and consistency.

    Example:
        >>> method = md.Convergence(samples=1e5, finest_level=6)
    """

    kind: Literal["convergence"] = "convergence"
    samples: Samples = Field(default=100_000, description="the samples on each level, such as 1e5")

    def study(self, problem: Problem) -> Study:
        sampler = self.sampler(problem)
        hierarchy = sampler.hierarchy()
        levels = tuple(range(self.coarsest_level, self.last_level(hierarchy) + 1))
        samples = self.sized("samples", hierarchy, _EXPENSIVE_SAMPLES)
        estimator = fixed.Convergence(Robust(hierarchy), levels, samples)
        self.check_cost("samples", estimator.forecast({}))
        return one_price(problem, sampler, estimator)
