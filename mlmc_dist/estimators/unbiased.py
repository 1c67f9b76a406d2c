"""Rhee and Glynn's (2015) randomised levels, in the stratified form of Vihola (2018).

Level l gets λ(l) samples on average, and adds the sum of its samples over λ(l), whose mean is
the level's own. Where λ is large the count is simply λ. Where it is small the count is Poisson,
so that every level, however fine, has a chance of being sampled, and no bias is left.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Ledger, spent
from mlmc_dist.core.moments import PRICE, moments_of
from mlmc_dist.core.terms import Batch, Series, Term, telescope
from mlmc_dist.estimators.aim import Aim
from mlmc_dist.estimators.decay import TAIL_ORDER, slow_order, suits_randomising, too_slow
from mlmc_dist.estimators.estimate import COMPLETE, CONVERGED, Estimate, Total
from mlmc_dist.estimators.levels import Level, corrections, outputs_of, read_levels, tagged
from mlmc_dist.estimators.rates import fit
from mlmc_dist.estimators.survey import ROUGHNESS, SURVEY, Surveyed
from mlmc_dist.estimators.tails import HEAVY_TAIL, heavy_level, too_heavy
from mlmc_dist.estimators.target import LOST_IN_NOISE
from mlmc_dist.estimators.vectors import vector_sizes
from mlmc_dist.noise.streams import seed_sequence

_STRATIFIED = 100  # from this λ up
_NEGLIGIBLE = 1e-3  # of the standard error
_SPARE = 1.02  # of the samples, which saves most last rounds
_LEAST_ORDER, _MOST_ORDER = 1.4, 2.0  # of the variance in the cost, beyond the sampled levels


class _Size(NamedTuple):
    level: Level
    """The term's own samples, or the finest that there are."""
    fall: float = 1.0
    """Its mean square, as a share of theirs."""

    def variance(self, rate: float, *, is_random: bool) -> float:
        """Of its part of the estimate. The allowance for unseen events falls as samples come."""
        level = self.level
        allowance = level.allowance * min(1.0, level.samples / rate)
        return self.fall * (level.observed + allowance + is_random * level.mean**2) / rate


