"""The estimator of a run's statistics. It puts each to an estimator of means, and takes whatever
samples any of them asks for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mlmc_dist.core.bins import Bins
from mlmc_dist.core.failures import FAILURES
from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more, is_same, spent
from mlmc_dist.core.moments import COST, PRICE
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.allocation import BudgetCap, most_of, series_of
from mlmc_dist.estimators.bias import Rates, Rule
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED, HEAVY_TAIL, UNRESOLVED, Estimate
from mlmc_dist.estimators.level_choice import later_start
from mlmc_dist.estimators.statistics.distribution import Distribution
from mlmc_dist.estimators.statistics.influence import INFLUENCES, Influence, located
from mlmc_dist.estimators.statistics.inversion import Inversion
from mlmc_dist.estimators.statistics.means import Mean, guard
from mlmc_dist.estimators.statistics.rare_inner import RareInner
from mlmc_dist.estimators.statistics.stages import Stages, Statistic, has_focus, is_sought
from mlmc_dist.estimators.statistics.verdict import (
    ROUNDING,
    STUCK,
    UNGUARDED,
    UNREACHED,
    Finding,
    Findings,
    verdict,
)
from mlmc_dist.estimators.variance import corrections, read_levels, tagged

KEPT = 4096
"""The most samples of a term that are kept as they are."""

_MOST_STAGES = 8
_LEAST_FALL, _MOST_FALL = 0.9, 0.5  # of a mean's error in one round, beyond its first target
_VAGUE = 8  # times the rmse: the doubt about a threshold that a sampler should not focus on


@dataclass(frozen=True)
class Statistical:
    mean: Adaptive
    """It chooses the first levels, and its like serve every statistic."""
    stages: Stages
    serves_mean: bool
    """Whether the target of `mean` is to be met too."""
    may_start_later: bool
    """Whether the job leaves the first level open."""
    _last_read: list["_Round"] = field(default_factory=list, init=False, repr=False, compare=False)

    def plan(self, ledger: Ledger) -> Plan:
        return self._read(ledger).planned

    def forecast(self, ledger: Ledger) -> float:
        return min(self._read(ledger).need(), self.mean.max_cost or math.inf)

    def judge(self, ledger: Ledger) -> Estimate:
        return self.findings(ledger).mean

    def findings(self, ledger: Ledger) -> Findings:
        """In mid-round, the series that were opened last are left out until the rest add up."""
        earlier = (dict(list(ledger.items())[:n]) for n in range(len(ledger), 0, -1))
        whole = next((x for x in map(self._read, earlier) if x.has_begun), None)
        found = (whole or self._read(ledger)).findings
        return found._replace(mean=replace(found.mean, cost=spent(ledger)))

    def _read(self, ledger: Ledger) -> "_Round":
        """The last is kept, since one ledger is planned on, forecast and judged."""
        for known in self._last_read[:]:
            if is_same(known.ledger, ledger):
                return known
        self._last_read[:] = [found := _Round(self, dict(ledger))]
        return found


@dataclass(frozen=True)
class _Round:
    """All that follows from one ledger."""

    whole: Statistical
    ledger: Ledger

    @cached_property
    def planned(self) -> Plan:
        if not self.has_begun:
            return _capped(self._mean.estimator.plan(self._counted))
        if self._stall or not (means := list(self._open_means)):
            return {}
        if later := self._later_start(means):
            return self._placed(later, self._bins) if self._bins else later
        if any(one.is_too_costly for one in means):
            return {}
        if before := [self._mean_of(x) for x in self._before_new_bins()]:
            means = before
        elif self._guard:
            means.append(self._guard)
        wanted = self._cap.round(most_of(one.plan() for one in means), self._counted)
        if before and not asks_for_more(wanted, self._counted):
            return self._afresh()
        return self._placed(wanted, self._bins) if self._bins else self._while_kept(wanted)

    def need(self) -> float:
        if not self.has_begun:
            return math.nan
        needs = (x.need() + spent(self.ledger) - spent(x.ledger) for x in self._open_means)
        return max(spent(self.ledger), *(need for need in needs if need >= 0), 0.0)

    @cached_property
    def findings(self) -> Findings:
        mean = replace(self._mean.estimate, cost=spent(self.ledger))
        if not self.has_begun:
            unknown = [Finding(x, math.nan, math.nan, "max_cost") for x in self.whole.stages.asked]
            return Findings(verdict(mean, unknown, math.nan), unknown, None)
        rows = zip(self.whole.stages.asked, self._influences, self._of_influences, strict=True)
        found, need = [self._finding(*row) for row in rows], self.need()
        rare = RareInner.of(tagged(self._counted, ""), self.whole.mean.rule.hierarchy)
        found = [rare.added_to(one, self._distribution) for one in found]
        if not self.whole.serves_mean:
            mean = replace(mean, status=CONVERGED, warnings=())
        if (guard := self._guard) and guard.estimate.status == "max_cost":
            mean = mean.failing("max_cost", UNGUARDED) if self.whole.mean.max_cost else mean
        mean = verdict(mean, found, need)
        if stall := self._stall:
            mean = replace(mean, status=stall.status, warnings=stall.warnings)
        if need <= (self.whole.mean.max_cost or math.inf) and asks_for_more(
            self.planned, self.ledger
        ):
            mean = replace(mean, status="unfinished", warnings=())
        return Findings(mean, found, self._distribution.curve())

    @cached_property
    def _bins(self) -> Bins | None:
        return self.whole.stages.current(self.ledger)

    @cached_property
    def _counted(self) -> Ledger:
        return self.whole.stages.means(self.ledger)

    @cached_property
    def has_begun(self) -> bool:
        return min((entry.samples for _, entry in tagged(self._counted, "")), default=0) > 1

    @cached_property
    def _cap(self) -> BudgetCap:
        return self.whole.mean.cap(self.ledger)

    @cached_property
    def _distribution(self) -> Distribution:
        rule = self.whole.mean.rule
        levels = read_levels(tagged(self._counted, ""), rule.hierarchy)
        order = rule.order(levels) if corrections(levels) else 1.0
        moves = np.full(len(levels), np.inf)
        if rule.hierarchy.is_expensive:  # many cheap samples show an indicator's own events
            sizes = (math.sqrt(x.bound) + abs(x.mean) for x in levels[1:])
            moves[1:] = [size if size >= 0 else math.inf for size in sizes]
        return self.whole.stages.distribution(self.ledger, order, moves)

    @cached_property
    def _influences(self) -> Sequence[Influence]:
        asked = self.whole.stages.asked
        foci = [x for x in asked if has_focus(x)]
        numbers = (foci.index(x) if has_focus(x) else 0 for x in asked)
        return [
            INFLUENCES[x.name](self._distribution, x, k)
            for x, k in zip(asked, numbers, strict=True)
        ]

    @cached_property
    def _of_influences(self) -> list[Mean]:
        return list(map(self._mean_for, self.whole.stages.asked, self._influences))

    @cached_property
    def _open_means(self) -> Sequence[Mean]:
        means = self._of_influences + [self._mean] * self.whole.serves_mean
        return [one for one in means if not one.is_given_up]

    @cached_property
    def _mean(self) -> Mean:
        return Mean(self._limited(self.whole.mean, self._counted), self._counted)

    @cached_property
    def _guard(self) -> Mean | None:
        levels, hierarchy = self._mean.levels, self.whole.mean.rule.hierarchy
        if hierarchy.is_exact(levels[-1].term.fine) or not levels[0].observed > 0:
            return None
        estimator = guard(self.whole.mean, levels[0], self._influences)
        return Mean(self._limited(estimator, self._counted), self._counted)

    @cached_property
    def _stall(self) -> Estimate | None:
        """The guard's verdict, if it has given up on expensive levels that have no limit."""
        mean, guard = self.whole.mean, self._guard
        if not (guard and mean.rule.hierarchy.is_expensive):
            return None
        is_open = guard.levels[-1].term.fine < mean.max_level
        return guard.estimate if is_open and guard.estimate.status == "max_level" else None

    def _mean_for(self, asked: Statistic, influence: Influence) -> Mean:
        """An influence's target is a first-order guess. What counts is the statistic's own error,
        so a mean that has met the one and not the other goes on."""
        one = self._mean_of(influence)
        if one.is_early or not one.estimator.read(one.ledger).outcome(PRICE).is_met:
            return one
        error = influence.error(one.error)
        if not (error > ROUNDING * asked.rmse > influence.error(0.0)):
            return one
        share = max(min(asked.rmse / error, _LEAST_FALL), _MOST_FALL)
        return self._mean_of(replace(influence, rmse=share * one.error))

    def _mean_of(self, influence: Influence) -> Mean:
        ledger = {}
        for term, moments in zip(self._distribution.terms, influence.terms, strict=True):
            entry = self._counted[Series(term)]
            counts = {name: entry.stats[name] for name in (COST, FAILURES) if name in entry.stats}
            ledger[Series(term)] = entry._replace(stats={PRICE: moments, **counts})
        rule = self._rule(influence.hierarchy, ledger, influence.is_local)
        target = Target(min(max(influence.rmse, 1e-100), 1e100))
        estimator = self._limited(replace(self.whole.mean, rule=rule, target=target), ledger)
        return Mean(estimator, ledger, influence.least, influence.is_undecided, influence.unsampled)

    def _rule(self, hierarchy: Hierarchy, ledger: Ledger, is_local: bool) -> Rule:
        """A tail's corrections are often lost in their noise, and show no order. The bias then
        falls at least as the quantity's own corrections do, in root mean square."""
        whole = self.whole.mean.rule
        strong = whole.rates(self._mean.levels).beta / 2
        least = min(1.0, strong if strong > 0 else 0.0, hierarchy.weak_order or 1.0)
        if self.whole.stages.focuses:  # its full order holds only at a threshold
            order = hierarchy.weak_order or 1.0
            hierarchy = replace(hierarchy, weak_order=order if is_local else min(order, 1.0))
            least = min(order, 1.5 if is_local else 1.0)
        rule = replace(whole, hierarchy=hierarchy)
        steps = corrections(read_levels(tagged(ledger, ""), hierarchy))
        if steps and sum(rule.sure_size(x) > rule.noise(x) for x in steps) < 2:
            return replace(rule, given=Rates(max(rule.order(steps), least)))
        return rule

    def _limited(self, estimator: Adaptive, ledger: Ledger) -> Adaptive:
        """What was spent outside its ledger is not its to spend."""
        limit = estimator.max_cost and self._cap.room + spent(ledger)
        return replace(estimator, max_cost=limit)

    def _later_start(self, means: Sequence[Mean]) -> Plan:
        if not self.whole.may_start_later or any(one.is_early for one in means):
            return {}
        mean, sums = self.whole.mean, [(one.levels, one.rmse) for one in means]
        foreseen = max(one.estimator.read(one.ledger).foreseen_level for one in means)
        limits = mean.max_level, 16 * mean.pilot, self._cap.room
        return _capped(series_of(later_start(sums, mean.rule.hierarchy, foreseen, *limits)))

    def _before_new_bins(self) -> Iterator[Influence]:
        if not self._bins or self._bins.stage >= _MOST_STAGES or not self._affords_new_bins:
            return
        yield from (x.rebin_after for x in self._influences if x.rebin_after)
        stages = self.whole.stages
        for asked, focus in zip(filter(has_focus, stages.asked), self._bins.foci, strict=True):
            if stages.focuses and is_sought(asked) and focus.doubt > _VAGUE * asked.rmse:
                inversion = Inversion(self._distribution, asked.at)
                if inversion.value != focus.at:
                    rmse = max(0.6 * _VAGUE * asked.rmse, focus.doubt / _VAGUE**2)
                    yield located(inversion, focus.at, rmse)

    @property
    def _affords_new_bins(self) -> bool:
        return self._cap.room > 2 * spent(self._counted)

    def _afresh(self) -> Plan:
        """The next stage starts with as many samples as this one has."""
        tag = self.whole.stages.following(self._distribution).tag
        return {Series(term, tag): entry.samples for term, entry in tagged(self._counted, "")}

    def _while_kept(self, wanted: Plan) -> Plan:
        if all(n <= KEPT for series, n in wanted.items() if not series.tag):
            return wanted
        if self._distribution.samples.max() < KEPT / 4:
            return _capped(wanted)
        if self.whole.stages.starts_afresh:
            return self._afresh() if self._affords_new_bins else {}
        return self._placed(wanted, self.whole.stages.following(self._distribution))

    def _placed(self, wanted: Plan, bins: Bins) -> Plan:
        """The samples that the terms still lack go to the series that have the bins."""
        plan = {series: n for series, n in wanted.items() if series.tag}
        for series in (x for x in wanted if not x.tag):
            own = series._replace(tag=bins.tag)
            have, counted = (
                book[key].samples if key in book else 0
                for book, key in ((self._counted, series), (self.ledger, own))
            )
            if wanted[series] > have:
                plan[own] = counted + wanted[series] - have
        return plan

    def _finding(self, asked: Statistic, influence: Influence, one: Mean) -> Finding:
        rmse = math.nan if math.isnan(one.error) else influence.error(one.error) * one.doubt
        status, remark = one.estimate.status, influence.remark
        tail = min(asked.at, 1 - asked.at) * one.levels[0].samples
        if one.is_early and is_sought(asked) and tail < 1:
            rmse, remark = math.nan, UNREACHED.format(asked)
        if one.is_given_up:
            status = UNRESOLVED if influence.is_undecided else HEAVY_TAIL
        elif any(x.is_too_costly for x in self._open_means):
            status = "too_costly"
        elif one.is_early:
            status = "max_cost"
        elif status in (CONVERGED, COMPLETE) and rmse > ROUNDING * asked.rmse:
            status = STUCK if self._affords_new_bins else "max_cost"
        smoothing = influence.bandwidth, influence.unsmoothed_rmse
        return Finding(asked, influence.value, rmse, status, remark, *smoothing)


def _capped(wanted: Plan) -> Plan:
    return {series: n if series.tag else min(n, KEPT) for series, n in wanted.items()}
