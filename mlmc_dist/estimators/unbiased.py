"""Rhee and Glynn's (2015) randomised levels, in the stratified form of Vihola (2018).

Level l gets λ(l) samples on average, and adds the sum of its samples over λ(l), whose mean is
the level's own. Where λ is large the count is simply λ. Where it is small the count is Poisson,
so that every level, however fine, has a chance of being sampled, and no bias is left.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.lanes import Plan
from mlmc_dist.core.ledger import Entry, Ledger, spent
from mlmc_dist.core.moments import PRICE, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Batch, Series, Term, telescope
from mlmc_dist.estimators.allocation import Counts, series_of
from mlmc_dist.estimators.bias import decay, fit
from mlmc_dist.estimators.estimate import (
    COMPLETE,
    CONVERGED,
    HEAVY_TAIL,
    Estimate,
    Total,
    is_whole,
    summarise,
)
from mlmc_dist.estimators.loop import next_round
from mlmc_dist.estimators.pilot import PILOT_RUN, ROUGHNESS, Piloted
from mlmc_dist.estimators.variance import (
    Level,
    corrections,
    heavy_level,
    outputs_of,
    read_levels,
    tagged,
)
from mlmc_dist.estimators.vectors import vector_sizes
from mlmc_dist.estimators.verdict import LOST_IN_NOISE, too_heavy
from mlmc_dist.noise.streams import seed_sequence

TAIL_ORDER = 1.25
"""A level's chance falls like its cost to this power. Above 1 the expected cost is finite; so is
the variance, if a correction's own falls faster still."""

_RISE = 1.5  # in a correction's mean square, which noise does not explain
_ROUNDING = 1e-12  # of the payoff's variance
_STRATIFIED = 100  # from this λ up, a Poisson count would only add variance
_NEGLIGIBLE = 1e-3  # of the standard error: a smaller bias is not stated
_SPARE = 1.02  # of the samples, which saves most last rounds
_LEAST_ORDER, _MOST_ORDER = 1.4, 2.0  # of the variance in the cost, beyond the sampled levels

_NO_ROOM = "The run's cost ran out before it reached its rmse. Raise method.max_cost."
_OF_VECTORS = (
    "Randomised levels are designed for one number, and this job has many, so the run went on as "
    'method.kind "mlmc", and has the biases that it states.'
)
_FALLEN_BACK = (
    "The corrections' variance does not fall fast and steadily enough for randomised levels, so "
    'the run went on as method.kind "mlmc", and has the bias that it states.'
)


@dataclass(frozen=True)
class Unbiased(Piloted):
    seed: int
    falls_back: bool = False
    """Whether to go on as ordinary MLMC if the pilot shows that its levels do not suit."""

    def plan_after_pilot(self, ledger: Ledger) -> Plan:
        run = RandomLevels(self, ledger)
        if run.has_fallen_back:
            return self.on_pilot.plan(ledger)
        return series_of(next_round(run), self.main.tag)

    def judge(self, ledger: Ledger) -> Estimate:
        run, pilot = RandomLevels(self, ledger), self.on_pilot.judge(ledger)
        if run.entries:
            return run.verdict(pilot)
        is_usable = is_whole(tagged(ledger, PILOT_RUN)) and pilot.std_error >= 0
        if not is_usable or pilot.status == HEAVY_TAIL:
            return pilot
        if run.has_fallen_back:
            warning = _OF_VECTORS if pilot.vectors else _FALLEN_BACK
            return replace(pilot, warnings=(*pilot.warnings, warning))
        if run.slow_order is not None:
            return pilot.failing("slow_decay", too_slow(f"about {run.slow_order:.2f}"))
        is_done = pilot.status in (CONVERGED, COMPLETE, "max_level")
        return pilot.failing("max_cost", _NO_ROOM) if is_done else pilot


class _Size(NamedTuple):
    level: Level
    """The term's own samples, or the finest that there are."""
    fall: float = 1.0
    """Its mean square, as a share of theirs."""

    def variance(self, rate: float, *, is_random: bool) -> float:
        """Of its part of the estimate. The zero-count bound falls as samples come."""
        level = self.level
        allowance = level.allowance * min(1.0, level.samples / rate)
        return self.fall * (level.observed + allowance + is_random * level.mean**2) / rate


