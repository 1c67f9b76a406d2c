"""Calls and puts that a barrier ends, or brings to life."""

import math
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.readers import choice, number
from mlmc_dist.finance.contracts.base import TIE, Monitoring, Vanilla
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.contracts.traits import ContractTraits, jumping
from mlmc_dist.finance.formulas.black_scholes import knock_out
from mlmc_dist.finance.greeks.derivatives import LONG_MOVE, TOUCHING, Pathwise
from mlmc_dist.finance.greeks.gamma import FromEquation
from mlmc_dist.finance.greeks.recipes import Recipe, gamma_only_if, refused
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths.bridge import dated_extremum, grid_extremum
from mlmc_dist.finance.paths.survival import bridge_survival, is_short_of
from mlmc_dist.noise.arithmetic import affine, product

_MOST_FIRST_STEPS = 2**17
_NEAR, _FAR = 0.6, 2.5  # standard deviations at maturity


class Barrier(Vanilla):
    """A European option that counts only if the price has (`in`) or has not (`out`) touched the
    barrier. There is no rebate.

    Example:
        >>> contract = md.Barrier(right="put", strike=100, maturity=1, barrier=85, knock="down-out")
    """

    kind: Literal["barrier"] = "barrier"
    barrier: Annotated[float, PlainValidator(number(above=0))] = Field(
        description="the barrier's level, such as 85"
    )
    knock: Annotated[
        Literal["down-out", "down-in", "up-out", "up-in"],
        PlainValidator(choice("down-out", "down-in", "up-out", "up-in")),
    ] = Field(description='"down-out", "down-in", "up-out" or "up-in"')
    monitoring: Monitoring = "continuous"

    @property
    def direction(self) -> float:
        """1 if the barrier is touched from below, and −1 if from above."""
        return 1.0 if self.knock.startswith("up") else -1.0

    @property
    def knocks_out(self) -> bool:
        return self.knock.endswith("out")

    def observations(self) -> Doubles | None:
        return self.schedule(self.monitoring)

    def check_with(self, market: Market) -> None:
        super().check_with(market)
        if self.maturity > _MOST_FIRST_STEPS * self._longest_step(market):
            raise self.refusal(
                "barrier",
                f"so close to the {self.underlying} of the spots that no affordable grid can tell "
                "whether all the assets cross it together. Give contract.monitoring as a number.",
            )

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        tile, survival = simulation.tile, self._survival(simulation)
        alive = survival if self.knocks_out else affine(tile, survival, -1, 1)
        return simulation.at_maturity(product(tile, super().cash_flows(simulation).amounts, alive))

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        touched, watches_the_end = (
            self._is_touched_now(market),
            not self.ends_after(self.monitoring),
        )
        pays_only_beyond = (
            self.sign == self.direction and self.sign * (self.strike - self.barrier) >= 0
        )
        worthless = self.knocks_out and (touched or (pays_only_beyond and watches_the_end))
        move = self.typical_move(market, self.strike, self.barrier)
        scale, deviations = (
            move and move + abs(self.barrier - self.strike),
            self._deviations(market),
        )
        capped = worthless or (self.knock == "up-out" and watches_the_end)
        traits = replace(
            jumping(
                scale,
                unbounded=self.grows and not capped,
                rotation=self.rotation(market),
            ),
            # The payoffs of a far knock-in say nothing of those on the paths that touch.
            jump=scale if deviations > _FAR and not self.knocks_out else None,
            jump_distance=deviations,
            worthless=worthless,
            same_as=self._european() if touched and not self.knocks_out else None,
        )
        if self.monitoring != "continuous":
            return traits
        slow = treatment == "plain" or self.is_held_back(market, self.direction)
        return replace(
            traits,
            exact=treatment == "bridge" and self.is_one_asset(market),
            weak_order=0.5 if slow else 1.0,
            longest_step=min(self._longest_step(market), self._shifted_step(market, treatment)),
            variance_share=0.75 if treatment == "bridge" else 0.5,
            most_variance_order=math.inf if treatment == "bridge" else 0.5,
            greeks=self._continuous_greeks,
            formula=self._formula,
        )

    def _european(self) -> European:
        return European(
            **{key: getattr(self, key) for key in European.model_fields.keys() - {"kind"}}
        )

    def _is_touched_now(self, market: Market) -> bool:
        dates = self.observations()
        if not market.has_spots or (dates is not None and dates[0] > 0):
            return False
        return self.direction * (self.written_on().of(market.spots) - self.barrier) >= 0

    def _longest_step(self, market: Market) -> float:
        """On steps longer than the distance, the leader alone seems to decide a crossing."""
        if self.monitoring != "continuous" or not self.is_held_back(market, self.direction):
            return math.inf
        if not (market.has_spots and market.volatility) or self._is_touched_now(market):
            return math.inf
        return (
            (self.written_on().of(market.spots) / self.barrier - 1) / market.volatility
        ) ** 2 / 2

    def _shifted_step(self, market: Market, treatment: str) -> float:
        """On longer steps the shift alone carries the spot over the barrier, on every path."""
        if treatment != "shifted" or not market.has_spots or self._is_touched_now(market):
            return math.inf
        step = (self.distance(market, self.barrier) / (market.volatility or 1e-100)) ** 2
        if market.maturity > _MOST_FIRST_STEPS * step:
            remedy = 'Use method.treatment "bridge".'
            raise self.refusal("barrier", f"nearer to the spot than any grid's shift. {remedy}")
        return step

    def _deviations(self, market: Market) -> float:
        """From the barrier to the spot, and on to the forward price."""
        drift = abs(math.log(market.discounts(market.maturity)))
        return (self.distance(market, self.barrier) + drift) / (market.deviation or 1e-100)

    def _is_near(self, market: Market) -> bool:
        """Whether to bridge the logarithm, because the barrier is within a coarse step of the spot.

        A bridge in the price itself then has a bias that seems to vanish, and returns with the
        other sign on the level whose steps are as short as the distance.
        """
        if not market.traits.positive or min(self.weights or [1]) <= 0:
            return False
        distance = abs(math.log(self.barrier / self.written_on().of(market.spots)))
        return distance < _NEAR * market.deviation

    def _survival(self, simulation: Simulation) -> Doubles:
        """The chance, given the path on its grid, that the barrier was never touched."""
        noise, sign, dates = simulation.noise, self.direction, self.observations()
        path = self.written_on().follow(simulation.assets, noise)
        bridged = simulation.treatment == "bridge" and dates is None
        if bridged and self._is_near(simulation.market):
            path = path.as_logs(noise.correlation)
        barrier = path.level(self.barrier * (1 - sign * TIE))
        if bridged:
            return bridge_survival(path, noise, barrier, sign)
        if dates is None:
            extremum = grid_extremum(path, noise, sign, shifted=simulation.treatment == "shifted")
        else:
            extremum = dated_extremum(path, dates, sign)
        return is_short_of(noise.tile, extremum, barrier, sign)

    def _continuous_greeks(self, market: Market) -> Recipe:
        first = Pathwise(LONG_MOVE, self.distance(market, self.barrier))
        if first.room < TOUCHING:
            return refused("the spot is within rounding of the barrier")
        lacking = gamma_only_if(self.is_black_scholes(market))
        return self.between_dates(market, Recipe(first, FromEquation(first), lacking))

    def _formula(self, market: Market) -> float:
        if not ((asset := market.traits.black_scholes) and self.is_one_asset(market)):
            return math.nan
        terms = self.strike, self.sign, self.barrier, self.direction
        out = 0.0 if self._is_touched_now(market) else knock_out(asset, *terms)
        return out if self.knocks_out else max(asset.option(self.strike, self.sign) - out, 0.0)
