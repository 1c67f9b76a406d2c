"""Adaptive MLMC: add samples until the variance is small enough, and levels until the bias is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, spent
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.allocation import difficulty, for_variance
from mlmc_dist.estimators.estimate import (
    CONVERGED,
    UNRESOLVED,
    Estimate,
    estimate_bias,
    summarise,
    total,
)
from mlmc_dist.estimators.levels import Level, corrections, read_levels, series_of, tagged
from mlmc_dist.estimators.rationing import Ration
from mlmc_dist.estimators.rules import Rule

HOPELESS_COST = 1e13
"""Without a `max_cost`, a job that would cost more than this is refused."""

_GROWTH = 64  # of a level's samples in one round, so that a poor first variance wastes little
_THIN_GROWTH = 8
_BLIND_COST = 2**24  # to spend on a level in search of any variance at all
_MANY_SAMPLES = 2**20


@dataclass(frozen=True)
class Adaptive:
    granule: ClassVar[int] = 2
    """The fewest samples of a level."""

    rule: Rule
    rmse: float
    pilot: int
    first_levels: tuple[int, ...]
    """The levels to start with. Further ones follow the last, one by one."""
    max_level: int
    max_cost: float | None = None
    """A cost to spend in full if need be, and never to pass."""
    tag: str = ""
    known_bias: float | None = None
    """The finest level's bias, if it was measured elsewhere."""

    def plan(self, ledger: Ledger) -> Plan:
        levels, room = self._levels(ledger), max(0.0, (self.max_cost or math.inf) - spent(ledger))
        ration = Ration(room, self.rule.hierarchy.cost, self.granule)
        if not levels:
            return ration.pilot(self._pilots(telescope(self.first_levels)))
        if any(math.isnan(level.variance) for level in levels):
            blind = (level for level in levels if level.samples * level.sample_cost < _BLIND_COST)
            wanted = {self._series(level): _THIN_GROWTH * level.samples for level in blind}
            return ration.round(wanted, ledger)
        if self.is_hopeless(ledger):
            return {}
        wanted = self._top_up(levels)
        if self._can_refine(levels):
            bias = self.rule.sure_bias(levels) if wanted else self._bias(levels)
            if not bias <= self._tolerance(levels):
                wanted |= self._refine(levels)
        return ration.round(wanted, ledger)

    def forecast(self, ledger: Ledger) -> float:
        return min(self._need(ledger), self.max_cost or math.inf)

    def judge(self, ledger: Ledger) -> Estimate:
        estimate = summarise(tagged(ledger, self.tag), self.rule, spent(ledger))
        if estimate.status == UNRESOLVED:
            return estimate
        levels, terms = self._levels(ledger), self.rule.cautious(estimate.levels)
        if not math.isnan(estimate.price):
            estimate = replace(estimate, levels=terms, std_error=total(terms).std_error)
        if self.known_bias is not None:
            estimate = replace(estimate, bias=self.known_bias)
        elif estimate.bias > 0:
            estimate = replace(estimate, bias=self._stated_bias(levels, estimate))
        floor = self._rounding(levels)
        if max(estimate.rmse, floor) <= self.rmse:
            if estimate.bias and (bias := self.rule.overlooked_bias(levels)) > 3 * self.rmse:
                return replace(estimate, bias=bias).failing(
                    "biased",
                    f"The algorithm stopped, but its corrections imply a bias of up to {bias:.2g}. "
                    "Leave method.algorithm out.",
                )
            return replace(estimate, status=CONVERGED)
        if math.isnan(estimate.bias) and max(estimate.std_error, floor) <= self.rmse:
            warning = "One level cannot show its own bias, so std_error leaves that out."
            return replace(estimate, warnings=(warning,))
        return estimate.failing(*self._shortfall(ledger, estimate))

    def is_hopeless(self, ledger: Ledger) -> bool:
        if self.max_cost is not None:
            return False
        is_too_fine = self.rmse < self._rounding(self._levels(ledger))
        return is_too_fine or self._need(ledger) > HOPELESS_COST

    def least_cost(self) -> float:
        """Of the smallest pilot that gives a variance."""
        return self.granule * sum(map(self.rule.hierarchy.cost, telescope(self.first_levels)))

    def foreseen_level(self, ledger: Ledger) -> int:
        levels = self._levels(ledger)
        return max(self._coming(levels), default=levels[-1].term.fine)

    def _shortfall(self, ledger: Ledger, estimate: Estimate) -> tuple[str, str]:
        """The status and the warning of a run that has missed its target."""
        levels, need = self._levels(ledger), self._need(ledger)
        target = f"an rmse of {self.rmse:.3g}"
        if self.rmse < (floor := self._rounding(levels)):
            return "max_cost" if self.max_cost else "too_costly", (
                f"Reaching {target} would cost about {need:.2g} steps, and rounding in the noise "
                f"would then exceed it. Raise method.rmse to over {floor:.2g}."
            )
        if self.is_hopeless(ledger):
            return "too_costly", (
                f"Reaching {target} would cost about {need:.2g} steps, so the run was refused "
                "after its pilot. Raise method.rmse, or set method.max_cost to go on."
            )
        if levels and not self._can_refine(levels) and estimate.std_error <= self.rmse:
            return "max_level", (
                f"Level {levels[-1].term.fine} is the finest allowed, and its bias of about "
                f"{estimate.bias:.2g} rules out {target}. Allow finer ones, or raise method.rmse."
            )
        remedy = f" to about {need:.2g}" if need > (self.max_cost or 0) else ""
        return "max_cost", (
            f"The run's cost ran out before it reached {target}. Raise method.max_cost{remedy}."
        )

    def _levels(self, ledger: Ledger) -> list[Level]:
        return read_levels(tagged(ledger, self.tag), self.rule.hierarchy)

    def _series(self, level: Level) -> Series:
        return Series(level.term, self.tag)

    def _pilots(self, terms: Sequence[Term]) -> dict[Series, int]:
        certain = self.rule.hierarchy.is_certain
        return {
            s: self.granule if certain(s.term) else self.pilot for s in series_of(terms, self.tag)
        }

    def _refine(self, levels: Sequence[Level]) -> dict[Series, int]:
        """The first samples of the next level, and of any more that are sure to follow."""
        finest = levels[-1].term.fine
        last = max([finest + 1, *self._coming(levels)[:-1]])
        return self._pilots(telescope(range(finest, last + 1))[1:])

    def _bias(self, levels: Sequence[Level]) -> float:
        if self.known_bias is not None:
            return self.known_bias
        bias = estimate_bias(levels, self.rule)
        return self.rule.tested_bias(levels) if bias > 0 else bias

    def _stated_bias(self, levels: Sequence[Level], estimate: Estimate) -> float:
        """With what the noise may hide, as far as the target has room: beyond that, the noise may
        as well explain it, and the tested bias stands."""
        left = 0.999 * math.sqrt(max(0.0, self.rmse**2 - estimate.std_error**2))
        wary = max(estimate.bias, self.rule.hidden_bias(levels))
        return max(self._bias(levels), min(wary, max(left, self._tolerance(levels))))

    def _rounding(self, levels: Sequence[Level]) -> float:
        """The least rmse that rounding cannot spoil."""
        spread = math.sqrt(levels[-1].moments.fine.variance) if levels else 0.0
        return self.rule.hierarchy.precision * spread

    def _affordable(self, levels: Sequence[Level]) -> float:
        """The least standard error that `max_cost` can buy. To aim far below it would spread the
        cost badly, over the wrong levels and over finer ones than it can resolve."""
        variances = [level.observed for level in self.rule.weighted(levels)]
        costs = [level.sample_cost for level in levels]
        return difficulty(variances, costs) / math.sqrt(self.max_cost or math.inf)

    def _tolerance(self, levels: Sequence[Level]) -> float:
        return math.sqrt(self.rule.bias_share(levels)) * max(self.rmse, self._affordable(levels))

    def _can_refine(self, levels: Sequence[Level]) -> bool:
        finest = levels[-1].term.fine
        return finest < self.max_level and not self.rule.hierarchy.is_exact(finest)

    def _variance_target(self, levels: Sequence[Level]) -> float:
        """What the bias leaves of the mean square error."""
        share, bias = self.rule.bias_share(levels), self._bias(levels)
        if math.isnan(bias) or self.rule.hierarchy.is_exact(levels[-1].term.fine):
            share = 0.0
        elif not self._can_refine(levels) and bias < 0.85 * self.rmse:
            share = max(share, (bias / self.rmse) ** 2)
        return (1 - share) * self.rmse**2

    def _top_up(self, levels: Sequence[Level]) -> dict[Series, int]:
        variances = self.rule.planning_variances(self.rule.weighted(levels))
        target = max(self._variance_target(levels), 0.9 * self._affordable(levels) ** 2)
        if sum(v / level.samples for v, level in zip(variances, levels, strict=True)) < target:
            return {}
        # A hundredth to spare saves most last rounds.
        optimal = for_variance(variances, self.rule.costs(levels), 0.99 * target)
        cost = sum(n * level.sample_cost for n, level in zip(optimal, levels, strict=True))
        if self.max_cost and cost > self.max_cost:  # or the limit on growth would even them out
            optimal = [n * self.max_cost / cost for n in optimal]
        short = [(level, n) for level, n in zip(levels, optimal, strict=True) if n > level.samples]
        growth = _THIN_GROWTH if any(level.is_thin for level, _ in short) else _GROWTH
        return {self._series(one): math.ceil(min(n, growth * one.samples)) for one, n in short}

    def _need(self, ledger: Ledger) -> float:
        """A hopeful estimate of the whole cost, with the levels that are surely still to come."""
        if not (levels := self._levels(ledger)):
            return math.nan
        variances = [level.observed for level in self.rule.weighted(levels)]
        costs, have = [x.sample_cost for x in levels], [x.samples for x in levels]
        elsewhere = spent(ledger) - sum(n * cost for n, cost in zip(have, costs, strict=True))
        if coming := self._coming(levels):
            beta, hierarchy = self.rule.rates(levels).beta, self.rule.hierarchy
            for fine in coming:
                variances.append(variances[-1] / hierarchy.refinement ** (beta if beta > 1 else 1))
                costs.append(hierarchy.cost(Term(fine, fine - 1)))
                have.append(self.pilot)
        need = self._cost_to_reach(self._variance_target(levels), variances, costs, have)
        return max(elsewhere + need + sum(map(self._further_need, levels)), spent(ledger))

    def _further_need(self, level: Level) -> float:
        """A level that stays thin needs samples until one unseen event would not matter."""
        if level.samples < _MANY_SAMPLES or not level.allowance > 0:
            return 0.0
        return math.sqrt(level.allowance * level.samples) / self.rmse * level.sample_cost

    def _cost_to_reach(
        self, target: float, variances: Sequence[float], costs: Sequence[float], have: Sequence[int]
    ) -> float:
        return difficulty(variances, costs) ** 2 / target

    def _coming(self, levels: Sequence[Level]) -> range:
        """The levels that the bias will surely call for."""
        hierarchy, finest = self.rule.hierarchy, levels[-1].term.fine
        if not (corrections(levels) and self._can_refine(levels)):
            return range(0)
        excess = max(1.0, self.rule.sure_bias(levels) / self._tolerance(levels))
        alpha = max(hierarchy.weak_order or 2, self.rule.rates(levels).alpha)
        more = math.ceil(math.log(excess, hierarchy.refinement) / alpha)
        return range(finest + 1, min(finest + more, self.max_level) + 1)
