"""Geometric Brownian motion: dS = (r − q) S dt + σ S dW."""

import math
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from mlmc_dist.core.arrays import Doubles, Singles
from mlmc_dist.core.compiled import kernel
from mlmc_dist.core.readers import yearly
from mlmc_dist.finance.models.base import (
    ANTITHETIC,
    EULER,
    EXACT,
    MILSTEIN,
    TAMED,
    Correlation,
    MarketModel,
    PerAsset,
    Scheme,
    per_asset,
)
from mlmc_dist.finance.paths import Path
from mlmc_dist.noise.arithmetic import affine
from mlmc_dist.noise.brownian import Noise


class ConstantVolatility(MarketModel):
    """Assets that each diffuse with a Brownian motion and a volatility of their own."""

    volatility: Annotated[PerAsset, per_asset(yearly(5, least=0))] = Field(
        description="the yearly volatility as a fraction, such as 0.2"
    )
    correlation: Correlation | None = Field(
        default=None, description="a matrix with a row for each asset, such as [[1, 0.5], [0.5, 1]]"
    )

    def factor_correlation(self) -> Doubles:
        return self.checked_correlation(self.asset_count(), "a row and a column for each asset")

    def volatilities(self) -> Doubles:
        return self.each(self.volatility)


class GBM(ConstantVolatility):
    """Black-Scholes dynamics for one asset, or several correlated ones."""

    per_asset_keys: ClassVar = ("volatility",)

    kind: Literal["gbm"] = "gbm"

    def schemes(self) -> Sequence[Scheme]:
        # The noise commutes, so Milstein needs no Lévy areas even for several assets. An asset
        # with no noise has nothing to smooth a scheme's error over a strike or a barrier.
        if self.volatilities().min() == 0:
            return EXACT, MILSTEIN, EULER, TAMED, ANTITHETIC
        return MILSTEIN, EULER, TAMED, ANTITHETIC, EXACT

    def typical_volatility(self) -> float:
        return float(self.volatilities().max())

    def longest_step(self, scheme: Scheme, maturity: float) -> float:
        if scheme.exact:
            return maturity
        sigma = self.volatilities()
        return 1 / max(1e-300, 4 * float(sigma.max()) ** 2, self.drift_rate(sigma, maturity))

    def walk(self, noise: Noise, steps: int, scheme: Scheme) -> Sequence[Path]:
        return [self._asset(noise, steps, scheme, k) for k in range(self.asset_count())]

    def _asset(self, noise: Noise, steps: int, scheme: Scheme, k: int) -> Path:
        tile, z, h = noise.tile, noise.increments(steps)[k], noise.maturity / steps
        spot, mu, sigma = self.spots()[k], self.growth()[k], self.volatilities()[k]
        unit, log_drift = sigma * noise.root_step, mu - sigma**2 / 2
        values = tile.doubles(steps + 1)
        values[0] = math.log(spot) if scheme.exact else spot
        if scheme.exact:
            tile.do(_add, z, log_drift * h, unit, values)
            return Path(
                tile,
                values,
                True,
                lambda: {k: tile.constant(sigma, steps)},
                lambda: tile.constant(log_drift),
            )
        if scheme == TAMED:
            tile.do(_tame, z, mu * h, unit, values)
        elif scheme == EULER:
            tile.do(_multiply, z, 1 + mu * h, unit, 0.0, values)
        else:  # Milstein adds ½ σ² S (ΔW² − h)
            tile.do(_multiply, z, 1 + log_drift * h, unit, unit**2 / 2, values)
        return Path(
            tile,
            values,
            False,
            lambda: {k: affine(tile, values[:-1], sigma)},
            lambda: affine(tile, values[-2], mu),
        )


@kernel
def _multiply(shocks: Singles, c0: float, c1: float, c2: float, values: Doubles) -> None:
    for k in range(len(shocks)):
        z, before, after = shocks[k], values[k], values[k + 1]
        for i in range(z.size):
            after[i] = before[i] * (c0 + z[i] * (c1 + c2 * z[i]))


@kernel
def _add(shocks: Singles, drift: float, unit: float, values: Doubles) -> None:
    for k in range(len(shocks)):
        z, before, after = shocks[k], values[k], values[k + 1]
        for i in range(z.size):
            after[i] = before[i] + (drift + unit * z[i])


@kernel
def _tame(shocks: Singles, growth: float, unit: float, values: Doubles) -> None:
    """Euler with the drift a h / (1 + |a| h) (Hutzenthaler, Jentzen and Kloeden 2012).

    a is measured in spots, so that the scheme does not depend on the currency's unit.
    """
    per_spot = 1 / values[0, 0]
    for k in range(len(shocks)):
        z, before, after = shocks[k], values[k], values[k + 1]
        for i in range(z.size):
            move = growth * before[i]
            after[i] = before[i] * (1 + unit * z[i]) + move / (1 + abs(move) * per_spot)
