"""Which estimators suit a contract's Greeks under a model, and why some have none."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.contracts.asian import Asian
from mlmc_dist.finance.contracts.barrier import Barrier
from mlmc_dist.finance.contracts.base import OnUnderlying, PathContract
from mlmc_dist.finance.contracts.digital import Digital
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.contracts.lookback import Lookback
from mlmc_dist.finance.greeks.bends import FromEquation, OfAverage, Weighted, straight
from mlmc_dist.finance.greeks.derivatives import Derivatives, Likelihood, Pathwise
from mlmc_dist.finance.greeks.names import GREEKS, SINGULAR, is_singular
from mlmc_dist.finance.greeks.probe import Probe
from mlmc_dist.finance.models.base import MarketModel

Bend = Callable[[Probe, int], Doubles]

_SHORT = 1e-5
_LONG = 1e-3  # for a second difference, and for a barrier's bridge, which is in single precision
_TOUCHING = 1e-6  # of the spot
_NOT_ALONE = "under continuous monitoring it has an estimator for one asset of the gbm model only"


@dataclass(frozen=True)
class Recipe:
    contract: PathContract
    """The job's own, or a simpler one with the same price."""
    first: Derivatives
    bend: Bend = straight
    lacking: Mapping[str, str] = field(default_factory=dict)
    """For each Greek that has no estimator, the reason."""
    treatment: str = "bridge"


def recipe(model: MarketModel, contract: PathContract) -> Recipe:
    watched = isinstance(contract, OnUnderlying) and not contract.dates()
    if watched and model.asset_count() > 1 and getattr(contract, "underlying", None) != "basket":
        reason = "between the dates, the bridge of a max or a min jumps where the lead changes"
        return Recipe(contract, Likelihood(), lacking=dict.fromkeys(GREEKS, reason))
    match contract:
        case Digital() if contract.is_one_asset(model) and model.volatilities() is not None:
            return Recipe(contract, Pathwise(_SHORT), Pathwise(_LONG).bend)
        case Barrier() if contract.is_touched_at_once(model) and not contract.knocks_out:
            keys = European.model_fields.keys() - {"kind"}
            return recipe(model, European(**{key: getattr(contract, key) for key in keys}))
        case Barrier(monitoring="continuous"):
            return _barrier(model, contract)
        case Digital() | Barrier():
            return _discontinuous(model, contract)
        case Lookback():
            return _lookback(model, contract)
        case Asian(monitoring="continuous"):
            first = Pathwise(_SHORT)
            geometric = contract.average == "geometric"
            bend: Bend = Weighted(first, reach=0.5) if geometric else OfAverage(first, contract)
            return Recipe(contract, first, bend, _unless_black_scholes(model, contract))
    return _on_dates(model, contract, Pathwise(_SHORT))


def _on_dates(model: MarketModel, contract: PathContract, first: Pathwise) -> Recipe:
    lacking = {"gamma": SINGULAR} if is_singular(model) else {}
    return Recipe(contract, first, Weighted(first), lacking)


def _discontinuous(model: MarketModel, contract: PathContract) -> Recipe:
    first, lacking = Likelihood(), {}
    if is_singular(model):
        lacking = dict.fromkeys(GREEKS, SINGULAR)
    elif model.volatilities() is None:
        lacking = dict.fromkeys(
            ("gamma", "rho"), "a payoff that jumps needs a constant volatility for it"
        )
    return Recipe(contract, first, first.bend, lacking, "plain")


def _barrier(model: MarketModel, contract: Barrier) -> Recipe:
    first = Pathwise(_LONG, _distance(model, contract, contract.barrier))
    lacking = _unless_black_scholes(model, contract)
    if first.room < _TOUCHING:
        lacking = dict.fromkeys(GREEKS, "the spot is within rounding of the barrier")
    return Recipe(contract, first, FromEquation(first), lacking)


def _lookback(model: MarketModel, contract: Lookback) -> Recipe:
    """The extremum starts at the spot, so the price is linear in it on the strike's paying side."""
    if contract.strike is None:
        return Recipe(contract, Pathwise(_SHORT), lacking=_unless_one_asset(model))
    distance = _distance(model, contract, contract.strike)
    at_strike = distance < _TOUCHING**2
    first = Pathwise(_SHORT, math.inf if at_strike else distance)
    pays = contract.sign * (contract.written_on().of(model.spots()) - contract.strike) > 0
    if model.asset_count() > 1 or (pays and not at_strike):
        return Recipe(contract, first, lacking=_unless_one_asset(model))
    if not contract.dates():
        bend = FromEquation(first, 0.5 if at_strike else 1.0)
        return Recipe(contract, first, bend, _unless_black_scholes(model, contract))
    if at_strike:
        return Recipe(contract, first, lacking={"gamma": "delta jumps where spot equals strike"})
    return _on_dates(model, contract, first)


def _distance(model: MarketModel, contract: OnUnderlying, level: float) -> float:
    """From the spot to a level, as a share of the assets' worth."""
    worth = np.abs(model.spots() * (contract.weights or 1.0)).sum() or 1.0
    return float(abs(level - contract.written_on().of(model.spots())) / worth)


def _unless_one_asset(model: MarketModel) -> dict[str, str]:
    return {} if model.asset_count() == 1 else {"gamma": "it has an estimator for one asset only"}


def _unless_black_scholes(model: MarketModel, contract: OnUnderlying) -> dict[str, str]:
    lognormal = model.volatilities() is not None and not model.jump_rate()
    return {} if lognormal and contract.is_one_asset(model) else {"gamma": _NOT_ALONE}
