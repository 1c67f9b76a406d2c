"""Standard Monte Carlo."""

from typing import ClassVar, Literal

from pydantic import Field

from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.estimators.pilot import Standard
from mlmc_dist.job.methods.base import Samples, one_price
from mlmc_dist.job.methods.bounding import Bounding
from mlmc_dist.job.study import Problem, Study


class MC(Bounding):
    """One grid: `steps` and `samples` as given, or either or both found for an accuracy.

    Example:
        >>> method = md.MC(steps=256, samples=1e6)
    """

    size_key: ClassVar = "samples"

    kind: Literal["mc"] = "mc"
    samples: Samples | None = Field(default=None, description="the number of paths, such as 1e6")

    def check(self) -> None:
        super().check()
        self.check_apart("steps", "coarsest_level", "max_level")

    def study(self, problem: Problem) -> Study:
        if trade := problem.early_exercise:
            return self.bounds(problem, trade, self.samples)
        self.check_unbounded()
        sampler = self.sampler(problem, self.steps)
        rule = Robust(hierarchy := sampler.hierarchy())
        listed = hierarchy.listed_level if self.max_level is None else None
        level = listed if self.steps is None else 0
        if self.samples is not None and level is None:
            raise self.refusal("steps", "and method.samples needs it. Give one, such as 256.")
        if self.samples is not None:
            fixed = Fixed(rule, (level or 0,), self.samples)
            self.check_cost("samples", fixed.forecast({}))
            return one_price(problem, sampler, fixed)
        first, last = self.level_range(rule.hierarchy, rule.first_corrections())
        if level is not None:
            first, last = (level,), level
        search = self.adaptive(problem, sampler, rule, (first, last))
        return one_price(problem, sampler, Standard(search))
