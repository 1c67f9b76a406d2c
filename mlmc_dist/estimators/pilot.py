"""Runs in two stages: the adaptive loop as a pilot, and then a run that is designed on it.

The pilot counts in the cost. Its samples are not in the price, so no design can bias that.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, asks_for_more
from mlmc_dist.core.moments import PRICE, Component, QoI
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.allocation import series_of
from mlmc_dist.estimators.estimate import CONVERGED, UNRESOLVED, Estimate, is_whole
from mlmc_dist.estimators.level_choice import (
    PILOT,
    STABILITY,
    LevelSubset,
    all_terms,
    best_subsets,
    extend,
    read_pilots,
)
from mlmc_dist.estimators.variance import Level, tagged
from mlmc_dist.estimators.vectors import vector_sizes

PILOT_RUN, _ALONE = "survey", "standard"
"""The tags of a pilot run's samples, and of those of standard Monte Carlo."""

ROUGHNESS = 5  # times the target, so that a pilot run costs a twenty-fifth of the whole

_SKIPPING_SHARE = 0.05  # of the run's cost, for the pilots of terms that skip levels
_FEWEST_SKIPPING = 200  # samples, since with fewer the noise would choose the levels


@dataclass(frozen=True)
class Piloted(ABC):
    """The pilot run closes once anything else is sampled, so that a resume to a smaller error keeps
    the design, and with it every sample."""

    main: Adaptive
    """The target and the limits."""

    @abstractmethod
    def plan_after_pilot(self, ledger: Ledger) -> Plan: ...

    @abstractmethod
    def judge(self, ledger: Ledger) -> Estimate: ...

    @cached_property
    def on_pilot(self) -> Adaptive:
        """The ordinary estimator with the run's own target, on the pilot run's samples."""
        return replace(self.main, tag=PILOT_RUN)

    def plan(self, ledger: Ledger) -> Plan:
        if self.is_piloting(ledger):
            if self.on_pilot.read(ledger).is_hopeless:
                return {}
            main = self.main
            limit = main.max_cost and max(main.max_cost / 4, main.least_cost())
            rough = replace(self.on_pilot, target=main.target.loosened(ROUGHNESS), max_cost=limit)
            if asks_for_more(plan := rough.plan(ledger), ledger):
                return plan
            if self.on_pilot.judge(ledger).status == UNRESOLVED:
                return {}
        return self.plan_after_pilot(ledger)

    def forecast(self, ledger: Ledger) -> float:
        return self.on_pilot.forecast({s: e for s, e in ledger.items() if _is_of_pilot(s)})

    def is_piloting(self, ledger: Ledger) -> bool:
        return all(map(_is_of_pilot, ledger))

    def has_begun(self, ledger: Ledger) -> bool:
        return bool(tagged(ledger, self.main.tag))


def _is_of_pilot(series: Series) -> bool:
    return series.tag.startswith((PILOT_RUN, STABILITY))


