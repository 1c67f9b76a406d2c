"""The explicit times of a level."""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from mlmc_dist.core.arrays import Doubles, Indices

SAME_TIME = 1e-12
"""Times closer than this share of the last one differ by rounding alone."""


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """Each interval between the knots is cut into `split` equal steps.

    The levels of a problem share their knots. So any two of them nest, and a coarse step is made
    of fine steps that are all as long.
    """

    knots: Doubles
    """Rising from now, which is 0 unless theta has moved it."""
    split: int = 1

    @classmethod
    def through(cls, times: ArrayLike) -> Self:
        """The fewest steps that hold the times. There is one even if they are all 0."""
        knots = np.unique(np.append(times, 0.0))
        inner = knots[1:-1]
        inner = inner[np.minimum(np.diff(knots)[1:], inner) > SAME_TIME * knots[-1]]
        return cls(np.concatenate([[0.0], inner, knots[-1:]]))

    def with_steps(self, steps: int) -> "TimeGrid":
        """These times and more, with steps as alike as they can be."""
        counts = 1 + ((steps - self.steps) * self.shares).astype(np.int64)
        longest = np.argsort(-self.shares / counts, kind="stable")
        counts[longest[: steps - counts.sum()]] += 1
        return self._cut(counts)

    def balanced(self) -> "TimeGrid":
        """With its long steps cut to about the mean length, which at most doubles their number.

        Otherwise the longest step would decide how often all the short ones are refined.
        """
        return self._cut(np.rint(self.shares * self.steps).astype(np.int64).clip(min=1))

    def refined(self, factor: int) -> "TimeGrid":
        return TimeGrid(self.knots, self.split * factor) if factor > 1 else self

    def started_at(self, now: float, first: float) -> "TimeGrid":
        """As it is when a little time has passed: the steps up to `first` shrink alike."""
        knots = self.knots + now * (1 - self.knots / first).clip(min=0)
        return TimeGrid(knots, self.split)

    @property
    def steps(self) -> int:
        return (len(self.knots) - 1) * self.split

    @property
    def end(self) -> float:
        return float(self.knots[-1])

    @property
    def is_even(self) -> bool:
        return bool(np.ptp(self.shares) < SAME_TIME)

    @functools.cached_property
    def times(self) -> Doubles:
        if self.split == 1:
            return self.knots
        within = np.arange(self.split) * self.lengths[:: self.split, None]
        return np.append(self.knots[:-1, None] + within, self.end)

    @functools.cached_property
    def lengths(self) -> Doubles:
        """h, for each step."""
        return np.repeat((self.knots[1:] - self.knots[:-1]) / self.split, self.split)

    @functools.cached_property
    def roots(self) -> Doubles:
        """√h, for each step."""
        return np.sqrt(self.lengths)

    @functools.cached_property
    def shares(self) -> Doubles:
        """Each step's share of the whole time."""
        return self.lengths / self.end if self.end else np.full(self.steps, 1 / self.steps)

    @functools.cached_property
    def fractions(self) -> Doubles:
        """The times as shares of the last."""
        return self.times / self.end if self.end else np.linspace(0, 1, self.steps + 1)

    def rows(self, times: ArrayLike) -> Indices:
        """Where the grid holds each of the times."""
        wanted, slack = np.where(np.equal(times, 0), self.knots[0], times), 2 * SAME_TIME * self.end
        if not self.end:
            return np.full(wanted.shape, self.steps)
        found = np.searchsorted(self.knots, wanted - slack).clip(max=len(self.knots) - 1)
        if (missed := abs(self.knots[found] - wanted) > slack).any():
            raise ValueError(f"the time grid does not hold {wanted[missed][0]}, which is no date")
        rows: Indices = found * self.split
        return rows

    def even_rows(self, kept: ArrayLike = ()) -> Indices:
        """The rows that are nearest to evenly spaced times, and those of the `kept` times.

        Refining an uneven grid leaves it uneven, but these rows tend to an even density.
        """
        if self.is_even:
            return np.arange(self.steps + 1)
        count = int(self.end / np.diff(self.knots).max() + 1e-6) * self.split
        places = np.interp(np.linspace(0, self.end, count + 1), self.times, range(self.steps + 1))
        rows, own = np.rint(places).astype(np.int64), self.rows(kept)
        rows[np.rint(self.fractions[own] * count).astype(np.int64)] = own
        return np.unique(np.concatenate([[0, self.steps], rows, own]))

    def _cut(self, counts: Indices) -> "TimeGrid":
        if counts.max() == 1:
            return TimeGrid(self.times)
        within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        starts, lengths = (np.repeat(x, counts) for x in (self.times[:-1], self.lengths / counts))
        return TimeGrid(np.append(starts + within * lengths, self.end))
