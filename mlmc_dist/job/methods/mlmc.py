"""Adaptive multilevel Monte Carlo."""

import math
from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.readers import choice, count, flag, listed, number
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.rates import Rates
from mlmc_dist.estimators.rules import Giles2008, Giles2015, Richardson, Robust, Rule
from mlmc_dist.finance.contracts.american import EarlyExercise
from mlmc_dist.finance.exercise.ladder import Ladder
from mlmc_dist.job.methods.base import one_price
from mlmc_dist.job.methods.bounding import Bounding
from mlmc_dist.job.study import Problem, Study

_RULES: dict[str, type[Rule]] = {"robust": Robust, "giles-2015": Giles2015, "giles-2008": Giles2008}
_Rate = Annotated[float, PlainValidator(number(0.05, 8))]


class MLMC(Bounding):
    """Adds samples and levels until the error is below `rmse`."""

    kind: Literal["mlmc"] = "mlmc"
    algorithm: Annotated[str, PlainValidator(choice(*_RULES))] | None = None
    richardson: Annotated[bool, PlainValidator(flag)] = Field(
        default=False, description="true to extrapolate the finest level's bias away"
    )
    levels: Annotated[tuple[int, ...], PlainValidator(listed(count(0, 30), 31))] | None = Field(
        default=None, description="the levels to use, in rising order, such as [0, 3, 5, 8]"
    )
    alpha: _Rate | None = Field(default=None, description="the weak order, such as 1")
    beta: _Rate | None = Field(default=None, description="the order of the variance, such as 2")
    gamma: _Rate | None = Field(default=None, description="the order of the cost, such as 1")

    def check(self) -> None:
        super().check()
        self.target()
        if self.richardson and self.algorithm not in (None, "giles-2008"):
            raise self.refusal(
                "algorithm", 'but Richardson extrapolation needs "giles-2008". Use that.'
            )
        if self.levels is None:
            return
        gaps = [fine - coarse for coarse, fine in pairwise(self.levels)]
        if min(gaps, default=1) < 1:
            raise self.refusal("levels", f"but must rise. Give {sorted(set(self.levels))}.")
        if self.richardson and gaps[-2:] != [1, 1]:
            remedy = "End it with three in a row, or leave richardson out."
            raise self.refusal("levels", f"but extrapolation compares adjacent levels. {remedy}")
        for key in ("coarsest_level", "max_level"):
            if getattr(self, key) is not None:
                raise self.refusal(key, "but method.levels fixes the levels. Keep one of them.")

    def study(self, problem: Problem) -> Study:
        if isinstance(problem.contract, EarlyExercise):
            return self.bounds(problem, problem.contract)
        self.check_unbounded("steps")
        sampler = self.sampler(problem)
        hierarchy = sampler.hierarchy()
        rule = self._rule(hierarchy)
        if self.levels is None:
            first, last = self.level_range(hierarchy, rule.first_corrections())
        else:
            first, last = self.levels, self.levels[-1]
            self.check_level("levels", last, hierarchy)
        estimator = Adaptive(rule, self.target(), self.pilot, first, last, self.max_cost)
        self.check_pilot(estimator)
        return one_price(problem, sampler, estimator)

    def ladder_levels(self, ladder: Ladder) -> tuple[int, ...]:
        if self.levels is not None and self.levels[-1] != ladder.last:
            remedy = f"End it with level {ladder.last}, which has them all."
            raise self.refusal("levels", f"but there are {ladder.stopping.steps} dates. {remedy}")
        return self.levels or ladder.spaced_levels()

    def _rule(self, hierarchy: Hierarchy) -> Rule:
        given = Rates(*(rate or math.nan for rate in (self.alpha, self.beta, self.gamma)))
        rule = Richardson if self.richardson else _RULES[self.algorithm or "robust"]
        return rule(hierarchy, given)
