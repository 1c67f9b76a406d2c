"""The stages of a run's statistics, as its ledger records them.

The first samples are kept as they are. Once there are too many, they fix the bins in which all
later ones are counted. If a quantile then turns out to lie far from its focus, a further stage
starts with new bins. A level that is sampled alone replaces all the terms up to it.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.bins import Bins, Focus, bins_of
from mlmc_dist.core.histogram import Histogram, Sums
from mlmc_dist.core.ledger import Entry, Ledger
from mlmc_dist.core.quantity import VALUES, Values
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Series, Term
from mlmc_dist.estimators.statistics.distribution import TIE, Distribution, rising
from mlmc_dist.estimators.statistics.inversion import Inversion

_MOST_ATOMS = 256
_ENOUGH = 256  # of the finest values, to place the bins by
_BY_CHANCE = 64  # among more values than this, two of single precision may be equal by chance
_SMOOTHED = ("exceedance", "quantile")
_SOUGHT = ("quantile", "shortfall")


class Statistic(NamedTuple):
    name: str
    at: float
    """A threshold or a probability; NaN for the variance."""
    rmse: float

    def __str__(self) -> str:
        return self.name if math.isnan(self.at) else f"{self.name} {self.at:.15g}"


@dataclass(frozen=True)
class Stages:
    asked: Sequence[Statistic]
    hierarchy: Hierarchy
    focuses: bool
    """The sampler's levels depend on the thresholds."""
    smooths: bool = True

    @property
    def starts_afresh(self) -> bool:
        """Whether the first samples are of other levels than those of a later stage."""
        return self.focuses and any(map(is_sought, self.asked))

    def current(self, ledger: Ledger) -> Bins | None:
        found = filter(None, (bins_of(series.tag) for series in ledger))
        return max(found, key=lambda bins: bins.stage, default=None)

    def means(self, ledger: Ledger) -> Ledger:
        """The samples that count, as an estimator of means would have recorded them."""
        merged = {s: x for s, x in ledger.items() if s.tag and not bins_of(s.tag)}
        for term, entries in self._counted(ledger).items():
            entry = Entry(sum(x.requested for x in entries), entries[0].sample_cost, {})
            parts = ({k: v for k, v in x.stats.items() if k != VALUES} for x in entries)
            merged[Series(term)] = functools.reduce(Entry.plus, parts, entry)
        return merged

    def distribution(self, ledger: Ledger, order: float, moves: Doubles) -> Distribution:
        """Every term must have samples."""
        found = {
            term: [x.stats[VALUES] for x in entries if x.stats]
            for term, entries in self._counted(ledger).items()
        }
        bins = self.current(ledger) or self._first([cast(Values, x) for (x,) in found.values()])

        def sums(one: object) -> Sums:
            return one.sums() if isinstance(one, Histogram) else Sums.of(bins, cast(Values, one))

        totals = [functools.reduce(Sums.plus, map(sums, parts)) for parts in found.values()]
        samples = np.array([sum(x.samples for x in parts) for parts in found.values()], np.float64)
        return Distribution(bins, list(found), samples, totals, self.hierarchy, order, moves)

    def following(self, found: Distribution) -> Bins:
        """The next stage's bins, with each quantile's focus where it is now thought to be."""
        foci = list(found.bins.foci)
        for k, asked in enumerate(filter(has_focus, self.asked)):
            if is_sought(asked):
                inversion = Inversion(found, asked.at)
                doubt = math.hypot(inversion.error(inversion.cdf_error), inversion.unresolved())
                doubt = doubt if 1e-6 * foci[k].doubt < doubt < math.inf else foci[k].doubt
                foci[k] = self._focus(found.bins, asked, inversion.value, doubt)
        return replace(found.bins, stage=found.bins.stage + 1, foci=tuple(foci))

    def _counted(self, ledger: Ledger) -> Mapping[Term, list[Entry]]:
        bins, found = self.current(ledger), dict[Term, list[Entry]]()
        tags = [""] if bins is None else [bins.tag] if self.starts_afresh else ["", bins.tag]
        own = sorted((x for x in ledger if x.tag in tags), key=lambda x: (x.term.fine, x.tag))
        first = max((x.term.fine for x in own if x.term.coarse is None), default=0)
        for series in own:
            if series.term.fine > first or series.term == Term(first):
                found.setdefault(series.term, []).append(ledger[series])
        return found

    def _first(self, terms: Sequence[Values]) -> Bins:
        """Coarse levels may be far from the quantity, so the finest values place the bins."""
        finest = np.empty(0)
        for values in reversed(terms):
            finest = finest if finest.size >= _ENOUGH else np.append(finest, values.fine[0])
        every = np.concatenate([values.fine[0] for values in terms])
        centre = _median(finest)
        distances = (np.abs(x[x != centre] - centre) for x in (finest, every))
        seen = next((_median(x) for x in distances if x.size), None)
        spread = seen or self.hierarchy.scale or abs(centre) or 1.0
        squares = any(asked.name == "variance" for asked in self.asked)
        bins = Bins(0, centre, spread, squares, atoms=_atoms(every))
        foci = (
            self._focus(bins, x, _quantile(terms, x.at), spread / math.sqrt(every.size))
            if is_sought(x)
            else self._focus(bins, x, x.at, 0.0)
            for x in filter(has_focus, self.asked)
        )
        return replace(bins, foci=tuple(foci))

    def _focus(self, bins: Bins, asked: Statistic, at: float, doubt: float) -> Focus:
        """Smoothing serves corrections, so a first level that is exact has no use for it."""
        is_exact = self.hierarchy.is_exact(self.hierarchy.first_level)
        if is_exact or not (self.smooths and asked.name in _SMOOTHED):
            return Focus(at, doubt)
        return Focus(at, doubt, 2 * max(abs(at - bins.centre), 3 * bins.spread))


def has_focus(asked: Statistic) -> bool:
    return not math.isnan(asked.at)


def is_sought(asked: Statistic) -> bool:
    """Whether its threshold is a quantile."""
    return asked.name in _SOUGHT


def _median(values: Doubles) -> float:
    """One of the values themselves."""
    return float(np.partition(values, values.size // 2)[values.size // 2])


def _atoms(values: Doubles) -> tuple[float, ...]:
    distinct, counts = np.unique(values, return_counts=True)
    heaviest = np.argsort(-counts, kind="stable")[:_MOST_ATOMS]
    repeated = heaviest[counts[heaviest] > 1 + (values.size > _BY_CHANCE)]
    return tuple(sorted(distinct[repeated].tolist()))


def _quantile(terms: Sequence[Values], chance: float) -> float:
    values = np.concatenate([x.parts.ravel() for x in terms])
    weights = np.concatenate([np.repeat(x.weights / x.samples, x.samples) for x in terms])
    distinct, places = np.unique(values, return_inverse=True)
    cdf = rising(distinct, np.cumsum(np.bincount(places, weights)))
    return float(distinct[min(int(np.searchsorted(cdf, chance - TIE)), distinct.size - 1)])
