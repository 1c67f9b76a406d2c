"""The moments of every trade and their sum by quantity, through a few rows that stay in cache."""

from collections.abc import Iterator

import numpy as np

from mlmc_dist.core.array_moments import ArrayMoments
from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel, summing
from mlmc_dist.core.replicates import REPLICATES
from mlmc_dist.noise.tile import Tile

_ROWS = 16


class TradeMoments:
    """Trades write their values in turn. Whenever its rows are full, it records their sums."""

    def __init__(self, tile: Tile, samples: int, quantities: Doubles, *, paired: bool) -> None:
        self._tile, self._samples, self._quantities = tile, samples, quantities
        self._rows = tile.doubles(3 if paired else 1, _ROWS)  # as the sides of ArrayMoments
        self._powers = np.zeros((len(quantities), len(self._rows), 5))
        self._lanes = np.zeros((len(quantities), REPLICATES * tile.is_quasi_random))
        self._seen, self._done, self._filled = np.zeros(1, np.int64), 0, 0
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
        self._tile.do(_count, self._tile.width, self._seen)
        return self._totals

    def moments(self, order: Indices) -> ArrayMoments:
        """After the tile has run; of the trades that wrote in those turns."""
        n, (centre, s1, s2, s3, s4) = self._samples, self._powers[order].T
        with np.errstate(all="ignore"):  # what is not finite is reported from the moments
            shift = s1 / n
            m2, m3 = (s2 - shift * s1).clip(min=0), s3 - shift * (3 * s2 - 2 * shift * s1)
            m4 = s4 - shift * (4 * s3 - shift * (6 * s2 - 3 * shift * s1))
        means = np.ascontiguousarray(self._lanes[order].T) * (REPLICATES / n)
        return ArrayMoments(n, np.array([centre + shift, m2, m3, m4.clip(min=0)]), means)

    def _flush(self) -> None:
        tile, own = self._tile, slice(self._done, self._done + self._filled)
        tile.do(_add_up, self._rows, self._quantities[own], self._done > 0, self._totals)
        tile.do(_add_powers, self._rows, self._samples, self._seen, self._powers[own])
        if tile.is_quasi_random:
            tile.do(_add_lanes, self._rows[0], self._samples, self._seen, self._lanes[own])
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

    `accumulate` would centre and merge them on every pass, which is dear for a book's short rows.
    """
    samples = min(rows.shape[2], wanted - seen[0])
    for k in range(len(powers)):
        for side in range(len(rows)):
            row, sums = rows[side, k], powers[k, side]
            centre = sums[0] if seen[0] else row[0]
            s1 = s2 = s3 = s4 = 0.0
            for i in range(samples):
                d = row[i] - centre
                square = d * d
                s1 += d
                s2 += square
                s3 += square * d
                s4 += square * square
            sums[0] = centre
            sums[1], sums[2] = sums[1] + s1, sums[2] + s2
            sums[3], sums[4] = sums[3] + s3, sums[4] + s4


@kernel
def _add_lanes(rows: Doubles, wanted: int, seen: Indices, lanes: Doubles) -> None:
    points = min(rows.shape[1], wanted - seen[0]) // REPLICATES
    for k in range(len(lanes)):
        sums = lanes[k]
        for point in range(points):
            row = rows[k, point * REPLICATES : (point + 1) * REPLICATES]
            for i in range(sums.size):
                sums[i] += row[i]


@kernel
def _count(width: int, seen: Indices) -> None:
    seen[0] += width
