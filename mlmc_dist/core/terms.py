"""What is sampled: terms of the telescoping sum, series of their samples, and batches."""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

SOBOL = "sobol"
"""A series is quasi-random if its tag starts with this."""
REPLICATES = 32
"""Sample i of such a series is point i // REPLICATES of randomisation i % REPLICATES."""
MOST_POINTS = 2**32


class Term(NamedTuple):
    """P(fine) − P(coarse) on one Brownian path, or P(fine) alone when `coarse` is None."""

    fine: int
    coarse: int | None = None

    @property
    def levels(self) -> tuple[int, ...]:
        """Finest first."""
        return (self.fine,) if self.coarse is None else (self.fine, self.coarse)

    def __str__(self) -> str:
        against = "" if self.coarse is None else f" against level {self.coarse}"
        return f"level {self.fine}{against}"


class Series(NamedTuple):
    """Independent samples of a term. Series that differ in `tag` share no random numbers."""

    term: Term
    tag: str = ""


def is_quasi_random(series: Series) -> bool:
    return series.tag.startswith(SOBOL)


class Batch(NamedTuple):
    """Samples `start` to `start + samples` of a series. These fields fix its random numbers."""

    seed: int
    stream: str
    series: Series
    start: int
    samples: int

    def __str__(self) -> str:
        end = self.start + self.samples
        return f"{self.series.term}, in the batch of samples {self.start} to {end - 1}"


def telescope(levels: Iterable[int]) -> tuple[Term, ...]:
    """The terms whose means add up to the mean of the last level (Inui, eq. 3)."""
    first, *rest = levels
    return Term(first), *(Term(fine, coarse) for coarse, fine in pairwise([first, *rest]))
