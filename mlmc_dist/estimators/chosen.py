"""MLMC on levels and weights that a pilot chooses.

The pilot's samples are not in the price, so neither choice can bias it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Entry, Ledger, asks_for_more, spent
from mlmc_dist.core.moments import PRICE, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.allocation import for_budget
from mlmc_dist.estimators.estimate import Estimate, summarise
from mlmc_dist.estimators.levels import Level, read_levels, series_of, tagged
from mlmc_dist.estimators.rules import Rule
from mlmc_dist.estimators.subsets import Route, best_routes, extend
from mlmc_dist.estimators.survey import SURVEY, Surveyed
from mlmc_dist.estimators.vectors import leading, vector_sizes

_PILOT = "pilot"
_PILOT_SHARE = 0.05  # of the run's cost, for terms that skip levels
_FEWEST_SAMPLES = 200


def all_terms(levels: Sequence[int]) -> list[Term]:
    """Every term that ends on one of the levels, and starts on another or on none."""
    return [*map(Term, levels), *(Term(fine, coarse) for coarse, fine in combinations(levels, 2))]


def _read_pilots(entries: Mapping[Term, Entry], hierarchy: Hierarchy) -> dict[Term, Level]:
    """A term's fine side also serves as a pilot of that level alone."""
    figure = leading(entries.items(), PRICE)
    entries = {
        term: entry._replace(tally={PRICE: moments_of(entry.tally, figure)})
        for term, entry in entries.items()
    }
    pilots = dict(entries)
    for term, entry in sorted(entries.items(), key=lambda pair: (-pair[1].samples, str(pair[0]))):
        sides = moments_of(entry.tally)
        alone = {PRICE: sides._replace(correction=sides.fine)}
        pilots.setdefault(Term(term.fine), entry._replace(tally=alone))
    adjacent = [(term, entry) for term, entry in entries.items() if term.coarse == term.fine - 1]

    def read(term: Term) -> Level:
        """After the corrections beneath it, which tell how large a rare event might be."""
        beneath = [pair for pair in adjacent if pair[0].fine <= (term.coarse or 0)]
        return read_levels([*beneath, (term, pilots[term])], hierarchy)[-1]

    return {term: read(term) for term in pilots}


@dataclass(frozen=True)
class AtBudget:
    """The least variance that `budget` fine steps can buy on the last of `levels`."""

    rule: Rule
    levels: tuple[int, ...]
    budget: float
    pilot: int
    choose: bool
    """Whether any subset of the levels will do."""
    weighted: bool

    def plan(self, ledger: Ledger) -> Plan:
        if not ledger:
            return dict.fromkeys(series_of(self._terms(), _PILOT), self.pilot)
        rule, pilots = self._chosen(ledger)
        variances = [level.variance for level in rule.weighted(pilots)]
        counts = for_budget(variances, [rule.hierarchy.cost(x.term) for x in pilots], self.budget)
        return dict(zip(series_of(level.term for level in pilots), counts, strict=True))

    def forecast(self, ledger: Ledger) -> float:
        return self.budget + self.pilot * sum(map(self.rule.hierarchy.cost, self._terms()))

    def judge(self, ledger: Ledger) -> Estimate:
        entries = tagged(ledger, "")
        return summarise(entries, self._chosen(ledger)[0] if entries else self.rule, spent(ledger))

    def _terms(self) -> Sequence[Term]:
        return all_terms(self.levels) if self.choose else telescope(self.levels)

    def _chosen(self, ledger: Ledger) -> tuple[Rule, list[Level]]:
        hierarchy, terms = self.rule.hierarchy, self._terms()
        pilots = _read_pilots(dict(tagged(ledger, _PILOT)), hierarchy)
        terms = [term for term, _ in tagged(ledger, "")] or terms  # a run keeps to its route
        routes = best_routes(map(pilots.__getitem__, terms), hierarchy.cost, weighted=self.weighted)
        weights = routes[self.levels[-1]].weights
        return replace(self.rule, weights=weights), [pilots[term] for term in telescope(weights)]


