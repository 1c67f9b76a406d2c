"""Later values in closed form, for a payoff of one lognormal price at maturity."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.formulas.law import Law
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.traits import Envelope


@dataclass(frozen=True)
class Formula:
    """The contract's own formula for its reference price, on the law that each scenario leaves."""

    market: Market
    price: Callable[[Market], Any]
    envelope: Envelope

    @classmethod
    def of(cls, market: Market, contract: Contract, treatment: str) -> Self | None:
        """None unless it is exact."""
        markov, price = market.traits.markov, contract.traits(market, treatment).formula
        dates = contract.observations()
        at_the_end = dates is not None and dates.tolist() == [market.maturity]
        if not (markov and markov.lognormal and price and at_the_end):
            return None
        formula = cls(market, price, markov.envelope)
        return formula if math.isfinite(formula.now) else None

    @property
    def now(self) -> float:
        return float(np.ravel(self.discounted(0.0, self.market.spots))[0])

    def discounted(self, time: float, spots: Doubles) -> Doubles:
        """The payoff's present value, given these prices at a time up to the maturity."""
        market = self.market
        means, deviations = (x[:, 0] for x in self.envelope(np.array([time, market.maturity])))
        variance = max(0.0, deviations[1] ** 2 - deviations[0] ** 2)
        law = _Lognormals(spots * math.exp(means[1] - means[0] + variance / 2), variance**0.5)
        later = replace(market, traits=replace(market.traits, law=law, black_scholes=None))
        values: Doubles = market.discounts(market.maturity) * self.price(later)
        return values


@dataclass(frozen=True)
class _Lognormals(Law):
    """One law for each scenario, so that each expectation is an array."""

    forwards: Doubles
    deviation: float

    @property
    def forward(self) -> Any:
        return self.forwards

    def option(self, strike: float, sign: float) -> Any:
        shares = self.forwards * self._beyond(strike, sign, self.deviation / 2)
        return (sign * (shares - strike * self.chance(strike, sign))).clip(min=0)

    def chance(self, strike: float, sign: float) -> Any:
        return self._beyond(strike, sign, -self.deviation / 2)

    def _beyond(self, strike: float, sign: float, shift: float) -> Any:
        from scipy.special import ndtr  # slow to import, and few jobs need it

        if not (self.deviation and strike):
            return 1.0 * (sign * (self.forwards - strike) > 0)
        return ndtr(sign * (np.log(self.forwards / strike) / self.deviation + shift))
