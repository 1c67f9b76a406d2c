"""A term's statistics as estimators read them, with an allowance for events too rare to see."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import PRICE, Moments, TermMoments, moments_of
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term

_FEWEST_EVENTS = 25
_SKEWED = 3  # events, for a payoff's long tail: a run would stop just when that is under-sampled
_BELIED = 4  # times the square of the events that were expected
_UNANIMOUS = 16  # events, if all randomisations fell on one side of a step in the payoff


class Level(NamedTuple):
    term: Term
    sample_cost: float
    moments: TermMoments
    mean: float
    observed: float
    """The variance of one sample; for quasi-random ones, that of the mean times their number."""
    allowance: float
    """What one unseen event would add to the variance: 0 unless the samples are thin, and NaN if
    nothing tells how large such an event might be."""
    is_quasi_random: bool = False
    weight: float = 1.0
    """The factor on the fine payoff in `mean` and `observed`."""

    @property
    def samples(self) -> int:
        return self.moments.correction.samples

    @property
    def variance(self) -> float:
        return self.observed + self.allowance

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance / self.samples)

    @property
    def is_thin(self) -> bool:
        return self.allowance != 0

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
    entries: Iterable[tuple[Term, Entry]], hierarchy: Hierarchy, output: str = PRICE
) -> list[Level]:
    """The levels, coarsest first, that have samples enough for a variance.

    samples / kurtosis is about the number of samples that carry the variance. With fewer than 25
    the variance is mostly too low, so one more such event is allowed for. Its size is that of
    the events on the last level that had enough, or else the problem's own scale. From one
    correction to a finer one its square shrinks like the coarse step. If the first corrections' few
    events are much larger than the payoff's own, that is no guide, and the scale is used again.

    Quasi-random samples always get the allowance. Their error comes from the few cells that hold
    a kink or a tail, however many samples there are.
    """
    seen = sorted((pair for pair in entries if pair[1].samples > 1), key=lambda pair: pair[0].fine)
    sizes = (_event_size(moments_of(entry.tally, output).fine) for _, entry in seen)
    scale = hierarchy.scale if output == PRICE else None
    event = prior = scale**2 if scale else max(sizes, default=0.0) or math.nan
    levels, resolved, guided = [], None, False
    for term, entry in seen:
        moments, allowance = moments_of(entry.tally, output), 0.0
        correction, scatter = moments.correction, _scatter(moments)
        if hierarchy.is_certain(term):
            pass
        elif 0 < correction.kurtosis <= correction.samples / _FEWEST_EVENTS:
            event, resolved, guided = _event_size(correction), term.coarse, term.coarse is not None
            if scatter is not None:
                allowance = event / correction.samples
                if scatter < 1e-3 * allowance:
                    allowance *= _UNANIMOUS
                elif term.coarse is None:
                    allowance *= max(_SKEWED, math.log(correction.kurtosis))
        else:
            if not guided and _event_size(correction) > _BELIED * event:
                event = max(prior, _event_size(correction))
            resolved = term.coarse if resolved is None else resolved
            finer = (term.coarse or 0) - (resolved or 0)
            allowance = (
                max(event / hierarchy.refinement**finer, _event_size(correction))
                / correction.samples
            )
        if term.coarse is None and 0 < hierarchy.shock.chance * entry.samples < _FEWEST_EVENTS:
            allowance += hierarchy.shock.size**2 / entry.samples if output == PRICE else 0
        observed = correction.variance if scatter is None else scatter
        numbers = correction.mean, observed, allowance
        levels.append(Level(term, entry.sample_cost, moments, *numbers, scatter is not None))
    return levels


def tagged(ledger: Ledger, tag: str) -> list[tuple[Term, Entry]]:
    return [(series.term, entry) for series, entry in ledger.items() if series.tag == tag]


def series_of(terms: Iterable[Term], tag: str = "") -> list[Series]:
    return [Series(term, tag) for term in terms]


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


def _event_size(moments: Moments) -> float:
    """The squared size of the samples that carry the variance."""
    return moments.m4 / moments.m2 if moments.m2 > 0 else 0.0
