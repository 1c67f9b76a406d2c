"""The keys and checks that methods share."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist
from typing import Annotated, Any, ClassVar

from pydantic import Field, PlainValidator

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.ledger import RunState
from mlmc_dist.core.problem import LevelSampler, Numerics
from mlmc_dist.core.readers import choice, count, is_list, listed, number
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.settings import Settings
from mlmc_dist.core.terms import telescope
from mlmc_dist.estimators.adaptive import Adaptive, Judge
from mlmc_dist.estimators.bias import Continuation, Robust, Rule
from mlmc_dist.estimators.continuation import FEWEST, ExpensiveSamples
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import with_formula_noted
from mlmc_dist.estimators.explosions import Restarting, with_explosion_noted
from mlmc_dist.estimators.level_choice import MayOverflow
from mlmc_dist.estimators.loop import Multilevel
from mlmc_dist.estimators.quantities import HOPELESS_COST
from mlmc_dist.finance.contracts.base import TREATMENTS
from mlmc_dist.finance.greeks.names import GREEKS
from mlmc_dist.finance.models.traits import SCHEMES
from mlmc_dist.job.book.report import with_trades
from mlmc_dist.job.greeks import split_greeks
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.results.price import greek_variables, price_variables, with_value
from mlmc_dist.results.variables import Variables

LevelNumber = Annotated[int, PlainValidator(count(0, 30))]
Samples = Annotated[int, PlainValidator(count(2, 2**53))]
Accuracy = Annotated[float, PlainValidator(number(1e-50, above=0))]

_EXPENSIVE_CORRECTIONS = 3

_NO_RMSE = "method.rmse is missing. Give the error to reach, such as 0.01."


def _read_share(value: Any) -> float:
    if (share := number(1e-50, above=0)(value)) >= 1:
        raise ValueError(f"which means {100 * share:g}% of the estimate")
    return share


def _read_greeks(value: Any) -> tuple[str, ...] | None:
    """In one order, so that two spellings are the same job. An empty list asks for none."""
    names = value if is_list(value) else value.split(",") if isinstance(value, str) else [value]
    chosen = listed(choice(*GREEKS), 64)(names) if len(names) else ()
    return tuple(name for name in GREEKS if name in chosen) or None


class Method(Settings):
    """The `method` table of a job."""

    section: ClassVar[str] = "method"
    adjustable: ClassVar[tuple[str, ...]] = ("max_cost",)
    """The keys that may change when a run resumes. None of them changes what a sample is."""

    kind: str
    scheme: Annotated[str, PlainValidator(choice(*SCHEMES))] | None = Field(
        default=None,
        description=f"how the model is stepped ({', '.join(SCHEMES)}); by default its own choice",
    )
    treatment: Annotated[str, PlainValidator(choice(*TREATMENTS))] | None = Field(
        default=None,
        description='what is assumed between steps: "bridge" (the default), "shifted" or "plain"',
    )
    refinement: Annotated[int, PlainValidator(count(2, 1024))] = Field(
        default=2, description="how many times more steps each level has than the last, such as 2"
    )
    max_cost: Annotated[float, PlainValidator(number(1, 1e18))] | None = Field(
        default=None, description="the most fine time steps to spend, such as 1e10"
    )
    greeks: Annotated[tuple[str, ...] | None, PlainValidator(_read_greeks)] = Field(
        default=None, description='the sensitivities to add, such as ["delta", "vega"]'
    )

    @abstractmethod
    def study(self, problem: Problem) -> Study:
        """Raises a JobError if the method does not suit the problem."""

    def sampler(self, problem: Problem, steps: int | None = None) -> LevelSampler:
        choices = self.refinement, self.scheme, self.treatment, steps, self.greeks or ()
        return problem.sampler(Numerics(*choices))

    def sized(self, key: str, hierarchy: Hierarchy, if_expensive: int) -> int:
        """A key's value. Its default is for cheap samples, so expensive ones have another."""
        value: int = getattr(self, key)
        is_default = value == type(self).model_fields[key].default
        return if_expensive if hierarchy.is_expensive and is_default else value

    def check_cheap(self, key: str, hierarchy: Hierarchy, reason: str) -> None:
        """Refuse a key that does not suit expensive samples."""
        if hierarchy.is_expensive:
            raise self.refusal(key, reason)

    def check_level(self, key: str, level: int, hierarchy: Hierarchy) -> None:
        if level > hierarchy.last_level:
            self.check_cheap(
                key, hierarchy, f"but the model's last level is {hierarchy.last_level}."
            )
            raise self.refusal(
                key,
                f"but with a refinement of {self.refinement} one path on level {level} is too long "
                f"to hold. Stay at or below level {hierarchy.last_level}.",
            )

    def check_budget(self, budget: float, levels: Iterable[int], hierarchy: Hierarchy) -> None:
        if budget < (least := 2 * sum(map(hierarchy.cost, telescope(levels)))):
            remedy = f"Give at least {least:.0f}."
            raise self.refusal("budget", f"which buys fewer than two samples a level. {remedy}")

    def check_cost(self, key: str, cost: float) -> None:
        """Refuse a job whose cost is known in advance, and is more than is allowed."""
        if cost > (limit := self.max_cost or HOPELESS_COST):
            raise self.refusal(
                key,
                f"so the job would cost {cost:.3g} steps, above the limit of {limit:.3g}. "
                "Lower it, or raise method.max_cost.",
            )


