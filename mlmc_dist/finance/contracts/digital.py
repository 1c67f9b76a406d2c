"""Digital calls and puts: cash or nothing, and asset or nothing."""

import math
from dataclasses import replace
from typing import Annotated, ClassVar, Literal

from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import inline, kernel
from mlmc_dist.core.elementary import normal_cdf
from mlmc_dist.core.readers import choice, number
from mlmc_dist.finance.contracts.base import TIE, Vanilla
from mlmc_dist.finance.contracts.integrated import law_of, of_final_price
from mlmc_dist.finance.contracts.traits import ContractTraits, jumping
from mlmc_dist.finance.greeks.derivatives import LONG_MOVE, Pathwise
from mlmc_dist.finance.greeks.recipes import Recipe, likelihood
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.finance.paths.conditioning import log_level
from mlmc_dist.finance.paths.path import last_step, local_volatility
from mlmc_dist.noise.arithmetic import affine, elementwise, weighted_sum


class Digital(Vanilla):
    """Pays `cash`, or the asset, at maturity if the price ends beyond the strike.

    Example:
        >>> contract = md.Digital(right="call", strike=100, maturity=1, cash=10)
    """

    treatments: ClassVar = ("bridge", "plain")

    kind: Literal["digital"] = "digital"
    cash: Annotated[float, PlainValidator(number(0))] = Field(
        default=1.0, description="the amount that is paid, such as 100"
    )
    pays: Annotated[Literal["cash", "asset"], PlainValidator(choice("cash", "asset"))] | None = (
        Field(
            default=None, description='"asset" to be paid the final price; otherwise it pays "cash"'
        )
    )

    def check(self) -> None:
        if self.pays == "asset" and self.cash != 1:
            raise self.refusal("cash", "but this digital pays the asset. Remove one of the two.")

    def cash_flows(self, simulation: Simulation) -> CashFlows:
        """The asset is the strike in cash, plus a call or less a put."""
        tile, cash = simulation.tile, self.strike if self.pays == "asset" else self.cash
        is_conditioned = self._is_conditioned(simulation.market, simulation.treatment)
        if law := law_of(simulation):
            level = tile.constant(log_level(self._threshold))
            paid = affine(tile, law.chance(tile, level, self.sign), cash)
        elif is_conditioned and not simulation.assets[0].leaps:
            paid = self._conditioned(simulation, cash)
        else:
            final = self.final_price(simulation)
            paid = elementwise(tile, _paid, final, self._threshold, self.sign, cash)
        if self.pays == "asset":
            terms = tile, self.strike, self.sign
            option = law.option(*terms) if law else self.final_payoff(simulation)
            paid = weighted_sum(tile, [(1, paid), (self.sign, option)])
        return simulation.at_maturity(paid)

    def declare(self, market: Market, treatment: str) -> ContractTraits:
        smooth, asset = self._is_conditioned(market, treatment), self.pays == "asset"
        scale = self.strike + (self.typical_move(market, self.strike) or 0) if asset else self.cash
        amounts = {"cash": self.strike, "option": self.sign} if asset else {"cash": self.cash}
        unbounded = asset and (self.grows or min(self.weights or [0]) < 0)
        traits = replace(
            jumping(scale or None, unbounded=unbounded, rotation=self.rotation(market)),
            jump=0.0 if smooth and not asset else None,
            jump_distance=math.inf if asset else 0.0,  # if it is far, its samples are nearly alike
            worthless=self.cash == 0,
            exact=not smooth or self.is_one_asset(market),
            smoothed=smooth,
            variance_share=0.75 if smooth else 0.5,
            conditioned=smooth and not asset,
            struck=None if smooth else self.struck_at(self.strike, self.sign, **amounts),
            greeks=self._greeks,
            formula=self._formula,
        )
        return of_final_price(traits, self, market, treatment)

    def _is_conditioned(self, market: Market, treatment: str) -> bool:
        """A last step that ends in a dividend is not normal, and a leap is no small step."""
        leaps = market.traits.best_scheme.leaps and not market.traits.integrated
        return treatment == "bridge" and not (market.drops_at(self.maturity) or leaps)

    def _greeks(self, market: Market) -> Recipe:
        normal = self.is_one_asset(market) and market.traits.volatilities is not None
        if self.pays == "asset" or not (normal and self._is_conditioned(market, "bridge")):
            return likelihood(market)
        return Recipe(Pathwise(), Pathwise(LONG_MOVE).gamma)

    def _formula(self, market: Market) -> float:
        law = self.law(market)
        if self.pays != "asset":
            return self.cash * law.chance(self.strike, self.sign)
        option = law.option(self.strike, self.sign)
        return self.strike * law.chance(self.strike, self.sign) + self.sign * option

    @property
    def _threshold(self) -> float:
        return self.strike * (1 + self.sign * TIE)

    def _conditioned(self, simulation: Simulation, cash: float) -> Doubles:
        """The expected payoff given the noise up to the last fine step (Giles 2008, eqs. 11, 12).

        The path's own last step is Euler's, so what is left of it is normal.
        """
        noise, tile = simulation.noise, simulation.tile
        path = self.written_on().follow(simulation.assets, noise)
        own_step, root = path.grid.lengths[-1], noise.grid.roots[-1]
        mean = weighted_sum(tile, [(1, path.values[-2]), (own_step, path.last_drift)])
        loadings = last_step(path.loadings)
        if (group := noise.grid.steps // path.steps) > 1:
            for k, b in loadings.items():
                tile.do(_advance, noise.shocks[k][-group:-1], b[0], root, mean)
        (volatility,) = local_volatility(tile, loadings, noise.correlation)
        strike = path.level(self._threshold)
        return elementwise(tile, _chance, mean, volatility, root, strike, self.sign, cash)


@inline
def _step_function(gap: float) -> float:
    return 1.0 if gap > 0.0 else 0.0 if gap <= 0.0 else gap  # NaN stays NaN


@kernel
def _paid(prices: Doubles, strike: float, sign: float, cash: float, out: Doubles) -> None:
    for i in range(out.size):
        out[i] = cash * _step_function(sign * (prices[i] - strike))


@kernel
def _advance(shocks: Singles, loading: Doubles, unit: float, mean: Doubles) -> None:
    for k in range(len(shocks)):
        z = shocks[k]
        for i in range(mean.size):
            mean[i] += loading[i] * unit * z[i]


@kernel
def _chance(
    mean: Doubles,
    volatility: Doubles,
    root_step: float,
    strike: float,
    sign: float,
    cash: float,
    out: Doubles,
) -> None:
    for i in range(out.size):
        gap, left = sign * (mean[i] - strike), abs(volatility[i]) * root_step
        out[i] = cash * (_step_function(gap) if left <= 0.0 else normal_cdf(gap / left))
