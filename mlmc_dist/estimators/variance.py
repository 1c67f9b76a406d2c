"""Each level's variance V_l: what its samples show, and a bound on what they may have missed.

That zero-count bound is an event's size times its chance. An event whose chance is 4/n is missed by
n samples in fewer than 2% of runs. So a term's standard error includes, in quadrature, size × 2/n,
and two errors cover such an event. This matters where the kurtosis is high, so that few samples
carry the variance, and for quasi-random samples, whose error is itself of order 1/n.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mlmc_dist.core.failures import failures_of
from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import (
    DIAGNOSTICS,
    PRICE,
    Component,
    Moments,
    QoI,
    TermMoments,
    moments_of,
    vectors_of,
)
from mlmc_dist.core.parts import Parts
from mlmc_dist.core.reductions import SufficientStats
from mlmc_dist.core.sampler import Hierarchy, Tail
from mlmc_dist.core.terms import REPLICATES, Term
from mlmc_dist.estimators.vectors import leading

FEWEST_POINTS = 4 * REPLICATES
"""Expensive samples on Sobol points count as random ones until they are so many, and have halved
the variance. They are no worse, and their variance is better known than their scatter."""

SURE, BEYOND_DOUBT = 2.5, 4
"""Standard errors at which a difference counts: to steer a run by, and to end or to warn on."""

FAR = 3
"""Times its target. A run whose error is nearer than this goes on, whatever its tail."""

RARITY = 4
"""An event that many samples miss lies about this many deviations out."""

_MISSED_EVENTS = 2
FEWEST_EVENTS = 25  # to tell how large the next one may be
_SHOCK_DEVIATIONS = 2  # in its reach; a normal law's mean excess beyond z is about 1/z of them
_FEW_EVENTS = 3  # to tell that a guess from coarser levels was too large
_MOST_ADDED = 2  # times a term's variance, as seen or foretold
_FIRST_FALL = 1 / 3  # the fastest that is believed before it has been seen twice

HEAVY_EVENTS = 5  # samples that carry the variance: a Cauchy quantity has about 2
_FORESEEN = 10  # times the declared scale: an event up to this size is no sign of a tail


class Level(NamedTuple):
    term: Term
    sample_cost: float
    moments: TermMoments
    mean: float
    observed: float
    """The variance of one sample; for quasi-random ones, that of the mean times their number."""
    allowance: float
    """What the zero-count bound adds to the variance; NaN if no event's size is known."""
    is_quasi_random: bool = False
    weight: float = 1.0
    """The factor on the fine payoff in `mean` and `observed`."""

    @property
    def samples(self) -> int:
        return self.moments.correction.samples

    @property
    def spent(self) -> float:
        return self.samples * self.sample_cost

    @property
    def bound(self) -> float:
        """U, where the zero-count bound on the standard error of N samples is √U / N."""
        return self.allowance * self.samples

    @property
    def variance(self) -> float:
        return self.observed + self.allowance

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance / self.samples)

    @property
    def has_high_kurtosis(self) -> bool:
        return self.allowance != 0 and has_high_kurtosis(self.moments.correction)

    @property
    def covariance(self) -> float:
        """Of the correction with the coarse payoff."""
        correction, fine, coarse = self.moments.sides
        return (fine.variance - correction.variance - coarse.variance) / 2

    def weighted(self, fine: float, coarse: float) -> "Level":
        """The term `fine` × P(fine) − `coarse` × P(coarse)."""
        mean, observed = fine * self.mean, fine * fine * self.observed
        if self.term.coarse is not None and (left := fine - coarse):
            mean += left * self.moments.coarse.mean
            observed += left * (left * self.moments.coarse.variance + 2 * fine * self.covariance)
        allowance = fine * fine * self.allowance
        return self._replace(
            mean=mean, observed=max(0.0, observed), allowance=allowance, weight=fine
        )