class OverLevels(Method):
    """A method that is told its range of levels."""

    coarsest_level: LevelNumber = Field(default=0, description="the first level, such as 0")
    finest_level: LevelNumber = Field(default=8, description="the last level, such as 8")

    def check(self) -> None:
        if self.finest_level < self.coarsest_level:
            raise self.refusal("finest_level", "which is below method.coarsest_level. Raise it.")

    def last_level(self, hierarchy: Hierarchy) -> int:
        listed = hierarchy.listed_level
        if_expensive = self.coarsest_level + _EXPENSIVE_CORRECTIONS if listed is None else listed
        last = self.sized("finest_level", hierarchy, max(if_expensive, self.coarsest_level))
        self.check_level("finest_level", last, hierarchy)
        return last


class ToAccuracy(Method):
    """A method that samples until its error is small enough."""

    adjustable: ClassVar = (
        *("rmse", "relative_rmse", "output_rmse", "half_width", "confidence"),
        *("max_level", "max_cost"),
    )
    size_key: ClassVar[str] = ""
    """The key, if there is one, that may fix the size of a run in place of an accuracy."""

    rmse: Accuracy | None = Field(
        default=None, description="the root mean square error to reach, such as 0.01"
    )
    relative_rmse: Annotated[float, PlainValidator(_read_share)] | None = Field(
        default=None, description="the error to reach as a share of the estimate, such as 0.001"
    )
    output_rmse: Accuracy | None = Field(
        default=None, description="the error to reach for every extra output or trade, such as 0.01"
    )
    half_width: Accuracy | None = Field(
        default=None, description="half the width of the confidence interval, such as 0.01"
    )
    confidence: Annotated[float, PlainValidator(number(0.5, 0.999999))] = Field(
        default=0.95, description="the interval's confidence as a fraction, such as 0.95"
    )
    pilot: Samples = Field(default=2000, description="the first samples on a level, such as 2000")
    coarsest_level: LevelNumber | None = Field(
        default=None, description="the level to build on, such as 2"
    )
    max_level: LevelNumber | None = Field(
        default=None, description="the finest level that may be added, such as 12"
    )

    def check(self) -> None:
        self.check_apart("rmse", "half_width")
        if getattr(self, self.size_key, None) is not None:
            accuracies = "rmse", "relative_rmse", "output_rmse", "half_width"
            self.check_apart(self.size_key, *accuracies, "max_level")
        if self.max_level is not None and (self.coarsest_level or 0) > self.max_level:
            raise self.refusal("coarsest_level", "which is above method.max_level. Lower it.")

    def target(self) -> Target:
        """A half-width is the normal quantile times the rmse."""
        rmse = self.rmse
        if self.half_width is not None:
            rmse = self.half_width / NormalDist().inv_cdf((1 + self.confidence) / 2)
        if rmse is None and self.relative_rmse is None:
            if self.output_rmse is None:
                raise JobError(_NO_RMSE)
            rmse = math.inf  # a total whose trades or exposures alone have a target
        return Target(rmse or 0.0, self.relative_rmse or 0.0, self.output_rmse)

    def adaptive(
        self,
        problem: Problem,
        sampler: LevelSampler,
        rule: Rule,
        levels: tuple[tuple[int, ...], int],
        steps: type[Multilevel] = Multilevel,
    ) -> Adaptive:
        """The estimator that starts with the first of `levels`, and may go on to the second."""
        first, last = levels
        if not (problem.has_own_outputs or self.rmse or self.relative_rmse or self.half_width):
            raise JobError(_NO_RMSE)
        if not problem.model.takes_noise:  # a user's sampler may have no finer level to check with
            rule = replace(rule, hierarchy=replace(rule.hierarchy, last_level=last))
        target = replace(self.target(), exempt=tuple(greek.name for greek in sampler.greeks()))
        is_free = self.coarsest_level is None and first[0] < last and not self.fixes_levels()
        seeks, pilot = (
            is_free and not rule.hierarchy.first_is_stable,
            self.sized("pilot", rule.hierarchy, FEWEST),
        )
        if rule.hierarchy.is_expensive:
            first, steps = first if self.fixes_levels() else first[:2], ExpensiveSamples
            rule = Continuation(rule.hierarchy, rule.given) if type(rule) is Robust else rule
        estimator = Adaptive(
            rule, target, pilot, first, last, self.max_cost, steps, seeks_stable_level=seeks
        )
        if self.max_cost or not rule.hierarchy.is_expensive:  # whose costs are in a user's own unit
            self.check_pilot(estimator)
        return estimator

    def fixes_levels(self) -> bool:
        """Whether the job itself says which levels to sample."""
        return False

    def check_pilot(self, estimator: Adaptive) -> None:
        least = estimator.least_cost()
        if self.max_cost is None:
            self.check_cost("pilot", estimator.pilot * least / estimator.steps.granule)
        elif self.max_cost < least:
            remedy = f"Give at least {least:.0f}."
            raise self.refusal("max_cost", f"which buys no pilot of the first levels. {remedy}")

    def level_range(self, hierarchy: Hierarchy, corrections: int) -> tuple[tuple[int, ...], int]:
        """The levels to start with, and the finest that may follow."""
        last = hierarchy.last_level
        last = last if self.max_level is None else min(last, self.max_level)
        first = min(hierarchy.first_level, max(0, last - corrections))
        if self.coarsest_level is not None:
            self.check_level("coarsest_level", first := self.coarsest_level, hierarchy)
        finest = min(first + corrections, last)
        if hierarchy.exact_level is not None:
            finest = max(first, min(finest, hierarchy.exact_level))
        return tuple(range(first, finest + 1)), last


def one_price(problem: Problem, sampler: LevelSampler, estimator: Judge) -> Study:
    hierarchy, limit = sampler.hierarchy(), 0
    if isinstance(estimator, Adaptive) and estimator.seeks_stable_level:
        estimator = Restarting(estimator)
        limit = estimator.limit
    sampled = sampler if hierarchy.first_is_stable else MayOverflow(sampler, limit)
    lane = problem.lane("price", estimator, sampled)

    def report(state: RunState) -> Variables:
        ledger = state.ledger(lane.name)
        judged = with_explosion_noted(estimator.judge(ledger), hierarchy)
        estimate, greeks = split_greeks(judged, ledger, hierarchy, sampler.greeks())
        estimate = with_formula_noted(estimate, hierarchy)
        found = price_variables(estimate, problem.context(sampler)) | greek_variables(greeks)
        found = problem.with_risk(found, estimate)
        if book := problem.priced_book:
            return with_trades(found, book, estimate)
        return found if problem.model.takes_contract else with_value(found)

    return Study([lane], report)
