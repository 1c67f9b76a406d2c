"""Closed forms under geometric Brownian motion."""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.finance.formulas.law import Law


@dataclass(frozen=True)
class Lognormal(Law):
    """One asset. The formulas that depend on its path take its coefficients to be constant."""

    spot: float
    growth: float
    """(r − q) T"""
    deviation: float
    """σ √T"""

    @property
    def forward(self) -> float:
        return self.spot * math.exp(self.growth)

    @property
    def log_drift(self) -> float:
        return self.growth - self.deviation**2 / 2

    def option(self, strike: float, sign: float) -> float:
        return black(self.forward, strike, self.deviation, sign)

    def chance(self, strike: float, sign: float) -> float:
        if self.deviation == 0 or strike == 0:
            return float(sign * (self.forward - strike) > 0)
        return _cdf(sign * (math.log(self.spot / strike) + self.log_drift) / self.deviation)


@dataclass(frozen=True)
class LognormalPair(Law):
    first: Lognormal
    second: Lognormal
    rho: float

    def exchange(self) -> float:
        """Margrabe (1978)."""
        a, b = self.first.deviation, self.second.deviation
        variance = (a - b) ** 2 + 2 * (1 - self.rho) * a * b
        return black(self.first.forward, self.second.forward, math.sqrt(variance), 1.0)


def _cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def _scaled_cdf(log_factor: float, x: float) -> float:
    """e^log_factor Φ(x), where the first may overflow and the second underflow."""
    from scipy.special import log_ndtr  # slow to import, and few jobs need it

    return math.exp(log_factor + log_ndtr(x))


def black(forward: float, strike: float, deviation: float, sign: float) -> float:
    """E max(sign (S − K), 0) for a lognormal S whose logarithm has deviation `deviation`."""
    if deviation == 0 or strike == 0:
        return max(sign * (forward - strike), 0.0)
    d = math.log(forward / strike) / deviation + deviation / 2
    return max(0.0, sign * (forward * _cdf(sign * d) - strike * _cdf(sign * (d - deviation))))


def geometric_average(asset: Lognormal, dates: Doubles | None) -> Lognormal:
    """The law of the average over the dates, as shares of the maturity, or over all times."""
    middle, overlap = 1 / 2, 1 / 3
    if dates is not None:
        pairs = 2 * np.arange(len(dates), 0, -1) - 1  # whose earlier date each one is
        middle, overlap = float(dates.mean()), float(pairs @ dates) / len(dates) ** 2
    variance = asset.deviation**2 * overlap
    return Lognormal(asset.spot, asset.log_drift * middle + variance / 2, math.sqrt(variance))


def extremum_beyond(asset: Lognormal, level: float, sign: float) -> float:
    """E max(sign (M − level), 0) for the maximum (`sign` 1) or minimum M, beyond the spot."""
    return asset.option(level, sign) + _overshoot(asset, level, sign)


def _overshoot(asset: Lognormal, level: float, sign: float) -> float:
    """What the extremum adds, beyond `level`, to the final price: the reflected paths' share."""
    if asset.deviation == 0 or level == 0:
        return 0.0
    power, small = 2 * asset.growth / asset.deviation**2, 1e-5 / asset.deviation
    if abs(power) < small / 2:  # 0/0 at r = q: interpolate across it
        edge = small * asset.deviation**2 / 2
        low, high = (
            _overshoot(Lognormal(asset.spot, growth, asset.deviation), level, sign)
            for growth in (-edge, edge)
        )
        return (low + high + (high - low) * power / small) / 2
    k = math.log(level / asset.spot)
    direct = _scaled_cdf(
        asset.growth, sign * (asset.log_drift + asset.deviation**2 - k) / asset.deviation
    )
    mirrored = _scaled_cdf(power * k, -sign * (k + asset.log_drift) / asset.deviation)
    return sign * asset.spot * (direct - mirrored) / power


def knock_out(
    asset: Lognormal, strike: float, sign: float, level: float, direction: float
) -> float:
    """The method of images: the payoff on the live side, less its reflection in the barrier."""
    if asset.deviation == 0:
        alive = direction * (level - asset.forward) > 0
        return alive * black(asset.forward, strike, 0.0, sign)
    barrier = math.log(level / asset.spot)
    money = math.log(strike / asset.spot) if strike else -math.inf
    low, high = (money, math.inf) if sign > 0 else (-math.inf, money)
    low, high = (low, min(high, barrier)) if direction > 0 else (max(low, barrier), high)
    if low >= high:
        return 0.0

    def mass(log_factor: float, mean: float) -> float:
        a, b = (low - mean) / asset.deviation, (high - mean) / asset.deviation
        a, b = (-b, -a) if a > 0 else (a, b)  # the lower tail keeps its digits
        return _scaled_cdf(log_factor, b) - _scaled_cdf(log_factor, a)

    def value(start: float, log_factor: float) -> float:
        mean = start + asset.log_drift
        shares = asset.forward * mass(log_factor + start, mean + asset.deviation**2)
        return sign * (shares - strike * mass(log_factor, mean))

    image = value(2 * barrier, 2 * barrier * asset.log_drift / asset.deviation**2)
    return max(value(0.0, 0.0) - image, 0.0)