def read_levels(
    entries: Iterable[tuple[Term, Entry]], hierarchy: Hierarchy, output: QoI = PRICE
) -> list[Level]:
    """The levels, coarsest first, that have samples enough for a variance.

    A vector's are those of its leading component. A component that never varies, such as a value
    on a boundary, is allowed events as large as the leading one's.
    """
    seen = sorted((pair for pair in entries if pair[1].samples > 1), key=lambda pair: pair[0].fine)
    output = leading(seen, output)
    terms = [(term, moments_of(entry.stats, output)) for term, entry in seen]
    errors = list(zero_count_bounds(terms, hierarchy.of_quantity(output)))
    if isinstance(output, Component) and any(map(math.isnan, errors)):
        lead = leading(seen, output.output)
        others = [(term, moments_of(entry.stats, lead)) for term, entry in seen]
        errors = list(zero_count_bounds(others, hierarchy.of_quantity(lead)))
    levels, replaced = [], _replaced_size(seen, terms)
    for (term, moments), (_, entry), error in zip(terms, seen, errors, strict=True):
        if hierarchy.parts and output == PRICE and term.coarse is None:
            error = max(error, hidden_error(hierarchy.parts, entry.stats))
        if term.coarse is not None and not hierarchy.is_certain(term):
            error = max(error, replaced / entry.samples)
        if hierarchy.zero_count_cap:
            error = min(error, hierarchy.zero_count_cap(term))
        correction, scatter = moments.correction, _scatter(moments)
        pays = scatter is not None and 2 * scatter <= correction.variance
        in_points = correction.samples >= FEWEST_POINTS and not correction.samples % REPLICATES
        if hierarchy.is_expensive and not (pays and in_points):
            scatter = None
        observed = correction.variance if scatter is None else scatter
        numbers = correction.mean, observed, error**2 * correction.samples
        levels.append(Level(term, entry.mean_cost, moments, *numbers, scatter is not None))
    return levels


def outputs_of(entries: Iterable[tuple[Term, Entry]]) -> list[str]:
    """The names of the outputs, beside the price, whose means are estimated."""
    stats = next((entry.stats for _, entry in entries if entry.stats), {})
    means = (name for name, one in stats.items() if isinstance(one, TermMoments) and not one.size)
    return [name for name in means if name not in (PRICE, *DIAGNOSTICS)]


def tagged(ledger: Ledger, tag: str) -> list[tuple[Term, Entry]]:
    return [(series.term, entry) for series, entry in ledger.items() if series.tag == tag]


def corrections(levels: Sequence[Level]) -> list[Level]:
    return [level for level in levels if level.term.coarse is not None]


def _scatter(moments: TermMoments) -> float | None:
    """The variance of the mean of independent randomisations, times the number of samples.

    It is raised by its own standard error, because a run stops just when it happens to be low.
    """
    if not (means := moments.replicates):
        return None
    centre = means[0] + math.fsum([mean - means[0] for mean in means]) / len(means)
    freedom = len(means) - 1
    variance = math.dist(means, [centre] * len(means)) ** 2 / freedom / len(means)
    return moments.correction.samples * variance * (1 + math.sqrt(2 / freedom))


# The zero-count bound.


def chance_bound(samples: int) -> float:
    """Of an event that so many samples have missed, as one standard error."""
    return _MISSED_EVENTS / samples


def has_high_kurtosis(moments: Moments) -> bool:
    """Whether few samples carry the variance. Their number is about samples / kurtosis."""
    return not 0 < moments.kurtosis <= moments.samples / FEWEST_EVENTS


def event_size(moments: Moments) -> float:
    """How far from the mean the samples lie that carry the variance."""
    return math.sqrt(moments.m4 / moments.m2) if moments.m2 > 0 else 0.0


def jump_size(moments: Moments) -> float:
    """The larger of a fall to zero, and of the step between two values that have these moments."""
    samples, mean, m2, m3, m4 = moments
    squares = m2 + samples * mean**2
    fourths = m4 + mean * (4 * m3 + mean * (6 * m2 + samples * mean**2))
    to_zero = fourths / squares if squares > 0 else 0.0
    return math.sqrt(max(to_zero, event_size(moments) ** 2 + 3 * m2 / samples))


def tail_error(tail: Tail, samples: int) -> float:
    """The part of the mean that lies beyond the largest payoffs that so many samples hold."""
    chance, s = min(0.5, chance_bound(samples)), tail.deviation
    z = -NormalDist().inv_cdf(chance)
    beyond = math.erfc((z - s) / math.sqrt(2)) / 2 - chance * math.exp(s * z - s * s / 2)
    return tail.mean * beyond


def tail_of(hierarchy: Hierarchy, payoff: Moments) -> Tail:
    """No larger than plenty of samples show the payoff to be: a knock-in may cut its tail off."""
    mean, deviation = tail = hierarchy.tail
    if has_high_kurtosis(payoff) or mean * deviation <= jump_size(payoff):
        return tail
    return Tail(jump_size(payoff) / deviation, deviation)


def shock_size(hierarchy: Hierarchy, scale: float, samples: int) -> float:
    chance, reach = hierarchy.shock
    return scale * reach * _shock_share(chance, samples)


