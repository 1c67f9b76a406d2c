"""Every trade's values: their moments, and their sum by quantity, through a few rows in cache."""

from collections.abc import Iterator

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel, summing
from mlmc_dist.core.moments import Moments, TermMoments, centred, power_sums
from mlmc_dist.core.terms import REPLICATES
from mlmc_dist.noise.tile import Tile, add_by_replicate

_ROWS = 16


class TradeValues:
    """Trades write their values in turn. Whenever its rows are full, it records their sums."""

    def __init__(self, tile: Tile, samples: int, quantities: Doubles, *, paired: bool) -> None:
        self._tile, self._samples, self._quantities = tile, samples, quantities
        self._rows = tile.doubles(3 if paired else 1, _ROWS)  # by side, as in TermMoments
        self._powers = np.zeros((len(quantities), len(self._rows), 5))
        self._replicates = np.zeros((len(quantities), REPLICATES * tile.is_quasi_random))
        self._done = self._filled = 0
        self._totals = tile.doubles(1 + paired)

    def rows(self, count: int) -> Iterator[tuple[int, Doubles]]:
        """Room for the next trades, in parts: the first's number among them, and rows by side."""
        first = 0
        while first < count:
            size = min(count - first, _ROWS - self._filled)
            yield first, self._rows[-len(self._totals) :, self._filled : self._filled + size]
            first, self._filled = first + size, self._filled + size
            if self._filled == _ROWS:
                self._flush()

    def totals(self) -> Doubles:
        """By side and path, once every trade has written."""
        if self._filled:
            self._flush()
        return self._totals

    def moments(self, order: Indices) -> TermMoments:
        """After the tile has run; of the trades that wrote in those turns."""
        n, sides = self._samples, []
        for origin, s1, s2, s3, s4 in self._powers[order].transpose(1, 2, 0):
            with np.errstate(all="ignore"):  # what is not finite is reported from the moments
                mean, m2, m3, m4 = centred(n, origin, (s1, s2, s3, s4))
            sides.append(Moments(n, mean, np.maximum(m2, 0), m3, np.maximum(m4, 0)))
        means = np.ascontiguousarray(self._replicates[order].T) * (REPLICATES / n)
        return TermMoments.from_sides(sides, means)

    def _flush(self) -> None:
        tile, own = self._tile, slice(self._done, self._done + self._filled)
        tile.do(_add_up, self._rows, self._quantities[own], self._done > 0, self._totals)
        tile.do(_add_powers, self._rows, self._samples, np.zeros(1, np.int64), self._powers[own])
        if tile.is_quasi_random:
            points, seen = self._samples // REPLICATES, np.zeros(1, np.int64)
            tile.do(add_by_replicate, self._rows[0], points, seen, self._replicates[own])
        self._done, self._filled = own.stop, 0


@kernel
def _add_up(rows: Doubles, quantities: Doubles, adds: bool, totals: Doubles) -> None:
    """It also fills the first side with the corrections, if there are three."""
    for side in range(len(totals)):
        total = totals[side]
        if not adds:
            total[:] = 0.0
        for k in range(len(quantities)):
            quantity, row = quantities[k], rows[len(rows) - len(totals) + side, k]
            for i in range(total.size):
                total[i] += quantity * row[i]
    for k in range(len(quantities) if len(rows) > 1 else 0):
        gap, fine, coarse = rows[0, k], rows[1, k], rows[2, k]
        for i in range(gap.size):
            gap[i] = fine[i] - coarse[i]


@summing
def _add_powers(rows: Doubles, wanted: int, seen: Indices, powers: Doubles) -> None:
    """Of the distances from the first sample, so that values which are all alike leave nothing.

    `accumulate` would centre and merge them on every pass, which is slow on a book's short rows.
    """
    samples = min(rows.shape[2], wanted - seen[0])
    for k in range(len(powers)):
        for side in range(len(rows)):
            row, sums = rows[side, k], powers[k, side]
            sums[0] = origin = sums[0] if seen[0] else row[0]
            s1, s2, s3, s4 = power_sums(row, samples, origin)
            sums[1], sums[2] = sums[1] + s1, sums[2] + s2
            sums[3], sums[4] = sums[3] + s3, sums[4] + s4
    seen[0] += rows.shape[2]
