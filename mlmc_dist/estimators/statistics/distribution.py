"""The multilevel estimate of a distribution, from a histogram of each term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.bins import Bins, just_above
from mlmc_dist.core.histogram import Sums
from mlmc_dist.core.moments import Moments, TermMoments
from mlmc_dist.core.sampler import Hierarchy
from mlmc_dist.core.terms import Term
from mlmc_dist.estimators.statistics.spikes import Spikes
from mlmc_dist.estimators.variance import chance_bound

TIE = 1e-12
"""A count of samples may equal a probability exactly, and rounding must not then decide."""

_CROSSING = 4  # samples within the largest move of an edge, for each that crosses it
_SHOWN = 5e-4  # the chance of either tail that a curve leaves out


@dataclass(frozen=True, eq=False)
class Distribution:
    """Arrays run by term, coarsest first, and then by edge. They are means over the samples."""

    bins: Bins
    terms: Sequence[Term]
    samples: Doubles
    sums: Sequence[Sums]
    hierarchy: Hierarchy
    order: float
    """The bias falls like h to this power."""
    moves: Doubles
    """By term: how far apart a sample's two sides may lie. Infinite where that is not relied on."""

    @property
    def edges(self) -> Doubles:
        return self.bins.edges

    @cached_property
    def by_bin(self) -> Doubles:
        """By column of `Sums.bins`, term and bin."""
        sums = np.array([x.bins for x in self.sums]).transpose(2, 0, 1)
        return np.ascontiguousarray(sums) / self.samples[:, None]

    @property
    def fine(self) -> Doubles:
        """By term and bin: the share of the fine values."""
        return np.asarray(self.by_bin[2])

    @cached_property
    def above(self) -> Doubles:
        """The correction of 1(X > edge)."""
        return _beyond(self.by_bin[0])

    @cached_property
    def above_squared(self) -> Doubles:
        return _beyond(self.by_bin[3])

    @cached_property
    def cdf(self) -> Doubles:
        return rising(self.edges, 1 - self.above.sum(axis=0))

    @cached_property
    def std_error(self) -> Doubles:
        """Of the CDF, with what a value that no sample has shown may add."""
        zero_count = np.array([chance_bound(n) for n in self.samples])
        zero_count[1:] /= 4  # as for any sharp jump
        zero_count[[self.hierarchy.is_certain(term) for term in self.terms]] = 0.0
        variances = self._noise + np.minimum(zero_count[:, None], self.straddling) ** 2
        whole: Doubles = variances.sum(axis=0)
        return np.sqrt(whole)

    @cached_property
    def straddling(self) -> Doubles:
        """A bound on the error of an indicator's correction: only a sample within a move of an
        edge can lie on both sides of it. A few samples show the moves, but not such rare events."""
        bounds = np.full(self.above.shape, np.inf)
        for k in np.flatnonzero(np.isfinite(self.moves)):
            ends = (self.edges + sign * self.moves[k] for sign in (-1, 1))
            low, high = (np.interp(x, self.edges, self.cdf) for x in ends)
            bounds[k] = np.sqrt((high - low + 1 / self.samples[0]) / _CROSSING / self.samples[k])
        return bounds

    @cached_property
    def rmse(self) -> Doubles:
        return np.hypot(self.std_error, self.bias)

    @cached_property
    def bias(self) -> Doubles:
        """What the last two corrections imply."""
        if self.hierarchy.is_exact(self.terms[-1].fine):
            return np.zeros_like(self.edges)
        ratio = self.hierarchy.refinement**self.order
        sizes = np.sqrt(np.maximum(self.above**2 - self._noise, 0))[:0:-1][:2]
        implied = sizes / ratio ** np.arange(len(sizes))[:, None] / (ratio - 1)
        bias: Doubles = implied.max(axis=0, initial=0.0)
        return bias

    @cached_property
    def span(self) -> tuple[float, float]:
        """The edges between which all the samples lie."""
        first, last = np.flatnonzero(self.by_bin[[0, 2]].any(axis=(0, 1)))[[0, -1]]
        return float(self.edges[max(first - 1, 0)]), float(self.tops[last])

    @cached_property
    def tops(self) -> Doubles:
        """The edge that each bin's distances are from."""
        return np.append(self.edges, self.edges[-1])

    @cached_property
    def spikes(self) -> Spikes:
        edges, counts = self.bins.backbone, self.fine * self.samples[:, None]
        counts[:, [self.edge_at(atom) for atom in self.bins.atoms]] = 0
        below = counts.cumsum(axis=1)[:, np.searchsorted(self.edges, edges)]
        return Spikes.of(edges, below, self.samples)

    def about(self, focus: int) -> tuple[Doubles, Doubles, Doubles]:
        """The tops, counts and distances of the filled bins that this focus would have alone.

        Every quantile adds bins, so that work on all of them for each would grow as their square.
        """
        own = replace(self.bins, foci=(self.bins.foci[focus],)).edges
        ends = np.unique(np.append(np.searchsorted(self.edges, own), len(self.edges)))
        starts, tops = np.append(0, ends[:-1] + 1), self.tops[ends]
        lower = (self.tops - np.repeat(tops, ends - starts + 1)) / self.bins.spread
        counts, distances = (
            np.add.reduceat(x, starts, axis=1)
            for x in (self.by_bin[0], self.by_bin[1] + self.by_bin[0] * lower)
        )
        filled = counts.any(axis=0) | distances.any(axis=0)
        return tops[filled], counts[:, filled], distances[:, filled]

    def edge_at(self, x: float) -> int:
        """The edge that has x, and nothing greater, beneath it."""
        return min(int(np.searchsorted(self.edges, just_above(np.array(x)))), len(self.edges) - 1)

    def bin_of(self, chance: float) -> int:
        """The bin that holds a quantile."""
        return int(np.clip(np.searchsorted(self.cdf, chance - TIE), 1, len(self.edges) - 1))

    def atom_in(self, k: int) -> float | None:
        """The value that has this bin to itself, if one has."""
        low, high = self.edges[k - 1 : k + 1]
        points = (*self.bins.atoms, *(focus.at for focus in self.bins.foci))
        return next((x for x in points if low < x <= high), None)

    def quantile(self, chance: float) -> float:
        if (atom := self.atom_in(k := self.bin_of(chance))) is not None:
            return atom
        return float(np.interp(chance, self.cdf[k - 1 : k + 1], self.edges[k - 1 : k + 1]))

    def indicator(self, edge: int) -> list[TermMoments]:
        """Of 1(X > edge). A correction is at most 1 in size, which bounds its higher powers."""
        means, squares = self.above[:, edge], self.above_squared[:, edge]
        powers = np.column_stack([means, squares, means, squares])
        return self.moments(powers, (np.arange(len(self.tops)) > edge).astype(np.float64))

    def moments(self, powers: Doubles, by_bin: Doubles) -> list[TermMoments]:
        """From the mean powers of a function's corrections, and its rough value in each bin."""
        values = np.where(self.fine.any(axis=0), by_bin, 0)
        fine = self.fine @ np.cumprod([values] * 4, axis=0).T
        rows = zip(map(int, self.samples), powers.tolist(), fine.tolist(), strict=True)
        return [TermMoments(centred(n, *gap), centred(n, *own)) for n, gap, own in rows]

    def probes(self, focus: int) -> Doubles:
        """By term, row of `Sums.foci`, and power."""
        sums: Doubles = np.array([x.by_focus[focus] for x in self.sums])
        return sums / self.samples[:, None, None]

    def curve(self) -> tuple[Doubles, Doubles, Doubles]:
        """Some edges, with the CDF and its error there. An atom has one on either side."""
        edges, cdf = self.edges, self.cdf
        inner = np.arange(self.bin_of(_SHOWN) - 1, self.bin_of(1 - _SHOWN) + 1)
        shown = inner[np.isin(edges[inner], self.bins.backbone) | np.isin(inner, inner[[0, -1]])]
        rows = {float(edges[k]): k for k in shown}
        for atom in self.bins.atoms:
            k = self.edge_at(atom)
            rows.pop(float(edges[k]), None)
            rows |= {float(edges[k - 1]): k - 1, atom: k}
        rows |= {focus.at: self.edge_at(focus.at) for focus in self.bins.foci if not focus.doubt}
        x, chosen = zip(*sorted(rows.items()), strict=True)
        return np.array(x), cdf[list(chosen)], self.rmse[list(chosen)]

    @cached_property
    def _noise(self) -> Doubles:
        return np.maximum(self.above_squared - self.above**2, 0) / (self.samples[:, None] - 1)