class RandomLevels:
    """The loop's steps after the pilot. Each λ(l) is the level's share of a growing scale."""

    def __init__(self, estimator: Unbiased, ledger: Ledger) -> None:
        self.estimator, self.main, self.ledger = estimator, estimator.main, ledger
        self.hierarchy, self.entries = self.main.rule.hierarchy, tagged(ledger, self.main.tag)

    def explore(self) -> Counts | None:
        """The pilot has given the variances. A run that they show to have no end stops here."""
        if self.slow_order is not None or (self.entries and self.is_lost_in_noise):
            return {}
        return {} if self.main.max_cost is None and self.heavy_level else None

    def allocate(self) -> Counts:
        """At the least scale that meets every target, or the most that `max_cost` allows."""
        scale = max(self._scale_for(*pair) for pair in self.targets.items())
        room = (self.main.max_cost or math.inf) - spent(self.ledger)
        while self.added_cost(series_of(counts := self._counts(scale), self.main.tag)) > room:
            if (scale := 0.95 * scale) < self.scale:
                return {}
        return counts

    def is_biased(self, *, beyond_doubt: bool) -> bool:
        """Every level has its chance from the start, so there is none to add."""
        return False

    def add_levels(self) -> Counts:
        return {}

    def verdict(self, pilot: Estimate) -> Estimate:
        cost = spent(self.ledger)
        if any(entry.samples < entry.requested for _, entry in self.entries):
            pooled = list(self._pooled.items())  # only a whole round is unbiased
            return summarise(pooled, self.main.rule, cost)
        levels, price = self._sum(PRICE)
        outputs = {name: self._sum(name)[1] for name in outputs_of(self.entries)}
        totals = {PRICE: price, **outputs}
        biases = {name: self._truncation(name, totals[name].std_error) for name in totals}
        estimate = Estimate(
            *(CONVERGED, cost, levels, *price, biases[PRICE], pilot.rates),
            outputs=outputs,
            output_biases={name: biases[name] for name in outputs},
        )
        if self.heavy_level:
            return estimate.failing(HEAVY_TAIL, too_heavy(self.heavy_level, "the quantity"))
        if self.is_lost_in_noise:
            return estimate.failing("too_costly", LOST_IN_NOISE)
        for name, rmse in self.targets.items():
            if not totals[name].std_error <= rmse:
                return estimate.failing("max_cost", _NO_ROOM)
            if (bias := biases[name]) > 0.2 * rmse:
                warning = f"Levels end at {self.main.max_level}, which leaves a bias of {bias:.2g}."
                return estimate.failing("max_level", warning)
        return estimate

    @cached_property
    def targets(self) -> dict[str, float]:
        targets = self.estimator.on_pilot.read(self.ledger).targets
        return (
            targets | {PRICE: self.main.target.of(*self._sum(PRICE)[1])}
            if self.entries
            else targets
        )

    @property
    def has_fallen_back(self) -> bool:
        if vector_sizes(tagged(self.ledger, PILOT_RUN)):
            return True
        may = self.estimator.falls_back and not self.entries
        return may and not all(map(self._suits, self.targets))

    @cached_property
    def slow_order(self) -> float | None:
        return slow_order(self._piloted(), self.hierarchy)

    @property
    def is_lost_in_noise(self) -> bool:
        return self.main.target.is_lost_in_noise(*self._sum(PRICE)[1], spent(self.ledger))

    @cached_property
    def heavy_level(self) -> Level | None:
        hierarchy, patience = self.hierarchy, self.main.steps.patience
        found = (
            heavy_level(read_levels(self.entries, hierarchy, name), hierarchy, rmse, patience)
            for name, rmse in self.targets.items()
        )
        return next(filter(None, found), None)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        first, exact = (
            min(x.fine for x, _ in tagged(self.ledger, PILOT_RUN)),
            self.hierarchy.exact_level,
        )
        last = self.main.max_level if exact is None else max(first, exact)
        return telescope(range(first, last + 1))

    @cached_property
    def shares(self) -> dict[Term, float]:
        """√(E Δ² / C) where the pilot has been, and then ever less."""
        cost, shares = self.hierarchy.cost, dict[Term, float]()
        piloted, before = {level.term: level for level in self._piloted()}, None
        for term in self.terms:
            share = 0.0
            if level := piloted.get(term):
                square = level.observed + level.allowance / ROUGHNESS  # as it will be by then
                square += 0 if term.coarse is None else level.mean**2
                share = math.sqrt(square / cost(term))
            if before and before.coarse is not None and not share:
                share = shares[before] * (cost(before) / cost(term)) ** TAIL_ORDER
            shares[before := term] = share
        return shares if any(shares.values()) else {next(iter(shares)): 1.0}

    @cached_property
    def scale(self) -> float:
        """The present one, which the most sampled level's count records."""
        term, share = max(self.shares.items(), key=lambda pair: pair[1])
        entry = self.ledger.get(Series(term, self.main.tag))
        return (entry.requested if entry else self.main.pilot + _STRATIFIED) / share

    def arrivals(self, term: Term, rate: float) -> int:
        """A Poisson process read at `rate`, so that a count only grows with it."""
        key = Batch(self.estimator.seed, "arrivals", Series(term), 0, 0)
        gaps = np.random.default_rng(seed_sequence(key)).standard_exponential(3 * _STRATIFIED)
        return int((gaps.cumsum() <= rate).sum())

    def added_cost(self, plan: Plan) -> float:
        have, cost = {series: x.samples for series, x in self.ledger.items()}, self.hierarchy.cost
        return sum(max(0, n - have.get(s, 0)) * cost(s.term) for s, n in plan.items())

    def sizes(self, output: str) -> dict[Term, _Size]:
        """From all the samples of a level where there are enough, and by extrapolation beyond."""
        hierarchy = self.hierarchy
        levels = read_levels(self._pooled.items(), hierarchy, output)
        known = {level.term: _Size(level) for level in levels}
        beta, gamma = fit(corrections(levels)[-3:], hierarchy.refinement)[1:]
        order = min(beta / gamma, _MOST_ORDER) if beta / gamma > _LEAST_ORDER else _LEAST_ORDER
        sizes, before = dict[Term, _Size](), Term(0)
        for term in self.terms:
            if term in known:
                sizes[term] = known[term]
            else:
                fall = (hierarchy.cost(before) / hierarchy.cost(term)) ** order
                sizes[term] = _Size(sizes[before].level, sizes[before].fall * fall)
            before = term
        return sizes

    @cached_property
    def _pooled(self) -> dict[Term, Entry]:
        pooled = dict(tagged(self.ledger, PILOT_RUN))
        for term, entry in self.entries:
            if term in pooled or entry.samples >= self.main.pilot:
                pooled[term] = pooled[term].plus(entry.stats) if term in pooled else entry
        return pooled

    def _piloted(self, output: str = PRICE) -> list[Level]:
        return read_levels(tagged(self.ledger, PILOT_RUN), self.hierarchy, output)

    def _suits(self, output: str) -> bool:
        return suits_randomising(self._piloted(output), self.hierarchy)

    def _scale_for(self, output: str, rmse: float) -> float:
        """The least, from the present one up, that brings an output to its target."""
        sizes, scale = self.sizes(output), self.scale
        if (error := self._sum(output)[1].std_error) > rmse:
            scale *= _SPARE * error / rmse  # a rare large sample weighs less as λ grows
        while (variance := sum(self._variances(sizes, scale).values())) > rmse**2:
            scale *= math.sqrt(_SPARE * variance) / rmse
        return scale

    def _rates(self, scale: float) -> dict[Term, float]:
        most = max(self.shares.values())
        count = math.ceil(scale * most * (1 - 1e-12))
        return {term: count * (share / most) for term, share in self.shares.items()}

    def _counts(self, scale: float) -> Counts:
        return {
            term: self.arrivals(term, rate) if _is_random(term, rate) else max(2, math.ceil(rate))
            for term, rate in self._rates(scale).items()
        }

    def _variances(self, sizes: dict[Term, _Size], scale: float) -> dict[Term, float]:
        """Each level's part of the estimator's variance."""
        rates = ((term, rate) for term, rate in self._rates(scale).items() if rate)
        return {x: sizes[x].variance(rate, is_random=_is_random(x, rate)) for x, rate in rates}

    def _sum(self, output: str) -> tuple[list[Level], Total]:
        rates, variances = self._rates(self.scale), self._variances(self.sizes(output), self.scale)
        levels = []
        for term, entry in sorted(self.entries, key=lambda pair: pair[0].fine):
            moments, rate = moments_of(entry.stats, output), rates[term]
            samples, mean, m2, *_ = moments.correction
            # A count that another release drew at another rate is taken as it stands.
            if _is_random(term, rate) and samples == self.arrivals(term, rate):
                # A rare large sample must show in the error too.
                variances[term] = max(variances[term], (m2 + samples * mean**2) / rate**2)
                mean *= samples / rate
            observed = variances.get(term, 0.0) * samples
            levels.append(Level(term, entry.sample_cost, moments, mean, observed, 0.0))
        price = math.fsum(level.mean for level in levels)
        return levels, Total(price, math.sqrt(math.fsum(variances.values())))

    def _truncation(self, output: str, std_error: float) -> float:
        """The bias of the levels whose paths are too long to hold; 0 if it could not show.

        The levels' chances suit the price. An output that they do not suit keeps the pilot's bias.
        """
        hierarchy, levels = self.hierarchy, self._piloted(output)
        if hierarchy.exact_level is not None:
            return 0.0
        if not corrections(levels):
            return math.nan
        if output != PRICE and not self._suits(output):
            return self.main.rule.bias(levels).wary
        further = (self.main.max_level - levels[-1].term.fine) * (hierarchy.weak_order or 1)
        bias = self.main.rule.bias(levels).plain / math.pow(hierarchy.refinement, further)
        return bias if bias > _NEGLIGIBLE * std_error else 0.0