@dataclass(frozen=True)
class Chosen(Piloted):
    """Adaptive MLMC that starts from the best subset up to the level that the pilot foresees.

    The subset ends in two corrections, the last between adjacent levels, so that the run can still
    measure its own bias and add levels. Costs count the steps of both paths.
    """

    choose: bool
    weighted: bool

    def plan_after_pilot(self, ledger: Ledger) -> Plan:
        if self.is_piloting(ledger):
            ordinary, limit = self.on_pilot.plan(ledger), self.main.max_cost or math.inf
            if not asks_for_more(ordinary, ledger) or self.forecast(ledger) >= limit:
                return ordinary  # the pilot is enough, or a second start cannot be afforded
            if PRICE in vector_sizes(tagged(ledger, PILOT_RUN)):
                return ordinary  # one component's best subset may be another's worst
            if plan := self._further_pilots(ledger):
                return plan
        return self._designed(ledger).plan(ledger)

    def forecast(self, ledger: Ledger) -> float:
        designed = self._designed(ledger).forecast(ledger) if self.has_begun(ledger) else math.nan
        return super().forecast(ledger) if math.isnan(designed) else designed

    def judge(self, ledger: Ledger) -> Estimate:
        is_ready = is_whole(tagged(ledger, self.main.tag))
        return (self._designed(ledger) if is_ready else self.on_pilot).judge(ledger)

    def _further_pilots(self, ledger: Ledger) -> Plan:
        """The levels up to the foreseen one, and those terms that skip levels and are cheap."""
        main, cost = self.main, self.main.rule.hierarchy.cost
        piloted = sorted(term.fine for term, _ in tagged(ledger, PILOT_RUN))
        chain = [*piloted, *range(piloted[-1] + 1, self.on_pilot.read(ledger).foreseen_level + 1)]
        further = telescope(chain)[len(piloted) :]
        counts = {term: main.rule.hierarchy.pilot(term, main.pilot) for term in further}
        skipping = [x for x in all_terms(chain[:-1]) if x.fine > (x.coarse or 0) + 1]
        skipping = [term for term in skipping if self.choose and term.coarse is not None]
        share = _SKIPPING_SHARE * self.forecast(ledger) / max(1, len(skipping))
        for term in skipping:
            if (samples := min(10 * main.pilot, int(share / cost(term)))) >= _FEWEST_SKIPPING:
                counts[term] = samples
        if sum(n * cost(term) for term, n in counts.items()) > (main.max_cost or math.inf) / 4:
            return {}
        return series_of(counts, PILOT)

    def _designed(self, ledger: Ledger) -> Adaptive:
        entries = dict(tagged(ledger, PILOT_RUN) + tagged(ledger, PILOT))
        pilots = read_pilots(entries, self.main.rule.hierarchy)
        chain = sorted(term.fine for term, _ in tagged(ledger, self.main.tag))
        subset = LevelSubset(0.0, {})
        for term in telescope(chain or self._best_chain(pilots)):
            if term in pilots:
                subset = extend(subset, pilots[term], self._work(term), weighted=self.weighted)
        rule = replace(self.main.rule, weights=subset.weights, work=self._work)
        return replace(
            self.main, rule=rule, first_levels=tuple(subset.weights), seeks_stable_level=False
        )

    def _best_chain(self, pilots: Mapping[Term, Level]) -> list[int]:
        levels = sorted({term.fine for term in pilots})
        if not self.choose or len(levels) < 3:
            return levels
        *_, last, finest = levels
        allowed = (level for term, level in pilots.items() if term != Term(last))
        return [*best_subsets(allowed, self._work, weighted=self.weighted)[last].weights, finest]

    def _work(self, term: Term) -> float:
        cost = self.main.rule.hierarchy.cost
        return cost(term) + (0 if term.coarse is None else cost(Term(term.coarse)))


@dataclass(frozen=True)
class Standard:
    """Standard Monte Carlo. One grid cannot show its own bias, so a `search` by MLMC finds it."""

    search: Adaptive

    def plan(self, ledger: Ledger) -> Plan:
        if asks_for_more(plan := self.search.plan(ledger), ledger):
            return plan
        return alone.plan(ledger) if (alone := self._alone(ledger)) else {}

    def forecast(self, ledger: Ledger) -> float:
        return self._stage(ledger).forecast(ledger)

    def judge(self, ledger: Ledger) -> Estimate:
        return self._stage(ledger).judge(ledger)

    def _stage(self, ledger: Ledger) -> Adaptive:
        alone = self._alone(ledger)
        return alone if alone and is_whole(tagged(ledger, alone.tag)) else self.search

    def _alone(self, ledger: Ledger) -> Adaptive | None:
        """The estimator on the search's finest level, unless the search has failed."""
        found = self.search.judge({s: x for s, x in ledger.items() if not s.tag.startswith(_ALONE)})
        if found.status not in (CONVERGED, "max_level") or len(found.levels) == 1:
            return None
        finest = found.levels[-1].term.fine
        biases: dict[QoI, float] = {PRICE: found.bias}
        biases.update(found.output_biases.items())
        for name, vector in found.vectors.items():
            biases.update((Component(name, k), x) for k, x in enumerate(vector.bias.tolist()))
        return replace(
            self.search,
            first_levels=(finest,),
            max_level=finest,
            tag=f"{_ALONE} {finest}",
            known_biases=biases,
            seeks_stable_level=False,
        )
