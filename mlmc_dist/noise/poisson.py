"""A Poisson process for every path of a tile: when its events come, and variates for each one.

A path draws two variates of its own: its number of events, and the sum of their marks. Those are
what quasi-random points can spread evenly. The rest comes from pools that the paths share, so no
path needs room for the most events that it might have.
"""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

import numpy as np

from mlmc_dist.core.arrays import Doubles, Indices, Singles
from mlmc_dist.core.compiled import Kernel, kernel
from mlmc_dist.noise.generator import fill_exponentials, fill_normals
from mlmc_dist.noise.tile import Tile

Drawn = TypeVar("Drawn")

_DRAWN: WeakKeyDictionary[Tile, dict[Hashable, Any]] = WeakKeyDictionary()


class Arrivals(NamedTuple):
    """The events of all the paths in one list, by path and then by time."""

    found: Indices
    """One number: how many entries of the list are in use."""
    owners: Indices
    times: Doubles
    """As fractions of the maturity, below 1."""
    marks: Doubles
    """Independent standard normals."""


@dataclass(frozen=True)
class Poisson:
    """Equal objects are one process, so every grid on a tile sees the same events."""

    tile: Tile
    index: int
    mean: float
    """Events on a path."""

    def arrivals(self) -> Arrivals:
        def draw() -> Arrivals:
            own = _thresholds(self.mean), self.tile.exponentials(), self.tile.normals()
            shared = self.exponentials("gaps", 2), self.normals("marks")
            owners = np.empty(self._room(), np.int64)
            arrivals = Arrivals(np.zeros(1, np.int64), owners, *np.empty((2, len(owners))))
            given = *own, *shared
            self.tile.do(_arrive, *given, *arrivals)
            return arrivals

        return self.once("arrivals", draw)

    def normals(self, purpose: str) -> Singles:
        """A standard normal for each event."""
        return self.once(purpose, lambda: self._pool(fill_normals, 1))

    def exponentials(self, purpose: str, each: int) -> Singles:
        """`each` standard exponentials for each event."""
        return self.once(purpose, lambda: self._pool(fill_exponentials, each))

    def _room(self) -> int:
        """The tile's events outgrow it less than once in 10¹⁵ times."""
        return most_events(self.mean * self.tile.width)

    def _pool(self, fill: Kernel[Any], each: int) -> Singles:
        """Never quasi-random: a path takes neighbouring entries, which must be independent."""
        return self.tile.pseudo_random(fill, each * self._room())

    def once(self, name: Hashable, draw: Callable[[], Drawn]) -> Drawn:
        """What `draw` records, which is recorded the first time only."""
        drawn, key = _DRAWN.setdefault(self.tile, {}), (self.index, self.mean, name)
        if key not in drawn:
            drawn[key] = draw()
        return cast(Drawn, drawn[key])


def most_events(mean: float) -> int:
    return math.ceil(mean + 8 * math.sqrt(mean) + 30)


@functools.lru_cache(maxsize=16)
def _thresholds(mean: float) -> Doubles:
    """−ln P(N > n) for n = 0, 1, …: a standard exponential passes N of them."""
    counts = range(1, most_events(mean) + 1)
    logs = np.array([n * math.log(mean) - mean - math.lgamma(n + 1) for n in counts])
    return np.ascontiguousarray(-np.logaddexp.accumulate(logs[::-1])[::-1])


@kernel
def _arrive(
    thresholds: Doubles,
    heights: Singles,
    sums: Singles,
    gaps: Singles,
    spare: Singles,
    found: Indices,
    owners: Indices,
    times: Doubles,
    marks: Doubles,
) -> None:
    """n sorted times are the running sums of n + 1 gaps, as shares of their total. Independent
    marks are moved alike to get the path's sum, which leaves them independent."""
    first = gap = 0
    for i in range(heights.size):
        n, span = 0, thresholds.size
        while span > 1:  # a binary search without branches
            half = span // 2
            n, span = n + half * (thresholds[n + half - 1] < heights[i]), span - half
        if not 0 < n <= owners.size - first:
            continue
        clock = drawn = 0.0
        for e in range(first, first + n):
            clock, drawn, gap = clock + gaps[gap], drawn + spare[e], gap + 1
            times[e] = clock
        scale, move = 1 / (clock + gaps[gap] + 1e-9), (math.sqrt(n) * sums[i] - drawn) / n
        for e in range(first, first + n):
            owners[e], times[e], marks[e] = i, scale * times[e], spare[e] + move
        first, gap = first + n, gap + 1
    found[0] = first
