"""The Greeks of a contract without early exercise, as further outputs of its sampler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.custom import greeks_refusal
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.time_grid import SAME_TIME, TimeGrid
from mlmc_dist.finance.contracts.base import Contract
from mlmc_dist.finance.contracts.traits import ContractTraits
from mlmc_dist.finance.greeks.gamma import zero
from mlmc_dist.finance.greeks.names import check_greeks, name_greeks
from mlmc_dist.finance.greeks.recipes import Recipe, refused
from mlmc_dist.finance.greeks.revaluation import Revaluation
from mlmc_dist.finance.market import CashFlows, Market, Simulation
from mlmc_dist.noise.arithmetic import affine, sum_rows, weighted_sum
from mlmc_dist.noise.brownian import Noise


@dataclass(frozen=True)
class Sensitivities:
    """They take the model's best steps, whatever the price's scheme.

    With exact steps, most contracts have no bias on a grid of their own dates alone. Every term
    then samples their Greeks on that grid, so that finer levels add no variance to them.
    """

    market: Market
    contract: Contract
    recipe: Recipe
    greeks: tuple[Greek, ...]
    worthless: bool
    fewest_steps: TimeGrid
    pay: Callable[[Simulation], CashFlows]
    """The contract's cash flows, or those of several that are like it."""

    @classmethod
    def of(cls, kinds: Sequence[str], market: Market, contract: Contract) -> Self:
        own_model = market.model.is_custom and not market.traits.parameters
        if own_model or (contract.is_custom and not contract.traits(market).greeks):
            raise greeks_refusal(kinds)
        named = name_greeks(kinds, market)
        simplest, recipe, traits = _simplest(market, contract)
        smoothed = recipe.treatment != "plain" and traits.variance_share != 1
        if smoothed and any(map(market.drops_at, [*simplest.knots(), simplest.maturity])):
            recipe = refused("no noise follows the last dividend, to smooth the payoff's jump")
        check_greeks(kinds, market, contract.kind, {} if traits.worthless else recipe.lacking)
        exact = traits.worthless or (market.traits.best_scheme.exact and traits.exact)
        grid = TimeGrid.through(simplest.times(market, exact=exact))
        formula = exact and traits.conditioned and market.traits.continuous and grid.steps == 1

        def described(greek: Greek) -> Greek:
            nothing = traits.worthless or (greek.kind == "gamma" and recipe.gamma is zero)
            return greek._replace(exact=exact or nothing, certain=nothing or formula)

        greeks = tuple(map(described, named))
        return cls(market, simplest, recipe, greeks, traits.worthless, grid, simplest.cash_flows)

    @property
    def are_exact(self) -> bool:
        return all(greek.exact for greek in self.greeks)

    def outputs(self, noise: Noise, grid: TimeGrid) -> dict[str, Doubles]:
        """Record each path's estimate of each Greek, on that grid unless they are exact."""
        if self.worthless:
            return {greek.name: noise.tile.constant(0.0) for greek in self.greeks}
        if self.are_exact and noise.grid is not (grid := self.fewest_steps):
            noise = noise.coarsened(grid)
        dates, scheme = self.contract.observations(), self.market.traits.best_scheme
        later = () if dates is None else dates[dates > 2 * SAME_TIME * grid.end]
        first, knot = min(later, default=grid.end), self.fewest_steps.knots[1]
        terms = self.pay, first, scheme, self.recipe.treatment, noise, grid, knot
        value = Revaluation(self.market, self.market.model, *terms)
        return {greek.name: self._estimate(value, greek) for greek in self.greeks}

    def _estimate(self, value: Revaluation, greek: Greek) -> Doubles:
        tile, first, spot = value.tile, self.recipe.first, self.market.spots[greek.asset]
        match greek.kind:
            case "delta":
                return affine(tile, first.in_spot(value, greek.asset), 1 / spot)
            case "gamma":
                return affine(tile, self.recipe.gamma(value, greek.asset), spot**-2)
            case "vega":
                return first.in_volatility(value, greek.asset)
            case "theta":
                return first.in_time(value)
        dates = value.flows.dates
        discounting = sum_rows(tile, dates * self.market.discounts(dates), value.flows.amounts)
        return weighted_sum(tile, [(1, first.in_growth(value)), (-1, discounting)])


def _simplest(market: Market, contract: Contract) -> tuple[Contract, Recipe, ContractTraits]:
    """The contract whose Greeks serve, its recipe, and its traits under the recipe's treatment."""
    if (traits := contract.traits(market)).same_as_vanilla:
        return _simplest(market, contract.vanilla())
    undeclared = refused("it does not declare how smooth it is")
    recipe = traits.greeks(market) if traits.greeks else undeclared
    if recipe.treatment != contract.treatments[0]:
        traits = contract.traits(market, recipe.treatment)
    return contract, recipe, traits
