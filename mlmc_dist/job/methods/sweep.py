"""Inui's sweep over every subset of the levels."""

from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.ledger import RunState, spent
from mlmc_dist.core.readers import flag, number
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.budget import Budgeted, subsets
from mlmc_dist.estimators.continuation import FEWEST
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.job.methods.base import OverLevels, Samples
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.results.sweep import label, sweep_variables
from mlmc_dist.results.variables import Variables

_WIDEST_SPAN = 13


class Sweep(OverLevels):
    """Every MMLMC estimator between two levels, and standard Monte Carlo, at one budget each.

    Example:
        >>> method = md.Sweep(budget=1e7, finest_level=5)
    """

    kind: Literal["sweep"] = "sweep"
    budget: Annotated[float, PlainValidator(number(above=0))] = Field(
        description="the fine time steps that each estimator may spend, such as 2.56e8"
    )
    pilot: Samples = Field(default=100_000, description="the pilot samples a term, such as 1e5")
    share_samples: Annotated[bool, PlainValidator(flag)] = Field(
        default=False, description="true to draw each distinct term once"
    )

    def check(self) -> None:
        super().check()
        if self.greeks:
            remedy = 'Remove it, or use method.kind "auto".'
            raise self.refusal("greeks", f"but a sweep compares estimators of one price. {remedy}")
        if (span := self.finest_level - self.coarsest_level) > _WIDEST_SPAN:
            raise self.refusal(
                "finest_level",
                f"which makes {2 ** (span - 1):,} estimators, and a sweep may have "
                f"{2 ** (_WIDEST_SPAN - 1):,}. Give at most {self.coarsest_level + _WIDEST_SPAN}.",
            )

    def study(self, problem: Problem) -> Study:
        sampler = self.sampler(problem)
        rule = Robust(hierarchy := sampler.hierarchy())
        finest = Term(self.last_level(hierarchy))
        members = subsets(self.coarsest_level, finest.fine)
        pilot = self.sized("pilot", hierarchy, 2 * FEWEST)
        self.check_budget(self.budget, members[-1], hierarchy)
        alone = {label(one): Budgeted(rule, (one,), self.budget, pilot) for one in members}
        shared = {"shared": Budgeted(rule, tuple(members), self.budget, pilot)}
        groups = shared if self.share_samples else alone
        standard = Fixed(rule, (finest.fine,), int(self.budget / sampler.cost(finest)))
        most = self.budget * (1 + len(members)) + sum(x.pilot_cost() for x in groups.values())
        self.check_cost("budget", most)
        lanes = [problem.lane(stream, group, sampler) for stream, group in groups.items()]
        lanes.append(problem.lane("standard", standard, sampler))

        def report(state: RunState) -> Variables:
            *ledgers, last = (state.ledger(lane.name) for lane in lanes)
            judged = map(Budgeted.judge, groups.values(), ledgers)
            estimates = dict(zip(members, (one for group in judged for one in group), strict=True))
            cost, context = sum(map(spent, [*ledgers, last])), problem.context(sampler)
            plain = standard.judge(last)
            return sweep_variables(estimates, plain, cost, self.share_samples, context)

        return Study(lanes, report)
