"""The cliquet: a sum of clipped returns."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.readers import fraction, number
from mlmc_dist.finance.contracts.base import Amount, OnUnderlying, Schedule
from mlmc_dist.finance.contracts.traits import ContractTraits, kinked
from mlmc_dist.finance.greeks.recipes import Recipe, gamma_for_one_asset, linear
from mlmc_dist.finance.market import CashFlows, Market, Simulation


def _read_return(value: Any) -> float:
    """From 1 to 10, it is far more likely to be a percentage without its sign than a limit."""
    result = number()(value)
    return fraction(1)(value) if 1 < abs(result) < 10 and "%" not in str(value) else result


_Return = Annotated[float, PlainValidator(_read_return)]


class Cliquet(OnUnderlying):
    """Pays at maturity the notional × the sum of the periods' clipped returns, floored.

    The first period starts now, and each date ends one.

    Example:
        >>> contract = md.Cliquet(
        ...     maturity=1, dates=4, notional=100, floor=-0.03, cap=0.08, global_floor=0.02
        ... )
    """

    for_the_past: ClassVar = "The first period starts now."

    kind: Literal["cliquet"] = "cliquet"
    dates: Schedule = Field(
        description="the number of equal periods, such as 8, or a list of the dates that end them"
    )
    notional: Amount = Field(default=1.0, description="the amount that earns returns, such as 100")
    floor: _Return | None = Field(
        default=None, description="a period's least return, such as -0.03"
    )
    cap: _Return | None = Field(default=None, description="a period's largest return, such as 0.05")
    global_floor: _Return | None = Field(
        default=None, description="the least sum of the returns, such as 0.02"
    )

    def check(self) -> None:
        if self.floor is not None and self.cap is not None and self.cap < self.floor:
            raise self.refusal("cap", "which is below contract.floor. Raise it.")

    def check_with(self, market: Market) -> None:
        super().check_with(market)
        if self.weights and not (min(self.weights) >= 0 and any(self.weights)):
            remedy = "Give weights of at least 0, and one above it."
            raise self.refusal("weights", f"so the basket may have no return. {remedy}")
        if isinstance(self.dates, tuple) and not self.dates[-1]:
            raise self.refusal("dates", "so no period ends. Give a later date.")

    def struck_at_spot(self) -> str | None:
        return "spot"

    def observations(self) -> Doubles:
        dates = self.dates_of(self.dates)
        return dates[dates > 0] if self.maturity else dates

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        prices = self.written_on().observe(simulation.assets, np.append(0, self.observations()))
        given = self.floor, self.cap, self.global_floor
        limits = np.array([np.nan if x is None else x for x in given])  # nothing is beyond a NaN
        paid = simulation.tile.doubles()
        simulation.tile.do(_clipped_returns, prices, limits, self.notional, paid)
        return simulation.at_maturity(paid)

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        scale, rotation = self.notional * market.deviation or None, self.rotation(market)
        traits = kinked(scale, unbounded=self.cap is None, rotation=rotation)
        return replace(traits, worthless=not self.notional, greeks=_greeks)


def _greeks(market: Market) -> Recipe:
    """One asset's returns do not depend on its spot."""
    return replace(linear(market), lacking=gamma_for_one_asset(market))


@kernel
def _clipped_returns(prices: Doubles, limits: Doubles, notional: float, out: Doubles) -> None:
    floor, cap, global_floor = limits[0], limits[1], limits[2]
    for i in range(out.size):
        out[i] = 0.0
    for k in range(len(prices) - 1):
        before, after = prices[k], prices[k + 1]
        for i in range(out.size):
            gain = after[i] / before[i] - 1
            out[i] += floor if gain < floor else cap if gain > cap else gain  # NaN stays NaN
    for i in range(out.size):
        out[i] = notional * (global_floor if out[i] < global_floor else out[i])
