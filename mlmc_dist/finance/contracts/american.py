"""Calls and puts that may be exercised before maturity."""

import math
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.contracts.base import Schedule, Vanilla
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.formulas.finite_difference import early_exercise_price
from mlmc_dist.finance.market import Market


class _Exercisable(Vanilla):
    early_exercise: ClassVar = True

    def exercise_traits(self, market: Market) -> ContractTraits:
        move = self.typical_move(market, self.strike)
        return ContractTraits(
            move, unbounded=self.grows, exercised_as_vanilla=True, formula=self._formula
        )

    def _formula(self, market: Market) -> float:
        asset, dates = market.traits.black_scholes, self.observations()
        even = dates is None or np.allclose(
            dates, np.linspace(0, self.maturity, len(dates) + 1)[1:]
        )
        if not (asset and even and self.is_one_asset(market)):
            return math.nan
        interest = -math.log(market.discounts(self.maturity))
        count = None if dates is None else len(dates)
        return math.exp(interest) * early_exercise_price(
            asset, interest, self.strike, self.sign, count
        )


class American(_Exercisable):
    """A call or a put that may be exercised at any time, now included.

    Example:
        >>> contract = md.American(right="put", strike=100, maturity=1)
    """

    kind: Literal["american"] = "american"

    def observations(self) -> None:
        return None

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        return self.exercise_traits(market)


class Bermudan(_Exercisable):
    """A call or a put that may be exercised on its dates, and at maturity.

    Example:
        >>> contract = md.Bermudan(right="put", strike=100, maturity=1, dates=[0.25, 0.5, 1])
    """

    kind: Literal["bermudan"] = "bermudan"
    dates: Schedule = Field(
        description="the number of equally spaced exercise dates, such as 12, or a list of them"
    )

    def observations(self) -> Doubles | None:
        return np.append(self.dates_of(self.dates), [self.maturity] * self.ends_after(self.dates))

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        return self.exercise_traits(market)
