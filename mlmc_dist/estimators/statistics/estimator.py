"""The estimator of a run's statistics. It puts each to an estimator of means, and takes whatever
samples any of them asks for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mlmc_dist.core.bins import Bins
from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more, spent
from mlmc_dist.core.moments import COST, PRICE
from mlmc_dist.core.terms import Series
from mlmc_dist.estimators.adaptive import HOPELESS_COST, Adaptive
from mlmc_dist.estimators.estimate import UNRESOLVED, Estimate
from mlmc_dist.estimators.levels import corrections, read_levels, tagged
from mlmc_dist.estimators.rationing import Ration
from mlmc_dist.estimators.statistics.distribution import Distribution
from mlmc_dist.estimators.statistics.influence import INFLUENCES, located
from mlmc_dist.estimators.statistics.inversion import Inversion
from mlmc_dist.estimators.statistics.proxy import Proxy, Statistic
from mlmc_dist.estimators.statistics.stages import Stages, has_focus, is_sought
from mlmc_dist.estimators.statistics.verdict import Finding, Findings, verdict
from mlmc_dist.estimators.target import Target

KEPT = 4096
"""The most samples of a term that are kept as they are."""

_MOST_STAGES = 8
_VAGUE = 8  # times the rmse: the doubt about a threshold that a sampler should not focus on
_GUARD = 3  # times the statistics' relative error, for that of the mean
_PATIENCE = 2**28  # steps to spend on telling which side of a gap a quantile lies


@dataclass(frozen=True)
class Statistical:
    mean: Adaptive
    """It chooses the first levels, and its like serve every statistic."""
    stages: Stages
    serves_mean: bool
    """Whether the target of `mean` is to be met too."""

    def plan(self, ledger: Ledger) -> Plan:
        return _Round(self, ledger).plan()

    def forecast(self, ledger: Ledger) -> float:
        return min(_Round(self, ledger).need(), self.mean.max_cost or math.inf)

    def judge(self, ledger: Ledger) -> Estimate:
        return self.findings(ledger).mean

    def findings(self, ledger: Ledger) -> Findings:
        return _Round(self, ledger).findings()


@dataclass(frozen=True)
class _Task:
    """An estimator of means, with the ledger that it would have kept."""

    estimator: Adaptive
    ledger: Ledger
    least: int = 0

    @property
    def first(self) -> Series:
        return next(series for series in self.ledger if not series.tag)

    @property
    def is_early(self) -> bool:
        return self.ledger[self.first].samples < self.least

    def plan(self) -> Plan:
        return {self.first: self.least} if self.is_early else self.estimator.plan(self.ledger)

    def need(self) -> float:
        if self.is_early:
            return spent(self.ledger) + self.least * self.ledger[self.first].mean_cost
        return replace(self.estimator, max_cost=None).forecast(self.ledger)

    def is_hopeless(self) -> bool:
        if self.is_early and self.estimator.max_cost is None:
            return self.need() > HOPELESS_COST * self.estimator.cost_unit
        return self.estimator.is_hopeless(self.ledger)


@dataclass(frozen=True)
class _Round:
    """All that follows from one ledger."""

    whole: Statistical
    ledger: Ledger

    def plan(self) -> Plan:
        if not self._has_begun:
            return _capped(self._mean.estimator.plan(self._means))
        tasks = self._tasks + [self._mean] * self.whole.serves_mean
        if any(task.is_hopeless() for task in tasks) or any(map(self._is_stuck, self._proxies)):
            return {}
        if before := [self._task(x) for x in self._before_new_bins()]:
            tasks = before
        elif self._guard:
            tasks.append(self._guard)
        wanted: dict[Series, int] = {}
        for plan in (task.plan() for task in tasks):
            wanted |= {series: max(n, wanted.get(series, 0)) for series, n in plan.items()}
        mean = self.whole.mean
        wanted = dict(Ration(self._room, mean.rule.hierarchy.cost, 2).round(wanted, self._means))
        if before and not asks_for_more(wanted, self._means):
            return self._afresh()
        return self._placed(wanted, self._bins) if self._bins else self._while_kept(wanted)

    def need(self) -> float:
        if not self._has_begun:
            return math.nan
        tasks = self._tasks + [self._mean] * self.whole.serves_mean
        needs = (task.need() + spent(self.ledger) - spent(task.ledger) for task in tasks)
        return max(spent(self.ledger), *(need for need in needs if need >= 0), 0.0)

    def findings(self) -> Findings:
        mean = replace(self._mean.estimator.judge(self._means), cost=spent(self.ledger))
        if not self._has_begun:
            unknown = [Finding(x, math.nan, math.nan, "max_cost") for x in self.whole.stages.asked]
            return verdict(mean, unknown, None, math.nan, self.whole.serves_mean)
        rows = zip(self.whole.stages.asked, self._proxies, self._tasks, strict=True)
        found = [self._finding(*row) for row in rows]
        return verdict(mean, found, self._distribution.curve(), self.need(), self.whole.serves_mean)

    @cached_property
    def _bins(self) -> Bins | None:
        return self.whole.stages.current(self.ledger)

    @cached_property
    def _means(self) -> Ledger:
        return self.whole.stages.means(self.ledger)

    @cached_property
    def _has_begun(self) -> bool:
        return min((entry.samples for _, entry in tagged(self._means, "")), default=0) > 1

    @property
    def _room(self) -> float:
        return max(0.0, (self.whole.mean.max_cost or math.inf) - spent(self.ledger))

    @cached_property
    def _distribution(self) -> Distribution:
        rule = self.whole.mean.rule
        levels = read_levels(tagged(self._means, ""), rule.hierarchy)
        order = rule.order(levels) if corrections(levels) else 1.0
        return self.whole.stages.distribution(self.ledger, order)

    @cached_property
    def _proxies(self) -> Sequence[Proxy]:
        asked = self.whole.stages.asked
        foci = [x for x in asked if has_focus(x)]
        numbers = (foci.index(x) if has_focus(x) else 0 for x in asked)
        return [
            INFLUENCES[x.name](self._distribution, x, k)
            for x, k in zip(asked, numbers, strict=True)
        ]

    @cached_property
    def _tasks(self) -> list[_Task]:
        return list(map(self._task, self._proxies))

    @cached_property
    def _mean(self) -> _Task:
        return self._limited(self.whole.mean, self._means)

    @cached_property
    def _guard(self) -> _Task | None:
        """The mean, about as accurately as the statistics. Its corrections show a bias that an
        indicator's hide, as where no coarse grid reaches a threshold."""
        found = self._distribution
        if found.hierarchy.is_exact(found.terms[-1].fine):
            return None
        spreads = ((x.rmse, math.sqrt(x.terms[0].fine.variance)) for x in self._proxies)
        share = min([0.25, *(_GUARD * rmse / spread for rmse, spread in spreads if spread > 0)])
        levels = read_levels(tagged(self._means, ""), found.hierarchy)
        spread = max(found.bins.spread, math.sqrt(levels[0].moments.fine.variance))
        guard = self._limited(replace(self.whole.mean, target=Target(share * spread)), self._means)
        return None if any(math.isnan(level.variance) for level in levels) else guard

    def _task(self, proxy: Proxy) -> _Task:
        ledger = {}
        for term, moments in zip(self._distribution.terms, proxy.terms, strict=True):
            entry = self._means[Series(term)]
            costs = {COST: entry.tally[COST]} if COST in entry.tally else {}
            ledger[Series(term)] = entry._replace(tally={PRICE: moments, **costs})
        rule = replace(self.whole.mean.rule, hierarchy=proxy.hierarchy)
        target = Target(min(proxy.rmse, 1e100))
        return self._limited(
            replace(self.whole.mean, rule=rule, target=target), ledger, proxy.least
        )

    def _limited(self, estimator: Adaptive, ledger: Ledger, least: int = 0) -> _Task:
        """What was spent outside its ledger is not its to spend."""
        limit = estimator.max_cost and self._room + spent(ledger)
        return _Task(replace(estimator, max_cost=limit), ledger, least)

    def _is_stuck(self, proxy: Proxy) -> bool:
        mean = self.whole.mean
        is_late = mean.max_cost is None and spent(self.ledger) > _PATIENCE * mean.cost_unit
        return is_late and proxy.is_undecided

    def _before_new_bins(self) -> Iterator[Proxy]:
        if not self._bins or self._bins.stage >= _MOST_STAGES or not self._affords_new_bins:
            return
        yield from (x.rebin_after for x in self._proxies if x.rebin_after)
        stages = self.whole.stages
        for asked, focus in zip(filter(has_focus, stages.asked), self._bins.foci, strict=True):
            if stages.focuses and is_sought(asked) and focus.doubt > _VAGUE * asked.rmse:
                inversion = Inversion(self._distribution, asked.at)
                if inversion.value != focus.at:
                    rmse = max(0.6 * _VAGUE * asked.rmse, focus.doubt / _VAGUE**2)
                    yield located(inversion, focus.at, rmse)

    @property
    def _affords_new_bins(self) -> bool:
        return self._room > 2 * spent(self._means)

    def _afresh(self) -> Plan:
        """The next stage starts with as many samples as this one has."""
        tag = self.whole.stages.following(self._distribution).tag
        return {Series(term, tag): entry.samples for term, entry in tagged(self._means, "")}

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
                for book, key in ((self._means, series), (self.ledger, own))
            )
            if wanted[series] > have:
                plan[own] = counted + wanted[series] - have
        return plan

    def _finding(self, asked: Statistic, proxy: Proxy, task: _Task) -> Finding:
        estimate: Estimate = task.estimator.judge(task.ledger)
        error = estimate.std_error if math.isnan(estimate.bias) else estimate.rmse
        rmse = math.nan if task.is_early or math.isnan(error) else proxy.error(error)
        status = estimate.status
        if self._is_stuck(proxy):
            status = UNRESOLVED
        elif task.is_early or any(x.is_hopeless() for x in self._tasks):
            status = "max_cost" if self.whole.mean.max_cost else "too_costly"
        return Finding(asked, proxy.value, rmse, status, proxy.remark)


def _capped(wanted: Plan) -> Plan:
    return {series: n if series.tag else min(n, KEPT) for series, n in wanted.items()}
