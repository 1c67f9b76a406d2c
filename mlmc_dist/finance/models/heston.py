"""Heston's model: dS = (r − q) S dt + √v S dW, and dv = κ (θ − v) dt + ξ √v dZ."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, PlainValidator

from mlmc_dist.core.arrays import Doubles
from mlmc_dist.core.readers import number
from mlmc_dist.finance.models.base import (
    ANTITHETIC,
    EULER,
    MILSTEIN,
    QE,
    Correlation,
    MarketModel,
    PerAsset,
    Scheme,
    per_asset,
)
from mlmc_dist.finance.models.heston_steps import (
    HestonAsset,
    full_truncation,
    log_milstein,
    quadratic_exponential,
)
from mlmc_dist.finance.paths import Path
from mlmc_dist.noise.brownian import Noise

_Variance = Annotated[PerAsset, per_asset(number(0, 25))]
_STEPPERS = {
    QE: quadratic_exponential,
    EULER: full_truncation,
    MILSTEIN: log_milstein,
    ANTITHETIC: log_milstein,
}


class Heston(MarketModel):
    """Stochastic volatility for one asset, or several correlated ones."""

    per_asset_keys: ClassVar = ("v0", "kappa", "theta", "xi")

    kind: Literal["heston"] = "heston"
    v0: _Variance = Field(description="the variance now, such as 0.04 for a volatility of 20%")
    kappa: Annotated[PerAsset, per_asset(number(0, 1e4))] = Field(
        description="the yearly speed of mean reversion, such as 2"
    )
    theta: _Variance = Field(description="the long-run variance, such as 0.04")
    xi: Annotated[PerAsset, per_asset(number(0, 25))] = Field(
        description="the volatility of the variance, such as 0.3"
    )
    rho: Annotated[float, PlainValidator(number(-1, 1))] | None = Field(
        default=None, description="the correlation of the price with its variance, such as -0.5"
    )
    correlation: Correlation | None = Field(
        default=None, description="a 2n × 2n matrix in the order W1..Wn, Z1..Zn"
    )

    def check(self) -> None:
        self.check_apart("correlation", "rho")
        if self.rho is not None and self.asset_count() > 1:
            remedy = "Give model.correlation: 2n × 2n, in the order W1..Wn, Z1..Zn."
            raise self.refusal("rho", f"which serves one asset only. {remedy}")
        super().check()

    def schemes(self) -> Sequence[Scheme]:
        return tuple(_STEPPERS)

    def factor_correlation(self) -> Doubles:
        if self.rho is not None:
            return np.array([[1, self.rho], [self.rho, 1]], np.float64)
        return self.checked_correlation(2 * self.asset_count(), "the order W1..Wn, Z1..Zn")

    def typical_volatility(self) -> float:
        return math.sqrt(max(max(a.v0, a.theta if a.kappa else 0) for a in self.assets()))

    def longest_step(self, scheme: Scheme, maturity: float) -> float:
        # Longer steps miss the mean reversion, and can give the price an infinite variance.
        rates = [max(asset.kappa, 2 * asset.xi) for asset in self.assets()]
        if scheme == EULER:
            sigma = self.typical_volatility()
            rates += [4 * sigma**2, self.drift_rate(self.each(sigma), maturity)]
        return 1 / max(1e-300, *rates)

    def check_tails(self, maturity: float) -> None:
        if maturity >= (limit := min(_explosion_time(asset, 1.5) for asset in self.assets())):
            raise self.refusal(
                "xi",
                f"so after {limit:.3g} years the price has no moment of order 1.5, and samples "
                "would understate both this payoff and its error. Shorten contract.maturity, or "
                "price a put and use parity.",
            )

    def assets(self) -> list[HestonAsset]:
        count, matrix = self.asset_count(), self.correlation
        rho = [matrix[k][count + k] if matrix else self.rho or 0.0 for k in range(count)]
        keys = (self.each(getattr(self, key)) for key in self.per_asset_keys)
        rows = np.column_stack([self.spots(), self.growth(), *keys, rho]).tolist()
        return [HestonAsset._make([*row, k, count + k]) for k, row in enumerate(rows)]

    def walk(self, noise: Noise, steps: int, scheme: Scheme) -> Sequence[Path]:
        return [_STEPPERS[scheme](asset, noise, steps).path for asset in self.assets()]


def _explosion_time(asset: HestonAsset, power: float) -> float:
    """When E[S^power] becomes infinite (Andersen and Piterbarg 2007)."""
    pull = asset.rho * asset.xi * power - asset.kappa
    discriminant = pull**2 - asset.xi**2 * power * (power - 1)
    root = math.sqrt(abs(discriminant))
    if not (asset.v0 or asset.kappa * asset.theta) or (discriminant >= 0 and pull <= root):
        return math.inf
    if discriminant < 0:
        return 2 * math.atan2(root, pull) / root
    return math.log((pull + root) / (pull - root)) / root if root else 2 / pull
