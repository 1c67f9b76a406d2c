"""Recipes: the estimators for a contract's Greeks. Each contract declares its own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.greeks.derivatives import LONG_MOVE, Derivatives, Likelihood, Pathwise
from mlmc_dist.finance.greeks.gamma import Weighted, zero
from mlmc_dist.finance.greeks.names import GREEKS, SINGULAR, is_singular
from mlmc_dist.finance.greeks.revaluation import Revaluation
from mlmc_dist.finance.market import Market


@dataclass(frozen=True)
class Recipe:
    first: Derivatives
    gamma: Callable[[Revaluation, int], Doubles]
    """Gives S² × gamma."""
    lacking: Mapping[str, str] = field(default_factory=dict)
    """For each Greek that has no estimator, the reason."""
    treatment: str = "bridge"


def pathwise(market: Market, first: Pathwise | None = None) -> Recipe:
    """For a payoff that is continuous in the prices on dates after now."""
    first = first or Pathwise()
    return Recipe(first, Weighted(first), _gamma_needs_a_density(market))


def smooth(market: Market) -> Recipe:
    """For an expectation over the prices' own noise, which has second derivatives too."""
    return Recipe(Pathwise(), Pathwise(LONG_MOVE).gamma, _gamma_needs_a_density(market))


def linear(market: Market) -> Recipe:
    """For a price that is linear in each spot."""
    return Recipe(Pathwise(), zero)


def likelihood(market: Market) -> Recipe:
    """For any function of the prices on dates after now."""
    first, lacking = Likelihood(), {}
    if is_singular(market):
        lacking = dict.fromkeys(GREEKS, SINGULAR)
    elif market.traits.volatilities is None:
        reason = "a payoff that jumps needs a volatility that is not random"
        lacking = dict.fromkeys(("gamma", "vega", "rho", "theta"), reason)
        if not (market.traits.scales_until or market.traits.least_volatility):
            lacking["delta"] = "a payoff that jumps needs a volatility above 0 at every price"
    return Recipe(first, first.gamma, lacking, "plain")


def refused(reason: str) -> Recipe:
    return Recipe(Likelihood(), zero, dict.fromkeys(GREEKS, reason))


def _gamma_needs_a_density(market: Market) -> dict[str, str]:
    return {"gamma": SINGULAR} if is_singular(market) else {}


def gamma_for_one_asset(market: Market) -> dict[str, str]:
    """What a recipe lacks, if its gamma needs the market to have one asset."""
    return {} if market.assets == 1 else {"gamma": "it has an estimator for one asset only"}


def gamma_only_if(black_scholes: bool) -> dict[str, str]:
    """Likewise, if it needs Black and Scholes' market."""
    reason = (
        "under continuous monitoring it has an estimator for one asset of the gbm model only, "
        "with no curves"
    )
    return {} if black_scholes else {"gamma": reason}
