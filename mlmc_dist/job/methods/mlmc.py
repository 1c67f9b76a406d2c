"""Adaptive multilevel Monte Carlo."""

import math
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.readers import choice, count, flag, listed, number
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.estimators.bias import Giles2008, Giles2015, Rates, Richardson, Robust, Rule
from mlmc_dist.estimators.budget import AtBudget, InRounds
from mlmc_dist.estimators.continuation import FEWEST
from mlmc_dist.estimators.pilot import Chosen
from mlmc_dist.finance.exercise.jain.date_levels import DateLevels
from mlmc_dist.job.methods.base import LevelNumber, one_price
from mlmc_dist.job.methods.bounding import Bounding
from mlmc_dist.job.study import Problem, Study

_RULES: dict[str, type[Rule]] = {"robust": Robust, "giles-2015": Giles2015, "giles-2008": Giles2008}
_Rate = Annotated[float, PlainValidator(number(0.05, 8))]

BEST = "best"


def _read_levels(value: Any) -> tuple[int, ...] | str:
    return choice(BEST)(value) if isinstance(value, str) else listed(count(0, 30), 31)(value)


class MLMC(Bounding):
    """Adds samples and levels until the error is below `rmse`, or spends a `budget`.

    Example:
        >>> method = md.MLMC(rmse=0.01, scheme="euler")
    """

    size_key: ClassVar = "budget"

    kind: Literal["mlmc"] = "mlmc"
    algorithm: Annotated[str, PlainValidator(choice(*_RULES))] | None = Field(
        default=None, description='"robust" (the default), "giles-2015" or "giles-2008"'
    )
    richardson: Annotated[bool, PlainValidator(flag)] = Field(
        default=False, description="true to extrapolate the finest level's bias away"
    )
    levels: Annotated[tuple[int, ...] | Literal["best"], PlainValidator(_read_levels)] | None = (
        Field(
            default=None, description='"best", or the levels in rising order, such as [0, 3, 5, 8]'
        )
    )
    weighted: Annotated[bool, PlainValidator(flag)] | None = Field(
        default=None, description="true to weight the coarser levels as control variates"
    )
    budget: Annotated[float, PlainValidator(number(above=0))] | None = Field(
        default=None, description="the cost to spend, the pilot included, such as 2.56e8"
    )
    finest_level: LevelNumber | None = Field(
        default=None, description="the level whose price a budget is spent on, such as 8"
    )
    alpha: _Rate | None = Field(default=None, description="the weak order, such as 1")
    beta: _Rate | None = Field(default=None, description="the order of the variance, such as 2")
    gamma: _Rate | None = Field(default=None, description="the order of the cost, such as 1")

    def check(self) -> None:
        super().check()
        self._check_finest_level()
        if self.richardson and self.algorithm not in (None, "giles-2008"):
            remedy = "Use that."
            raise self.refusal("algorithm", f'but extrapolation needs "giles-2008". {remedy}')
        if self.richardson and (self.levels == BEST or self.weighted or self.budget):
            remedy = "Leave it out."
            raise self.refusal("richardson", f"which suits no chosen levels or weights. {remedy}")
        if (levels := self._fixed_levels()) is None:
            return
        gaps = [fine - coarse for coarse, fine in pairwise(levels)]
        if min(gaps, default=1) < 1:
            raise self.refusal("levels", f"but must rise. Give {sorted(set(levels))}.")
        if self.richardson and gaps[-2:] != [1, 1]:
            remedy = "End it with three in a row, or leave richardson out."
            raise self.refusal("levels", f"but extrapolation compares adjacent levels. {remedy}")
        self.check_apart("levels", "coarsest_level", "max_level", "finest_level")

    def study(self, problem: Problem) -> Study:
        if trade := problem.early_exercise:
            for key in ("budget", "weighted", *["levels"] * (self.levels == BEST)):
                if getattr(self, key):
                    raise self.refusal(key, "but early exercise has no use for it. Remove it.")
            return self.bounds(problem, trade)
        self.check_unbounded("steps")
        sampler = self.sampler(problem)
        rule, choose = self._rule(sampler.hierarchy()), self.levels == BEST
        weighted = choose if self.weighted is None else self.weighted
        if self.budget is not None:
            return one_price(problem, sampler, self._at_budget(rule, self.budget, choose, weighted))
        if choose or weighted:
            reason = "which needs hundreds of expensive samples. Leave it out, or list the levels."
            self.check_cheap("levels" if choose else "weighted", rule.hierarchy, reason)
        if first := self._fixed_levels():
            self.check_level("levels", last := first[-1], rule.hierarchy)
        else:
            first, last = self.level_range(rule.hierarchy, rule.first_corrections())
        estimator = self.adaptive(problem, sampler, rule, (first, last))
        if (choose or weighted) and len(first) > 1:
            return one_price(problem, sampler, Chosen(estimator, choose, weighted))
        return one_price(problem, sampler, estimator)

    def levels_of_dates(self, date_levels: DateLevels) -> tuple[int, ...]:
        if (levels := self._fixed_levels()) and levels[-1] != date_levels.last:
            remedy = f"End it with level {date_levels.last}, which has them all."
            raise self.refusal(
                "levels", f"but there are {date_levels.stopping.steps} dates. {remedy}"
            )
        return levels or date_levels.spaced_levels()

    def fixes_levels(self) -> bool:
        """Or follows a paper's algorithm, which starts where it is told to."""
        follows_paper = self.richardson or self.algorithm not in (None, "robust")
        return follows_paper or self._fixed_levels() is not None

    def _fixed_levels(self) -> tuple[int, ...] | None:
        return self.levels if isinstance(self.levels, tuple) else None

    def _check_finest_level(self) -> None:
        if self.budget is None:
            if self.finest_level is not None:
                remedy = "To limit the levels, give method.max_level."
                raise self.refusal("finest_level", f"but only a budget has one. {remedy}")
            return
        if self.finest_level is not None and (self.coarsest_level or 0) > self.finest_level:
            raise self.refusal("coarsest_level", "which is above method.finest_level. Lower it.")

    def _at_budget(self, rule: Rule, budget: float, choose: bool, weighted: bool) -> AtBudget:
        hierarchy = rule.hierarchy
        levels = self._fixed_levels() or self._span(hierarchy)
        self.check_level("finest_level" if self.finest_level else "levels", levels[-1], hierarchy)
        self.check_budget(budget, levels, hierarchy)
        in_rounds = hierarchy.is_expensive and not (choose or weighted)
        pilot = self.sized("pilot", hierarchy, FEWEST if in_rounds else 2 * FEWEST)
        kind = InRounds if in_rounds else AtBudget
        estimator = kind(rule, levels, budget, pilot, choose, weighted)
        if self.pilot == MLMC.model_fields["pilot"].default:
            estimator = estimator.with_affordable_pilot()
        self.check_cost("budget", estimator.forecast({}))
        return estimator

    def _span(self, hierarchy: Hierarchy) -> tuple[int, ...]:
        """The levels of a budget. They end with the last of a model's `costs`, if it has any."""
        finest = hierarchy.listed_level if self.finest_level is None else self.finest_level
        if finest is None:
            raise self.refusal("finest_level", "and method.budget needs it. Give one, such as 8.")
        self.check_level("coarsest_level", first := self.coarsest_level or 0, hierarchy)
        return tuple(range(first, finest + 1))

    def _rule(self, hierarchy: Hierarchy) -> Rule:
        given = Rates(*(rate or math.nan for rate in (self.alpha, self.beta, self.gamma)))
        rule = Richardson if self.richardson else _RULES[self.algorithm or "robust"]
        return rule(hierarchy, given)