@dataclass(frozen=True)
class Unbiased(Surveyed):
    seed: int
    falls_back: bool = False
    """Whether to go on as ordinary MLMC if the survey shows that its levels do not suit."""

    def plan_after_survey(self, ledger: Ledger) -> Plan:
        if self._has_fallen_back(ledger):
            return self.on_survey.plan(ledger)
        if self._slow_order(ledger) is not None:
            return {}
        if self.has_begun(ledger) and self._is_lost_in_noise(ledger):
            return {}
        if self.main.max_cost is None and self._heavy_level(ledger):
            return {}
        shares, now = self._shares(ledger), self._scale(ledger)
        scale = max(self._scale_for(ledger, *pair) for pair in self._targets(ledger).items())
        room = (self.main.max_cost or math.inf) - spent(ledger)
        while self._added_cost(plan := self._counts(shares, scale), ledger) > room:
            if (scale := 0.95 * scale) < now:
                return {}
        return plan

    def judge(self, ledger: Ledger) -> Estimate:
        surveyed, cost = self.on_survey.judge(ledger), spent(ledger)
        entries = dict(tagged(ledger, self.main.tag))
        if not entries:
            if not surveyed.std_error >= 0 or surveyed.status == HEAVY_TAIL:
                return surveyed
            if self._has_fallen_back(ledger):
                warning = _OF_VECTORS if surveyed.vectors else _FALLEN_BACK
                return replace(surveyed, warnings=(*surveyed.warnings, warning))
            if (beta := self._slow_order(ledger)) is not None:
                return surveyed.failing("slow_decay", too_slow(f"about {beta:.2f}"))
            return surveyed.failing("max_cost", _NO_ROOM) if surveyed.status in _DONE else surveyed
        if any(entry.samples < entry.requested for entry in entries.values()):
            return Estimate(COMPLETE, cost)
        levels, price = self._sum(ledger, PRICE)
        outputs = {name: self._sum(ledger, name)[1] for name in outputs_of(entries.items())}
        targets, totals = self._targets(ledger), {PRICE: price, **outputs}
        biases = {name: self._truncation(ledger, name, totals[name].std_error) for name in totals}
        estimate = Estimate(
            *(CONVERGED, cost, levels, *price, biases[PRICE], surveyed.rates),
            outputs=outputs,
            output_biases={name: biases[name] for name in outputs},
        )
        if level := self._heavy_level(ledger):
            return estimate.failing(HEAVY_TAIL, too_heavy(level, "the quantity"))
        if self._is_lost_in_noise(ledger):
            return estimate.failing("too_costly", LOST_IN_NOISE)
        for name, rmse in targets.items():
            if not totals[name].std_error <= rmse:
                return estimate.failing("max_cost", _NO_ROOM)
            if (bias := biases[name]) > 0.2 * rmse:
                warning = f"Levels end at {self.main.max_level}, which leaves a bias of {bias:.2g}."
                return estimate.failing("max_level", warning)
        return estimate

    def _targets(self, ledger: Ledger) -> dict[str, float]:
        targets = self.on_survey.targets(ledger)
        if self.has_begun(ledger):
            targets[PRICE] = self.main.target.of(*self._sum(ledger, PRICE)[1])
        return targets

    def _scale_for(self, ledger: Ledger, output: str, rmse: float) -> float:
        """The least λ / share, from the present one up, that brings an output to its target."""
        shares, sizes = self._shares(ledger), self._sizes(ledger, output)
        scale = self._scale(ledger)
        if (error := self._sum(ledger, output)[1].std_error) > rmse:
            scale *= _SPARE * error / rmse  # a rare large sample weighs less as λ grows
        while (variance := sum(self._variances(sizes, shares, scale).values())) > rmse**2:
            scale *= math.sqrt(_SPARE * variance) / rmse
        return scale

    def _has_fallen_back(self, ledger: Ledger) -> bool:
        if vector_sizes(tagged(ledger, SURVEY)):
            return True
        if not self.falls_back or self.has_begun(ledger):
            return False
        return not all(self._suits(ledger, name) for name in self.on_survey.targets(ledger))

    def _suits(self, ledger: Ledger, output: str) -> bool:
        return suits_randomising(self._surveyed(ledger, output), self.main.rule.hierarchy)

    def _slow_order(self, ledger: Ledger) -> float | None:
        return slow_order(self._surveyed(ledger), self.main.rule.hierarchy)

    def _is_lost_in_noise(self, ledger: Ledger) -> bool:
        price = self._sum(ledger, PRICE)[1]
        return self.main.target.is_lost_in_noise(*price, spent(ledger))

    def _heavy_level(self, ledger: Ledger) -> Level | None:
        entries, hierarchy = tagged(ledger, self.main.tag), self.main.rule.hierarchy
        found = (
            heavy_level(read_levels(entries, hierarchy, name), hierarchy, rmse, Aim.patience)
            for name, rmse in self._targets(ledger).items()
        )
        return next(filter(None, found), None)

    def _surveyed(self, ledger: Ledger, output: str = PRICE) -> list[Level]:
        return read_levels(tagged(ledger, SURVEY), self.main.rule.hierarchy, output)

    def _terms(self, ledger: Ledger) -> tuple[Term, ...]:
        first = min(term.fine for term, _ in tagged(ledger, SURVEY))
        exact = self.main.rule.hierarchy.exact_level
        last = self.main.max_level if exact is None else max(first, exact)
        return telescope(range(first, last + 1))

    def _shares(self, ledger: Ledger) -> dict[Term, float]:
        """λ up to a factor: √(E Δ² / C) where the survey has been, and then ever less."""
        cost, shares = self.main.rule.hierarchy.cost, dict[Term, float]()
        surveyed = {level.term: level for level in self._surveyed(ledger)}
        before = None
        for term in self._terms(ledger):
            share = 0.0
            if level := surveyed.get(term):
                square = (
                    level.observed + level.allowance / ROUGHNESS
                )  # as more samples will have it
                square += 0 if term.coarse is None else level.mean**2
                share = math.sqrt(square / cost(term))
            if before and before.coarse is not None and not share:
                share = shares[before] * (cost(before) / cost(term)) ** TAIL_ORDER
            shares[before := term] = share
        return shares if any(shares.values()) else {next(iter(shares)): 1.0}

    def _scale(self, ledger: Ledger) -> float:
        """λ / share, which the most sampled level's count records."""
        term, share = max(self._shares(ledger).items(), key=lambda pair: pair[1])
        entry = ledger.get(Series(term, self.main.tag))
        return (entry.requested if entry else self.main.pilot + _STRATIFIED) / share

    def _rates(self, shares: Mapping[Term, float], scale: float) -> dict[Term, float]:
        most = max(shares.values())
        count = math.ceil(scale * most * (1 - 1e-12))
        return {term: count * (share / most) for term, share in shares.items()}

    def _counts(self, shares: Mapping[Term, float], scale: float) -> dict[Series, int]:
        return {
            Series(term, self.main.tag): self._arrivals(term, rate)
            if _is_random(term, rate)
            else max(2, math.ceil(rate))
            for term, rate in self._rates(shares, scale).items()
        }

    def _arrivals(self, term: Term, rate: float) -> int:
        """A Poisson process read at `rate`, so that a count only grows with it."""
        rng = np.random.default_rng(seed_sequence(Batch(self.seed, "arrivals", Series(term), 0, 0)))
        return int((rng.standard_exponential(3 * _STRATIFIED).cumsum() <= rate).sum())

    def _added_cost(self, plan: Plan, ledger: Ledger) -> float:
        have = {series: entry.samples for series, entry in ledger.items()}
        cost = self.main.rule.hierarchy.cost
        return sum(max(0, n - have.get(s, 0)) * cost(s.term) for s, n in plan.items())

    def _sizes(self, ledger: Ledger, output: str) -> dict[Term, _Size]:
        """From all the samples of a level where there are enough, and by extrapolation beyond."""
        hierarchy, pooled = self.main.rule.hierarchy, dict(tagged(ledger, SURVEY))
        for term, entry in tagged(ledger, self.main.tag):
            if term in pooled or entry.samples >= self.main.pilot:
                pooled[term] = pooled[term].plus(entry.tally) if term in pooled else entry
        levels = read_levels(pooled.items(), hierarchy, output)
        known = {level.term: _Size(level) for level in levels}
        beta, gamma = fit(corrections(levels)[-3:], hierarchy.refinement)[1:]
        order = min(beta / gamma, _MOST_ORDER) if beta / gamma > _LEAST_ORDER else _LEAST_ORDER
        sizes, before = dict[Term, _Size](), Term(0)
        for term in self._terms(ledger):
            if term in known:
                sizes[term] = known[term]
            else:
                fall = (hierarchy.cost(before) / hierarchy.cost(term)) ** order
                sizes[term] = _Size(sizes[before].level, sizes[before].fall * fall)
            before = term
        return sizes

    def _variances(
        self, sizes: Mapping[Term, _Size], shares: Mapping[Term, float], scale: float
    ) -> dict[Term, float]:
        """Each level's part of the estimator's variance."""
        return {
            term: sizes[term].variance(rate, is_random=_is_random(term, rate))
            for term, rate in self._rates(shares, scale).items()
            if rate
        }

    def _sum(self, ledger: Ledger, output: str) -> tuple[list[Level], Total]:
        shares, scale = self._shares(ledger), self._scale(ledger)
        rates = self._rates(shares, scale)
        variances = self._variances(self._sizes(ledger, output), shares, scale)
        levels = []
        for term, entry in sorted(tagged(ledger, self.main.tag), key=lambda pair: pair[0].fine):
            moments, rate = moments_of(entry.tally, output), rates[term]
            samples, mean, m2, *_ = moments.correction
            # A count that another release drew at another rate is taken as it stands.
            if _is_random(term, rate) and samples == self._arrivals(term, rate):
                # A rare large sample must show in the error too.
                variances[term] = max(variances[term], (m2 + samples * mean**2) / rate**2)
                mean *= samples / rate
            observed = variances.get(term, 0.0) * samples
            levels.append(Level(term, entry.sample_cost, moments, mean, observed, 0.0))
        price = math.fsum(level.mean for level in levels)
        return levels, Total(price, math.sqrt(math.fsum(variances.values())))

    def _truncation(self, ledger: Ledger, output: str, std_error: float) -> float:
        """The bias of the levels whose paths are too long to hold; 0 if it could not show.

        The levels' chances suit the price. An output that they do not suit keeps the survey's bias.
        """
        hierarchy, levels = self.main.rule.hierarchy, self._surveyed(ledger, output)
        if hierarchy.exact_level is not None:
            return 0.0
        if not corrections(levels):
            return math.nan
        if output != PRICE and not self._suits(ledger, output):
            return self.main.rule.hidden_bias(levels)
        further = (self.main.max_level - levels[-1].term.fine) * (hierarchy.weak_order or 1)
        bias = self.main.rule.bias(levels) / math.pow(hierarchy.refinement, further)
        return bias if bias > _NEGLIGIBLE * std_error else 0.0


_DONE = (CONVERGED, COMPLETE, "max_level")
_NO_ROOM = "The run's cost ran out before it reached its rmse. Raise method.max_cost."
_OF_VECTORS = (
    "Randomised levels are designed for one number, and this job has many, so the run went on as "
    'method.kind "mlmc", and has the biases that it states.'
)
_FALLEN_BACK = (
    "The corrections' variance does not fall fast and steadily enough for randomised levels, so "
    'the run went on as method.kind "mlmc", and has the bias that it states.'
)


def _is_random(term: Term, rate: float) -> bool:
    return term.coarse is not None and rate < _STRATIFIED
