"""A tile with loops, for work that goes date by date.

The steps of one date are recorded once and repeated in compiled code. So a tile holds one date of
its paths, however many dates there are, and never takes the GIL between two of them.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import Call, call_table, kernel
from mlmc_dist.core.frames import enter
from mlmc_dist.noise.tile import Tile

Counter = NDArray[np.int64]
"""One number: the index that a loop has reached."""

WIDTH = 256
"""Paths in a tile."""


class LoopTile(Tile):
    @contextlib.contextmanager
    def over(self, indices: range) -> Iterator[Counter]:
        """Repeat what is recorded in the block, once for each index."""
        counter = np.zeros(1, np.int64)
        outer, self._steps = self._steps, []
        yield counter
        calls, self._steps = cast(list[Call], self._steps), outer
        loop = _loop.bind(call_table(calls), indices.start, indices.stop, indices.step, counter)
        outer.append(replace(loop, owners=(loop.owners, calls)))

    def row(self, table: Doubles, counter: Counter, offset: int = 0) -> Doubles:
        """The row of the table that the loop has reached."""
        row = np.empty(table.shape[1:])
        self.do(_read_row, table.reshape(len(table), -1), counter, offset, row.reshape(-1))
        return row

    def look_up(self, indices: Indices, counter: Counter) -> Counter:
        """The one of the indices that the loop has reached."""
        found = np.zeros(1, np.int64)
        self.do(_look_up, indices, counter, found)
        return found

    def put(self, row: Doubles, table: Doubles, counter: Counter, offset: int = 0) -> None:
        self.do(_write_row, row.reshape(-1), counter, offset, table.reshape(len(table), -1))

    def reset(self, array: Doubles, value: float = 0.0) -> Doubles:
        """Fill the array each time that this point is reached."""
        self.do(_fill, float(value), array.reshape(-1))
        return array


@kernel
def _loop(table: NDArray[np.intp], start: int, stop: int, step: int, counter: Counter) -> None:
    for index in range(start, stop, step):
        counter[0] = index
        for k in range(len(table)):
            enter(table[k, 0], table[k, 1])


@kernel
def _read_row(table: Doubles, counter: Counter, offset: int, row: Doubles) -> None:
    source = table[counter[0] + offset]
    for i in range(row.size):
        row[i] = source[i]


@kernel
def _look_up(indices: Indices, counter: Counter, found: Counter) -> None:
    found[0] = indices[counter[0]]


@kernel
def _write_row(row: Doubles, counter: Counter, offset: int, table: Doubles) -> None:
    target = table[counter[0] + offset]
    for i in range(row.size):
        target[i] = row[i]


@kernel
def _fill(value: float, array: Doubles) -> None:
    for i in range(array.size):
        array[i] = value