def rising(x: Doubles, cdf: Doubles) -> Doubles:
    """Corrections may make an estimate fall. This is the nearest function of x that does not."""
    from scipy.optimize import isotonic_regression  # slow to load, and wanted by few jobs

    widths = np.gradient(x) if len(x) > 1 else np.ones(1)
    fitted: Doubles = isotonic_regression(cdf, weights=widths / widths.max() + 1e-100).x
    return np.clip(fitted, 0.0, 1.0)


def with_means(
    terms: Sequence[TermMoments], means: Doubles, share: float = 1.0
) -> list[TermMoments]:
    """The moments at a threshold near their own, beyond which lies `share` times as much."""
    gaps = (
        Moments(x.samples, mean, *(share * m for m in x.correction[2:]))
        for x, mean in zip(terms, means.tolist(), strict=True)
    )
    return [x._replace(correction=gap) for x, gap in zip(terms, gaps, strict=True)]


def _beyond(by_bin: Doubles) -> Doubles:
    return np.cumsum(by_bin[:, :0:-1], axis=1)[:, ::-1]


def centred(samples: int, mean: float, square: float, cube: float, fourth: float) -> Moments:
    """From the means of the first four powers."""
    if (second := square - mean * mean) <= 1e-12 * square:  # all alike, but for rounding
        return Moments(samples, mean)
    third = cube - mean * (3 * square - 2 * mean * mean)
    highest = max(fourth - mean * (4 * cube - mean * (6 * square - 3 * mean * mean)), second**2)
    return Moments(samples, mean, samples * second, samples * third, samples * highest)