def _is_random(term: Term, rate: float) -> bool:
    return term.coarse is not None and rate < _STRATIFIED


# Whether corrections fall fast enough for randomised levels.


def slow_order(levels: Sequence[Level], hierarchy: Hierarchy) -> float | None:
    """β / γ on the finest levels, if it is too small beyond doubt."""
    finest = corrections(levels)[-3:]
    if len(finest) < 3 or _square(finest[-1]) < _rounding(finest[-1]):
        return None
    beta = decay(finest, _square, hierarchy.refinement)
    gamma = fit(finest, hierarchy.refinement).gamma
    noise = sum(level.moments.correction.kurtosis / level.samples for level in finest[::2])
    doubt = math.sqrt(noise) / math.log(hierarchy.refinement)  # two standard errors
    doubt *= 1 if hierarchy.variance_order is None else 4  # against theory, with heavy tails
    return beta / gamma if beta + doubt < TAIL_ORDER * gamma else None


def suits_randomising(levels: Sequence[Level], hierarchy: Hierarchy) -> bool:
    """Whether the corrections fall fast, and steadily enough to foretell the finer ones."""
    if hierarchy.exact_level is None and (hierarchy.variance_order or math.inf) <= TAIL_ORDER:
        return False
    squares = [_square(level) + _rounding(level) for level in corrections(levels)[2:]]
    rises = any(later > _RISE * earlier for earlier, later in pairwise(squares))
    return slow_order(levels, hierarchy) is None and (hierarchy.order_is_known or not rises)


def too_slow(order: str) -> str:
    return (
        f"A correction's variance falls like its cost to the power {order}, and randomised levels "
        f'need more than {TAIL_ORDER} for a finite variance and cost. Use method.kind "mlmc".'
    )


def _square(level: Level) -> float:
    return level.observed + level.mean**2


def _rounding(level: Level) -> float:
    return _ROUNDING * level.moments.fine.variance
