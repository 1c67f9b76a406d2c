"""Calls and puts on an average price."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator, WrapValidator

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.dates import MOST_DATES
from mlmc_dist.core.readers import choice, is_list, listed, number
from mlmc_dist.core.time_grid import TimeGrid
from mlmc_dist.finance.contracts.base import Monitoring, Option, Strike, intrinsic
from mlmc_dist.finance.contracts.struck import Struck
from mlmc_dist.finance.contracts.traits import ContractTraits, jumping, kinked
from mlmc_dist.finance.curves import INSTANT
from mlmc_dist.finance.formulas.black_scholes import geometric_average
from mlmc_dist.finance.greeks.derivatives import Pathwise
from mlmc_dist.finance.greeks.gamma import OfAverage, Weighted, zero
from mlmc_dist.finance.greeks.recipes import (
    Recipe,
    gamma_only_if,
    likelihood,
    linear,
    pathwise,
    refused,
)
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths.bridge import bridge
from mlmc_dist.finance.paths.dividends import unless_vanished
from mlmc_dist.noise.arithmetic import affine, exponential, logarithm, sum_rows, weighted_sum
from mlmc_dist.noise.rotation import Rotation

_MOST_CONTROLLED = 1.0  # deviation of the log price, beyond which the two averages part


def _read_fixings(value: Any) -> tuple[float, ...] | None:
    if value is None or (is_list(value) and not len(value)):
        return None
    return listed(number(), MOST_DATES)(value if is_list(value) else [value])


def _read_dates_left(value: Any, read: Callable[[Any], Any]) -> Any:
    """A seasoned average may have none, as an empty list or a count of 0."""
    return () if (not len(value) if is_list(value) else str(value) in ("0", "0.0")) else read(value)


class Asian(Option):
    """A call or a put on the average price over the monitoring dates, paid at maturity.

    Without a strike, a call pays the final price less the average, and a put the reverse.

    Example:
        >>> contract = md.Asian(right="call", strike=100, maturity=1, monitoring=12)
    """

    treatments: ClassVar = ("bridge", "plain")
    for_the_past: ClassVar = "Give the prices that were fixed in contract.past_fixings."

    kind: Literal["asian"] = "asian"
    strike: Strike | None = Field(
        default=None, description="the strike, such as 100, or none for a floating one"
    )
    average: Annotated[
        Literal["arithmetic", "geometric"], PlainValidator(choice("arithmetic", "geometric"))
    ] = Field(default="arithmetic", description='"arithmetic" or "geometric"')
    monitoring: Annotated[Monitoring, WrapValidator(_read_dates_left)] = "continuous"
    past_fixings: Annotated[tuple[float, ...] | None, PlainValidator(_read_fixings)] = Field(
        default=None, description="the prices fixed so far, each weighing as one date, such as [98]"
    )

    def check(self) -> None:
        if self.past_fixings and self.monitoring == "continuous":
            remedy = "Give the dates that are left in contract.monitoring, or [] if none is."
            raise self.refusal("past_fixings", f"but a continuous average has no fixings. {remedy}")
        if self.monitoring == () and not self.past_fixings:
            remedy = "Give a date, or the prices that were fixed in contract.past_fixings."
            raise self.refusal("monitoring", f"so there is nothing to average. {remedy}")
        if self.average == "geometric" and min(self.past_fixings or [1]) <= 0:
            remedy = "Correct them, or use an arithmetic average."
            raise self.refusal(
                "past_fixings", f"but only prices above 0 have a logarithm. {remedy}"
            )

    def check_with(self, market: Market) -> None:
        super().check_with(market)
        if self.average == "geometric" and min(self.weights or [0]) < 0:
            remedy = "Use an arithmetic average, or weights of at least 0."
            raise self.refusal("weights", f"so the basket may have no logarithm. {remedy}")

    def observations(self) -> Doubles | None:
        return self.schedule(self.monitoring or 1)  # with no fixing left, just the maturity

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        tile, average = simulation.tile, self._average(simulation)
        if self.strike is not None:
            return simulation.at_maturity(intrinsic(tile, average, self.strike, self.sign))
        gain = weighted_sum(tile, [(1, self.final_price(simulation)), (-1, average)])
        return simulation.at_maturity(intrinsic(tile, gain, 0.0, self.sign))

    def _average(self, simulation: Simulation) -> Doubles:
        tile, geometric = simulation.tile, self.average == "geometric"
        if not self.monitoring:
            return tile.constant(self._past_average())
        if (dates := self.observations()) is None:
            mean = self._time_average(simulation)
        else:
            seen = self.written_on().observe(simulation.assets, dates)
            seen = logarithm(tile, seen) if geometric else seen
            weight = 1 / (len(dates) + len(self.past_fixings or ()))
            mean = sum_rows(tile, np.full(len(dates), weight), seen)
            if self.past_fixings:
                mean = affine(tile, mean, 1, weight * self._past_terms().sum())
        return self._from_logarithm(simulation, mean) if geometric else mean

    def _from_logarithm(self, simulation: Simulation, mean: Doubles) -> Doubles:
        """A price of 0 has a finite logarithm on a path, which hundreds of dates would dilute.

        It stays at 0, so the last price that counts tells whether the average is 0.
        """
        market, dates = simulation.market, self.observations()
        average = exponential(simulation.tile, mean)
        if market.traits.positive and not market.traits.drops:
            return average
        end = self.maturity
        if market.traits.drops and market.drops_at(end):
            end = market.traits.drops[-1] - INSTANT
        last = self.written_on().observe(simulation.assets, [end] if dates is None else dates[-1:])
        return unless_vanished(simulation.tile, average, last)

    def _past_terms(self) -> Doubles:
        past = np.array(self.past_fixings or ())
        return np.log(past) if self.average == "geometric" else past

    def _past_average(self) -> float:
        mean = float(self._past_terms().mean())
        return math.exp(mean) if self.average == "geometric" else mean

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        dates, final, bridged = self.observations(), self.rotation(market), treatment == "bridge"
        floating = self.strike is None
        if not (self.monitoring or floating):  # what it pays is known
            known = kinked(0.0, unbounded=False, rotation=None)
            return replace(known, greeks=linear, struck=self._struck(), formula=self._formula)
        rotation = final and Rotation(final.weights, dates, bridged and dates is None, floating)
        normal = self.average == "geometric" and bridged and self.is_one_asset(market)
        shape = jumping if self._may_vanish(market) else kinked
        return replace(
            shape(
                self.typical_move(market, self.strike),
                unbounded=self.grows or floating,
                rotation=rotation,
            ),
            exact=normal or dates is not None,
            exact_weak_order=2.0 if self.is_linear(market) and market.traits.continuous else None,
            struck=self._struck(),
            greeks=self._greeks,
            formula=self._formula,
            control=self._control(market) if bridged else None,
        )

    def _may_vanish(self, market: Market) -> bool:
        """Over many dates, a geometric average falls to 0 as abruptly as at a barrier."""
        return self.average == "geometric" and bool(self.monitoring) and market.traits.may_vanish

    def _struck(self) -> Struck | None:
        if self.strike is None:
            return None
        key = self.underlying, self.weights, self.average, self.monitoring, self.past_fixings
        return Struck(self._average, key, self.strike, self.sign, option=1.0)

    def _time_average(self, simulation: Simulation) -> Doubles:
        """Trapezoids, plus b ΔI for each step, with ΔI ~ N(0, h³/12) (Giles 2008, §3.2)."""
        noise, tile = simulation.noise, simulation.tile
        path = self.written_on().follow(simulation.assets, noise)
        parts, geometric = path.parts, self.average == "geometric"
        path = path.as_logs(noise.correlation) if geometric else path.as_prices(noise.correlation)
        if simulation.treatment == "plain":
            return sum_rows(tile, _trapezoids(path.grid), path.values)
        values, volatility = bridge(path, noise)
        mean = sum_rows(tile, _trapezoids(noise.grid), values)
        units = noise.grid.roots * noise.grid.shares / math.sqrt(12)
        areas = simulation.bridges.areas(path, noise) if simulation.bridges else noise.areas
        tile.do(_add_areas, areas, volatility, units, mean)
        if parts:
            parts.jumps.retime(path.grid, path.values, mean, log=geometric)
        return mean

    def _control(self, market: Market) -> Callable[[Simulation], Doubles] | None:
        if self.average == "geometric" or (dates := self.observations()) is None:
            return None
        helps = self._has_geometric_law(market) and market.deviation <= _MOST_CONTROLLED
        return partial(self._geometric_error, dates) if helps else None

    def _geometric_error(self, dates: Doubles, simulation: Simulation) -> Doubles:
        """The geometric average's exact price less its payoff (Kemna and Vorst 1990)."""
        tile, path = simulation.tile, simulation.assets[0].as_logs(simulation.noise.correlation)
        mean = sum_rows(tile, np.full(len(dates), 1 / len(dates)), path.at(dates))
        paid = intrinsic(tile, exponential(tile, mean), self.strike or 0.0, self.sign)
        return affine(tile, paid, -1, self._geometric_price(simulation.market))

    def _greeks(self, market: Market) -> Recipe:
        dates = self.observations()
        if self._may_vanish(market):
            if dates is not None and dates[0] > 0:
                return likelihood(market)
            return refused("its average jumps where a cash dividend takes the price to 0")
        if dates is None:
            first, lacking = Pathwise(), gamma_only_if(self.is_black_scholes(market))
            if self.strike is None:  # the price is then proportional to one asset's spot
                return self.between_dates(market, Recipe(first, zero, lacking))
            if self.average == "geometric":
                return self.between_dates(market, Recipe(first, Weighted(first, 0.5), lacking))
            gamma = OfAverage(first, self._time_average)
            return self.between_dates(market, Recipe(first, gamma, lacking))
        if dates[0] == 0:
            return replace(pathwise(market), lacking={"gamma": "the spot is one of its fixings"})
        return pathwise(market)

    def _formula(self, market: Market) -> float:
        if not self.monitoring:
            if self.strike is not None:
                return max(self.sign * (self._past_average() - self.strike), 0.0)
            strike = self._past_average()
            return self.law(market).option(strike, self.sign) if strike > 0 else math.nan
        is_known = self.average == "geometric" and self._has_geometric_law(market)
        return self._geometric_price(market) if is_known else math.nan

    def _has_geometric_law(self, market: Market) -> bool:
        is_plain = self.strike is not None and not self.past_fixings
        return bool(market.traits.black_scholes) and self.is_one_asset(market) and is_plain

    def _geometric_price(self, market: Market) -> float:
        asset, dates = market.traits.black_scholes, self.observations()
        if asset is None or self.strike is None:
            return math.nan
        shares = None if dates is None else dates / (self.maturity or 1)
        return geometric_average(asset, shares).option(self.strike, self.sign)


def _trapezoids(grid: TimeGrid) -> Doubles:
    """The weight of each time. Any time that theta has let pass was spent at the spot."""
    weights = np.convolve(grid.shares, [0.5, 0.5]).astype(np.float64)
    weights[0] += grid.knots[0] / (grid.end or 1)
    return weights


@kernel
def _add_areas(areas: Singles, volatility: Doubles, units: Doubles, mean: Doubles) -> None:
    group = len(areas) // len(volatility)
    for k in range(len(areas)):
        z, b, unit = areas[k], volatility[k // group], units[k]
        for i in range(mean.size):
            mean[i] += unit * b[i] * z[i]
