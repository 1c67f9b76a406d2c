"""The Greeks that a job may ask for, and what a result must know of each."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.readers import show
from mlmc_dist.finance.market import Market
from mlmc_dist.finance.models.base import PathModel

GREEKS = ("delta", "gamma", "vega", "rho", "theta")
SINGULAR = "perfectly correlated factors have no density to differentiate"

_MOST_ASSETS = 16
_LEAST_DEVIATION = 1e-4
_UNDECLARED = "the model does not declare how it depends on its parameters"
_PARAMETERS = {
    "delta": "spot",
    "gamma": "spot",
    "vega": "volatility",
    "rho": "growth",
    "theta": "time",
}


def refusal(kinds: Sequence[str], complaint: str) -> JobError:
    return JobError(f"method.greeks is {show(kinds)}, {complaint}")


def check_greeks(
    kinds: Sequence[str], market: Market, contract: str, lacking: Mapping[str, str]
) -> None:
    """Refuse those that the contract lacks, or whose parameter the model does not declare."""
    unmovable = {
        kind: f"there is no one {parameter} to move" if market.traits.parameters else _UNDECLARED
        for kind, parameter in _PARAMETERS.items()
        if parameter not in market.traits.parameters
    }
    if market.traits.parameters and "theta" in unmovable:
        cause = "the number of jumps" if market.traits.jump_rate else "a variance that may reach 0"
        unmovable["theta"] = f"{cause} is not continuous in the time step"
    if market.traits.scales_until <= market.maturity:
        unmovable.setdefault("gamma", "its estimators need paths that are proportional to the spot")
    reasons = {**lacking, **unmovable}
    if unmet := [kind for kind in kinds if kind in reasons]:
        rest = [kind for kind in kinds if kind not in reasons]
        raise refusal(
            kinds,
            f"but this {contract} contract has no {unmet[0]} under the {market.model.kind} "
            f"model: {reasons[unmet[0]]}. {f'Give {show(rest)}.' if rest else 'Remove it.'}",
        )


def is_singular(market: Market) -> bool:
    return bool(np.linalg.eigvalsh(market.correlation)[0] < 1e-6)


def deviations(market: Market, time: float) -> Doubles:
    """For each asset, the change in ln S over which a price bends."""
    constant = market.traits.volatilities
    sigma = np.full(market.assets, market.volatility) if constant is None else constant
    if (exposures := market.traits.exposures) is not None:  # jumps alone smooth nothing
        sigma = sigma * (exposures > 0)
    return np.minimum(sigma * math.sqrt(time), 1.0)


def greek_name(kind: str, model: PathModel, asset: int) -> str:
    """It ends in the asset's name, or among several that have none, in its number."""
    by_asset = kind in ("delta", "gamma", "vega") and (model.names or model.asset_count() > 1)
    return f"{kind}_{model.asset_names()[asset]}" if by_asset else kind


def name_greeks(kinds: Sequence[str], market: Market) -> list[Greek]:
    """One rho and one theta, and one of each other kind for each asset."""
    assets, maturity = market.assets, market.maturity
    deviation = deviations(market, maturity)
    if assets > _MOST_ASSETS:
        complaint = f"but each asset's Greeks need paths of their own, and there are {assets}."
        raise refusal(kinds, f"{complaint} Remove it, or keep to {_MOST_ASSETS} assets.")
    if deviation.min() < _LEAST_DEVIATION:
        raise refusal(
            kinds,
            f"but an asset's volatility × √maturity is below {_LEAST_DEVIATION:g}, so no noise "
            "smooths the payoff's kinks. Remove it, or raise the volatility or the maturity.",
        )
    move = market.spots * deviation
    units = {"delta": 1 / move, "gamma": move**-2, "vega": math.sqrt(maturity) / deviation}
    greeks = [
        Greek(kind, k, greek_name(kind, market.model, k), float(units[kind][k]))
        for kind in units
        for k in range(assets if kind in kinds else 0)
    ]
    shared = {"rho": maturity / float(deviation.min()), "theta": 1 / maturity}
    return greeks + [Greek(kind, 0, kind, unit) for kind, unit in shared.items() if kind in kinds]
