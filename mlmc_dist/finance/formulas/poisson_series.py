"""Merton's (1976) series: given the number of jumps, the final price is lognormal."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mlmc_dist.finance.formulas.black_scholes import Lognormal
from mlmc_dist.finance.formulas.law import Law

_MOST_TERMS = 2**13


@dataclass(frozen=True)
class PoissonMixture(Law):
    diffusion: Lognormal
    expected: float
    """The mean number of jumps."""
    mean: float
    std: float

    @property
    def forward(self) -> float:
        return self.diffusion.forward

    def option(self, strike: float, sign: float) -> float:
        return self._series(lambda given: given.option(strike, sign))

    def chance(self, strike: float, sign: float) -> float:
        return self._series(lambda given: given.chance(strike, sign))

    def _series(self, value: Callable[[Lognormal], float]) -> float:
        asset, expected, growth = self.diffusion, self.expected, self.mean + self.std**2 / 2
        # A call's terms peak where the count's mean is tilted by the jumps' growth.
        low, high = sorted([expected, expected * math.exp(growth)])
        counts = range(max(0, int(low - 9 * math.sqrt(low))), int(high + 9 * math.sqrt(high)) + 25)

        def term(n: int) -> float:
            spot = asset.spot * math.exp(n * growth - expected * math.expm1(growth)) or 1e-300
            given = Lognormal(spot, asset.growth, math.sqrt(asset.deviation**2 + n * self.std**2))
            return math.exp(n * math.log(expected) - expected - math.lgamma(n + 1)) * value(given)

        return math.fsum(map(term, counts)) if len(counts) <= _MOST_TERMS else math.nan
