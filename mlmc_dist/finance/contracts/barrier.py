"""Contracts that a barrier ends, or brings to life."""

import math
from dataclasses import replace
from typing import Literal

from mlmc_dist.core.time_grid import SAME_TIME
from mlmc_dist.finance.contracts import barrier_flows
from mlmc_dist.finance.contracts.barrier_terms import BarrierTerms
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.contracts.integrated import integrable, law_of
from mlmc_dist.finance.contracts.traits import ContractTraits, jumping
from mlmc_dist.finance.formulas.black_scholes import knock_out
from mlmc_dist.finance.greeks.derivatives import LONG_MOVE, TOUCHING, Pathwise
from mlmc_dist.finance.greeks.gamma import FromEquation
from mlmc_dist.finance.greeks.recipes import Recipe, gamma_only_if, refused
from mlmc_dist.finance.market import CashFlows, Market, Simulation

_MOST_FIRST_STEPS = 2**17
_CLOSE = 0.1  # standard deviations: a nearer barrier is touched too soon for a tilt to smooth that
_FAR = 2.5  # standard deviations at maturity


class Barrier(BarrierTerms):
    """A call, a put or cash at maturity, if the price has (`in`) or has not (`out`) touched.

    With `cash` in place of `right` and `strike` it is a one-touch (`in`) or a no-touch (`out`).

    Example:
        >>> contract = md.Barrier(right="put", strike=100, maturity=1, barrier=85, knock="down-out")
    """

    for_the_past = "A barrier that has been touched is a european contract, or nothing."

    kind: Literal["barrier"] = "barrier"

    def check_with(self, market: Market) -> None:
        super().check_with(market)
        if (dates := self.observations()) is not None and not len(dates):
            raise self.refusal("window", "which holds none of the monitoring dates. Widen it.")
        if self.maturity > _MOST_FIRST_STEPS * self._longest_step(market):
            raise self.refusal(
                "barrier",
                f"so close to the {self.underlying} of the spots that no affordable grid can tell "
                "whether all the assets cross it together. Give contract.monitoring as a number.",
            )

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        if law := law_of(simulation):
            return barrier_flows.by_final_law(self, simulation, law)
        return barrier_flows.by_survival(self, simulation)

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        touched = self._is_touched_now(market)
        at_the_end = self.watched()[-1] >= self.maturity * (1 - SAME_TIME)
        caps = [level for level, direction in self.sides if direction == self.sign and at_the_end]
        never_pays = self.cash is None and any(self.sign * (self._strike - x) >= 0 for x in caps)
        worthless = not self.rebate and (
            self.cash == 0 or (self.knocks_out and (touched or never_pays))
        )
        capped = self.cash is not None or worthless or (self.knocks_out and caps and self.sign > 0)
        scale, deviations = self._scale(market), self._deviations(market)
        traits = replace(
            jumping(scale, unbounded=self.grows and not capped, rotation=self.rotation(market)),
            # The usual payoffs say nothing of those on the few paths that touch a far barrier.
            jump=scale if deviations > _FAR and (self.rebate or not self.knocks_out) else None,
            jump_distance=deviations,
            worthless=worthless,
            same_as_vanilla=touched and not self.knocks_out and self.cash is None,
        )
        if self.monitoring != "continuous":
            return traits
        slow = treatment == "plain" or any(self.is_held_back(market, x) for _, x in self.sides)
        dated_rebate = bool(self.rebate) and self.knocks_out and not touched
        is_close = self._room(market) < _CLOSE * market.deviation
        if len(self.sides) == 1 and not (dated_rebate or touched or is_close):
            traits = integrable(traits, self, market, treatment)
        return replace(
            traits,
            exact=treatment == "bridge" and self.is_one_asset(market) and not dated_rebate,
            weak_order=0.5 if slow else 1.0,
            longest_step=min(self._longest_step(market), self._shifted_step(market, treatment)),
            smoothed=treatment == "bridge",
            variance_share=0.75 if treatment == "bridge" else 0.5,
            most_variance_order=math.inf if treatment == "bridge" else 0.5,
            greeks=self._continuous_greeks,
            formula=self._formula,
        )

    @property
    def _strike(self) -> float:
        return self.strike or 0.0

    def _scale(self, market: Market) -> float | None:
        if self.cash is not None:
            return max(self.cash, self.rebate or 0) or None
        levels = [level for level, _ in self.sides]
        move = self.typical_move(market, self.strike, *levels)
        return move and move + max(abs(x - self._strike) for x in levels) + (self.rebate or 0)

    def vanilla(self) -> European:
        keys = European.model_fields.keys() - {"kind"}
        return European(**{key: getattr(self, key) for key in keys})

    def _is_touched_now(self, market: Market) -> bool:
        if not market.has_spots or self.watched()[0] > 0:
            return False
        spot = self.written_on().of(market.spots)
        return any(direction * (spot - level) >= 0 for level, direction in self.sides)

    def _room(self, market: Market) -> float:
        """From the spot to the nearest barrier that holds now."""
        if self.watched()[0] > 0:
            return math.inf
        return min(self.distance(market, level) for level, _ in self.sides)

    def _longest_step(self, market: Market) -> float:
        """On steps longer than the distance, the leader alone seems to decide a crossing."""
        held = [level for level, direction in self.sides if self.is_held_back(market, direction)]
        if self.monitoring != "continuous" or not held or self.watched()[0] > 0:
            return math.inf
        if not (market.has_spots and market.volatility) or self._is_touched_now(market):
            return math.inf
        return ((self.written_on().of(market.spots) / held[0] - 1) / market.volatility) ** 2 / 2

    def _shifted_step(self, market: Market, treatment: str) -> float:
        """On longer steps the shift alone carries the spot over the barrier, on every path."""
        if treatment != "shifted" or not market.has_spots or self._is_touched_now(market):
            return math.inf
        width = math.log(self.sides[1][0] / self.sides[0][0]) / 2 if self.sides[1:] else math.inf
        step = (min(self._room(market), width) / (market.volatility or 1e-100)) ** 2
        if market.maturity > _MOST_FIRST_STEPS * step:
            remedy = 'Use method.treatment "bridge".'
            raise self.refusal("barrier", f"nearer to the spot than any grid's shift. {remedy}")
        return step

    def _deviations(self, market: Market) -> float:
        """From the further barrier to the spot, and on to the forward price."""
        drift = abs(math.log(market.discounts(market.maturity)))
        distance = max(self.distance(market, level) for level, _ in self.sides)
        return (distance + drift) / (market.deviation or 1e-100)

    def _continuous_greeks(self, market: Market) -> Recipe:
        first = Pathwise(LONG_MOVE, self._room(market))
        if first.room < TOUCHING:
            return refused("the spot is within rounding of the barrier")
        lacking = gamma_only_if(self.is_black_scholes(market))
        if self.window or (self.rebate and self.knocks_out):
            lacking = {"gamma": "it has no estimator with a window, or a rebate at the touch"}
        return self.between_dates(market, Recipe(first, FromEquation(first), lacking))

    def _formula(self, market: Market) -> float:
        plain = self.cash is None and len(self.sides) == 1 and not (self.rebate or self.window)
        if not ((asset := market.traits.black_scholes) and self.is_one_asset(market) and plain):
            return math.nan
        terms = self._strike, self.sign, *self.sides[0]
        out = 0.0 if self._is_touched_now(market) else knock_out(asset, *terms)
        return out if self.knocks_out else max(asset.option(self._strike, self.sign) - out, 0.0)
