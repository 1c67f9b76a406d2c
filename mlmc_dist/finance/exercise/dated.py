"""A row of numbers for each date of a grid, of which only some need be kept.

Between the thousands of dates that stand in for an American's, the fitted value changes little. So
a fit keeps several hundred rows, however many dates there are, and the rest are interpolated.
"""

from typing import NamedTuple

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel
from mlmc_dist.finance.exercise.loops import Counter, LoopTile
from mlmc_dist.finance.exercise.stopping import Stopping

_ROWS = 512
_GRADING = 32  # the value bends sharply in time before a payment, so rows close in on one


class Dated(NamedTuple):
    rows: Doubles
    places: Doubles
    """Each date's index into the rows. A fraction lies between two."""

    def halved(self) -> "Dated":
        """On every other date."""
        return Dated(self.rows, self.places[::2].copy())

    def at(self, tile: LoopTile, date: Counter, offset: int = 0) -> Doubles:
        """Record the row of the date that a loop has reached."""
        row = np.empty(self.rows.shape[1:])
        tile.do(_read, self._flat(), self.places, date, offset, row.reshape(-1))
        return row

    def put(self, tile: LoopTile, row: Doubles, date: Counter, offset: int = 0) -> None:
        """Record that the row is written, if its date is one that is kept."""
        tile.do(_write, row.reshape(-1), self.places, date, offset, self._flat())

    def _flat(self) -> Doubles:
        return self.rows.reshape(len(self.rows), -1)


def kept_dates(stopping: Stopping) -> Indices:
    """The rows of the grid to keep. A Bermudan's value is not smooth in time, so it keeps all."""
    dates, grid = np.arange(stopping.steps + 1), stopping.grid
    if not stopping.is_american or stopping.steps < 2 * _ROWS:
        return dates
    payments = np.append(grid.rows(stopping.market.traits.drops), stopping.steps)
    left = payments[np.searchsorted(payments, dates)] - dates
    stride = 2 ** np.log2((left / _GRADING).clip(1, stopping.steps / _ROWS)).astype(np.int64)
    turns = grid.rows(stopping.contract.times(stopping.market))
    return np.union1d(dates[left % stride == 0], [0, 1, *turns]).astype(np.int64)


def places_among(stopping: Stopping, kept: Indices) -> Doubles:
    fractions = stopping.grid.fractions
    places = np.interp(fractions, fractions[kept], np.arange(len(kept)))
    places[kept] = np.arange(len(kept))
    return places


@kernel
def _read(rows: Doubles, places: Doubles, date: Counter, offset: int, row: Doubles) -> None:
    place = places[date[0] + offset]
    share, before = place - int(place), rows[int(place)]
    after = rows[int(place) + 1] if share else before
    for i in range(row.size):
        row[i] = before[i] + share * (after[i] - before[i])


@kernel
def _write(row: Doubles, places: Doubles, date: Counter, offset: int, rows: Doubles) -> None:
    place = places[date[0] + offset]
    if place == int(place):
        target = rows[int(place)]
        for i in range(row.size):
            target[i] = row[i]