def _shock_share(chance: float, samples: int) -> float:
    """It counts for less if it is below the bound. Once the samples are sure to hold some, what is
    left is a shock beyond the largest of those, which may be the only kind that pays."""
    if (expected := chance * samples) >= FEWEST_EVENTS:
        return 1 / -NormalDist().inv_cdf(_MISSED_EVENTS / expected) / _SHOCK_DEVIATIONS
    return min(1.0, chance / chance_bound(samples))


def zero_count_bounds(
    terms: Sequence[tuple[Term, TermMoments]], hierarchy: Hierarchy
) -> Iterator[float]:
    """For each term, coarsest first. NaN where nothing tells how large an event might be.

    The size is the largest that the samples suggest, or that the problem declares: of a jump in
    the payoff, of a shock, or of a long tail.
    """
    payoffs = [moments.fine for _, moments in terms]
    scale = hierarchy.scale or max(map(event_size, payoffs), default=0.0) or math.nan
    if hierarchy.is_expensive:
        yield from _expensive_bounds(terms, hierarchy, scale)
        return
    jump = max(map(jump_size, payoffs), default=0.0) if hierarchy.jump is None else hierarchy.jump
    for (term, moments), size in zip(terms, _suggested_sizes(terms, hierarchy, scale), strict=True):
        samples, bound = moments.samples, chance_bound(moments.samples)
        declared = max(jump * bound, tail_error(tail_of(hierarchy, moments.fine), samples))
        error = max(size * bound, declared * _share(term, hierarchy))
        if hierarchy.is_certain(term):
            yield 0.0
        elif term.coarse is None:
            yield max(error, shock_size(hierarchy, scale, samples) * bound)
        else:  # regular corrections have their events in common, so each allows for one
            yield error / _MISSED_EVENTS if hierarchy.order_is_known else error


def _expensive_bounds(
    terms: Sequence[tuple[Term, TermMoments]], hierarchy: Hierarchy, scale: float
) -> Iterator[float]:
    """The same size × 2/n, where a handful of samples may show neither the size nor the spread.

    The coarser terms foretell both. That guess fades once a term's samples are enough to hold
    several events so rare. And an event's chance is about (spread / size)², however few the
    samples, so the bound adds at most twice the variance. Samples of a skewed value that miss its
    tail have both a low mean and a low spread, so its size gains skewness × spread.

    An outcome whose size the user has given may come on any level, whatever the others show.
    """
    declared = (hierarchy.jump or 0.0) * hierarchy.jump_may_hide
    sizes, spreads = list[float](), list[float]()
    for term, moments in terms:
        own, samples = moments.correction, moments.samples
        if not sizes:
            size, spread = scale, (hierarchy.scale or math.sqrt(own.variance) or scale)
        elif len(sizes) == 1:  # nothing has been seen to fall yet
            share = 1.0 if hierarchy.zero_count_cap else _share_of_value(moments)
            size, spread = share * sizes[0], share * spreads[0]
        else:
            size, spread = _next(sizes), _next(spreads[1:])
        kurtosis = max((size / spread) ** 2, own.kurtosis) if own.m2 > 0 and spread else math.inf
        doubt = min(1.0, _FEW_EVENTS * kurtosis / samples) ** 2
        sizes.append(max(doubt * size, event_size(own)))
        spreads.append(max(doubt * spread, math.sqrt(own.variance)))
        skew = abs(own.m3 / own.m2) if own.m2 > 0 and term.coarse is None else 0.0
        most = spreads[-1] * math.sqrt(_MOST_ADDED / samples)
        error = min((sizes[-1] + skew) * chance_bound(samples), most)
        yield 0.0 if hierarchy.is_certain(term) else max(error, declared / samples)


def _replaced_size(
    entries: Sequence[tuple[Term, Entry]], terms: Sequence[tuple[Term, TermMoments]]
) -> float:
    """Of a correction whose one side fails, and takes other inputs: that of the quantity itself.

    A solver that has failed anywhere may do so on any level, and often does more on the finer.
    """
    if not any(failures_of(entry.stats).dropped for _, entry in entries):
        return 0.0
    return max(event_size(moments.fine) for _, moments in terms)


def _share_of_value(moments: TermMoments) -> float:
    """A correction's spread over the value's. Samples that miss a tail miss it in both."""
    gap, value = moments.correction.m2, max(moments.fine.m2, moments.coarse.m2)
    return math.sqrt(gap / value) if 0 < gap < value else 1.0


