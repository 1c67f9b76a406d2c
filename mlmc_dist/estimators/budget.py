"""A pilot, and then the least variance that a set cost can buy (Inui 2018, eq. 8): on the best
subset of the levels, or on each subset of a sweep. No pilot's sample is in a price."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, combinations, pairwise
from typing import Self

from mlmc_dist.core.errors import JobError
from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Entry, Ledger, spent
from mlmc_dist.core.moments import PRICE
from mlmc_dist.core.terms import Series, Term, telescope
from mlmc_dist.estimators.adaptive import Adaptive
from mlmc_dist.estimators.allocation import for_budget, series_of
from mlmc_dist.estimators.bias import Continuation, Rule
from mlmc_dist.estimators.continuation import ExpensiveSamples
from mlmc_dist.estimators.error_budget import Target
from mlmc_dist.estimators.estimate import Estimate, is_whole, summarise
from mlmc_dist.estimators.level_choice import PILOT, all_terms, best_subsets, read_pilots
from mlmc_dist.estimators.variance import Level, read_levels, tagged
from mlmc_dist.estimators.vectors import vector_sizes

Subset = tuple[int, ...]


@dataclass(frozen=True)
class AtBudget:
    """The least variance that `budget` can buy on the last of `levels`, the pilot included.

    A pilot that would take over half of it comes on top, with a warning.
    """

    rule: Rule
    levels: tuple[int, ...]
    budget: float
    pilot: int
    choose: bool
    """Whether any subset of the levels will do."""
    weighted: bool

    def with_affordable_pilot(self) -> Self:
        """At most a quarter of the budget, as under `max_cost`."""
        most = int(self.budget / 4 / self._cost_of(self._terms()))
        return replace(self, pilot=max(2, min(self.pilot, most)))

    def plan(self, ledger: Ledger) -> Plan:
        if not ledger:
            return series_of(dict.fromkeys(self._terms(), self.pilot), PILOT)
        if begun := tagged(ledger, ""):  # another release may have shared it out otherwise
            return {Series(term): entry.requested for term, entry in begun}
        rule, pilots = self._chosen(ledger)
        terms, variances = [x.term for x in pilots], [x.variance for x in rule.weighted(pilots)]
        rounding = 2 * self._cost_of(terms)  # the most by which whole samples pass their share
        left = self.forecast(ledger) - self._pilot_cost - rounding
        counts = for_budget(variances, list(map(rule.hierarchy.cost, terms)), left)
        return series_of(dict(zip(terms, counts, strict=True)))

    def forecast(self, ledger: Ledger) -> float:
        return self.budget + self._pilot_cost * self._is_pilot_on_top

    def judge(self, ledger: Ledger) -> Estimate:
        """The pilot stands in until every term has samples of its own."""
        if is_whole(entries := tagged(ledger, "")):
            found = summarise(entries, self._chosen(ledger)[0], spent(ledger))
        else:
            pilots = [x for x in tagged(ledger, PILOT) if x[0] in telescope(self.levels)]
            found = summarise(pilots, self.rule, spent(ledger))
        if not self._is_pilot_on_top:
            return found
        warning = (
            f"The pilot costs {self._pilot_cost:.3g}, which is over half of method.budget, so it "
            "came on top. To stay within the budget, raise that or lower method.pilot."
        )
        return replace(found, warnings=(*found.warnings, warning))

    @property
    def _pilot_cost(self) -> float:
        return self.pilot * self._cost_of(self._terms())

    @property
    def _is_pilot_on_top(self) -> bool:
        return self._pilot_cost > self.budget / 2

    def _cost_of(self, terms: Sequence[Term]) -> float:
        return sum(map(self.rule.hierarchy.cost, terms))

    def _terms(self) -> Sequence[Term]:
        return all_terms(self.levels) if self.choose else telescope(self.levels)

    def _chosen(self, ledger: Ledger) -> tuple[Rule, list[Level]]:
        hierarchy, terms = self.rule.hierarchy, self._terms()
        pilots = read_pilots(dict(tagged(ledger, PILOT)), hierarchy)
        terms = [term for term, _ in tagged(ledger, "")] or terms  # a run keeps to its levels
        best = best_subsets(map(pilots.__getitem__, terms), hierarchy.cost, weighted=self.weighted)
        weights = best[self.levels[-1]].weights
        return replace(self.rule, weights=weights), [pilots[term] for term in telescope(weights)]


class InRounds(AtBudget):
    """For expensive samples. A pilot of a handful would misjudge the variances, and yet cost too
    much to throw away. So continuation MLMC spends the budget, on a target that it never meets."""

    def with_affordable_pilot(self) -> Self:
        return self  # the limit on the cost sees to that

    def plan(self, ledger: Ledger) -> Plan:
        if tagged(ledger, PILOT):  # a store of an earlier release
            return super().plan(ledger)
        levels = self.levels
        rule = Continuation(replace(self.rule.hierarchy, exact_level=levels[-1]))
        run = Adaptive(
            rule, Target(), self.pilot, levels, levels[-1], self.budget, ExpensiveSamples
        )
        return run.plan(ledger)

    def judge(self, ledger: Ledger) -> Estimate:
        if tagged(ledger, PILOT):
            return super().judge(ledger)
        return summarise(tagged(ledger, ""), self.rule, spent(ledger))

    @property
    def _is_pilot_on_top(self) -> bool:
        return False


def subsets(coarsest: int, finest: int) -> list[Subset]:
    """Every subset that keeps both ends, from the fewest levels to all of them."""
    between = range(coarsest + 1, finest)
    inner = (chosen for size in range(len(between) + 1) for chosen in combinations(between, size))
    return [tuple(sorted({coarsest, *chosen, finest})) for chosen in inner]


@dataclass(frozen=True)
class Budgeted:
    """A pilot on each term, then `budget` spent by eq. (8). The pilot is not in the estimate.

    Several `members` share their samples. A term's samples are drawn in stretches that end where
    some member's allocation ends, so each member gets exactly the count that it would have alone.
    """

    rule: Rule
    members: tuple[Subset, ...]
    budget: float
    pilot: int

    def plan(self, ledger: Ledger) -> Plan:
        if not ledger:
            return series_of(dict.fromkeys(self._terms(), self.pilot), PILOT)
        if PRICE in vector_sizes(tagged(ledger, PILOT)):
            raise JobError(
                'method.kind is "sweep", which ranks estimators of one number, but the model '
                "returns a vector. Return the component that matters most."
            )
        return {
            Series(term, f"to {end}"): end - start
            for term, ends in _ends(self._allocations(ledger)).items()
            for start, end in pairwise([0, *ends])
        }

    def forecast(self, ledger: Ledger) -> float:
        if len(self.members) == 1:
            return self.pilot_cost() + self.budget
        pilots = {series: entry for series, entry in ledger.items() if series.tag == PILOT}
        if not pilots or any(entry.samples < 2 for entry in pilots.values()):
            return math.nan  # how much they share depends on the variances
        cost = self.rule.hierarchy.cost
        ends = _ends(self._allocations(pilots))
        return self.pilot_cost() + sum(counts[-1] * cost(term) for term, counts in ends.items())

    def pilot_cost(self) -> float:
        return self.pilot * sum(map(self.rule.hierarchy.cost, self._terms()))

    def judge(self, ledger: Ledger) -> list[Estimate]:
        """An estimate for each member. One that is not fully sampled yet has no price."""
        if all(series.tag == PILOT for series in ledger):
            return [summarise([], self.rule, 0.0) for _ in self.members]
        allocations = self._allocations(ledger)
        running = {term: _running(ledger, term, ends) for term, ends in _ends(allocations).items()}
        estimates = []
        for allocation in allocations:
            entries = [(term, running[term][samples]) for term, samples in allocation.items()]
            ready = all(entry.samples == allocation[term] for term, entry in entries)
            own = {Series(term): entry for term, entry in entries}
            estimates.append(summarise(entries if ready else [], self.rule, spent(own)))
        return estimates

    def _terms(self) -> list[Term]:
        return list(dict.fromkeys(term for member in self.members for term in telescope(member)))

    def _allocations(self, ledger: Ledger) -> list[dict[Term, int]]:
        """They keep to the ledger's stretches, which another release may have cut otherwise."""
        allocations, ends = [], dict[Term, list[int]]()
        for term, tag in ledger:
            if tag != PILOT:
                ends.setdefault(term, []).append(int(tag.removeprefix("to ")))
        for terms in map(telescope, self.members):
            pilots = [(term, ledger[Series(term, PILOT)]) for term in terms]
            levels = read_levels(pilots, self.rule.hierarchy)
            variances, costs = [x.variance for x in levels], [x.sample_cost for x in levels]
            counts = for_budget(variances, costs, self.budget)
            pairs = zip(terms, counts, strict=True)
            allocations.append({term: _nearest(ends.get(term), n) for term, n in pairs})
        return allocations


def _nearest(ends: Sequence[int] | None, samples: int) -> int:
    return min(ends or [samples], key=lambda end: abs(end - samples))


def _ends(allocations: Sequence[Mapping[Term, int]]) -> dict[Term, list[int]]:
    ends: dict[Term, set[int]] = {}
    for allocation in allocations:
        for term, samples in allocation.items():
            ends.setdefault(term, set()).add(samples)
    return {term: sorted(counts) for term, counts in ends.items()}


def _running(ledger: Ledger, term: Term, ends: Sequence[int]) -> dict[int, Entry]:
    """The term's moments up to each end."""
    stretches = (ledger[Series(term, f"to {end}")] for end in ends)
    return dict(zip(ends, accumulate(stretches, lambda a, b: a.plus(b.stats)), strict=True))
