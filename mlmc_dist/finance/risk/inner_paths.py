"""A tile whose paths are dealt out to scenarios, and whose values are summed by scenario."""

import math
from collections.abc import Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.nesting import Estimates
from mlmc_dist.noise.tile import Tile

_SLOTS = 2**13  # scenarios at a time, so that their sums stay in the processor's cache


class InnerPaths:
    """Sample j of a run goes to slot j modulo the number of slots, and each slot has a scenario.

    Make it before anything that reads `owners` is recorded, and `collect` after all of that.
    """

    def __init__(self, tile: Tile) -> None:
        self.owners = np.zeros(tile.width, np.int64)
        self._tile, self._chosen = tile, np.zeros(_SLOTS, np.int64)
        self._place = np.zeros(3, np.int64)  # the slots in use, the first sample, and the end
        self._sums: list[Doubles] = []
        tile.do(_deal, self._chosen, self._place, self.owners)

    def collect(self, views: Sequence[Doubles]) -> None:
        self._sums = [np.zeros((2, _SLOTS)) for _ in views]
        for values, sums in zip(views, self._sums, strict=True):
            self._tile.do(_add, values, self._place, sums)

    def estimate(self, chosen: Indices, samples: int) -> Estimates:
        found, width = np.empty((2, len(self._sums), len(chosen))), self._tile.width
        for start in range(0, len(chosen), _SLOTS):
            slots = len(some := chosen[start : start + _SLOTS])
            self._chosen[:slots], self._place[:] = some, (slots, -width, slots * samples)
            for sums in self._sums:
                sums[:, :slots] = 0
            self._tile.run(math.ceil(slots * samples / width))
            for view, sums in enumerate(self._sums):
                found[:, view, start : start + slots] = sums[:, :slots]
        mean, squares = found / samples
        return Estimates(mean, (squares - mean**2).clip(min=0))


@kernel
def _deal(chosen: Indices, place: Indices, owners: Indices) -> None:
    place[1] += owners.size
    slots, slot, done = place[0], place[1] % place[0], 0
    while done < owners.size:
        run = min(slots - slot, owners.size - done)
        source, out = chosen[slot : slot + run], owners[done : done + run]
        for i in range(run):
            out[i] = source[i]
        slot, done = 0, done + run


@kernel
def _add(values: Doubles, place: Indices, sums: Doubles) -> None:
    slots, slot, done = place[0], place[1] % place[0], 0
    wanted = min(values.size, place[2] - place[1])
    while done < wanted:
        run = min(slots - slot, wanted - done)
        x = values[done : done + run]
        first, second = sums[0, slot : slot + run], sums[1, slot : slot + run]
        for i in range(run):
            first[i] += x[i]
            second[i] += x[i] * x[i]
        slot, done = 0, done + run