@dataclass(frozen=True)
class Chosen(Surveyed):
    """Adaptive MLMC that starts from the best route to the level that the survey foresees.

    The route ends in two corrections, the last between adjacent levels, so that the run can still
    measure its own bias and add levels. Costs count the steps of both paths.
    """

    choose: bool
    weighted: bool

    def plan_after_survey(self, ledger: Ledger) -> Plan:
        if self.is_surveying(ledger):
            ordinary, limit = self.on_survey.plan(ledger), self.main.max_cost or math.inf
            if not asks_for_more(ordinary, ledger) or self.forecast(ledger) >= limit:
                return ordinary  # the survey is enough, or a second start cannot be afforded
            if PRICE in vector_sizes(tagged(ledger, SURVEY)):
                return ordinary  # one component's best route may be another's worst
            if plan := self._further_pilots(ledger):
                return plan
        return self._designed(ledger).plan(ledger)

    def forecast(self, ledger: Ledger) -> float:
        designed = self._designed(ledger).forecast(ledger) if self.has_begun(ledger) else math.nan
        return super().forecast(ledger) if math.isnan(designed) else designed

    def judge(self, ledger: Ledger) -> Estimate:
        return (self._designed(ledger) if self.has_begun(ledger) else self.on_survey).judge(ledger)

    def _further_pilots(self, ledger: Ledger) -> Plan:
        """The levels up to the foreseen one, and those terms that skip levels and are cheap."""
        main, cost = self.main, self.main.rule.hierarchy.cost
        surveyed = sorted(term.fine for term, _ in tagged(ledger, SURVEY))
        chain = [*surveyed, *range(surveyed[-1] + 1, self.on_survey.foreseen_level(ledger) + 1)]
        further = telescope(chain)[len(surveyed) :]
        counts = {term: main.rule.hierarchy.pilot(term, main.pilot) for term in further}
        skipping = [x for x in all_terms(chain[:-1]) if x.fine > (x.coarse or 0) + 1]
        skipping = [term for term in skipping if self.choose and term.coarse is not None]
        share = _PILOT_SHARE * self.forecast(ledger) / max(1, len(skipping))
        for term in skipping:
            if (samples := min(10 * main.pilot, int(share / cost(term)))) >= _FEWEST_SAMPLES:
                counts[term] = samples
        if sum(n * cost(term) for term, n in counts.items()) > (main.max_cost or math.inf) / 4:
            return {}
        return {Series(term, _PILOT): samples for term, samples in counts.items()}

    def _designed(self, ledger: Ledger) -> Adaptive:
        entries = dict(tagged(ledger, SURVEY) + tagged(ledger, _PILOT))
        pilots = _read_pilots(entries, self.main.rule.hierarchy)
        chain = sorted(term.fine for term, _ in tagged(ledger, self.main.tag))
        route = Route(0.0, {})
        for term in telescope(chain or self._best_chain(pilots)):
            if term in pilots:
                route = extend(route, pilots[term], self._work(term), weighted=self.weighted)
        rule = replace(self.main.rule, weights=route.weights, work=self._work)
        return replace(self.main, rule=rule, first_levels=tuple(route.weights), scouted=False)

    def _best_chain(self, pilots: Mapping[Term, Level]) -> list[int]:
        levels = sorted({term.fine for term in pilots})
        if not self.choose or len(levels) < 3:
            return levels
        *_, last, finest = levels
        allowed = (level for term, level in pilots.items() if term != Term(last))
        return [*best_routes(allowed, self._work, weighted=self.weighted)[last].weights, finest]

    def _work(self, term: Term) -> float:
        cost = self.main.rule.hierarchy.cost
        return cost(term) + (0 if term.coarse is None else cost(Term(term.coarse)))
