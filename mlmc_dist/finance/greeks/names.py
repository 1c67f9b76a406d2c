"""The Greeks that a job may ask for, and what a result must know of each."""

import math
from collections.abc import Sequence

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.errors import JobError
from mlmc_dist.core.problem import Greek
from mlmc_dist.core.readers import show
from mlmc_dist.finance.models.base import MarketModel

GREEKS = ("delta", "gamma", "vega", "rho")
SINGULAR = "perfectly correlated factors have no density to differentiate"

_MOST_ASSETS = 16
_LEAST_SPREAD = 1e-4


def refusal(kinds: Sequence[str], complaint: str) -> JobError:
    return JobError(f"method.greeks is {show(kinds)}, {complaint}")


def is_singular(model: MarketModel) -> bool:
    return bool(np.linalg.eigvalsh(model.factor_correlation())[0] < 1e-6)


def spreads(model: MarketModel, maturity: float) -> Doubles:
    """For each asset, the change in ln S over which a price bends."""
    constant = model.volatilities()
    sigma = model.each(model.typical_volatility()) if constant is None else constant
    return np.minimum(sigma * math.sqrt(maturity), 1.0)


def name_greeks(kinds: Sequence[str], model: MarketModel, maturity: float) -> list[Greek]:
    """One rho, and one of each other kind for each asset."""
    assets, spread = model.asset_count(), spreads(model, maturity)
    if assets > _MOST_ASSETS:
        complaint = f"but each asset's Greeks need paths of their own, and there are {assets}."
        raise refusal(kinds, f"{complaint} Remove it, or keep to {_MOST_ASSETS} assets.")
    if spread.min() < _LEAST_SPREAD:
        raise refusal(
            kinds,
            f"but an asset's volatility × √maturity is below {_LEAST_SPREAD:g}, so no noise "
            "smooths the payoff's kinks. Remove it, or raise the volatility or the maturity.",
        )
    move = model.spots() * spread
    units = {"delta": 1 / move, "gamma": move**-2, "vega": math.sqrt(maturity) / spread}
    greeks = [
        Greek(kind, k, kind if assets == 1 else f"{kind}_{k + 1}", float(units[kind][k]))
        for kind in units
        for k in range(assets if kind in kinds else 0)
    ]
    return greeks + [Greek("rho", 0, "rho", maturity / float(spread.min()))] * ("rho" in kinds)
