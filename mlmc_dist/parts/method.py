"""A user's method. It chooses the levels and their samples; the estimate and its error are ours."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

from pydantic import Field

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.readers import count, number, show
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, telescope
from mlmc_dist.estimators.bias import Robust
from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED, UNRESOLVED, Estimate
from mlmc_dist.estimators.fixed import Fixed
from mlmc_dist.estimators.quantities import HOPELESS_COST
from mlmc_dist.job.methods import base
from mlmc_dist.job.study import Problem, Study
from mlmc_dist.parts.own import Own

_LEAST_GROWTH = 1.01  # of a level that is asked for more, so that a run ends in few enough rounds


class LevelSoFar(NamedTuple):
    """Of P(level) − P(the level before it), or of P(level) alone for the first."""

    level: int
    samples: int
    mean: float
    variance: float
    cost: float
    """Of one sample."""


class EstimateSoFar(NamedTuple):
    """What is not known yet is NaN."""

    levels: tuple[LevelSoFar, ...]
    price: float
    std_error: float
    bias: float


class Method(Own, base.Method):
    """The base of your own method. Give it a `kind`, its keys and `plan`."""

    adjustable: ClassVar = ("rmse", "max_cost")

    rmse: base.Accuracy | None = Field(
        default=None, description="the root mean square error to reach, such as 0.01"
    )

    @abstractmethod
    def plan(self, estimate: EstimateSoFar) -> Mapping[int, float]:
        """How many samples each level should have in all. Asking for no more ends the run."""

    def study(self, problem: Problem) -> Study:
        sampler = self.sampler(problem)
        estimator = _Planned(self, sampler.hierarchy())
        if not (first := estimator.wanted({})):
            raise JobError(f"{type(self).__name__}.plan() asks for no samples at first. Give some.")
        self.check_cost("kind", estimator.cost(first))
        return base.one_price(problem, sampler, estimator)


@dataclass(frozen=True)
class _Planned:
    method: Method
    hierarchy: Hierarchy

    def plan(self, ledger: Ledger) -> Plan:
        return wanted if self._is_affordable(wanted := self.wanted(ledger)) else {}

    def forecast(self, ledger: Ledger) -> float:
        return self.cost({series: x.requested for series, x in ledger.items()} or self.wanted({}))

    def judge(self, ledger: Ledger) -> Estimate:
        estimate, target = self._estimate(ledger), self.method.rmse
        if estimate.status != COMPLETE or any(x.samples < x.requested for x in ledger.values()):
            return estimate
        if not self._is_affordable(wanted := self.wanted(ledger)):
            return estimate.failing(
                "max_cost" if self.method.max_cost else "too_costly",
                f"Your method asks for samples that cost {self.cost(wanted):.3g} in all, which is "
                "over the limit. Raise method.max_cost.",
            )
        if target is None or not estimate.levels:
            return estimate
        if not estimate.rmse <= target:
            return estimate.failing(
                UNRESOLVED,
                f"Your method stopped short of method.rmse: the standard error is "
                f"{estimate.std_error:.3g}, and the bias {estimate.bias:.3g}.",
            )
        # Where the order is not known, coarse levels may hide a bias that no method here checks.
        is_confirmed = estimate.levels[-1].term.fine >= self.hierarchy.check_level
        return replace(estimate, status=CONVERGED) if is_confirmed else estimate

    def wanted(self, ledger: Ledger) -> Plan:
        """The user's plan, with every level so far in it, as the terms of one telescoping sum."""
        estimate = self._estimate(ledger)
        levels = tuple(
            LevelSoFar(x.term.fine, x.samples, x.mean, _known(x.variance), x.sample_cost)
            for x in estimate.levels
        )
        so_far = EstimateSoFar(levels, estimate.price, estimate.std_error, estimate.bias)
        had = {series.term.fine: entry.requested for series, entry in ledger.items()}
        counts = had | {
            level: max(samples, math.ceil(_LEAST_GROWTH * had.get(level, 0)), 2)
            for level, samples in self._read(self.method.plan(so_far), had).items()
            if samples > had.get(level, 0)
        }
        terms = telescope(sorted(counts)) if counts else ()
        return {Series(term): counts[term.fine] for term in terms}

    def cost(self, plan: Plan) -> float:
        return sum(samples * self.hierarchy.cost(x.term) for x, samples in plan.items())

    def _is_affordable(self, plan: Plan) -> bool:
        return self.cost(plan) <= (self.method.max_cost or HOPELESS_COST)

    def _estimate(self, ledger: Ledger) -> Estimate:
        return Fixed(Robust(self.hierarchy), (), 0).judge(ledger)

    def _read(self, plan: object, had: Mapping[int, int]) -> dict[int, int]:
        found = f"{type(self.method).__name__}.plan() returned {show(plan)}"
        if not isinstance(plan, Mapping):
            raise JobError(f"{found}. Return a dict from levels to samples, such as {{0: 1000}}.")
        counts, read_level = {}, count(0, self.hierarchy.last_level)
        for level, samples in plan.items():
            try:
                counts[read_level(level)] = math.ceil(number(0)(samples))
            except ValueError as error:
                raise JobError(f"{found}, with {show({level: samples})}, {error}.") from None
            if level not in had and level < max(had, default=0) and samples:
                remedy = "Add only finer levels."
                raise JobError(f"{found}, but the sum has skipped level {level}. {remedy}")
        return counts


def _known(variance: float) -> float:
    """Samples that are all alike may have an unknown one. The status then says so."""
    return 0.0 if math.isnan(variance) else variance
