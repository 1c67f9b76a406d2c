"""Closed forms under geometric Brownian motion."""

import math
from dataclasses import dataclass

from mlmc_dist.finance.contracts.asian import Asian
from mlmc_dist.finance.contracts.barrier import Barrier
from mlmc_dist.finance.contracts.base import Contract, OnUnderlying
from mlmc_dist.finance.contracts.digital import Digital
from mlmc_dist.finance.contracts.european import European
from mlmc_dist.finance.contracts.exchange import Exchange
from mlmc_dist.finance.contracts.lookback import Lookback
from mlmc_dist.finance.models.gbm import GBM


def gbm_price(model: GBM, contract: Contract) -> float | None:
    time = contract.maturity
    assets = [
        _Asset(float(spot), float(growth) * time, float(sigma) * math.sqrt(time))
        for spot, growth, sigma in zip(
            model.spots(), model.growth(), model.volatilities(), strict=True
        )
    ]
    asset, value = assets[0], None
    match contract:
        case Exchange():
            value = _margrabe(asset, assets[1], float(model.factor_correlation()[0, 1]))
        case OnUnderlying() if not contract.is_one_asset(model):
            pass
        case European():
            value = black(asset.forward, contract.strike, asset.spread, contract.sign)
        case Digital():
            value = contract.cash * _chance(asset, contract.strike, contract.sign)
        case Asian(average="geometric"):
            value = _geometric_asian(asset, contract)
        case Lookback(monitoring="continuous"):
            value = _lookback(asset, contract)
        case Barrier(monitoring="continuous"):
            touched = contract.is_touched_at_once(model)
            out = 0.0 if touched else _knock_out(asset, contract)
            plain = black(asset.forward, contract.strike, asset.spread, contract.sign)
            value = out if contract.knocks_out else plain - out
    return None if value is None else math.exp(-model.rate * time) * value


@dataclass(frozen=True)
class _Asset:
    spot: float
    growth: float
    """(r − q) T"""
    spread: float
    """σ √T"""

    @property
    def forward(self) -> float:
        return self.spot * math.exp(self.growth)

    @property
    def log_drift(self) -> float:
        return self.growth - self.spread**2 / 2


def _cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def _scaled_cdf(log_factor: float, x: float) -> float:
    """e^log_factor Φ(x), where the first may overflow and the second underflow."""
    from scipy.special import log_ndtr  # slow to import, and few jobs need it

    return math.exp(log_factor + log_ndtr(x))


def black(forward: float, strike: float, spread: float, sign: float) -> float:
    """E max(sign (S − K), 0) for a lognormal S whose logarithm has deviation `spread`."""
    if spread == 0 or strike == 0:
        return max(sign * (forward - strike), 0.0)
    d = math.log(forward / strike) / spread + spread / 2
    return sign * (forward * _cdf(sign * d) - strike * _cdf(sign * (d - spread)))


def _chance(asset: _Asset, strike: float, sign: float) -> float:
    if asset.spread == 0 or strike == 0:
        return float(sign * (asset.forward - strike) > 0)
    return _cdf(sign * (math.log(asset.spot / strike) + asset.log_drift) / asset.spread)


def _margrabe(first: _Asset, second: _Asset, rho: float) -> float:
    variance = (first.spread - second.spread) ** 2 + 2 * (1 - rho) * first.spread * second.spread
    return black(first.forward, second.forward, math.sqrt(variance), 1.0)


def _geometric_asian(asset: _Asset, contract: Asian) -> float:
    """The average of the logarithm is normal. A gap of 0 between dates is continuous."""
    gap = 1 / dates if (dates := contract.dates()) else 0.0
    spread = asset.spread * math.sqrt((1 + gap) * (2 + gap) / 6)
    forward = asset.spot * math.exp(asset.log_drift * (1 + gap) / 2 + spread**2 / 2)
    return black(forward, contract.strike, spread, contract.sign)


def _lookback(asset: _Asset, contract: Lookback) -> float:
    sign = contract.direction
    strike = asset.spot if contract.strike is None else contract.strike
    start = sign * max(sign * strike, sign * asset.spot)
    beyond = black(asset.forward, start, asset.spread, sign) + _overshoot(asset, start, sign)
    return beyond + sign * (start - (asset.forward if contract.strike is None else strike))


def _overshoot(asset: _Asset, level: float, sign: float) -> float:
    """What the extremum adds, beyond `level`, to the final price: the reflected paths' share."""
    if asset.spread == 0 or level == 0:
        return 0.0
    power, small = 2 * asset.growth / asset.spread**2, 1e-5 / asset.spread
    if abs(power) < small / 2:  # 0/0 at r = q: interpolate across it
        edge = small * asset.spread**2 / 2
        low, high = (
            _overshoot(_Asset(asset.spot, growth, asset.spread), level, sign)
            for growth in (-edge, edge)
        )
        return (low + high + (high - low) * power / small) / 2
    k = math.log(level / asset.spot)
    direct = _scaled_cdf(
        asset.growth, sign * (asset.log_drift + asset.spread**2 - k) / asset.spread
    )
    mirrored = _scaled_cdf(power * k, -sign * (k + asset.log_drift) / asset.spread)
    return sign * asset.spot * (direct - mirrored) / power


def _knock_out(asset: _Asset, contract: Barrier) -> float:
    """The method of images: the payoff on the live side, less its reflection in the barrier."""
    sign, strike = contract.sign, contract.strike
    if asset.spread == 0:
        alive = contract.direction * (contract.barrier - asset.forward) > 0
        return alive * black(asset.forward, strike, 0.0, sign)
    barrier = math.log(contract.barrier / asset.spot)
    money = math.log(strike / asset.spot) if strike else -math.inf
    low, high = (money, math.inf) if sign > 0 else (-math.inf, money)
    low, high = (low, min(high, barrier)) if contract.direction > 0 else (max(low, barrier), high)
    if low >= high:
        return 0.0

    def mass(log_factor: float, mean: float) -> float:
        a, b = (low - mean) / asset.spread, (high - mean) / asset.spread
        a, b = (-b, -a) if a > 0 else (a, b)  # the lower tail keeps its digits
        return _scaled_cdf(log_factor, b) - _scaled_cdf(log_factor, a)

    def value(start: float, log_factor: float) -> float:
        mean = start + asset.log_drift
        shares = asset.forward * mass(log_factor + start, mean + asset.spread**2)
        return sign * (shares - strike * mass(log_factor, mean))

    return value(0.0, 0.0) - value(2 * barrier, 2 * barrier * asset.log_drift / asset.spread**2)
