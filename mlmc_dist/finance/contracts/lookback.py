"""Calls and puts on the highest or the lowest price."""

import math
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.contracts.base import Amount, Monitoring, Option, Strike, intrinsic
from mlmc_dist.finance.contracts.traits import ContractTraits, kinked
from mlmc_dist.finance.formulas.black_scholes import extremum_beyond
from mlmc_dist.finance.greeks.derivatives import TOUCHING, Pathwise
from mlmc_dist.finance.greeks.gamma import FromEquation, zero
from mlmc_dist.finance.greeks.recipes import Recipe, gamma_for_one_asset, gamma_only_if, pathwise
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths import extrema
from mlmc_dist.noise.arithmetic import affine, exponential, weighted_sum


class Lookback(Option):
    """With a strike: a call on the maximum, or a put on the minimum.

    Without one: a call pays S(T) − min S, and a put max S − S(T), if that is above 0. The extremum
    starts from the one so far, which by default is the spot.

    Example:
        >>> contract = md.Lookback(right="call", maturity=1)
    """

    for_the_past: ClassVar = "Give what was seen in contract.extremum."

    kind: Literal["lookback"] = "lookback"
    strike: Strike | None = Field(
        default=None, description="the strike, such as 100, or none for a floating one"
    )
    monitoring: Monitoring = "continuous"
    extremum: Amount | None = Field(
        default=None, description="the maximum or minimum so far, such as 88, or none for the spot"
    )

    @property
    def direction(self) -> float:
        """1 if the contract watches the maximum, and −1 if the minimum."""
        return -self.sign if self.strike is None else self.sign

    def check_with(self, market: Market) -> None:
        super().check_with(market)
        if self.extremum is None or self.monitoring != "continuous" or not market.has_spots:
            return
        if self.direction * ((spot := self.written_on().of(market.spots)) - self.extremum) > 0:
            watched, side = ("maximum", "least") if self.direction > 0 else ("minimum", "most")
            raise self.refusal(
                "extremum",
                f"but this contract watches the {watched}, which includes the spot. "
                f"Give at {side} {spot:g}.",
            )

    def struck_at_spot(self) -> str | None:
        return "extremum" if self.extremum is None else None

    def observations(self) -> Doubles | None:
        return self.schedule(self.monitoring)

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        tile, extremum = simulation.tile, self._extremum(simulation)
        if self.strike is not None:
            return simulation.at_maturity(intrinsic(tile, extremum, self.strike, self.sign))
        final = self.final_price(simulation)
        gain = weighted_sum(tile, [(self.sign, final), (-self.sign, extremum)])
        late = self.ends_after(self.monitoring)  # so the final price may pass the extremum
        return simulation.at_maturity(intrinsic(tile, gain, 0.0, 1.0) if late else gain)

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        move, unbounded = self.typical_move(market, self.strike), self.strike is None or self.grows
        traits = kinked(move, unbounded=unbounded, rotation=self.rotation(market))
        if self.monitoring != "continuous":
            return replace(traits, greeks=self._greeks)
        slow = treatment == "plain" or self.is_held_back(market, self.direction)
        return replace(
            traits,
            exact=treatment == "bridge" and self.is_one_asset(market),
            weak_order=0.5 if slow else 1.0,
            most_variance_order=math.inf if treatment == "bridge" else 1.0,
            greeks=self._continuous_greeks,
            formula=self._formula,
        )

    def _extremum(self, simulation: Simulation) -> Doubles:
        noise, tile, sign = simulation.noise, simulation.tile, self.direction
        path = self.written_on().follow(simulation.assets, noise)
        if (dates := self.observations()) is not None:
            seen = np.append(0.0, dates) if self.extremum is None else dates
            extremum = extrema.on_dates(path, seen, sign)
        elif simulation.treatment == "bridge":
            shared = bool(simulation.known_until)
            extremum = extrema.by_bridges(path, noise, sign, simulation.bridges, shares_past=shared)
        else:
            extremum = extrema.on_grid(path, noise, sign, shifted=simulation.treatment == "shifted")
        extremum = exponential(tile, extremum) if path.log else extremum
        if self.extremum is None:
            return extremum
        return affine(tile, intrinsic(tile, extremum, self.extremum, sign), sign, self.extremum)

    def _greeks(self, market: Market) -> Recipe:
        """The extremum starts at the spot, so the price is linear in it on the paying side."""
        alone = gamma_for_one_asset(market)
        dates, sign = self.observations(), self.direction
        if self.extremum is not None and dates is not None and dates[0] > 0:
            return pathwise(market)
        if (level := self._level()) is None:
            return Recipe(Pathwise(), zero, alone)
        at_strike = (distance := self.distance(market, level)) < TOUCHING**2
        first = Pathwise(room=math.inf if at_strike else distance)
        pays = sign * (self.written_on().of(market.spots) - level) > 0
        if market.assets > 1 or (pays and not at_strike):
            return Recipe(first, zero, alone)
        if self.monitoring == "continuous":
            gamma = FromEquation(first, 0.5 if at_strike else 1.0)
            return Recipe(first, gamma, gamma_only_if(self.is_black_scholes(market)))
        if at_strike:
            return Recipe(first, zero, {"gamma": "delta jumps where spot equals strike"})
        return pathwise(market, first)

    def _level(self) -> float | None:
        """Where a new extremum starts to count, unless that moves with the spot."""
        levels = (self.direction * x for x in (self.strike, self.extremum) if x is not None)
        return None if (level := max(levels, default=None)) is None else self.direction * level

    def _continuous_greeks(self, market: Market) -> Recipe:
        return self.between_dates(market, self._greeks(market))

    def _formula(self, market: Market) -> float:
        if not ((asset := market.traits.black_scholes) and self.is_one_asset(market)):
            return math.nan
        sign, strike = self.direction, asset.spot if self.strike is None else self.strike
        seen = asset.spot if self.extremum is None else self.extremum
        start = sign * max(sign * strike, sign * seen)
        so_far = sign * (start - (asset.forward if self.strike is None else strike))
        return max(extremum_beyond(asset, start, sign) + so_far, 0.0)