def _next(sizes: Sequence[float]) -> float:
    """By the slower of the last two falls. One fall alone is not believed to be fast."""
    falls = [b / a for a, b in pairwise(sizes[-3:]) if a > 0]
    return sizes[-1] * min(1.0, max([*falls, _FIRST_FALL * (len(falls) < 2)]))


def _suggested_sizes(
    terms: Sequence[tuple[Term, TermMoments]], hierarchy: Hierarchy, scale: float
) -> Iterator[float]:
    """That of a term's own events. If those are too few, that of the last correction which had
    enough, or else the scale, shrunk like √h.

    A scheme's small errors can pass for enough events beside a jump that is rare. So where a
    user's function may jump, no correction's events are taken to shrink faster than that.
    """
    guide, guide_level = scale, None
    is_wary = hierarchy.jump != 0 and hierarchy.jump_may_hide
    for term, moments in terms:
        own, is_correction = event_size(moments.correction), term.coarse is not None
        guide_level = term.coarse if guide_level is None else guide_level
        shrunk = guide / math.sqrt(
            hierarchy.refinement ** ((term.coarse or 0) - (guide_level or 0))
        )
        if has_high_kurtosis(moments.correction):
            yield max(shrunk, own)
            continue
        size = max(own, shrunk) if is_wary and guide_level != term.coarse else own
        if is_correction:
            guide, guide_level = size, term.coarse
        yield size


def _share(term: Term, hierarchy: Hierarchy) -> float:
    """Of what a declared event does to the price, the part that may fall to this term.

    Two grids differ on it at the order of the bias, and the more, the further out it lies. If it
    may hide from them, the corrections up to the grid of the check must bound all of it, and these
    shares ask as many samples of each.

    A sharp jump is as large in every correction. A scheme's small errors would otherwise pass for
    all the events of one whose samples have yet to straddle it. They straddle it both ways, so
    about half of it is left in the mean.
    """
    if term.coarse is None:
        return 1.0
    if hierarchy.jump_is_sharp and not hierarchy.jump_may_hide:
        return 0.5
    if not hierarchy.jump_may_hide:
        finer, order = term.coarse + 1 - hierarchy.first_level, hierarchy.weak_order or 1
        distance = min(1.0, hierarchy.jump_distance / RARITY)
        return distance * math.pow(hierarchy.refinement, -order * max(0, finer))
    coarser, ratio = hierarchy.check_level - term.fine, 1 / hierarchy.refinement
    return math.sqrt((1 - ratio) * ratio**coarser) if coarser >= 0 else 0.0


def hidden_error(parts: Parts, stats: SufficientStats, output: str = PRICE) -> float:
    """The bound for a sum whose samples vary plenty, and may yet hide an event of one small part.

    It is for the term that has no coarse level. Parts may share an event, so their sizes add up.
    """
    samples = moments_of(stats).samples
    bound, rare = chance_bound(samples), parts.chances * samples < FEWEST_EVENTS
    if vector := vectors_of(stats).get(parts.output):
        m2, m4 = vector.correction.m2, vector.correction.m4
        rare |= (m2 <= np.sqrt(FEWEST_EVENTS * m4)) | np.logical_not(m2 > 0)  # a high kurtosis
    chances, kinds = np.unique(parts.shock_chances, return_inverse=True)
    shares = np.array([_shock_share(chance, samples) for chance in chances.tolist()])[kinds]
    is_missed = rare | (parts.shock_chances * samples < FEWEST_EVENTS)
    errors = np.maximum(rare * parts.sizes, is_missed * parts.shock_sizes * shares) * bound
    if output == PRICE:
        return float(errors.sum()) + parts.rounding
    own, units = parts.units[output]
    return float((errors[own] * units).sum())


def heavy_level(
    levels: Sequence[Level], hierarchy: Hierarchy, rmse: float, patience: int
) -> Level | None:
    """One that has `patience` samples and is still far from the target, by a few of them alone.

    Where a quantity has no mean or no variance, its few largest samples carry the variance however
    many are drawn. Moments cannot tell that from one very rare event, hence the patience.
    """
    is_sized = hierarchy.jump is not None or hierarchy.scale is not None
    if hierarchy.order_is_known and is_sized:  # the parts declare their tails
        return None
    for level in levels:
        moments = level.moments.correction
        is_far = level.samples >= patience and level.std_error > FAR * rmse
        is_carried = HEAVY_EVENTS * moments.kurtosis > level.samples
        if is_far and is_carried and event_size(moments) > _FORESEEN * (hierarchy.scale or 0):
            return level
    return None
