"""A term's statistics as estimators read them, with an allowance for events too rare to see."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.moments import PRICE, Moments, TermMoments
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term

_FEWEST_EVENTS = 25


class Level(NamedTuple):
    term: Term
    sample_cost: float
    moments: TermMoments
    allowance: float
    """What one unseen event would add to the variance: 0 unless the samples are thin, and NaN if
    nothing tells how large such an event might be."""

    @property
    def samples(self) -> int:
        return self.moments.correction.samples

    @property
    def mean(self) -> float:
        return self.moments.correction.mean

    @property
    def variance(self) -> float:
        return self.moments.correction.variance + self.allowance

    @property
    def std_error(self) -> float:
        return math.sqrt(self.variance / self.samples)

    @property
    def is_thin(self) -> bool:
        return self.allowance != 0


def read_levels(
    entries: Iterable[tuple[Term, Entry]], hierarchy: Hierarchy, output: str = PRICE
) -> list[Level]:
    """The levels, coarsest first, that have samples enough for a variance.

    samples / kurtosis is about the number of samples that carry the variance. With fewer than 25
    the variance is mostly too low, so one more such event is allowed for. Its size is that of
    the events on the last level that had enough, or else the problem's own scale.
    """
    seen = sorted((pair for pair in entries if pair[1].samples > 1), key=lambda pair: pair[0].fine)
    sizes = (_event_size(entry.output(output).fine) for _, entry in seen)
    scale = hierarchy.scale if output == PRICE else None
    event = scale**2 if scale else max(sizes, default=0.0) or math.nan
    levels = []
    for term, entry in seen:
        moments, allowance = entry.output(output), 0.0
        correction = moments.correction
        if hierarchy.is_certain(term):
            pass
        elif 0 < correction.kurtosis <= correction.samples / _FEWEST_EVENTS:
            event = _event_size(correction)
        else:
            allowance = max(event, _event_size(correction)) / correction.samples
        levels.append(Level(term, entry.sample_cost, moments, allowance))
    return levels


def tagged(ledger: Ledger, tag: str) -> list[tuple[Term, Entry]]:
    return [(series.term, entry) for series, entry in ledger.items() if series.tag == tag]


def series_of(terms: Iterable[Term], tag: str = "") -> list[Series]:
    return [Series(term, tag) for term in terms]


def corrections(levels: Sequence[Level]) -> list[Level]:
    return [level for level in levels if level.term.coarse is not None]


def _event_size(moments: Moments) -> float:
    """The squared size of the samples that carry the variance."""
    return moments.m4 / moments.m2 if moments.m2 > 0 else 0.0
