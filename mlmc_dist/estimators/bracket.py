"""A price between a lower and an upper bound, each estimated by sampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mlmc_dist.core.ledger import Ledger
from mlmc_dist.core.moments import PRICE, moments_of
from mlmc_dist.estimators.estimate import Total
from mlmc_dist.estimators.variance import BEYOND_DOUBT

UNKNOWN = Total(math.nan, math.nan)


def as_price(ledger: Ledger, output: str) -> Ledger:
    """The ledger with one of its outputs in the place of the price."""
    return {
        series: entry._replace(stats={**entry.stats, PRICE: moments_of(entry.stats, output)})
        for series, entry in ledger.items()
    }


class Bracket(NamedTuple):
    """A bound that was not sampled is UNKNOWN."""

    lower: Total
    upper: Total

    @property
    def width(self) -> float:
        return abs(self.upper.value - self.lower.value)

    def widened(self, below: float, above: float) -> "Bracket":
        """With room for errors that both bounds share."""
        (low, low_error), (high, high_error) = self
        return Bracket(Total(low - below, low_error), Total(high + above, high_error))

    def at_least(self, floor: float) -> "Bracket":
        """For the larger of the price and a known value."""

        def raised(bound: Total) -> Total:
            if floor > bound.value + BEYOND_DOUBT * bound.std_error:
                return Total(floor, 0.0)
            return bound._replace(value=floor) if floor > bound.value else bound

        return Bracket(raised(self.lower), raised(self.upper))

    def point(self, share: float, *, same_paths: bool) -> Total:
        """The value `share` of the way from the lower bound to the upper one."""
        if share in (0, 1):
            return self.upper if share else self.lower
        pool: Callable[..., float] = (lambda a, b: a + b) if same_paths else math.hypot
        return Total(
            self.lower.value + share * (self.upper.value - self.lower.value),
            pool((1 - share) * self.lower.std_error, share * self.upper.std_error),
        )

    def bias(self, share: float) -> float:
        """The furthest that the price can lie from that point, if it lies between the bounds."""
        return max(share, 1 - share) * self.width
