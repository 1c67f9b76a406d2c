"""What an estimator finds: the telescoping sum, its errors, and its status."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Indices
from mlmc_dist.core.ledger import Entry
from mlmc_dist.core.moments import QoI, TermMoments
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.bias import Rates, Rule
from mlmc_dist.estimators.variance import Level, outputs_of, read_levels
from mlmc_dist.estimators.vectors import Vector, representatives, vector_sizes

CONVERGED = "converged"
COMPLETE = "complete"
UNRESOLVED = "unresolved"
HEAVY_TAIL = "heavy_tail"
WIDE_GAP = "wide_gap"


class Total(NamedTuple):
    value: float
    std_error: float


@dataclass(frozen=True)
class Estimate:
    """Any number that is not known is NaN."""

    status: str
    cost: float
    levels: Sequence[Level] = ()
    """The terms as they enter the price, with any weights applied."""
    price: float = math.nan
    std_error: float = math.nan
    bias: float = math.nan
    rates: Rates = field(default_factory=Rates)
    standard_cost: float = math.nan
    """The cost of standard Monte Carlo with the same bias and variance."""
    outputs: Mapping[str, Total] = field(default_factory=dict)
    """The sampler's outputs beside the price."""
    output_biases: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    """What the error rests on, and the samples are too few to show."""
    is_sampled: bool = True
    """False if no random number enters the price."""
    vectors: Mapping[str, Vector] = field(default_factory=dict)
    """Its vector outputs. If the price is one, the other fields are of its leading component."""

    @property
    def rmse(self) -> float:
        return math.sqrt(self.std_error**2 + self.bias**2)

    def failing(self, status: str, warning: str) -> "Estimate":
        return replace(self, status=status, warnings=(warning,))


def total(levels: Sequence[Level]) -> Total:
    variance = math.fsum(level.std_error**2 for level in levels)
    return Total(math.fsum(level.mean for level in levels), math.sqrt(variance))


def with_formula_noted(estimate: Estimate, hierarchy: Hierarchy) -> Estimate:
    """Says so if no term is random, and warns if the payoff itself is."""
    if not (estimate.levels and all(hierarchy.is_certain(x.term) for x in estimate.levels)):
        return estimate
    warning = (
        "The price is a formula, and was not sampled: the payoff's conditional expectation over "
        'its only step holds no noise. To sample it, give method.treatment = "plain".'
    )
    warnings = estimate.warnings if hierarchy.scale == 0 else (*estimate.warnings, warning)
    return replace(estimate, is_sampled=False, warnings=warnings)


def is_whole(entries: Sequence[tuple[Term, Entry]]) -> bool:
    """Whether every term of a sum has samples enough for a variance."""
    return min((entry.samples for _, entry in entries), default=0) > 1


def shared_readings(
    entries: Sequence[tuple[Term, Entry]], rule: Rule, checks: Sequence[tuple[Term, Entry]] = ()
) -> dict[str, Indices]:
    """By vector, the component that stands for each. It is itself where more than the samples
    tell them apart, as with a book's trades, or where the sum has weights."""
    if not (sizes := vector_sizes(entries)):
        return {}
    terms = rule.weighted(read_levels(entries, rule.hierarchy))
    if rule.hierarchy.components or any(x.weight != 1 for x in terms):
        return {name: np.arange(size) for name, size in sizes.items()}
    return {name: representatives([*entries, *checks], name) for name in sizes}


def assumptions(levels: Sequence[Level], hierarchy: Hierarchy) -> tuple[str, ...]:
    """Of expensive samples, which no run can afford enough of to rule these out."""
    if not hierarchy.is_expensive or hierarchy.scale == 0:
        return ()
    fewest, finest = min(reversed(levels), key=lambda x: x.samples), levels[-1].term.fine
    chance = -math.expm1(math.log(0.05) / fewest.samples)  # missed in one run of twenty
    rare = (
        f"No level hides a rare outcome: the {fewest.samples:,} samples of level "
        f"{fewest.term.fine} could miss one with a chance of {100 * chance:.2g}%. If there may be "
        "one, give its size as model.scale."
    )
    falling = f"The corrections fall beyond level {finest}, as they were fitted to."
    extrapolates = len(levels) > 1 and not hierarchy.is_exact(finest)
    return (rare,) * (hierarchy.scale is None) + (falling,) * extrapolates


def summarise(
    entries: Sequence[tuple[Term, Entry]],
    rule: Rule,
    cost: float,
    read: Callable[[QoI], tuple[float, float, float]] | None = None,
    standing_for: Mapping[str, Indices] | None = None,
) -> Estimate:
    """Add up the terms of one telescoping sum. Until each has been sampled, some stand for it.

    `read` gives another output's value, standard error and bias, if not as the plain sum does.
    `standing_for` is as from `shared_readings`, if that is known.
    """

    def plainly(quantity: QoI) -> tuple[float, float, float]:
        own = read_levels(entries, hierarchy, quantity)
        return *total(rule.weighted(own)), rule.bias(own).plain

    hierarchy = rule.hierarchy
    levels = read_levels(entries, hierarchy)
    if not levels:
        return Estimate(COMPLETE, cost)
    if not is_whole(entries):
        return _so_far(entries, levels, replace(rule, weights={}), cost)
    terms, finest = rule.weighted(levels), levels[-1]
    price, std_error = total(terms)
    standard_cost = math.nan
    if std_error > 0:
        samples = finest.moments.fine.variance / std_error**2
        standard_cost = samples * hierarchy.cost(Term(finest.term.fine))
    others = {name: (read or plainly)(name) for name in outputs_of(entries)}
    outputs = {name: Total(value, error) for name, (value, error, _) in others.items()}
    biases = {name: bias for name, (_, _, bias) in others.items()}
    bias, rates = rule.bias(levels).plain, rule.rates(levels)
    estimate = Estimate(
        COMPLETE, cost, terms, price, std_error, bias, rates, standard_cost, outputs, biases
    )
    shared = standing_for or shared_readings(entries, rule)
    vectors = {name: Vector.of(entries, name, x, read or plainly) for name, x in shared.items()}
    estimate = replace(estimate, vectors=vectors, assumptions=assumptions(levels, hierarchy))
    if math.isnan(std_error):
        return estimate.failing(
            UNRESOLVED,
            "Every sample was the same, so the error is unknown: a rarer outcome may have been "
            "missed. Give your part a scale: the size of such an outcome, or 0 if there is none.",
        )
    return estimate


def _so_far(
    entries: Sequence[tuple[Term, Entry]], levels: Sequence[Level], rule: Rule, cost: float
) -> Estimate:
    """From the first levels that telescope, with the bias of the last of them. The costliest are
    sampled first, so the fine side of a correction may have to stand for all below it."""
    chain, by_term = [levels[0]], dict(entries)
    for level in levels[1:]:
        chain += [level] * (level.term.coarse == chain[-1].term.fine)
    (first, entry), *rest = ((x.term, by_term[x.term]) for x in chain)
    if first.coarse is not None:
        means = {k: x for k, x in entry.stats.items() if isinstance(x, TermMoments)}
        entry = entry._replace(stats={k: x.from_sides([x.fine]) for k, x in means.items()})
    found = summarise([(Term(first.fine), entry), *rest], rule, cost)
    return replace(found, levels=levels, bias=rule.bias(chain).plain)
