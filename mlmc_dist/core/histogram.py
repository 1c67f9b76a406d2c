"""A histogram of corrections: the reduction from which any statistic of a term can be read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.bins import BANDWIDTHS, Bins, just_above
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.quantity import NO_VALUES, Values
from mlmc_dist.core.reductions import PackedCodec, register

_FEW = 256  # samples, which are smaller as they are than as bins
_POWERS = 4


class Sums(NamedTuple):
    """Over the samples. A fine value counts 1, a coarse one −1, and a part its share of that."""

    bins: Doubles
    """By bin: the count; the distance from its upper edge; the fine count; and what, summed over
    the bins above an edge, is the square of the indicator's correction there."""
    foci: Doubles
    """Powers 1 to 4 of a correction. For each focus t: that of (x − t)⁺, that of 1(x > t), and for
    each bandwidth what smoothing adds to the latter."""
    squares: Doubles
    """[i, j] is the correction of x² to the power i, times that of x to the power j."""

    @classmethod
    def of(cls, bins: Bins, values: Values) -> "Sums":
        edges, foci, weights = bins.edges, np.array(bins.foci).reshape(-1, 3), values.weights
        sums = cls(
            np.zeros((len(edges) + 1, 4)),
            np.zeros((len(foci) * (BANDWIDTHS + 2), _POWERS)),
            np.zeros((_POWERS + 1, _POWERS + 1)),
        )
        parts, unit = values.parts, 1 / bins.spread
        _count(parts, weights, edges, unit, np.empty(parts.shape, np.int64), sums.bins)
        for at, focus, out in zip(just_above(foci[:, 0]), bins.foci, sums.by_focus, strict=True):
            _probe(parts, weights, float(at), focus.half_widths, unit, out)
        if bins.squares:
            _square(parts, weights, bins.centre, unit, sums.squares)
        return sums

    @property
    def by_focus(self) -> Doubles:
        return self.foci.reshape(-1, BANDWIDTHS + 2, _POWERS)

    def plus(self, other: "Sums") -> "Sums":
        if not (self.bins.size and other.bins.size):
            return self if self.bins.size else other
        return Sums(*(a + b for a, b in zip(self, other, strict=True)))


_NO_SUMS = Sums(*[np.empty((0, 0))] * 3)


@dataclass(frozen=True, eq=False)
class Histogram:
    bins: Bins
    samples: int
    counted: Sums = _NO_SUMS
    pending: Values = NO_VALUES
    """A few samples that are not counted yet, so that a batch of one stays small and cheap."""

    @classmethod
    def of(cls, bins: Bins, values: Values) -> "Histogram":
        return cls(bins, values.samples, pending=values)._compact()

    @property
    def codec(self) -> str:
        return HistogramCodec.name

    def merge(self, other: "Histogram") -> "Histogram":
        counted, pending = self.counted.plus(other.counted), self.pending.merge(other.pending)
        return Histogram(self.bins, self.samples + other.samples, counted, pending)._compact()

    def sums(self) -> Sums:
        if not self.pending.samples:
            return self.counted
        return self.counted.plus(Sums.of(self.bins, self.pending))

    def is_finite(self) -> bool:
        return self.pending.is_finite() and all(np.isfinite(x).all() for x in self.counted)

    def _compact(self) -> "Histogram":
        if self.pending.samples <= _FEW:
            return self
        return replace(self, counted=self.sums(), pending=NO_VALUES)


@register
class HistogramCodec(PackedCodec):
    name = "histogram"
    tables_per_row = 6

    def tables(self, row: Histogram) -> list[Doubles]:
        head = np.append(row.samples, row.bins.numbers()).reshape(1, -1)
        return [head, *row.counted, row.pending.fine, row.pending.coarse]

    def row(self, tables: Sequence[Doubles]) -> Histogram:
        (head,), *sums, fine, coarse = tables
        bins = Bins.from_numbers(head[1:])
        return Histogram(bins, int(head[0]), Sums(*sums), Values(fine, coarse))


def smooth_step(u: Any) -> Any:
    """From 0 at −1 to 1 at 1. Its slope has no first, second or third moment, so that smoothing
    over a half-width δ has a bias of order δ⁴."""
    square = u * u
    return 0.5 + u * (45 / 32 - square * (50 / 32 - 21 / 32 * square))


_smooth_step = inline(smooth_step)


@kernel
def _count(
    parts: Doubles, weights: Doubles, edges: Doubles, unit: float, found: Indices, sums: Doubles
) -> None:
    for j in range(len(parts)):
        row, bins, weight = parts[j], found[j], weights[j]
        for start in range(0, row.size, 256):  # bisections side by side do not wait for each other
            values, places, left = row[start : start + 256], bins[start : start + 256], edges.size
            for i in range(values.size):
                places[i] = 0
            while left > 1:
                half = left // 2
                for i in range(values.size):
                    places[i] += half * (edges[np.uint64(places[i] + half - 1)] < values[i])
                left -= half
        for i in range(row.size):
            k = bins[i] = bins[i] + (edges[bins[i]] < row[i])
            sums[k, 0] += weight
            sums[k, 1] += weight * unit * (row[i] - edges[min(k, edges.size - 1)])
            sums[k, 2] += max(weight, 0.0)
            sums[k, 3] += weight * weight
            for other in range(j):
                sums[min(k, found[other, i]), 3] += 2 * weight * weights[other]


@inline
def _add_powers(x: float, less: float, sums: Doubles, row: int) -> None:
    a, b = x, less
    for power in range(_POWERS):
        sums[row, power] += a - b
        a, b = a * x, b * less


@kernel
def _probe(
    parts: Doubles, weights: Doubles, at: float, half_widths: Doubles, unit: float, sums: Doubles
) -> None:
    for i in range(parts.shape[1]):
        excess, above, nearest = 0.0, 0.0, np.inf
        for j in range(len(parts)):
            gap = parts[j, i] - at
            excess += weights[j] * unit * max(gap, 0.0)
            above += weights[j] * (gap > 0)
            nearest = min(nearest, abs(gap))
        _add_powers(excess, 0.0, sums, 0)
        _add_powers(above, 0.0, sums, 1)
        for bandwidth in range(BANDWIDTHS):
            if not nearest < half_widths[bandwidth]:
                break
            smooth, steepness = 0.0, 1 / half_widths[bandwidth]
            for j in range(len(parts)):
                u = (parts[j, i] - at) * steepness
                smooth += weights[j] * _smooth_step(min(max(u, -1.0), 1.0))
            _add_powers(smooth, above, sums, bandwidth + 2)


@kernel
def _square(parts: Doubles, weights: Doubles, centre: float, unit: float, sums: Doubles) -> None:
    for i in range(parts.shape[1]):
        square, line = 0.0, 0.0
        for j in range(len(parts)):
            z = (parts[j, i] - centre) * unit
            square, line = square + weights[j] * z * z, line + weights[j] * z
        of_square = 1.0
        for a in range(_POWERS + 1):
            product = of_square
            for b in range(_POWERS + 1 - a):
                sums[a, b] += product
                product *= line
            of_square *= square
